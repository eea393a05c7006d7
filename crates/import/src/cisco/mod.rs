//! Reads the running configuration of FRR, IOS, IOS XR, NX-OS and EOS.
//!
//! No line that matters here means one thing on one of them and another on the next, so one grammar holds all five.

mod interfaces;
mod modes;
mod templates;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::RangeInclusive;

use bgp_inspect_wire::Asn;
use bgp_inspect_wire::address::{parse_cluster_id, parse_network};
use ipnet::IpNet;

use self::interfaces::{Interfaces, Reach};
use self::modes::{ConfigMode, OpenModes};
use self::templates::{AsSetting, Inheritance, PeerStanza, StanzaId, StanzaKind};
use crate::device::{ConfiguredPeer, Device, essential_asn};
use crate::error::{Error, Result};
use crate::host;
use crate::paste::PastedLine;

/// `65002`, or on EOS `65002-65005`.
fn as_range(text: &str) -> Option<RangeInclusive<Asn>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(first.parse().ok()?..=last.parse().ok()?).filter(|range| !range.is_empty())
}

/// The address or range of `neighbor X`. IOS puts the interface after a link-local address.
fn peer_network(key: &str) -> Option<IpNet> {
    parse_network(key.split('%').next()?).ok()
}

fn peer_id(key: &str) -> StanzaId {
    match parse_network(key) {
        Ok(net) if net.prefix_len() == net.max_prefix_len() => (StanzaKind::Neighbour, net.addr().to_string()),
        Ok(net) => (StanzaKind::Neighbour, net.to_string()),
        // NX-OS names an unnumbered neighbour by its interface.
        Err(_) if key.contains(['%', '/']) => (StanzaKind::Neighbour, key.to_owned()),
        Err(_) => (StanzaKind::Group, key.to_owned()),
    }
}

#[derive(Default)]
struct RunningConfig {
    device: Device,
    modes: OpenModes,
    /// The IOS XR instance to import.
    instance: String,
    local_as: Option<Asn>,
    interfaces: Interfaces,
    stanzas: BTreeMap<StanzaId, PeerStanza>,
    /// The groups and templates that something inherits from, or that say that they are one.
    groups: BTreeSet<String>,
    /// The first line of each VRF or instance that has neighbours.
    foreign: BTreeMap<String, usize>,
    foreign_reach: Reach,
    /// Whether the line that begins FRR's configuration has come.
    has_version: bool,
    /// The router id that an earlier `router bgp` gave.
    earlier_id: Option<IpAddr>,
    /// Whether a configuration group of IOS XR may add to BGP.
    has_unapplied_group: bool,
    line: usize,
}

impl RunningConfig {
    fn read_line(&mut self, words: &[&str], is_top: bool) -> Result<()> {
        let line = self.line;
        match *words {
            ["hostname" | "switchname", name] if is_top && !["dynamic", "zebra", "bgpd", "ospfd"].contains(&name) => {
                let name = name.trim_matches('"');
                let earlier = self.device.name.replace(name.to_owned());
                if earlier.is_some_and(|earlier| earlier != name) {
                    return Err(Error::second_router(line, "names a second router"));
                }
            }
            ["frr", "version", ..] if std::mem::replace(&mut self.has_version, true) => {
                return Err(Error::second_router(line, "begins a second configuration"));
            }
            // On FRR a VRF is an instance, which may have an AS of its own.
            ["router", "bgp", _, kind @ ("vrf" | "view"), name, ref rest @ ..] if name != "default" => {
                self.modes.close(|_| true);
                let kind = if kind == "vrf" { "VRF" } else { kind };
                self.modes.open(ConfigMode::Foreign(format!("the {kind} {name}")));
                self.read_bgp(rest)?;
            }
            ["router", "bgp"] if self.device.asn.is_some() => {
                self.modes.close(|_| true);
                self.modes.open(ConfigMode::Bgp);
            }
            ["no", "router", "bgp"] | ["no", "router", "bgp", _] => {
                self.modes.close(|_| true);
                self.stanzas.clear();
                self.device = Device { name: self.device.name.take(), ..Device::default() };
            }
            ["router", "bgp", asn, ref rest @ ..] => {
                self.modes.close(|_| true);
                let (instance, rest) = instance_of(rest);
                if instance == self.instance {
                    let asn = essential_asn(asn, line, "the router's AS")?;
                    if self.device.asn.replace(asn).is_some_and(|earlier| earlier != asn) {
                        return Err(Error::second_router(line, "starts BGP in a second AS"));
                    }
                    self.earlier_id = self.device.router_id;
                    self.modes.open(ConfigMode::Bgp);
                } else {
                    self.modes.open(ConfigMode::Foreign(format!("the instance {instance}")));
                }
                self.read_bgp(rest)?;
            }
            ["interface", name, ref rest @ ..] if is_top => {
                self.modes.close(|_| true);
                if name != "preconfigure" {
                    self.modes.open(ConfigMode::Interface(name.to_owned()));
                    self.interfaces.read(name, rest);
                }
            }
            ["router" | "line" | "end", ..]
            | ["route-map", _, "permit" | "deny", ..]
            | ["vrf", "definition" | "context" | "instance", _]
                if is_top =>
            {
                self.modes.close(|_| true);
            }
            ["apply-group" | "apply-template", ..] => {
                let outermost = self.modes.outermost();
                if outermost == Some(&ConfigMode::Bgp) || (outermost.is_none() && is_top) {
                    self.has_unapplied_group = true;
                    let remedy = "`show running-config inheritance` prints what it adds";
                    self.device.omissions.add(line, format_args!("`{}`: {remedy}", words[0]));
                }
            }
            _ => match self.modes.outermost() {
                Some(ConfigMode::Interface(name)) => self.interfaces.read(name, words),
                Some(_) => self.read_bgp(words)?,
                None => {}
            },
        }
        Ok(())
    }

    /// A line under `router bgp`. It may open several modes before it sets anything.
    fn read_bgp<'w>(&mut self, mut words: &'w [&'w str]) -> Result<()> {
        while let Some(rest) = self.open_mode(words) {
            words = rest;
        }
        match *words {
            [] => {}
            ["exit-address-family"] => {
                // On IOS a VRF is a kind of address family.
                let in_instance = self.modes.outermost() != Some(&ConfigMode::Bgp);
                self.modes.close(|mode| match mode {
                    ConfigMode::Foreign(_) => !in_instance,
                    _ => matches!(mode, ConfigMode::Family(_)),
                });
            }
            ["exit-peer-session" | "exit-peer-policy"] | ["bmp" | "rpki", "server", ..] | ["bmp-server", _] => {
                self.modes.close(|mode| matches!(mode, ConfigMode::Peer(_)));
            }
            ["update-source", source] if self.modes.foreign().is_some() => {
                self.device.foreign.extend(host(source));
                self.foreign_reach.sources.insert(source.to_owned());
            }
            _ if self.modes.foreign().is_some() => {}
            ["no", "neighbor", key]
            | ["no", "neighbor", key, "remote-as" | "interface", ..]
            | ["no", "bgp", "listen", "range", key, ..] => drop(self.stanzas.remove(&peer_id(key))),
            ["no", "neighbor", key, setting, ..] => self.set(&peer_id(key), &["no", setting]),
            ["bgp" | "confederation" | "router-id", ..] | ["no", "bgp" | "confederation", ..] => {
                self.read_global(words)?;
            }
            _ => match self.modes.peer().cloned() {
                Some(id) => self.set(&id, words),
                None => self.read_global(words)?,
            },
        }
        Ok(())
    }

    /// Returns the words after those that open a mode, if any do.
    fn open_mode<'w>(&mut self, words: &'w [&'w str]) -> Option<&'w [&'w str]> {
        let (id, rest) = match *words {
            ["vrf", name, ref rest @ ..] | ["scope", "vrf", name, ref rest @ ..] => {
                self.open_vrf(name);
                return Some(rest);
            }
            ["address-family", .., "vrf", name] => {
                self.open_vrf(name);
                return Some(&[]);
            }
            ["address-family", afi, ref rest @ ..] => {
                let safis = ["unicast", "multicast", "labeled-unicast", "evpn", "flowspec", "mvpn", "vpls-vpws"];
                let (safi, rest) = match rest {
                    [safi, rest @ ..] if safis.contains(safi) => (*safi, rest),
                    _ => ("unicast", rest),
                };
                self.modes.open(ConfigMode::Family(format!("{afi} {safi}")));
                return Some(rest);
            }
            ["neighbor", "default", ..] => return Some(&[]),
            ["neighbor", "interface", name, ref rest @ ..] => ((StanzaKind::Neighbour, name.to_owned()), rest),
            ["bgp", "listen", "range", key, "peer-id", _, _, ref rest @ ..]
            | ["bgp", "listen", "range", key, ref rest @ ..]
            | ["neighbor", key, ref rest @ ..] => (peer_id(key), rest),
            ["template", keyword, name, ref rest @ ..]
            | [keyword @ ("neighbor-group" | "session-group" | "af-group"), name, ref rest @ ..] => {
                self.groups.insert(name.to_owned());
                ((StanzaKind::of_template(keyword)?, name.to_owned()), rest)
            }
            _ => return None,
        };
        if let ["peer-group"] | ["peer", "group"] = rest {
            self.groups.insert(id.1.clone());
        }
        match self.modes.foreign() {
            Some(name) if id.0 == StanzaKind::Neighbour => {
                self.foreign.entry(name.to_owned()).or_insert(self.line);
                self.device.foreign.extend(host(&id.1));
                self.foreign_reach.peers.extend(peer_network(&id.1));
            }
            Some(_) => {}
            None => {
                let line = self.line;
                self.stanzas.entry(id.clone()).or_insert_with(|| PeerStanza::at(line));
            }
        }
        self.modes.open(ConfigMode::Peer(id));
        Some(rest)
    }

    fn open_vrf(&mut self, name: &str) {
        if self.modes.outermost() == Some(&ConfigMode::Bgp) {
            self.modes.close(|mode| *mode != ConfigMode::Bgp);
            if name != "default" {
                self.modes.open(ConfigMode::Foreign(format!("the VRF {name}")));
            }
        }
    }

    fn set(&mut self, id: &StanzaId, words: &[&str]) {
        if let ["peer-group", name, ..] | ["peer", "group", name, ..] = *words {
            self.groups.insert(name.to_owned());
        }
        if let Some(stanza) = self.stanzas.get_mut(id) {
            stanza.read(words, self.modes.family(), self.line, &mut self.device.omissions);
        }
    }

    fn read_global(&mut self, words: &[&str]) -> Result<()> {
        let line = self.line;
        let device = &mut self.device;
        let words: Vec<&str> = words.iter().copied().filter(|word| *word != "bgp").collect();
        match words[..] {
            ["router-id", id] if self.earlier_id.is_some_and(|earlier| Some(earlier) != host(id)) => {
                return Err(Error::second_router(line, "gives a second router id"));
            }
            ["router-id", id] => device.router_id = host(id),
            ["cluster-id", id] => {
                device.cluster_id = device.omissions.or_note(parse_cluster_id(id).ok(), line, "the cluster id");
            }
            ["local-as", asn, ..] => self.local_as = Some(essential_asn(asn, line, "the local AS")?),
            ["confederation", "identifier", asn] => {
                device.identifier = Some(essential_asn(asn, line, "the confederation's identifier")?);
            }
            ["confederation", "peers"] => self.modes.open(ConfigMode::Members),
            ["confederation", "peers", ref list @ ..] => self.add_members(list),
            ["no", "router-id", ..] => (device.router_id, self.earlier_id) = (None, None),
            ["no", "cluster-id", ..] => device.cluster_id = None,
            ["no", "confederation", "identifier", ..] => device.identifier = None,
            ["no", "confederation", "peers", ref list @ ..] => {
                let gone: Vec<_> = list.iter().flat_map(|word| word.split(',')).filter_map(as_range).collect();
                device.members.retain(|(_, range)| !list.is_empty() && !gone.contains(range));
            }
            [first, ..] if self.modes.innermost() == Some(&ConfigMode::Members) && as_range(first).is_some() => {
                self.add_members(&words);
            }
            _ => {}
        }
        Ok(())
    }

    fn add_members(&mut self, list: &[&str]) {
        for item in list.iter().flat_map(|word| word.split(',')).filter(|item| !item.is_empty()) {
            let range = self.device.omissions.or_note(as_range(item), self.line, "a member AS");
            self.device.members.extend(range.map(|range| (self.line, range)));
        }
    }

    fn finish(self, hides_vrfs: bool) -> Result<Device> {
        let mut device = self.device;
        for (name, line) in &self.foreign {
            device.omissions.add(*line, format_args!("{name}, whose sessions are known by their OPENs"));
        }
        let mut reach = Reach::default();
        let mut inheritance = Inheritance::new(&self.stanzas);
        for ((kind, key), stanza) in &self.stanzas {
            // What is neither an address nor a group is an interface, a host name or a slip.
            if *kind != StanzaKind::Neighbour && self.groups.contains(key) {
                continue;
            }
            let settings = inheritance.resolve(stanza, &mut device.omissions)?;
            let local_as = match settings.local_as {
                Some(AsSetting::Number(asn)) => Some(asn),
                Some(AsSetting::Own | AsSetting::Unsettled) => None,
                None => self.local_as,
            };
            let asn = match settings.remote_as {
                Some(AsSetting::Number(asn)) => Some(asn),
                Some(AsSetting::Own) => local_as.or(device.asn),
                Some(AsSetting::Unsettled) | None => None,
            };
            let is_client = settings.client.values().any(|client| *client);
            reach.peers.extend(peer_network(key));
            reach.sources.extend(settings.update_source.clone());
            device.peers.push(ConfiguredPeer {
                line: stanza.line,
                key: key.clone(),
                net: peer_network(key),
                description: stanza.description.clone(),
                asn: asn.filter(|_| settings.local_as != Some(AsSetting::Unsettled)),
                local_as,
                local_address: settings.update_source.and_then(|source| source.parse::<IpAddr>().ok()),
                client: (is_client || !(settings.incomplete || self.has_unapplied_group)).then_some(is_client),
                cluster_id: settings.cluster_id,
                route_server_client: settings.route_server_client,
                local_role: settings.local_role,
            });
        }
        let guess = (hides_vrfs && !self.foreign.is_empty()).then_some([&reach, &self.foreign_reach]);
        self.interfaces.share_out(&mut device, guess);
        Ok(device)
    }
}

/// Splits the name of an IOS XR instance from what follows `router bgp AS`.
fn instance_of<'w>(words: &'w [&'w str]) -> (&'w str, &'w [&'w str]) {
    match words {
        ["instance", name, rest @ ..] => (name, rest),
        _ => ("default", words),
    }
}

/// The lines that configure something, without comments and the bodies of IOS XR's configuration groups.
fn commands(lines: &[PastedLine]) -> Vec<(&PastedLine, Vec<&str>)> {
    let mut commands = Vec::new();
    let mut group = None;
    for line in lines {
        let mut words = line.words();
        let free_text = words.iter().position(|word| *word == "description").unwrap_or(words.len());
        if let Some(comment) = words[..free_text].iter().position(|word| word.starts_with(['!', '#'])) {
            words.truncate(comment);
        }
        match words[..] {
            [] => continue,
            // Other things are called so too, and only its last line shows that it was one.
            ["group" | "template", _] if line.indent.is_none_or(|indent| indent == 0) => group = Some(commands.len()),
            ["end-group" | "end-template"] => commands.truncate(group.take().unwrap_or(commands.len())),
            _ => {}
        }
        commands.push((line, words));
    }
    commands
}

/// `hides_vrfs` says that an interface need not name its VRF.
pub fn read(lines: &[PastedLine], hides_vrfs: bool) -> Result<Device> {
    let commands = commands(lines);
    let is_bgp = |words: &[&str]| matches!(words, ["router", "bgp", _, ..]);
    let stanzas = commands.iter().filter(|(_, words)| is_bgp(words));
    let instances: BTreeSet<&str> = stanzas.map(|(_, words)| instance_of(&words[3..]).0).collect();
    if instances.len() > 1 && !instances.contains("default") {
        return Err(Error::Unsupported("there are several BGP instances and no default one: give only one, from `show running-config router bgp AS instance NAME`".to_owned()));
    }
    let instance = instances.first().filter(|_| instances.len() == 1).unwrap_or(&"default");

    let mut indents = commands.iter().skip_while(|(_, words)| !is_bgp(words)).map(|(line, _)| line.indent);
    let margin = indents.next().flatten().unwrap_or(0);
    let is_indented = indents.flatten().next().is_some_and(|indent| indent > margin);

    let mut config = RunningConfig { instance: (*instance).to_owned(), ..RunningConfig::default() };
    for (line, words) in &commands {
        let indent = line.indent.filter(|_| is_indented);
        config.line = line.number;
        config.modes.begin_line(indent);
        match words[..] {
            ["exit"] if indent.is_none() => config.modes.exit(),
            _ => config.read_line(words, indent.is_none_or(|indent| indent <= margin))?,
        }
    }
    config.finish(hides_vrfs)
}

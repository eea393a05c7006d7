//! Reads Junos's `show configuration`, in braces or with `| display set`.

mod groups;
mod statements;
mod tokens;
mod tree;

use std::collections::BTreeSet;

use bgp_inspect_wire::Asn;
use bgp_inspect_wire::address::{parse_cluster_id, parse_network};
use bgp_inspect_wire::capability::Role;
use bgp_inspect_wire::words::join;
use ipnet::IpNet;

use self::tree::WordNode;
use crate::device::{ConfiguredPeer, Device, essential_asn};
use crate::error::{Error, Result};
use crate::host;
use crate::paste::PastedLine;

/// Each address, with its logical interface.
fn subnets(system: &WordNode) -> Vec<(String, IpNet)> {
    let mut subnets = Vec::new();
    for (name, interface) in system.entries(&["interfaces"]) {
        for (number, unit) in interface.entries(&["unit"]) {
            let addresses =
                ["inet", "inet6"].into_iter().flat_map(|family| unit.entries(&["family", family, "address"]));
            let nets = addresses.filter_map(|(text, _)| text.parse().ok().or_else(|| host(text).map(IpNet::from)));
            subnets.extend(nets.map(|net| (format!("{name}.{number}"), net)));
        }
    }
    subnets
}

/// A neighbour or a range, with the levels that it takes its settings from, nearest first.
struct JunosPeer<'a> {
    key: &'a str,
    levels: [&'a WordNode; 3],
    line: usize,
}

impl<'a> JunosPeer<'a> {
    fn all_in(instance: &'a WordNode) -> Vec<Self> {
        let mut peers = Vec::new();
        let Some(bgp) = instance.get(&["protocols", "bgp"]) else { return peers };
        for (_, group) in bgp.entries(&["group"]) {
            let mut add =
                |key, node: &'a WordNode| peers.push(Self { key, levels: [node, group, bgp], line: node.line });
            let mut ranges: Vec<_> = group.entries(&["allow"]).collect();
            for (name, dynamic) in group.entries(&["dynamic-neighbor"]) {
                ranges.extend(dynamic.entries(&["allow"]));
                dynamic.get(&["peer-auto-discovery"]).into_iter().for_each(|node| add(name, node));
            }
            for (key, node) in group.entries(&["neighbor"]).chain(ranges) {
                if key == "all" {
                    add("0.0.0.0/0", node);
                    add("::/0", node);
                } else {
                    add(key, node);
                }
            }
        }
        peers
    }

    fn value(&self, keyword: &str) -> Option<(&'a str, usize)> {
        self.levels.iter().find_map(|level| level.value(&[keyword]))
    }

    /// `is_whole` says that no configuration group which may make it a client was left out.
    fn configured(&self, device: &mut Device, is_whole: bool) -> ConfiguredPeer {
        let omissions = &mut device.omissions;
        let mut number = |keyword, what| {
            self.value(keyword).map(|(word, line)| omissions.or_note(word.parse::<Asn>().ok(), line, what))
        };
        let peer_as = number("peer-as", "a peer AS");
        let local_as = number("local-as", "a local AS");
        let own_as = local_as.unwrap_or(device.asn);
        let has_internal_type = self.value("type").is_some_and(|(kind, _)| kind == "internal");
        let asn = peer_as.unwrap_or(own_as.filter(|_| has_internal_type)).filter(|_| local_as != Some(None));
        let cluster = self.value("cluster").filter(|_| has_internal_type || (asn.is_some() && asn == own_as));
        ConfiguredPeer {
            line: self.line,
            key: self.key.to_owned(),
            net: parse_network(self.key).ok(),
            description: self.levels[0].value(&["description"]).map(|(text, _)| join(text.split_whitespace(), " ")),
            asn,
            local_as: local_as.flatten(),
            local_address: self.value("local-address").and_then(|(address, _)| host(address)),
            client: (cluster.is_some() || is_whole).then_some(cluster.is_some()),
            cluster_id: cluster
                .and_then(|(id, line)| omissions.or_note(parse_cluster_id(id).ok(), line, "a cluster id")),
            route_server_client: self.levels.iter().any(|level| level.get(&["route-server-client"]).is_some()),
            local_role: self
                .levels
                .iter()
                .find_map(|level| level.entries(&["otc-local-role"]).find_map(|(word, _)| Role::named(word))),
        }
    }
}

/// Lists an instance that is not imported, and keeps its addresses apart.
fn leave_out(what: &str, name: &str, instance: &WordNode, device: &mut Device) {
    let inner = instance.entries(&["routing-instances"]).flat_map(|(_, inner)| JunosPeer::all_in(inner));
    let peers: Vec<_> = JunosPeer::all_in(instance).into_iter().chain(inner).collect();
    if let Some(line) = peers.iter().map(|peer| peer.line).min() {
        device.omissions.add(line, format_args!("the {what} {name}, whose sessions are known by their OPENs"));
    }
    for peer in peers {
        device.foreign.extend(host(peer.key));
        device.foreign.extend(peer.value("local-address").and_then(|(address, _)| host(address)));
    }
    device.foreign.extend(subnets(instance).iter().map(|(_, net)| net.addr()));
}

fn read_instances(root: &WordNode, device: &mut Device) {
    let mut taken = BTreeSet::new();
    for (name, instance) in root.entries(&["routing-instances"]) {
        leave_out("routing instance", name, instance, device);
        for (interface, _) in instance.entries(&["interface"]) {
            taken.insert(if interface.contains('.') { interface.to_owned() } else { format!("{interface}.0") });
        }
    }
    for (name, system) in root.entries(&["logical-systems"]).chain(root.entries(&["tenants"])) {
        leave_out("logical system", name, system, device);
    }
    for (interface, net) in subnets(root) {
        if taken.contains(&interface) {
            device.foreign.insert(net.addr());
        } else {
            device.subnets.push((interface, net));
        }
    }
}

fn read_routing_options(options: &WordNode, device: &mut Device) -> Result<()> {
    let essential = |keyword, what| options.value(&[keyword]).map(|(word, line)| essential_asn(word, line, what));
    device.asn = essential("autonomous-system", "the router's AS").transpose()?;
    device.identifier = essential("confederation", "the confederation's identifier").transpose()?;
    device.router_id = options.value(&["router-id"]).and_then(|(id, _)| host(id));
    // The members follow the identifier in braces, and stand beside it in `display set`.
    let after_identifier = options.entries(&["confederation"]).flat_map(|(_, node)| node.entries(&["members"]));
    for (word, node) in options.entries(&["confederation", "members"]).chain(after_identifier) {
        let asn = device.omissions.or_note(word.parse::<Asn>().ok(), node.line, "a member AS");
        device.members.extend(asn.map(|asn| (node.line, asn..=asn)));
    }
    Ok(())
}

/// The main system, or if that has no BGP, the one logical system that has.
fn speaker<'a>(root: &'a WordNode, device: &mut Device) -> Result<&'a WordNode> {
    let speaks = |system: &WordNode| system.get(&["protocols", "bgp"]).is_some();
    let systems = root.entries(&["logical-systems"]).chain(root.entries(&["tenants"]));
    match systems.filter(|(_, system)| speaks(system) && !speaks(root)).collect::<Vec<_>>()[..] {
        [] => Ok(root),
        [(name, system)] => {
            device.omissions.add(system.line, format_args!("all but the logical system {name}, which alone has BGP"));
            Ok(system)
        }
        ref several => Err(Error::Unsupported(format!(
            "BGP is in {} logical systems, each a router of its own: give one, from `show configuration logical-systems NAME`",
            several.len()
        ))),
    }
}

pub fn read(lines: &[PastedLine]) -> Result<Device> {
    let mut root = statements::build(&tokens::read(lines)?)?;
    let mut device = Device::default();
    root.prune("", &mut device.omissions);
    if let Some(line) = root.entries(&["system", "host-name"]).skip(1).map(|(_, node)| node.line).max() {
        return Err(Error::second_router(line, "names one of two routers"));
    }
    let is_whole = groups::apply(&mut root, &mut device.omissions);
    device.name = root.value(&["system", "host-name"]).map(|(name, _)| name.to_owned());
    let is_whole_text = root.get(&["system"]).is_some();
    let root = speaker(&root, &mut device)?;
    if let Some(options) = root.get(&["routing-options"]) {
        read_routing_options(options, &mut device)?;
    }
    read_instances(root, &mut device);
    for peer in JunosPeer::all_in(root) {
        let configured = peer.configured(&mut device, is_whole);
        device.peers.push(configured);
    }
    let remedy = if is_whole_text || !device.foreign.is_empty() && device.peers.is_empty() {
        "write `asn`, `members` and the routers by hand"
    } else {
        "give it the whole of `show configuration`"
    };
    if root.get(&["protocols", "bgp"]).is_none() && device.asn.is_none() {
        return Err(Error::NoBgp(format!(
            "no active BGP settings were found outside routing instances, which cannot be imported: {remedy}"
        )));
    }
    // `local-as` can stand in for it, but only a whole configuration shows that there is no other.
    let local: BTreeSet<Option<Asn>> = device.peers.iter().map(|peer| peer.local_as).collect();
    if device.asn.is_none() && local.len() == 1 && is_whole_text {
        device.asn = local.first().copied().flatten();
    }
    if device.asn.is_none() {
        return Err(Error::NoBgp(format!("there is no `routing-options autonomous-system`: {remedy}")));
    }
    Ok(device)
}

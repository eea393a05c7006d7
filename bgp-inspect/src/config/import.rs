//! Writes our configuration from FRR's running configuration, or from `birdc show protocols all`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, bail};
use ipnet::IpNet;

use super::units;
use crate::message::Asn;
use crate::words::{join, printable};

#[derive(Clone, Default)]
struct Neighbour {
    name: Option<String>,
    asn: Option<Asn>,
    group: Option<String>,
    client: bool,
}

#[derive(Default)]
struct Found {
    name: Option<String>,
    own_as: Option<Asn>,
    identifier: Option<Asn>,
    members: BTreeSet<Asn>,
    addresses: BTreeSet<IpNet>,
    cluster_id: Option<Ipv4Addr>,
    route_server: bool,
    /// By address, range, interface or peer group.
    neighbours: BTreeMap<String, Neighbour>,
    groups: BTreeSet<String>,
    notes: Vec<String>,
}

fn host(text: &str) -> Option<IpNet> {
    text.split(['/', '%']).next()?.parse::<IpAddr>().ok().map(|address| address.to_canonical().into())
}

fn frr(text: &str) -> Found {
    let (mut found, mut inside) = (Found::default(), false);
    let mut router_id = None;
    for line in text.lines() {
        let words: Vec<&str> = line.split_whitespace().collect();
        match words[..] {
            ["hostname", name] => found.name = Some(name.to_owned()),
            ["ip" | "ipv6", "address", address, ..] => found.addresses.extend(host(address)),
            ["router", "bgp", _, kind @ ("vrf" | "view"), name, ..] if name != "default" => {
                found.notes.push(format!("The {kind} {name} was left out: it needs a sensor and a file of its own."));
                inside = false;
            }
            ["router", "bgp", asn, ..] => (found.own_as, inside) = (asn.parse().ok(), true),
            ["router" | "interface", ..] => inside = false,
            _ if !inside => {}
            ["bgp", "router-id", id] => router_id = host(id),
            ["bgp", "cluster-id", id] => found.cluster_id = units::cluster_id(id).ok(),
            ["bgp", "confederation", "identifier", asn] => found.identifier = asn.parse().ok(),
            ["bgp", "confederation", "peers", ref peers @ ..] => {
                found.members.extend(peers.iter().filter_map(|asn| asn.parse::<Asn>().ok()));
            }
            ["bgp", "listen", "range", range, "peer-group", group] => {
                found.neighbours.entry(range.to_owned()).or_default().group = Some(group.to_owned());
            }
            ["neighbor", peer, ref setting @ ..] => {
                let neighbour = found.neighbours.entry(peer.to_owned()).or_default();
                match *setting {
                    ["description", ..] => neighbour.name = Some(setting[1..].join(" ")),
                    ["peer-group"] => _ = found.groups.insert(peer.to_owned()),
                    [.., "peer-group", group] => neighbour.group = Some(group.to_owned()),
                    [.., "remote-as", "internal"] => neighbour.asn = found.own_as,
                    [.., "remote-as", asn] => neighbour.asn = asn.parse().ok(),
                    ["update-source", address] => found.addresses.extend(host(address)),
                    ["route-reflector-client"] => neighbour.client = true,
                    ["route-server-client"] => found.route_server = true,
                    _ => {}
                }
            }
            _ => {}
        }
    }
    found.addresses.extend(router_id);
    found.notes.push("To judge a mirror or a file, list every address that this router's sessions use.".to_owned());
    found
}

fn bird(text: &str) -> Found {
    let (mut found, mut protocol, mut address) = (Found::default(), None, String::new());
    for line in text.lines() {
        let words: Vec<&str> = line.split_whitespace().collect();
        match (&words[..], protocol) {
            ([name, kind, _, _, ..], _) if !line.starts_with([' ', '\t']) => {
                protocol = (*kind == "BGP").then_some(*name);
            }
            (["Neighbor", "address:" | "range:", peer], Some(name)) => {
                peer.split('%').next().unwrap_or_default().clone_into(&mut address);
                found.neighbours.entry(address.clone()).or_default().name.get_or_insert_with(|| name.to_owned());
            }
            (["Neighbor", "AS:", asn], Some(_)) => {
                found.neighbours.entry(address.clone()).or_default().asn = asn.parse().ok();
            }
            (["Local", "AS:", asn], Some(_)) => found.own_as = found.own_as.or(asn.parse().ok()),
            (["Source", "address:", source], Some(_)) => found.addresses.extend(host(source)),
            (["Session:", traits @ ..], Some(_)) => {
                found.neighbours.entry(address.clone()).or_default().client |= traits.contains(&"route-reflector");
                found.route_server |= traits.contains(&"route-server");
            }
            _ => {}
        }
    }
    found.notes.push(
        "BIRD does not show its confederation. If it is in one, import again with --asn and --members.".to_owned(),
    );
    found
}

fn quoted(text: &str) -> String {
    toml::Value::from(printable(text.as_bytes())).to_string()
}

fn list(nets: impl IntoIterator<Item = IpNet>) -> String {
    let short =
        |net: IpNet| if net.prefix_len() == net.max_prefix_len() { net.addr().to_string() } else { net.to_string() };
    format!("[{}]", join(nets.into_iter().map(|net| quoted(&short(net))), ", "))
}

/// `asn` and `members` come from the command line, and override what the text says.
pub fn import(text: &str, asn: Option<Asn>, members: &[Asn]) -> Result<String> {
    let (source, mut found) = if text.contains("BGP state:") { ("BIRD", bird(text)) } else { ("FRR", frr(text)) };
    let Some(own_as) = found.own_as else {
        bail!(
            "no BGP settings were found: give it the output of `vtysh -c 'show running-config'` or `birdc show protocols all`"
        )
    };
    let identifier = asn.or(found.identifier);
    if !members.is_empty() {
        found.members = members.iter().copied().collect();
    }
    if found.identifier.is_some() || identifier.is_some_and(|identifier| identifier != own_as) {
        found.members.insert(own_as);
        found.notes.push("Add any member ASes that this router does not know of to `members`.".to_owned());
    }

    let mut peers: BTreeMap<IpNet, Neighbour> = BTreeMap::new();
    for (key, neighbour) in found.neighbours.iter().filter(|(key, _)| !found.groups.contains(*key)) {
        let group = neighbour.group.as_ref().and_then(|group| found.neighbours.get(group)).cloned().unwrap_or_default();
        let neighbour = Neighbour {
            asn: neighbour.asn.or(group.asn),
            client: neighbour.client || group.client,
            ..neighbour.clone()
        };
        match units::network(key) {
            Ok(net) => _ = peers.insert(net, neighbour),
            Err(_) => {
                found.notes.push(format!("The neighbour on {key} has no address here, and is known by its OPEN only."));
            }
        }
    }
    found.addresses.retain(|address| !peers.contains_key(address));

    let mut out = format!("# Imported from {source}.\n");
    found.notes.iter().try_for_each(|note| writeln!(out, "# {}", printable(note.as_bytes())))?;
    writeln!(out, "asn = {}", identifier.unwrap_or(own_as).0)?;
    if !found.members.is_empty() {
        writeln!(out, "members = [{}]", join(found.members.iter().map(|asn| asn.0), ", "))?;
    }
    if found.members.contains(&own_as) && (found.identifier.is_some() || identifier != Some(own_as)) {
        writeln!(out, "member-as = {}", own_as.0)?;
    }
    let mut names = BTreeSet::new();
    let mut entry = |out: &mut String, name: Option<&str>, addresses: String, asn: Option<Asn>| {
        out.push_str("\n[[router]]\n");
        if let Some(name) =
            name.filter(|name| !name.trim().is_empty()).map(quoted).filter(|name| names.insert(name.clone()))
        {
            writeln!(out, "name = {name}")?;
        }
        writeln!(out, "addresses = {addresses}")?;
        asn.map_or(Ok(()), |asn| writeln!(out, "asn = {}", asn.0))
    };
    if !found.addresses.is_empty() {
        entry(&mut out, found.name.as_deref(), list(found.addresses), Some(own_as))?;
        found.cluster_id.iter().try_for_each(|id| writeln!(out, "cluster-id = \"{id}\""))?;
        if found.route_server {
            out.push_str("route-server = true\n");
        }
        if peers.values().any(|peer| peer.client) {
            writeln!(out, "clients = {}", list(peers.iter().filter(|(_, peer)| peer.client).map(|(net, _)| *net)))?;
        }
    }
    // A range is many routers, and an entry would make them one.
    for (net, peer) in peers.iter().filter(|(net, _)| net.prefix_len() == net.max_prefix_len()) {
        entry(&mut out, peer.name.as_deref(), list([*net]), peer.asn)?;
    }
    Ok(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_description_is_no_name() {
        let imported = import("router bgp 1\n neighbor 192.0.2.2 description\n", None, &[]).unwrap();
        assert_eq!(crate::config::parse(&imported, &[]).unwrap().routers.entries()[0].name, None);
    }

    #[test]
    fn frr_peer_groups_and_vrfs_are_followed() {
        let text = "hostname edge1\ninterface eth0\n ip address 192.0.2.1/24\nexit\nrouter bgp 65001\n bgp cluster-id 7\n \
            bgp confederation identifier 64500\n bgp confederation peers 65002 1.10\n neighbor RR peer-group\n \
            neighbor RR remote-as internal\n neighbor 192.0.2.2 peer-group RR\n neighbor 2001:DB8::3 remote-as 64496\n \
            neighbor 2001:DB8::3 description big \"isp\"\n neighbor swp1 interface remote-as external\n \
            address-family ipv4 unicast\n  neighbor RR route-reflector-client\nexit\n\
            router bgp 9 vrf red\n neighbor 10.0.0.1 remote-as 8\n";
        let imported = import(text, None, &[]).unwrap();
        assert!(imported.contains("swp1") && imported.contains("vrf red"), "{imported}");
        let config = crate::config::parse(&imported, &[]).unwrap();
        assert_eq!((config.asn, &config.members[..]), (Some(Asn(64500)), &[Asn(65001), Asn(65002), Asn(65546)][..]));
        assert_eq!(config.member_as, Some(Asn(65001)));
        let router = |address: &str| config.routers.find(address.parse().unwrap());
        let own = router("192.0.2.1").unwrap();
        assert_eq!((own.name.as_deref(), own.cluster_id), (Some("edge1"), Some(Ipv4Addr::new(0, 0, 0, 7))));
        assert_eq!(own.clients, Some(["192.0.2.2/32".parse().unwrap()].into_iter().collect()));
        assert_eq!(router("192.0.2.2").unwrap().asn, Some(Asn(65001)));
        assert_eq!(router("2001:db8::3").unwrap().name.as_deref(), Some("big \"isp\""));
        assert!(router("10.0.0.1").is_none());
    }
}

//! The keys of the configuration file that the engine reads.

use bgp_inspect_capture::Interface;
use bgp_inspect_wire::Time;
use bgp_inspect_wire::address::{is_link_local, parse_cluster_id, parse_network};
use bgp_inspect_wire::words::printable;
use foldhash::{HashMap, HashSet};
use ipnet::IpNet;

use super::document::{Result, Section};
use super::routers::{RouterEntries, RouterEntry};
use super::routing::{Routing, Terms};
use super::units::{self, boolean, string};
use super::values::{Settings, Silence};
use crate::records::Severity;

#[rustfmt::skip]
pub const KEYS: [&str; 16] = [
    "asn", "members", "member-as", "router", "neighbor", "prefixes", "transit-free", "rules", "silence", "alerts", "limits",
    "min-severity", "routes", "span", "local-as", "counts",
];
const COUNT_KEYS: [&str; 8] = [
    "surge-percent",
    "surge-prefixes",
    "collapse-percent",
    "collapse-prefixes",
    "window",
    "settle",
    "flaps",
    "flap-window",
];
/// The caller reads `evidence` and `export`.
pub const LIMIT_KEYS: [&str; 7] =
    ["connections", "violations", "routes", "routes-memory", "history", "evidence", "export"];

/// Reads [`KEYS`] from the top of a file. `rules` are the ids that the file may name.
pub fn read(top: Section<'_>, rules: &[&'static str]) -> Result<Settings> {
    let mut settings = Settings {
        asn: top.get("asn", str::parse)?,
        members: top.list("members", str::parse)?.unwrap_or_default(),
        member_as: top.get("member-as", str::parse)?,
        routing: Routing::read(top)?,
        ..Settings::default()
    };
    top.set("min-severity", &mut settings.min_severity, units::severity)?;
    settings.routes = top.get("routes", boolean)?;
    top.set("span", &mut settings.span, boolean)?;
    let (routers, names) = routers(top)?;
    settings.routers = routers;
    for section in top.sections("rules", rules)? {
        for &rule in rules {
            settings.rules.extend(section.get(rule, level)?.map(|level| (rule, level)));
        }
    }
    for section in top.sections("silence", &["rule", "peer", "prefix", "until", "reason"])? {
        settings.silences.push(silence(section, &names, rules)?);
    }
    for section in top.sections("alerts", &["group-wait", "repeat-interval", "resolve-wait", "forget-after"])? {
        section.set("group-wait", &mut settings.paging.group_wait, units::duration)?;
        section.set("repeat-interval", &mut settings.paging.repeat_interval, units::duration)?;
        section.set("resolve-wait", &mut settings.paging.resolve_wait, units::duration)?;
        section.set("forget-after", &mut settings.paging.forget_after, units::duration)?;
        if settings.paging.repeat_interval.as_secs() == 0 {
            return Err(section.error("repeat-interval", "make it a second or more"));
        }
    }
    for section in top.sections("counts", &COUNT_KEYS)? {
        let counts = &mut settings.counts;
        section.set("surge-percent", &mut counts.surge_percent, units::count)?;
        section.set("surge-prefixes", &mut counts.surge_prefixes, units::count)?;
        section.set("collapse-percent", &mut counts.collapse_percent, units::count)?;
        section.set("collapse-prefixes", &mut counts.collapse_prefixes, units::count)?;
        section.set("window", &mut counts.window, units::long_duration)?;
        section.set("settle", &mut counts.settle, units::long_duration)?;
        section.set("flaps", &mut counts.flaps, units::count)?;
        section.set("flap-window", &mut counts.flap_window, units::long_duration)?;
        if counts.collapse_percent >= 100 {
            return Err(section.error("collapse-percent", "no table can lose more than all: make it less than 100"));
        }
    }
    for section in top.sections("limits", &LIMIT_KEYS)? {
        section.set("connections", &mut settings.limits.connections, units::count)?;
        section.set("violations", &mut settings.limits.violations, units::count)?;
        section.set("routes", &mut settings.limits.routes, units::count)?;
        section.set("routes-memory", &mut settings.limits.routes_memory, units::store_size)?;
        section.set("history", &mut settings.limits.history, units::count)?;
    }
    Ok(settings)
}

/// The addresses of each router that has a name.
type Names = HashMap<String, Vec<IpNet>>;

fn routers(top: Section<'_>) -> Result<(RouterEntries, Names)> {
    let keys = [
        "name",
        "addresses",
        "asn",
        "route-server",
        "cluster-id",
        "clients",
        "four-octet-as",
        "relationship",
        "prefixes",
    ];
    let sections = top.sections("router", &keys)?;
    let mut routers = Vec::new();
    let mut names = Names::default();
    let mut taken = HashSet::default();
    for section in &sections {
        let addresses = section.list("addresses", parse_network)?.filter(|addresses| !addresses.is_empty());
        let router = RouterEntry {
            name: section.get("name", string)?,
            addresses: addresses.ok_or_else(|| section.error("addresses", "a router needs at least one"))?,
            asn: section.get("asn", str::parse)?,
            route_server: section.get("route-server", boolean)?.unwrap_or(false),
            cluster_id: section.get("cluster-id", parse_cluster_id)?,
            clients: None,
            four_octet_as: section.get("four-octet-as", boolean)?,
            terms: Terms::read(*section)?,
        };
        if let Some(address) = router.addresses.iter().find(|address| taken.contains(*address)) {
            return Err(section.error("addresses", format!("{address} belongs to an earlier router: keep it in one")));
        }
        if router.name.as_ref().is_some_and(|name| names.insert(name.clone(), router.addresses.clone()).is_some()) {
            return Err(section.error("name", "an earlier router has this name: put all its addresses in one entry"));
        }
        taken.extend(router.addresses.iter().copied());
        routers.push(router);
    }
    for (router, section) in routers.iter_mut().zip(&sections) {
        let clients = section.list("clients", |text| peer(text, &names))?;
        router.clients = clients.map(|lists| lists.into_iter().flatten().collect());
    }
    Ok((RouterEntries::new(routers), names))
}

/// An address, a prefix, or the name of a router.
fn peer(text: &str, names: &Names) -> Result<Vec<IpNet>, String> {
    match names.get(text) {
        Some(addresses) => Ok(addresses.clone()),
        None => parse_network(text).map(|net| vec![net]).map_err(|problem| format!("{problem}, or a router's name")),
    }
}

/// A peer, or a link-local address and its interface (RFC 4007 §11).
fn zoned_peer(text: &str, names: &Names) -> Result<(Vec<IpNet>, Option<Interface>), String> {
    let Some((address, interface)) = text.split_once('%').filter(|_| !names.contains_key(text)) else {
        return Ok((peer(text, names)?, None));
    };
    let net = parse_network(address).map_err(|problem| problem.to_string())?;
    if interface.is_empty() || !is_link_local(net.addr()) {
        return Err(format!("in `{text}`, `%` must join a link-local address to an interface, as in fe80::1%eth0"));
    }
    Ok((vec![net], Some(Interface::new(interface))))
}

fn silence(section: Section<'_>, names: &Names, rules: &[&'static str]) -> Result<Silence> {
    let (peer, interface) = section.get("peer", |text| zoned_peer(text, names))?.unzip();
    let silence = Silence {
        rule: section.get("rule", |text| units::rule(text, rules))?,
        peer,
        interface: interface.flatten(),
        prefix: section.get("prefix", parse_network)?,
        until: section.get("until", str::parse)?.unwrap_or(Time::NEVER),
        reason: section.get("reason", |text| Ok::<_, String>(printable(text.as_bytes()))).ok().flatten(),
    };
    if silence.rule.is_none() && silence.peer.is_none() && silence.prefix.is_none() {
        return Err(section.error("silence", "this would mute everything: give it a rule, a peer or a prefix"));
    }
    Ok(silence)
}

fn level(text: &str) -> Result<Option<Severity>, String> {
    if text.eq_ignore_ascii_case("off") {
        Ok(None)
    } else {
        units::severity(text).map(Some).map_err(|problem| problem + ", off")
    }
}

//! The settings that decide verdicts: the one answer to "did the settings change?", on a reload and after a restart.

use std::fmt::Display;

use bgp_inspect_wire::Asn;
use bgp_inspect_wire::words::join;

use super::routers::{RouterEntries, RouterEntry};
use super::routing::{Routing, Terms};
use super::values::Settings;
use crate::records::Severity;

/// Settings with equal criteria find the same faults in any route.
#[derive(PartialEq)]
pub struct Criteria<'a> {
    /// Our AS, its members and its routing policy. Rules read these directly, and the routers only through a session's facts.
    pub network: (Option<Asn>, &'a [Asn], &'a Routing),
    validates: bool,
    member_as: Option<Asn>,
    routers: &'a RouterEntries,
    rules: &'a [(&'static str, Option<Severity>)],
    routes: bool,
    alerting: Severity,
}

impl Settings {
    pub fn criteria(&self) -> Criteria<'_> {
        // With no `..` here, a new setting does not compile until it is taken in or left out.
        let Self {
            asn,
            ref members,
            member_as,
            ref routers,
            ref routing,
            ref rpki,
            ref rules,
            routes,
            routes_by_default: _,
            alerting,
            silences: _,
            min_severity: _,
            span: _,
            keeps_evidence: _,
            paging: _,
            counts: _,
            limits: _,
        } = *self;
        Criteria {
            network: (asn, members, routing),
            validates: rpki.is_some(),
            member_as,
            routers,
            rules,
            routes: routes == Some(true),
            alerting,
        }
    }
}

impl Criteria<'_> {
    /// The checksum that is stored with each table. The text below is therefore a stored format, whatever the fields
    /// are called: it has no place for `alerting`, and a new criterion must add nothing while it has its default.
    pub fn digest(&self) -> u32 {
        let Self { network: (asn, members, routing), validates, member_as, routers, rules, routes, alerting: _ } =
            *self;
        let level = |level: Severity| match level {
            Severity::Info => "Info",
            Severity::Warning => "Warning",
            Severity::Error => "Error",
        };
        let text = format!(
            "({}, {}, {}, {}, {}, {routes})",
            optional(asn.map(number)),
            list(members.iter().copied().map(number)),
            optional(member_as.map(number)),
            list(routers.entries().iter().map(|entry| router(entry))),
            list(rules.iter().map(|(id, severity)| format!("({}, {})", quoted(id), optional(severity.map(level))))),
        );
        let mut crc = flate2::Crc::new();
        crc.update(text.as_bytes());
        let Routing { prefixes, transit_free, local_as, neighbors } = routing;
        crc.update(terms(&Terms { relationship: None, prefixes: prefixes.clone() }).as_bytes());
        crc.update(join(transit_free, " ").as_bytes());
        crc.update(join(neighbors.iter().map(|(asn, agreed)| format!("{asn}{}", terms(agreed))), " ").as_bytes());
        crc.update(join(local_as.iter().map(|asn| format!("as {asn}")), " ").as_bytes());
        crc.update(if validates { b"rpki" } else { b"" });
        crc.sum()
    }
}

fn router(entry: &RouterEntry) -> String {
    let RouterEntry { name, addresses, asn, route_server, cluster_id, clients, four_octet_as, terms: agreed } = entry;
    format!(
        "RouterEntry {{ name: {}, addresses: {}, asn: {}, route_server: {route_server}, cluster_id: {}, clients: {}, \
         four_octet_as: {} }}{}",
        optional(name.as_deref().map(quoted)),
        list(addresses.iter()),
        optional(asn.map(number)),
        optional(*cluster_id),
        optional(clients.as_ref().map(|clients| list(clients.iter()))),
        optional(*four_octet_as),
        terms(agreed),
    )
}

fn terms(Terms { relationship, prefixes }: &Terms) -> String {
    let prefixes = prefixes.as_ref().map(|prefixes| list(prefixes.prefixes().iter()));
    relationship.map(|role| role.0.to_string()).into_iter().chain(prefixes).collect()
}

fn number(asn: Asn) -> String {
    format!("Asn({})", asn.0)
}

fn optional(value: Option<impl Display>) -> String {
    value.map_or("None".to_owned(), |value| format!("Some({value})"))
}

fn list(items: impl Iterator<Item = impl Display>) -> String {
    format!("[{}]", join(items, ", "))
}

fn quoted(text: &str) -> String {
    let escaped = text.chars().map(|c| if c == '\'' { c.to_string() } else { c.escape_debug().to_string() });
    format!("\"{}\"", escaped.collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::settings;

    const EVERYTHING: &str = r#"
        asn = 64500
        members = [65002, 4200000001]
        member-as = 65002
        routes = true
        rules = { as-zero = "off", as-set = "info", as-loop = "error", blind-gaps = "warning" }
        [[router]]
        name = "Zoë's \"rr\" \\ e\u0301"
        addresses = ["192.0.2.1", "2001:db8::/64"]
        asn = 65002
        cluster-id = "10.0.0.1"
        clients = ["2001:db8:1::9", "198.51.100.7", "198.51.100.0/24", "10.0.0.0/8"]
        four-octet-as = false
        [[router]]
        addresses = ["203.0.113.0/24"]
        route-server = true
        clients = []
    "#;

    /// A released binary stored these values.
    #[test]
    fn the_digest_is_the_one_in_stored_state() {
        let digest = |text| settings(text).criteria().digest();
        assert_eq!(
            [digest(""), digest("asn = 64500"), digest(EVERYTHING)],
            [2_765_153_783, 2_986_551_083, 3_942_865_090]
        );
    }

    #[test]
    fn only_what_decides_a_verdict_is_a_change() {
        let before = settings(EVERYTHING);
        for (old, new, changes) in [
            ("asn = 64500", "asn = 64501", true),
            ("4200000001", "65003", true),
            ("member-as = 65002", "", true),
            ("routes = true", "", true),
            ("\"off\"", "\"info\"", true),
            ("10.0.0.0/8", "10.0.0.0/9", true),
            ("clients = []", "clients = []\nrelationship = 'peer'", true),
            ("routes = true", "routes = true\nprefixes = []", true),
            ("routes = true", "routes = true\ntransit-free = 174", true),
            ("routes = true", "routes = true\nneighbor = { asn = 7, prefixes = '10.0.0.0/8' }", true),
            ("routes = true", "routes = true\nspan = true\nlimits.routes = 9\nsilence.rule = 'as-set'", false),
        ] {
            let after = settings(&EVERYTHING.replace(old, new));
            assert_eq!(after.criteria() != before.criteria(), changes, "{old}");
            assert_eq!(after.criteria().digest() != before.criteria().digest(), changes, "{old}");
        }
        assert!(Settings { alerting: Severity::Info, ..before.clone() }.criteria() != before.criteria());
    }
}

//! The settings, and their defaults.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use bgp_inspect_capture::Interface;
use bgp_inspect_rpki::Rpki;
use bgp_inspect_wire::{Asn, Time};
use ipnet::IpNet;

use super::routers::RouterEntries;
use super::routing::{Routing, Terms};
use crate::records::Severity;

#[derive(Clone, Debug, PartialEq)]
pub struct Silence {
    pub rule: Option<&'static str>,
    /// Matches either end of a session.
    pub peer: Option<Vec<IpNet>>,
    /// From a peer written as `fe80::1%eth0`.
    pub interface: Option<Interface>,
    /// Matches itself and anything more specific.
    pub prefix: Option<IpNet>,
    pub until: Time,
    pub reason: Option<String>,
}

impl Silence {
    /// Whether the silence is for a session between these addresses. Without any, whether it is for every session.
    pub fn is_for(&self, ends: Option<&[IpAddr; 2]>, interface: Option<&str>) -> bool {
        let here = self.interface.as_ref().is_none_or(|named| Some(named.name()) == interface);
        let is_named = |end: &IpAddr| self.peer.iter().flatten().any(|net| net.contains(end));
        self.peer.is_none() || (here && ends.into_iter().flatten().any(is_named))
    }

    pub fn mutes(&self, rule: &str, time: Time) -> bool {
        self.until > time && self.rule.is_none_or(|id| id == rule)
    }
}

/// When alerts are sent to sinks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Paging {
    pub group_wait: Duration,
    pub repeat_interval: Duration,
    pub resolve_wait: Duration,
    /// How long the faults of a session that has gone silent are believed to stand.
    pub forget_after: Duration,
}

/// When a count of routes is an alert.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thresholds {
    /// Within `window`, a surge adds at least so many percent and so many routes.
    pub surge_percent: usize,
    pub surge_prefixes: usize,
    /// A collapse takes more than so many percent, and at least so many routes.
    pub collapse_percent: usize,
    pub collapse_prefixes: usize,
    pub window: Duration,
    /// How long a new count must hold to be the usual one.
    pub settle: Duration,
    pub flaps: usize,
    pub flap_window: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub connections: usize,
    pub violations: usize,
    pub routes: usize,
    /// In bytes.
    pub routes_memory: u64,
    pub history: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// Our AS as outsiders see it: the confederation identifier, if we are one.
    pub asn: Option<Asn>,
    pub members: Vec<Asn>,
    /// The member AS of the router that the sensor runs on.
    pub member_as: Option<Asn>,
    pub routers: RouterEntries,
    pub routing: Routing,
    /// `None` if no source of RPKI data is set.
    pub rpki: Option<Rpki>,
    /// A rule's severity, or `None` for off.
    pub rules: Vec<(&'static str, Option<Severity>)>,
    pub silences: Vec<Silence>,
    /// The least severity that is shown.
    pub min_severity: Severity,
    /// The least severity that raises an alert.
    pub alerting: Severity,
    /// Whether the operator has asked for routes to be kept, or for them not to be. Otherwise the command decides.
    pub routes: Option<bool>,
    pub routes_by_default: bool,
    /// Whether the input is a mirror of other routers' links.
    pub span: bool,
    /// Whether anything will show the messages behind alerts.
    pub keeps_evidence: bool,
    pub paging: Paging,
    pub counts: Thresholds,
    pub limits: Limits,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            asn: None,
            members: Vec::new(),
            member_as: None,
            routers: RouterEntries::default(),
            routing: Routing::default(),
            rpki: None,
            rules: Vec::new(),
            silences: Vec::new(),
            min_severity: Severity::Warning,
            alerting: Severity::Warning,
            routes: None,
            routes_by_default: false,
            span: false,
            keeps_evidence: false,
            paging: Paging {
                group_wait: Duration::from_secs(2),
                repeat_interval: Duration::from_hours(4),
                resolve_wait: Duration::from_secs(10),
                forget_after: Duration::from_hours(7 * 24),
            },
            counts: Thresholds {
                surge_percent: 100,
                surge_prefixes: 100,
                collapse_percent: 50,
                collapse_prefixes: 10,
                window: Duration::from_mins(5),
                settle: Duration::from_hours(1),
                flaps: 10,
                flap_window: Duration::from_mins(10),
            },
            limits: Limits {
                connections: 65_536,
                violations: 2_000_000,
                routes: usize::MAX,
                routes_memory: 1 << 30,
                history: 2_000_000,
            },
        }
    }
}

impl Settings {
    /// The severity that a rule is set to, or else `usual`. `None` is off.
    pub fn level(&self, rule: &str, usual: Option<Severity>) -> Option<Severity> {
        self.rules.iter().find(|(id, _)| *id == rule).map_or(usual, |(_, level)| *level)
    }

    /// Whether every route is kept, rather than only the faulty ones.
    pub fn keeps_routes(&self) -> bool {
        self.routes.unwrap_or(self.routes_by_default)
    }

    pub fn is_member(&self, asn: Asn) -> bool {
        self.members.contains(&asn)
    }

    /// Our confederation's identifier, unless a member has the same number. Only outsiders are shown it.
    pub fn identifier(&self) -> Option<Asn> {
        self.asn.filter(|asn| !self.members.is_empty() && !self.is_member(*asn))
    }

    pub fn is_outsider(&self, asn: Asn) -> bool {
        self.asn.is_some_and(|ours| ours != asn) && !self.is_member(asn)
    }

    /// The terms of each `[[neighbor]]` and of each `[[router]]`, with the neighbour's AS if that is given.
    pub fn terms(&self) -> impl Iterator<Item = (Option<Asn>, Terms)> {
        let neighbors = &self.routing.neighbors;
        let routers = self.routers.entries().iter().map(move |entry| {
            let asn = entry.asn.filter(|asn| self.is_outsider(*asn));
            (asn, entry.terms.clone().or(asn.and_then(|asn| neighbors.get(&asn)).unwrap_or(&Terms::default())))
        });
        neighbors.iter().map(|(asn, terms)| (Some(*asn), terms.clone())).chain(routers)
    }

    /// The neighbouring ASes that the settings name, and give no relationship for.
    pub fn without_relationship(&self) -> BTreeSet<Asn> {
        let mut lacking: BTreeSet<Asn> =
            self.terms().filter(|(_, terms)| terms.relationship.is_none()).filter_map(|(asn, _)| asn).collect();
        // An AS may have its relationships on its routers' entries alone.
        lacking.retain(|asn| {
            let mut entries = self.routers.entries().iter().filter(|entry| entry.asn == Some(*asn)).peekable();
            entries.peek().is_none() || entries.any(|entry| entry.terms.relationship.is_none())
        });
        lacking
    }

    /// Whether one of our routers can be in this AS.
    pub fn is_own(&self, asn: Asn) -> bool {
        if self.members.is_empty() { self.asn == Some(asn) } else { self.is_member(asn) }
    }
}

//! The tables as they were at one moment. Taking a snapshot is quick, and all the work on it is left to its reader.

use std::cell::OnceCell;
use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::sync::Arc;

use bgp_inspect_wire::{Asn, AttributeSet, Prefix, Route};
use foldhash::{HashMap, HashSet};
use ipnet::IpNet;

use super::listing::{self, Listing, Unread};
use super::{decision, impact, overview, trace, validities};
use crate::records::{Hop, Impact, Overview, Ranking, RpkiTotal};
use crate::rib::store::Store;
use crate::rib::table::{AdjRib, AdjRibId, Among, Tables};
use crate::rib::views::choice::second_copies;
use crate::rules::{Policy, RuleIndex, RuleSet};
use crate::session::{RouterId, Routers};
use crate::settings::Settings;

/// What a router may be called.
struct RouterName {
    id: RouterId,
    label: String,
    interface: Option<String>,
    asn: Option<Asn>,
}

pub struct RibSnapshot {
    pub(super) tables: Tables,
    /// The rules against sets, and all the rules that are on.
    pub(super) sets: RuleSet,
    pub(super) enabled: RuleSet,
    pub(super) settings: Arc<Settings>,
    names: Vec<RouterName>,
    inputs: OnceCell<HashMap<RouterId, Vec<AdjRibId>>>,
    second_copies: OnceCell<HashSet<AdjRibId>>,
}

impl RibSnapshot {
    /// Without `routers`, the snapshot can only list routes.
    pub(in crate::rib) fn new(store: &Store, routers: Option<&Routers>, policy: &Policy) -> Self {
        let name = |id: RouterId| {
            let router = routers?.get(id)?;
            Some(RouterName {
                id,
                label: router.label(),
                interface: router.interface().map(str::to_owned),
                asn: router.asn,
            })
        };
        Self {
            tables: store.tables.snapshot(),
            sets: policy.sets,
            enabled: policy.enabled,
            settings: Arc::clone(&policy.settings),
            names: store.inputs.routers.ids().filter_map(name).collect(),
            inputs: OnceCell::new(),
            second_copies: OnceCell::new(),
        }
    }

    pub(super) fn current(&self) -> impl Iterator<Item = (AdjRibId, &AdjRib)> {
        let second_copies = self.second_copies.get_or_init(|| second_copies(&self.tables));
        self.tables.current().filter(|(id, _)| !second_copies.contains(id))
    }

    /// What a question about a prefix is about, in every family. A host address that nobody announces gives its
    /// longest unicast match.
    pub(super) fn prefixes_for(&self, net: IpNet) -> BTreeSet<Prefix> {
        let all = &self.tables;
        let exact = Prefix::from_net(net);
        let shortest = if net.prefix_len() == net.max_prefix_len() { 0 } else { exact.length };
        let held = |prefix: &Prefix| all.current().any(|(id, _)| all.routes(id).paths(*prefix).next().is_some());
        let unicast = (shortest..=exact.length).rev().map(|length| exact.shortened(length)).find(held);
        let others = all.shared.prefixes.among(Among::BeyondUnicast(exact.family.afi)).map(|(prefix, _)| prefix);
        others.filter(|prefix| prefix.is_ip() && prefix.net() == net).chain(unicast).collect()
    }

    /// The tables that a router receives, in the order that they came.
    pub(super) fn inputs_of(&self, router: RouterId) -> &[AdjRibId] {
        let group = || {
            let slots =
                self.current().filter_map(|(id, table)| table.receiver.map(|slot| (slot.number, slot.router, id)));
            let mut slots: Vec<_> = slots.collect();
            slots.sort_unstable();
            let mut inputs: HashMap<RouterId, Vec<AdjRibId>> = HashMap::default();
            for (_, router, id) in slots {
                inputs.entry(router).or_default().push(id);
            }
            inputs
        };
        self.inputs.get_or_init(group).get(&router).map_or(&[], Vec::as_slice)
    }

    /// The routers that receive routes, in the order of their labels. Those that would share one also get their AS or interface.
    pub(super) fn routers(&self) -> Vec<(String, RouterId)> {
        let mut uses: HashMap<&str, usize> = HashMap::default();
        self.names.iter().for_each(|name| *uses.entry(&name.label).or_default() += 1);
        let label = |RouterName { label, interface, asn, .. }: &RouterName| match (interface, asn) {
            (Some(interface), _) if uses[&**label] > 1 => format!("{label}%{interface}"),
            (_, Some(asn)) if uses[&**label] > 1 => format!("{label} ({asn})"),
            _ => label.clone(),
        };
        let mut routers: Vec<_> = self.names.iter().map(|name| (label(name), name.id)).collect();
        routers.sort_unstable();
        routers
    }

    pub fn overview(&self) -> Overview {
        overview::overview(self)
    }

    /// In order of router. Each is worked out when it is asked for.
    pub fn impact(&self) -> impl Iterator<Item = Impact> {
        impact::impact(self).map(|mut impact| {
            self.settings.rpki.iter().for_each(|rpki| impact.validate(rpki));
            impact
        })
    }

    pub fn rank(&self, net: IpNet) -> Vec<Ranking> {
        decision::rank(self, net)
    }

    /// In the order that the routes travelled.
    pub fn trace(&self, net: IpNet) -> Vec<Hop> {
        trace::trace(self, net)
    }

    /// Every table's prefixes, so most come several times.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        let routes = self.current().flat_map(|(id, _)| self.tables.routes(id).iter());
        routes.map(|(route, _)| route.prefix).filter(|prefix| prefix.is_ip()).map(Prefix::net)
    }

    /// Each is worked out when it is asked for. There are none without RPKI data.
    pub fn rpki_totals(&self) -> impl Iterator<Item = RpkiTotal> {
        validities::totals(self)
    }

    /// One for each direction of a peering, in the order of their keys. With `after_policy`, that view is preferred.
    pub fn list(&self, after_policy: bool) -> Vec<Unread> {
        listing::list(self, after_policy)
    }

    /// Copies out a table's routes to the prefixes that are wanted.
    pub fn read(&self, table: Unread, is_wanted: impl Fn(Prefix) -> bool) -> Listing {
        listing::read(self, table, is_wanted)
    }

    /// A table's routes that break a rule and are not silenced, in order, from `start` on.
    pub fn violations(
        &self,
        id: AdjRibId,
        rule: RuleIndex,
        start: Option<Route>,
    ) -> impl Iterator<Item = (Route, &AttributeSet)> {
        let routes = self.tables.routes(id).marked();
        let wanted = routes.filter(|(route, entry)| entry.status.unsilenced().contains(rule) && Some(*route) >= start);
        // Most readers stop after a few, so only those are put in order.
        let mut heap: BinaryHeap<_> = wanted.map(|(route, entry)| Reverse((route, entry.id))).collect();
        std::iter::from_fn(move || heap.pop())
            .map(|Reverse((route, entry))| (route, self.tables.read(entry).attributes))
    }
}

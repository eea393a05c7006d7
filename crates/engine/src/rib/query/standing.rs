//! What stands in a table under one rule: all that an alert is derived from.

use std::sync::Arc;

use bgp_inspect_wire::{Asn, Carrier, Prefix, Route, Time};
use bytes::Bytes;

use crate::records::{EXAMPLES, Finding, Severity};
use crate::rib::propagation::offers::Beside;
use crate::rib::propagation::{Moment, RouterInput};
use crate::rib::store::Store;
use crate::rib::table::{AdjRib, AdjRibId, RouteRef};
use crate::rib::views::duplicates::misses_nothing;
use crate::rules::{Basis, Evidence, FindingDraft, Policy, RuleIndex, Violation};
use crate::session::{Direction, RouterId};

/// One rule's faults in one table. Silenced ones are left out of every answer.
#[derive(Clone, Copy)]
pub struct Standing<'a> {
    store: &'a Store,
    policy: &'a Policy,
    id: AdjRibId,
    table: &'a AdjRib,
    rule: RuleIndex,
}

impl<'a> Standing<'a> {
    /// `None` if the table has no fault under the rule, silenced or not.
    pub fn of(store: &'a Store, id: AdjRibId, rule: RuleIndex, policy: &'a Policy) -> Option<Self> {
        let table = store.tables.get_current(id).filter(|table| table.faults().contains(rule))?;
        Some(Self { store, policy, id, table, rule })
    }

    pub fn direction(self) -> &'a Arc<Direction> {
        &self.table.direction
    }

    fn untraced(self) -> impl Iterator<Item = &'a Violation> {
        let unsilenced =
            move |_: &&Violation| !self.policy.silences.covering(&self.table.direction, None).contains(self.rule);
        self.table.untraced(self.rule).filter(unsilenced)
    }

    pub fn prefixes(self) -> u64 {
        self.table.tally(self.rule).map_or(0, |tally| tally.prefixes)
    }

    fn severity_of_routes(self) -> Option<Severity> {
        let tally = self.table.tally(self.rule).filter(|tally| tally.prefixes != 0)?;
        Some(Severity::of(tally.serious != 0, tally.errors != 0))
    }

    /// That of the worst fault, or `None` if all are silenced.
    pub fn severity(self) -> Option<Severity> {
        self.untraced().map(|violation| violation.finding.severity).chain(self.severity_of_routes()).max()
    }

    /// Whether some fault begins here, rather than being passed on.
    pub fn has_own(self) -> bool {
        self.table.tally(self.rule).is_some_and(|tally| tally.own != 0) || self.untraced().next().is_some()
    }

    /// Where the faults that are passed on came in.
    pub fn ingresses(self) -> impl Iterator<Item = &'a Arc<Direction>> {
        self.table.tally(self.rule).into_iter().flat_map(|tally| tally.by_ingress.keys()).map(|ingress| &ingress.0)
    }

    /// Whether [`Self::prefixes`] is certain.
    pub fn is_exact(self) -> bool {
        let completeness = &self.table.completeness;
        let sent_anew = |route: &Route| completeness.refreshed.contains(&route.prefix.family);
        let examples = self.table.tally(self.rule).map_or(&[][..], |tally| &tally.examples);
        let seen = completeness.has_all_faults() || (!examples.is_empty() && examples.iter().all(sent_anew));
        let is_whole = |duplicate: &AdjRib| {
            duplicate.completeness.has_all_faults()
                && duplicate.stale.is_empty()
                && misses_nothing(duplicate, self.rule)
        };
        let seen = (seen && (self.table.direction.monitored.is_none() || self.table.stale.is_empty()))
            || self.table.duplicates.iter().any(|id| is_whole(&self.store.tables[*id]));
        seen && !completeness.silent && self.untraced().all(|violation| matches!(violation.basis, Basis::Open { .. }))
    }

    pub fn holds(self, route: Route) -> bool {
        self.store
            .tables
            .routes(self.id)
            .get_marked(route)
            .is_some_and(|entry| entry.status.unsilenced().contains(self.rule))
    }

    /// `None` unless a route to the prefix has the fault. A path that ends in a set has no origin.
    pub fn origin_of(self, prefix: Prefix) -> Option<Option<Asn>> {
        let mut paths = self.store.tables.routes(self.id).marked_paths(prefix);
        let (_, faulty) = paths.find(|(_, entry)| entry.status.unsilenced().contains(self.rule))?;
        Some(faulty.attributes.decode().path.origin(self.table.direction.sender.public))
    }

    /// The sender and the receiver.
    pub fn routers(self) -> Option<[RouterId; 2]> {
        Some([self.table.sender?.router, self.table.receiver?.router])
    }

    pub fn is_silent(self) -> bool {
        self.table.completeness.silent
    }

    fn routes(self) -> impl Iterator<Item = (Route, RouteRef<'a>)> {
        let routes = self.store.tables.routes(self.id);
        let examples = self.table.tally(self.rule).into_iter().flat_map(|tally| &tally.examples);
        let known = examples.filter_map(move |route| Some((*route, routes.get_marked(*route)?)));
        known.chain(routes.marked().filter(move |(_, entry)| entry.status.unsilenced().contains(self.rule)))
    }

    pub fn examples(self) -> Vec<Prefix> {
        let mut examples = Vec::new();
        let mut routes = self.routes();
        while examples.len() < EXAMPLES.min(self.prefixes() as usize) {
            let Some((route, _)) = routes.next() else { break };
            if !examples.contains(&route.prefix) {
                examples.push(route.prefix);
            }
        }
        examples
    }

    /// One of the worst faults in full, and whether its rule could say what is wrong with it.
    pub fn violation(self, time: Time) -> Option<(Violation, bool)> {
        let severity = self.severity()?;
        let worst = |(_, entry): &(Route, RouteRef<'_>)| entry.status.severity(self.rule) == severity;
        let has_worst = self.severity_of_routes() == Some(severity);
        match has_worst.then(|| self.routes().find(worst)).flatten() {
            Some((route, entry)) => Some(self.explain(route, entry, severity, time)),
            None => self
                .untraced()
                .max_by_key(|violation| violation.finding.severity)
                .map(|violation| (violation.clone(), true)),
        }
    }

    fn explain(self, route: Route, entry: RouteRef<'_>, severity: Severity, time: Time) -> (Violation, bool) {
        let Self { policy, table, rule, .. } = self;
        let attributes = entry.attributes;
        let known = attributes.encoding.carrier != Carrier::Unknown;
        let mut context = Vec::new();
        let explained = if !known {
            None
        } else if policy.sent.contains(rule) {
            let number = self.store.tables.shared.prefixes.find(route.prefix);
            let input =
                number.and_then(|number| RouterInput::of(self.store, self.id, number, Moment::default(), policy));
            let draft = input.and_then(|input| input.explain(attributes, rule, &mut context));
            draft.map(|draft| (draft, Some(attributes.decode().path.to_string())))
        } else if policy.by_route.contains(rule) {
            let draft = Beside::new(self.store, self.id).explain(route, attributes, rule, policy);
            draft.map(|draft| (draft, Some(attributes.decode().path.to_string())))
        } else {
            table.explain(route, attributes, rule, policy)
        };
        let in_full = explained.is_some();
        let (draft, path) = explained.unwrap_or_else(|| {
            (FindingDraft { message: rule.rule().text.what.to_owned(), ..FindingDraft::default() }, None)
        });
        let finding = Finding::new(policy, &table.direction, rule, draft, time).with_routes(
            path,
            &[route],
            &[route.prefix.family],
        );
        let finding = attributes.replay(route, |_, blocks| finding.with_keyed(blocks));
        let evidence = Evidence {
            direction: Arc::clone(&table.direction),
            message: if known { attributes.announce(route).into() } else { Bytes::new() },
        };
        (
            Violation {
                rule,
                finding: Finding { severity, ..finding },
                basis: Basis::Update(table.reading(attributes), [attributes.encoding.add_path; 4]),
                evidence,
                context,
            },
            in_full,
        )
    }
}

//! Judges the routes that are kept again, when the settings or a session's facts change. That makes no findings.

use std::sync::Arc;

use bgp_inspect_wire::attribute_set::{AttributeSet, Carrier};
use bgp_inspect_wire::nlri::{Family, Prefix, Route};
use bgp_inspect_wire::path::{AsPath, WidthReading};
use foldhash::HashMap;
use ipnet::IpNet;

use super::Rib;
use super::adj_rib::{AdjRib, AdjRibId};
use super::entry::{RouteEntry, RouteRef, RouteStatus};
use crate::limit::Limit;
use crate::records::{Resolution, Severity};
use crate::rules::{Policy, RuleSet, Verdict, judge_update};

impl AdjRib {
    /// How a route's path is to be read now.
    pub(super) fn reading(&self, attributes: &AttributeSet) -> WidthReading {
        match (attributes.encoding.width, self.direction.stated_width) {
            (stored, _) if self.direction.is_recorded() => stored,
            (_, Some((width, _))) => WidthReading::Stated(width),
            // A path is never called malformed on the strength of a setting that has gone.
            (WidthReading::Stated(_), None) if attributes.decode().path == AsPath::EMPTY => {
                WidthReading::Ambiguous(None)
            }
            (stored, None) => stored,
        }
    }

    fn judge(&self, route: Route, attributes: &AttributeSet, policy: &Policy) -> Verdict {
        let rules = match attributes.encoding.carrier {
            Carrier::Unknown => return Verdict::default(),
            Carrier::Dump => policy.dumped,
            Carrier::Nlri | Carrier::MpReach => policy.announcements,
        };
        attributes.replay(route, |update, blocks| {
            let readable = (update, blocks, self.reading(attributes));
            let mut verdict = Verdict::default();
            judge_update(policy, &self.direction, self.rules & rules, readable, &mut Vec::new(), &mut verdict);
            verdict
        })
    }

    /// Adds the faults that cannot be found again from the route alone, as far as their rules still apply.
    pub(super) fn carry(&self, status: &mut RouteStatus, faults: RuleSet, policy: &Policy) {
        for rule in (faults & self.rules & policy.enabled).iter() {
            let severity = policy.severity(rule, rule.rule().severity.unwrap_or(Severity::Info));
            if severity >= policy.alerting {
                status.faults.insert(rule);
            }
            if severity == Severity::Error {
                status.errors.insert(rule);
            }
        }
    }
}

pub fn carried(entry: RouteRef<'_>, policy: &Policy) -> RuleSet {
    if entry.attributes.encoding.carrier == Carrier::Unknown {
        entry.status.faults
    } else {
        entry.status.faults & policy.sent
    }
}

impl Rib {
    /// Each session is about to be described under settings that may find more faults.
    pub fn widen(&mut self) {
        self.widening = true;
    }

    /// Applies new settings. `judges_alike` says that they differ from the old in nothing but silences.
    pub fn reconfigure(&mut self, policy: &Policy, judges_alike: bool) {
        self.widening = false;
        for id in self.tables.current().map(|(id, _)| id).collect::<Vec<_>>() {
            if self.to_rejudge.remove(&id) || !judges_alike {
                self.rejudge(id, Resolution::Configuration, policy);
            }
        }
        for id in self.tables.current().map(|(id, _)| id).filter(|_| !judges_alike).collect::<Vec<_>>() {
            self.reassess_table(id, policy);
        }
        self.resilence(None, policy);
        self.retrace(policy);
    }

    /// The tables that may have faults under today's settings in routes that were clean, and so were not kept.
    pub fn widened(&self) -> usize {
        self.tables.current().filter(|(_, table)| table.completeness.widened).count()
    }

    pub fn rejudge_changed(&mut self, policy: &Policy) {
        while let Some(id) = self.to_rejudge.pop_first() {
            if self.tables.get(id).is_some_and(AdjRib::is_current) {
                self.rejudge(id, Resolution::Fixed, policy);
            }
        }
        self.retrace(policy);
    }

    fn rejudge(&mut self, id: AdjRibId, cause: Resolution, policy: &Policy) {
        let table = &self.tables[id];
        let mut verdicts: HashMap<(*const AttributeSet, Family), Option<Arc<RouteStatus>>> = HashMap::default();
        let mut due = Vec::new();
        for (route, entry) in table.iter() {
            let template = verdicts.entry((Arc::as_ptr(entry.attributes), route.prefix.family)).or_insert_with(|| {
                let aggregate =
                    self.keeps_clean && table.is_own_aggregate(|| entry.attributes.decode().aggregator, policy);
                let status = RouteStatus {
                    aggregate,
                    ..self.status_from(&table.judge(route, entry.attributes, policy), policy)
                };
                (!status.is_clean()).then(|| Arc::new(status))
            });
            if template.is_some() || !entry.status.is_clean() {
                due.push((route, RouteEntry { attributes: Arc::clone(entry.attributes), status: template.clone() }));
            }
        }
        for (route, judged) in due {
            self.rejudge_route(id, route, &judged, cause, policy);
        }

        let table = &mut self.tables[id];
        let rules: RuleSet = table.untraced.iter().map(|untraced| untraced.violation.rule).collect();
        for untraced in &mut table.untraced {
            untraced.dormant = !untraced.violation.rejudge(policy, &table.direction);
        }
        self.note_change(id, rules | self.tables[id].faults(), cause);
        if !rules.is_empty() {
            self.note_unsaved_table(id);
        }
    }

    fn rejudge_route(&mut self, id: AdjRibId, route: Route, judged: &RouteEntry, cause: Resolution, policy: &Policy) {
        let table = &self.tables[id];
        let Some(old) = table.get(route) else { return };
        let mut status = RouteStatus {
            inherited: old.status.inherited,
            ingress: old.status.ingress.clone(),
            ..judged.status().clone()
        };
        table.carry(&mut status, carried(old, policy), policy);
        // A route that a reload has cleared is kept, so that undoing the reload brings its alert back.
        status.retained = status.faults.is_empty() && old.status.is_stored() && !self.keeps_clean;
        let gained = status.faults - old.status.faults;
        if old.status.all_faults().is_empty()
            && !gained.is_empty()
            && self.size.violations >= policy.settings.limits.violations
        {
            self.limits.reach(Limit::Violations);
            status.faults = RuleSet::EMPTY;
            self.tables[id].completeness.widened = true;
        }
        self.complete(id, route, &judged.attributes, &mut status, policy);
        let entry = self.entry(&judged.attributes, status);
        self.set(id, route, entry, cause);
    }

    /// Applies the silences as they are now to the routes within a prefix, or to all.
    pub fn resilence(&mut self, scope: Option<IpNet>, policy: &Policy) {
        let marked = self.tables.current().filter(|(_, table)| table.size().marked + table.untraced.len() != 0);
        for id in marked.map(|(id, _)| id).collect::<Vec<_>>() {
            let table = &self.tables[id];
            let differing = |(route, entry): (Route, &RouteEntry)| {
                let mut status = entry.status().clone();
                status.silence(&table.direction, route.prefix, policy);
                (status.silenced != entry.status().silenced).then(|| (route, Arc::clone(&entry.attributes), status))
            };
            let changed: Vec<_> = match scope.map(Prefix::from_net) {
                None => table.marked().iter().filter_map(differing).collect(),
                Some(prefix) => table
                    .marked()
                    .within(prefix)
                    .chain(table.marked().beyond_unicast(prefix.family.afi))
                    .filter_map(differing)
                    .collect(),
            };
            let untraced = table.untraced_violations().map(|violation| violation.rule).collect();
            for (route, attributes, status) in changed {
                let entry = self.entry(&attributes, status);
                self.set(id, route, entry, Resolution::Silence);
            }
            self.note_change(id, untraced, Resolution::Silence);
        }
    }
}

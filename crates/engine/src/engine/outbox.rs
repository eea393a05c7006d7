//! What the engine has to tell its caller, until that is taken.

use std::sync::Arc;

use bgp_inspect_ebpf::maps::{Facts, Key};
use bgp_inspect_wire::Aggregation;
use foldhash::HashMap;

use crate::alerts::RawFinding;
use crate::records::{Alert, Finding, Record, Series};
use crate::rib::AdjRibId;
use crate::rules::{FindingDraft, RuleIndex, Violation};
use crate::session::Direction;

const MANY_EVENTS: usize = 64;
/// So many routes in series still fit in the cache.
const MANY_ROUTES: usize = 8192;

#[derive(Debug)]
pub enum Event {
    Finding(Box<Finding>),
    /// In place of findings in UPDATEs, once [repeats are only counted](super::Engine::count_repeats).
    Series(Box<Series>),
    /// With the fault that made the alert fire, if evidence is kept.
    Alert(Box<Alert>, Option<Box<Violation>>),
    /// What the kernel should know of a connection, or `None` once it may forget it.
    Hint(Key, Option<Facts>),
}

impl Event {
    pub fn into_record(self) -> Option<Record> {
        match self {
            Self::Finding(finding) => Some(Record::Finding(finding)),
            Self::Series(series) => Some(Record::Series(series)),
            Self::Alert(alert, _) => Some(Record::Alert(alert)),
            Self::Hint(..) => None,
        }
    }
}

#[derive(Default)]
pub struct Outbox {
    events: Vec<Event>,
    /// Whether findings that text output would only add to a group are counted, and not put into words.
    pub counts_repeats: bool,
    /// The latest series of each rule in each table, as a place among the events.
    series: HashMap<(AdjRibId, RuleIndex), (Arc<Direction>, usize)>,
    routes: usize,
}

impl Outbox {
    pub fn push(&mut self, event: Event) {
        self.events.push(event);
    }

    #[inline]
    pub fn has_many(&self) -> bool {
        self.events.len() >= MANY_EVENTS || self.routes >= MANY_ROUTES
    }

    #[inline]
    pub fn drain(&mut self) -> impl Iterator<Item = Event> {
        if !self.series.is_empty() {
            self.series.clear();
            self.routes = 0;
        }
        self.events.drain(..)
    }

    pub fn begin_series(&mut self, raw: &RawFinding<'_>, first: Finding) {
        self.series.insert((raw.table, raw.rule), (Arc::clone(raw.direction), self.events.len()));
        self.push(Event::Series(Box::new(Series { last: first.time, first, repeats: 0, routes: Vec::new() })));
    }

    /// Adds a finding to the latest series if that has the same cause, and returns whether it has.
    pub fn continue_series(&mut self, raw: &RawFinding<'_>, draft: impl FnOnce() -> Option<FindingDraft>) -> bool {
        let known = self.series.get(&(raw.table, raw.rule)).filter(|(known, _)| Arc::ptr_eq(known, raw.direction));
        let Some(Event::Series(series)) = known.and_then(|(_, place)| self.events.get_mut(*place)) else {
            return false;
        };
        let maker = |made: &Option<Box<Aggregation>>| made.as_deref().map(Aggregation::maker);
        let first = &series.first;
        let is_same = |draft: FindingDraft| {
            first.message == draft.message && maker(&first.aggregation) == maker(&draft.aggregation)
        };
        let continues = first.severity == raw.severity
            && (raw.rule.rule().is_told_by_example(raw.severity) || draft().is_some_and(is_same));
        if continues {
            series.repeats += 1;
            series.last = series.last.max(raw.time);
            series.routes.extend(raw.routes);
            self.routes += raw.routes.len();
        }
        continues
    }
}

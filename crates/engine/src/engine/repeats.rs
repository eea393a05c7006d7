//! Counts the findings that text output would only add to a group, without putting them into words.

use std::sync::Arc;

use bgp_inspect_wire::aggregate::Aggregation;
use bgp_inspect_wire::nlri::Route;
use bgp_inspect_wire::time::Time;
use foldhash::HashMap;

use super::Event;
use crate::records::{Finding, Series, Severity};
use crate::rib::AdjRibId;
use crate::rules::{FindingDraft, RuleIndex};
use crate::session::Direction;

/// The latest series of each rule in each table, as a place among the events that have not been taken yet.
#[derive(Default)]
pub struct OpenSeries(HashMap<(AdjRibId, RuleIndex), (Arc<Direction>, usize)>);

impl OpenSeries {
    #[inline]
    pub fn close(&mut self) {
        if !self.0.is_empty() {
            self.0.clear();
        }
    }

    pub fn begin(
        &mut self,
        key: (AdjRibId, RuleIndex),
        direction: &Arc<Direction>,
        first: Finding,
        events: &mut Vec<Event>,
    ) {
        self.0.insert(key, (Arc::clone(direction), events.len()));
        events.push(Event::Series(Box::new(Series { last: first.time, first, repeats: 0, routes: Vec::new() })));
    }

    /// The series that a hit would continue.
    pub fn find<'a>(
        &self,
        key: (AdjRibId, RuleIndex),
        direction: &Arc<Direction>,
        (draft, severity): (&FindingDraft, Severity),
        events: &'a mut [Event],
    ) -> Option<&'a mut Series> {
        let (_, place) = self.0.get(&key).filter(|(known, _)| Arc::ptr_eq(known, direction))?;
        let Event::Series(series) = events.get_mut(*place)? else { return None };
        let first = &series.first;
        let maker = |made: &Option<Box<Aggregation>>| made.as_deref().map(Aggregation::maker);
        (first.severity == severity
            && first.message == draft.message
            && maker(&first.aggregation) == maker(&draft.aggregation))
        .then_some(series)
    }
}

impl Series {
    pub fn repeat(&mut self, time: Time, routes: &[Route]) {
        self.repeats += 1;
        self.last = self.last.max(time);
        self.routes.extend(routes);
    }
}

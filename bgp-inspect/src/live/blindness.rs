//! Alerts about the sensor itself: the ways in which it may be missing something.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::alerts::{Alert, State};
use crate::config::Severity;
use crate::time::Time;

/// How long a counter must stand still before its alert resolves.
const QUIET: Duration = Duration::from_mins(1);
const MAX_RESOLVED: usize = 100;

#[derive(Default)]
pub struct Blindness {
    /// Each counter's latest value, and the clock when it last rose.
    counters: BTreeMap<&'static str, (u64, Option<Time>)>,
    firing: BTreeMap<(&'static str, Option<String>), Alert>,
    resolved: VecDeque<Alert>,
    pub changes: Vec<Alert>,
    /// The clock for timers, and the time to show.
    pub now: (Time, Time),
}

impl Blindness {
    /// Fires `blind-NAME` while a counter keeps rising. Returns whether it has just risen.
    pub fn counter(&mut self, name: &'static str, value: u64, message: &str) -> bool {
        let (known, rose) = self.counters.entry(name).or_default();
        let rising = std::mem::replace(known, value) < value;
        if rising {
            *rose = Some(self.now.0);
        }
        let recent = rose.is_some_and(|rose| self.now.0 - rose < QUIET);
        if rising || !recent {
            self.condition(name, None, Severity::Warning, recent.then_some(message));
        }
        rising
    }

    /// Fires `blind-NAME` for as long as there is a problem.
    pub fn condition(
        &mut self,
        name: &'static str,
        interface: Option<&str>,
        severity: Severity,
        problem: Option<&str>,
    ) {
        let (key, time) = ((name, interface.map(str::to_owned)), self.now.1);
        match (problem, self.firing.get_mut(&key)) {
            (Some(_), Some(alert)) => alert.last = time,
            (Some(problem), None) => {
                log::warn!("{problem}");
                let alert = Alert::new(format!("blind-{name}").into(), severity, problem.to_owned(), time);
                let alert = Alert { interface: key.1.clone(), ..alert };
                self.changes.push(alert.clone());
                self.firing.insert(key, alert);
            }
            (None, _) => {
                let Some(alert) = self.firing.remove(&key) else { return };
                let alert = Alert { state: State::Resolved, resolved: Some(time), ..alert };
                self.changes.push(alert.clone());
                self.resolved.truncate(MAX_RESOLVED - 1);
                self.resolved.push_front(alert);
            }
        }
    }

    pub fn alerts(&self, with_resolved: bool) -> impl Iterator<Item = Alert> {
        self.firing.values().chain(self.resolved.iter().filter(move |_| with_resolved)).cloned()
    }
}

//! Alerts about the sensor itself: the ways in which it may be missing something.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::alerts::{Alert, Place};
use crate::config::Severity;
use crate::rib::Resolution;
use crate::time::{Clocks, Monotonic};

/// How long a counter must stand still before its alert resolves.
const QUIET: Duration = Duration::from_mins(1);
const MAX_RESOLVED: usize = 100;

#[derive(Default)]
pub struct Blindness {
    /// Each counter's latest value, and the clock when it last rose.
    counters: BTreeMap<&'static str, (u64, Option<Monotonic>)>,
    firing: BTreeMap<(&'static str, Option<String>), Alert>,
    resolved: VecDeque<Alert>,
    pub changes: Vec<Alert>,
    pub clocks: Clocks,
}

impl Blindness {
    /// Fires `blind-NAME` while a counter keeps rising. Returns whether it has just risen.
    pub fn counter(&mut self, name: &'static str, value: u64, message: &str) -> bool {
        let (known, rose) = self.counters.entry(name).or_default();
        let rising = std::mem::replace(known, value) < value;
        if rising {
            *rose = Some(self.clocks.now);
        }
        let recent = rose.is_some_and(|rose| self.clocks.now - rose < QUIET);
        if rising {
            self.condition(name, None, Severity::Warning, Some(message));
        } else if !recent {
            self.resolve(&(name, None), Resolution::Timeout);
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
        let (key, time) = ((name, interface.map(str::to_owned)), self.clocks.time);
        match (problem, self.firing.get_mut(&key)) {
            (Some(_), Some(alert)) => alert.last = time,
            (Some(problem), None) => {
                log::warn!("{problem}");
                let alert = Alert::new(format!("blind-{name}").into(), severity, problem.to_owned(), time);
                let alert = Alert { place: Place::Sensor { interface: key.1.clone() }, ..alert };
                self.changes.push(alert.clone());
                self.firing.insert(key, alert);
            }
            (None, _) => self.resolve(&key, Resolution::Fixed),
        }
    }

    fn resolve(&mut self, key: &(&'static str, Option<String>), cause: Resolution) {
        let Some(alert) = self.firing.remove(key).map(|alert| alert.into_resolved(self.clocks.time, cause)) else {
            return;
        };
        self.changes.push(alert.clone());
        self.resolved.truncate(MAX_RESOLVED - 1);
        self.resolved.push_front(alert);
    }

    pub fn alerts(&self, with_resolved: bool) -> impl Iterator<Item = Alert> {
        self.firing.values().chain(self.resolved.iter().filter(move |_| with_resolved)).cloned()
    }
}

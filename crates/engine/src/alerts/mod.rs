//! Which alerts fire. That is derived from what stands in the tables and from recent incidents, in one place:
//! [`Alerts::evaluate`]. A withdrawal, a reload and a restart all only say which alerts to derive again.

mod causes;
mod messages;
pub mod paging;
mod raw;
mod saved;
pub use raw::RawFinding;
mod tracked;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::{Clocks, Monotonic};
use foldhash::{HashMap, HashSet};
pub use saved::SavedAlert;
use tracked::{AlertKey, Incident, Tracked};
pub use tracked::{Observed, Transition};

use crate::limit::{Limit, LimitCounts};
use crate::records::{Alert, Related, Resolution};
use crate::rib::{AdjRibId, FaultChange};
use crate::rules::{Basis, Policy, RuleIndex, RuleSet, Violation};
use crate::session::Direction;

pub const MAX_ALERTS: usize = 10_000;
pub const MAX_RESOLVED: usize = 1000;
/// How long an alert with nothing standing behind it fires after its latest finding.
/// It outlasts the usual two minutes between connection attempts, so a session that keeps failing is one alert.
pub const LINGER: Duration = Duration::from_mins(5);

/// A firing alert that has yet to be put into words.
pub struct FiringKey {
    key: AlertKey,
    passed_on_to: u64,
    cause: String,
    same_cause: u64,
    related: Vec<Related>,
}

/// The message that shows an alert's fault.
pub struct AlertMessage {
    pub alert: Alert,
    pub violation: Violation,
    /// No message was kept, as when a reload found the fault, so this one is made from a route in the table.
    pub is_rebuilt: bool,
}

#[derive(Default)]
pub struct Alerts {
    tracked: HashMap<AlertKey, Tracked>,
    /// The alerts to derive again: now, when their incidents end, and when there is room.
    dirty: Vec<AlertKey>,
    lingering: BTreeMap<AlertKey, Monotonic>,
    deferred: BTreeSet<AlertKey>,
    firing: usize,
    resolved: VecDeque<(Alert, Option<Box<Violation>>)>,
    transitions: Vec<Transition>,
    /// The alerts that have changed since they were stored, if they are stored at all.
    unsaved: Option<HashSet<AlertKey>>,
    limits: LimitCounts,
}

impl Alerts {
    pub fn limits(&self) -> &LimitCounts {
        &self.limits
    }

    #[inline]
    pub fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// Counts an unsilenced finding. One that leaves nothing standing is an `incident`.
    /// `violation` is asked for only if it is needed.
    pub fn note_finding(
        &mut self,
        raw: &RawFinding<'_>,
        clocks: Clocks,
        violation: impl FnOnce() -> Option<Violation>,
    ) {
        let RawFinding { direction, rule, severity, incident, time, .. } = *raw;
        let key = (direction.peering(), rule);
        if incident && self.firing >= MAX_ALERTS && !self.tracked.contains_key(&key) {
            return self.limits.reach(Limit::Alerts);
        }
        let tracked = self.tracked.entry(key.clone()).or_default();
        tracked.count(time);
        let news = tracked.firing_severity().is_none_or(|firing| severity > firing);
        let triggers = news && !self.deferred.contains(&key);
        let is_kept = tracked.messages.wants(time);
        let violation = (incident || triggers || is_kept).then(violation).flatten();
        if let Some(violation) = violation.as_ref().filter(|_| is_kept || triggers) {
            tracked.messages.add(raw.routes.first().copied(), violation.clone());
        }
        if incident {
            let worse = tracked.incident.take().filter(|earlier| earlier.violation.finding.severity > severity);
            let violation = worse.map(|earlier| earlier.violation).or(violation);
            tracked.incident = violation.map(|violation| Box::new(Incident { violation, until: clocks.now + LINGER }));
        } else if triggers {
            tracked.trigger = violation.map(Box::new);
        } else {
            return;
        }
        self.dirty.push(key);
    }

    /// A session has come up without these faults in its OPENs.
    pub fn note_sound_open(&mut self, direction: &Direction, rules: RuleSet) {
        for key in rules.iter().filter(|_| !self.lingering.is_empty()).map(|rule| (direction.peering(), rule)) {
            if let Some(tracked) = self.tracked.get_mut(&key).filter(|tracked| tracked.incident.is_some()) {
                tracked.incident = None;
                tracked.cause = Resolution::Fixed;
                self.dirty.push(key);
            }
        }
    }

    /// Judges the incidents again under new settings.
    pub fn reconfigure(&mut self, policy: &Policy) {
        for (key, tracked) in &mut self.tracked {
            if let Some(Incident { violation, .. }) = tracked.incident.as_deref_mut() {
                let direction = Arc::new(Direction::clone(&violation.evidence.direction).resolved(&policy.settings));
                if !violation.rejudge(policy, &direction) {
                    tracked.incident = None;
                }
                tracked.cause = Resolution::Configuration;
                self.dirty.push(key.clone());
            }
        }
        self.dirty.sort_unstable();
    }

    /// Marks the alerts that time alone can change.
    pub fn sweep(&mut self, clocks: Clocks) {
        self.dirty.extend(self.lingering.iter().filter(|(_, until)| **until <= clocks.now).map(|(key, _)| key.clone()));
    }

    /// Derives again the alerts that these changes, and any noted before, bear on.
    pub fn update(&mut self, changes: Vec<FaultChange>, observed: Observed<'_>) -> Vec<Transition> {
        for FaultChange { table, direction, rules, cause } in changes {
            for key in rules.iter().map(|rule| (direction.peering(), rule)) {
                let tracked = self.tracked.entry(key.clone()).or_default();
                tracked.note_change(table, cause);
                self.dirty.push(key);
            }
        }
        let mut dirty = std::mem::take(&mut self.dirty);
        dirty.dedup();
        for key in &dirty {
            self.evaluate(key, observed);
        }
        while let Some(key) = (self.firing < MAX_ALERTS).then(|| self.deferred.pop_first()).flatten() {
            self.evaluate(&key, observed);
        }
        std::mem::take(&mut self.transitions)
    }

    fn evaluate(&mut self, key: &AlertKey, observed: Observed<'_>) {
        let Some(mut tracked) = self.tracked.remove(key) else { return };
        let was_firing = tracked.firing_severity().is_some();
        let stood = tracked.is_standing();
        tracked.prune(key, observed);
        let trigger = tracked.trigger.take();

        let before = self.transitions.len();
        match tracked.severity() {
            Some(_) if !was_firing && self.firing >= MAX_ALERTS => {
                if self.deferred.insert(key.clone()) {
                    self.limits.reach(Limit::Alerts);
                }
            }
            Some(severity) => {
                self.firing += usize::from(!was_firing);
                self.transitions.extend(tracked.fire(key, severity, trigger, observed));
            }
            None => {
                self.deferred.remove(key);
                if let Some(alert) = tracked.resolve(observed.clocks.time) {
                    self.firing -= 1;
                    self.resolved.truncate(MAX_RESOLVED - 1);
                    let messages = std::mem::take(&mut tracked.messages);
                    let message = messages.best(|_| false).map(|(_, message)| Box::new(message.clone()));
                    self.resolved.push_front((alert.clone(), message));
                    self.transitions.push((alert, None));
                }
            }
        }
        if self.transitions.len() != before || stood != tracked.is_standing() || tracked.incident.is_some() {
            self.note_unsaved(key, &tracked);
        }
        match &tracked.incident {
            Some(incident) => self.lingering.insert(key.clone(), incident.until),
            None => self.lingering.remove(key),
        };
        if tracked.is_needed() {
            self.tracked.insert(key.clone(), tracked);
        }
    }

    /// The firing alerts, each described by a fault that still stands.
    pub fn firing(&self, observed: Observed<'_>) -> Vec<FiringKey> {
        let mut firing: Vec<_> =
            self.tracked.iter().filter_map(|(key, tracked)| Some((key, tracked, tracked.alert.as_deref()?))).collect();
        firing.sort_unstable_by_key(|(key, ..)| *key);
        let place_of = |key: &AlertKey| firing.binary_search_by_key(&key, |(key, ..)| key).ok();
        let mut passed_on = vec![0; firing.len()];
        let mut parents = vec![None; firing.len()];
        for (place, (key, tracked, alert)) in firing.iter().enumerate() {
            for root in tracked.roots(key, observed).filter_map(|root| place_of(&root)) {
                passed_on[root] += 1;
                parents[place] =
                    parents[place].max(Some(root).filter(|root| alert.is_derived() && !firing[*root].2.is_derived()));
            }
        }
        let own = firing.iter().enumerate().filter(|(_, (.., alert))| !alert.is_derived());
        let (places, suspects): (Vec<usize>, Vec<_>) =
            own.filter_map(|(place, (key, tracked, _))| Some((place, tracked.suspect(key, observed)?))).unzip();
        for (place, parent) in places.iter().zip(causes::parents(&suspects)) {
            parents[*place] = parent.map(|parent| places[parent]);
        }
        let lead_of = |place: usize| std::iter::successors(Some(place), |at| parents[*at]).last().unwrap_or(place);
        let mut keys: Vec<FiringKey> = (firing.iter().zip(passed_on).enumerate())
            .map(|(place, ((key, ..), passed_on_to))| {
                let cause = firing[lead_of(place)].2.name();
                FiringKey { key: (*key).clone(), passed_on_to, cause, same_cause: 0, related: Vec::new() }
            })
            .collect();
        for place in (0..firing.len()).filter(|place| parents[*place].is_some()) {
            let lead = &mut keys[lead_of(place)];
            lead.same_cause += 1;
            Related::add(&mut lead.related, firing[place].2);
        }
        keys
    }

    pub fn describe(&self, firing: &FiringKey, observed: Observed<'_>) -> Option<Alert> {
        let FiringKey { ref key, passed_on_to, ref cause, same_cause, ref related } = *firing;
        let tracked = self.tracked.get(key).filter(|tracked| tracked.alert.is_some())?;
        let (alert, _) = tracked.describe(key, None, observed)?;
        Some(Alert { passed_on_to, cause: Some(cause.clone()), same_cause, related: related.clone(), ..alert })
    }

    /// How many alerts would fire but for a silence.
    pub fn silenced(&self) -> usize {
        self.tracked.values().filter(|tracked| tracked.is_silenced()).count()
    }

    /// The firing alerts with this [`Alert::identity`], or all that are tracked.
    fn named<'a>(&'a self, identity: Option<&'a str>) -> impl Iterator<Item = (&'a AlertKey, &'a Tracked)> {
        let src = identity.and_then(|identity| identity.split(' ').nth(1)?.parse().ok());
        self.tracked.iter().filter(move |((peering, _), tracked)| {
            identity.is_none_or(|identity| {
                Some(peering.src) == src && tracked.alert.as_ref().is_some_and(|alert| alert.answers_to(identity))
            })
        })
    }

    /// The tables that have faults, each with the rule: of one alert, or of all.
    pub fn tables<'a>(&'a self, identity: Option<&'a str>) -> impl Iterator<Item = (AdjRibId, RuleIndex)> {
        self.named(identity).flat_map(|((_, rule), tracked)| tracked.tables().map(|table| (table, *rule)))
    }

    pub fn evidence(&self, identity: &str, observed: Observed<'_>) -> Option<AlertMessage> {
        let firing = self.named(Some(identity)).find_map(|(key, tracked)| {
            let (alert, found) = tracked.describe(key, None, observed)?;
            let sent = tracked.incident.as_ref().map(|incident| &incident.violation);
            let sent =
                tracked.message(key, observed).map(|(_, message)| message).filter(|_| tracked.is_standing()).or(sent);
            let is_rebuilt = sent.is_none() && !matches!(found.basis, Basis::Open { .. });
            Some(AlertMessage { alert, violation: sent.cloned().unwrap_or(found), is_rebuilt })
        });
        firing.or_else(|| {
            // Of a fault that came and went, the first time shows best how it began.
            let (alert, violation) =
                self.resolved.iter().rfind(|(alert, message)| message.is_some() && alert.answers_to(identity))?;
            Some(AlertMessage { alert: alert.clone(), violation: violation.as_deref()?.clone(), is_rebuilt: false })
        })
    }

    /// Newest first.
    pub fn recently_resolved(&self) -> impl Iterator<Item = &Alert> {
        self.resolved.iter().map(|(alert, _)| alert)
    }
}

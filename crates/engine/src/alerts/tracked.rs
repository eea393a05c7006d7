//! One rule on one direction of a peering: what holds its alert, and how that reads.

use std::collections::{BTreeMap, BTreeSet};

use bgp_inspect_capture::{Clocks, Monotonic};
use bgp_inspect_wire::{Prefix, Route, Time};

use super::causes::Suspect;
use super::messages::Messages;
use crate::records::{Alert, EXAMPLES, Ends, Place, Resolution, Severity};
use crate::rib::{AdjRibId, Rib, Standing};
use crate::rules::{Policy, RuleIndex, Violation};
use crate::session::PeeringDirection;

pub type AlertKey = (PeeringDirection, RuleIndex);

/// What alerts are derived from.
#[derive(Clone, Copy)]
pub struct Observed<'a> {
    pub rib: &'a Rib,
    pub policy: &'a Policy,
    pub clocks: Clocks,
}

/// An alert that has fired, changed its severity or its root, or resolved. A new fault comes with its evidence.
pub type Transition = (Alert, Option<Violation>);

/// Something that happened and left nothing standing, or that ends its session.
pub struct Incident {
    pub violation: Violation,
    pub until: Monotonic,
}

#[derive(Clone, Copy)]
pub struct Sightings {
    pub first: Time,
    pub last: Time,
    pub count: u64,
}

/// The severity of a table's worst fault, and whether any of its faults begins there.
type Weight = (Severity, bool);

pub struct Tracked {
    /// The tables that have such faults, and for those where they are not all silenced, how they count.
    tables: BTreeMap<AdjRibId, Option<Weight>>,
    weights: BTreeMap<Weight, usize>,
    changed: Vec<AdjRibId>,
    pub incident: Option<Box<Incident>>,
    /// The message that is about to make the alert fire.
    pub trigger: Option<Box<Violation>>,
    pub messages: Messages,
    pub sightings: Option<Sightings>,
    /// While the alert fires, what was last said of it.
    pub alert: Option<Box<Alert>>,
    /// Why the last thing that held the alert went.
    pub cause: Resolution,
    /// Whether the alert is in the stored state, and whether it comes from there and has yet to be derived.
    pub stored: bool,
    pub restored: bool,
}

impl Default for Tracked {
    fn default() -> Self {
        Self {
            tables: BTreeMap::new(),
            weights: BTreeMap::new(),
            changed: Vec::new(),
            incident: None,
            trigger: None,
            messages: Messages::default(),
            sightings: None,
            alert: None,
            cause: Resolution::Fixed,
            stored: false,
            restored: false,
        }
    }
}

impl Tracked {
    pub fn count(&mut self, time: Time) {
        let sightings = self.sightings.get_or_insert(Sightings { first: time, last: time, count: 0 });
        sightings.last = sightings.last.max(time);
        sightings.count += 1;
    }

    pub fn note_change(&mut self, table: AdjRibId, cause: Resolution) {
        self.changed.push(table);
        self.cause = cause;
    }

    pub fn firing_severity(&self) -> Option<Severity> {
        self.alert.as_ref().map(|alert| alert.severity)
    }

    pub fn is_standing(&self) -> bool {
        self.alert.is_some() && !self.tables.is_empty()
    }

    pub fn tables(&self) -> impl Iterator<Item = AdjRibId> {
        self.tables.keys().copied()
    }

    pub fn is_needed(&self) -> bool {
        !self.tables.is_empty() || self.incident.is_some()
    }

    fn standings<'a>(&'a self, key: &'a AlertKey, observed: Observed<'a>) -> impl Iterator<Item = Standing<'a>> {
        self.tables.keys().filter_map(move |table| observed.rib.standing(*table, key.1, observed.policy))
    }

    /// Lets go of what no longer holds the alert.
    pub fn prune(&mut self, (peering, rule): &AlertKey, Observed { rib, policy, clocks }: Observed<'_>) {
        for table in std::mem::take(&mut self.changed) {
            let standing =
                rib.standing(table, *rule, policy).filter(|standing| standing.direction().peering() == *peering);
            let weight = standing.and_then(|standing| Some((standing.severity()?, standing.has_own())));
            let old = if standing.is_some() { self.tables.insert(table, weight) } else { self.tables.remove(&table) };
            if let Some(old) = old.flatten() {
                self.weights.entry(old).and_modify(|count| *count -= 1);
            }
            if let Some(weight) = weight {
                *self.weights.entry(weight).or_default() += 1;
            }
        }
        self.weights.retain(|_, count| *count != 0);
        if self.restored || self.cause == Resolution::Configuration {
            self.cause = if self.tables.is_empty() { Resolution::Configuration } else { Resolution::Silence };
        }
        let Some(Incident { violation, until }) = self.incident.as_deref() else { return };
        let covered =
            |prefix: Option<Prefix>| policy.silences.covering(&violation.evidence.direction, prefix).contains(*rule);
        let prefixes = &violation.finding.prefixes;
        if covered(None) || (!prefixes.is_empty() && prefixes.iter().all(|net| covered(Some(Prefix::from_net(*net))))) {
            self.incident = None;
            self.cause = Resolution::Silence;
        } else if *until <= clocks.now {
            self.incident = None;
            self.cause = Resolution::Timeout;
        }
    }

    /// `None` if nothing makes the alert fire.
    pub fn severity(&self) -> Option<Severity> {
        let incident = self.incident.as_ref().map(|incident| incident.violation.finding.severity);
        self.weights.keys().map(|(severity, _)| *severity).chain(incident).max()
    }

    /// The alerts of the sessions where the faults that this one passes on came in.
    pub fn roots<'a>(&'a self, key: &'a AlertKey, observed: Observed<'a>) -> impl Iterator<Item = AlertKey> {
        self.standings(key, observed).flat_map(Standing::ingresses).map(|ingress| (ingress.peering(), key.1))
    }

    /// Whether faults stand, and all of them are silenced.
    pub fn is_silenced(&self) -> bool {
        !self.tables.is_empty() && self.severity().is_none()
    }

    /// `None` unless the alert fires for routes of one table, which are known.
    pub fn suspect<'a>(&'a self, key: &'a AlertKey, observed: Observed<'a>) -> Option<Suspect<'a>> {
        let mut standings = self.standings(key, observed).filter(|standing| standing.severity().is_some());
        let standing = standings.next().filter(|standing| standing.prefixes() != 0 && standings.next().is_none())?;
        let alert = self.alert.as_deref()?;
        Some(Suspect {
            alert,
            rule: key.1.rule(),
            standing,
            routers: standing.routers()?,
            examples: standing.examples(),
        })
    }

    fn is_derived(&self) -> bool {
        self.incident.is_none() && !self.weights.keys().any(|(_, own)| *own)
    }

    /// The alert as it is now, and the fault that describes it.
    pub fn describe(
        &self,
        key: &AlertKey,
        trigger: Option<Violation>,
        observed: Observed<'_>,
    ) -> Option<(Alert, Violation)> {
        let severity = self.severity()?;
        // A fault that is found in a table has no time of its own.
        let time = self.sightings.map_or(observed.clocks.time, |sightings| sightings.last);
        let standings = || self.standings(key, observed).filter(|standing| standing.severity().is_some());
        let incident = self.incident.as_ref().map(|incident| &incident.violation);
        let (violation, in_full) =
            (trigger.filter(|trigger| trigger.finding.severity == severity).map(|trigger| (trigger, true)))
                .or_else(|| {
                    incident
                        .filter(|incident| incident.finding.severity == severity && self.alert.is_none())
                        .map(|incident| (incident.clone(), true))
                })
                .or_else(|| standings().find(|standing| standing.severity() == Some(severity))?.violation(time))
                .or_else(|| Some((incident?.clone(), true)))?;

        let mut alert = Alert::from_finding(&violation.finding);
        if let Some(earlier) = self.alert.as_deref().filter(|_| !in_full) {
            alert = Alert { place: Place::Peering(violation.finding.ends.clone()), severity, ..earlier.clone() };
        }
        let Sightings { first, last, count } =
            self.sightings.unwrap_or(Sightings { first: time, last: time, count: 0 });
        alert = Alert { first, last, findings: count, derived_from: Vec::new(), ..alert };
        alert.prefixes = standings().map(Standing::prefixes).sum();
        alert.exact = standings().all(Standing::is_exact);
        alert.unseen = incident.is_none() && standings().all(Standing::is_silent);
        if alert.prefixes != 0 {
            let examples: BTreeSet<_> =
                standings().flat_map(Standing::examples).filter(|prefix| prefix.is_ip()).map(Prefix::net).collect();
            alert.examples = examples.into_iter().take(EXAMPLES).collect();
        }
        if self.is_derived() {
            let mut ingresses: Vec<_> = standings().flat_map(Standing::ingresses).collect();
            ingresses.sort_by_key(|ingress| (ingress.sender.address, ingress.receiver.address));
            alert.derived_from = ingresses.into_iter().take(EXAMPLES).map(|ingress| Ends::of(ingress)).collect();
        }
        Some((alert, violation))
    }

    /// A message that broke the rule as it was sent, and one of its routes.
    pub fn message(&self, key: &AlertKey, observed: Observed<'_>) -> Option<(Option<Route>, &Violation)> {
        self.messages.best(|route| self.standings(key, observed).any(|standing| standing.holds(route)))
    }

    /// Something holds the alert. Returns the news, if there is any.
    pub fn fire(
        &mut self,
        key: &AlertKey,
        severity: Severity,
        trigger: Option<Box<Violation>>,
        observed: Observed<'_>,
    ) -> Option<Transition> {
        let restored = std::mem::take(&mut self.restored);
        let before = self.alert.as_ref().map(|alert| (alert.severity, alert.is_derived()));
        if !restored && before == Some((severity, self.is_derived())) {
            return None;
        }
        let time = observed.clocks.time;
        self.sightings.get_or_insert(Sightings { first: time, last: time, count: 0 });
        let (alert, violation) = self.describe(key, trigger.map(|trigger| *trigger), observed)?;
        self.alert = Some(Box::new(alert.clone()));
        let worse = before.is_none_or(|(earlier, _)| severity > earlier);
        let eased = before.is_some_and(|(earlier, derived)| severity < earlier && derived == alert.is_derived());
        (restored || !eased).then(|| (alert, worse.then_some(violation)))
    }

    /// Nothing holds the alert. Returns its end, if it was firing.
    pub fn resolve(&mut self, time: Time) -> Option<Alert> {
        self.restored = false;
        let sightings = self.sightings.take();
        let alert = *self.alert.take()?;
        let alert = match sightings {
            Some(Sightings { first, last, count }) => Alert { first, last, findings: count, ..alert },
            None => alert,
        };
        Some(Alert { unseen: false, ..alert.into_resolved(time, self.cause) })
    }
}

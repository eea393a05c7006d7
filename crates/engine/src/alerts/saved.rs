//! What a restart cannot derive again of an alert: when it began, its words, its incident and its message.

use std::sync::Arc;

use bgp_inspect_capture::Clocks;
use bgp_inspect_wire::{Route, Time};
use serde::{Deserialize, Serialize};

use super::tracked::{AlertKey, Incident, Observed, Sightings, Tracked};
use super::{Alerts, LINGER};
use crate::records::{Alert, Resolution};
use crate::rib::Rib;
use crate::rules::{Policy, RuleIndex, SavedViolation};
use crate::session::PeeringDirection;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedAlert {
    pub peering: PeeringDirection,
    pub alert: Alert,
    /// What holds the alert apart from the tables, and until when.
    #[serde(default)]
    pub incident: Option<(SavedViolation, Time)>,
    #[serde(default)]
    pub message: Option<(Option<Route>, SavedViolation)>,
}

impl Alerts {
    /// Takes up the alerts from before a restart. From here on, changes are noted for [`Self::take_unsaved`].
    pub fn restore(&mut self, saved: Vec<SavedAlert>, is_partial: bool, policy: &Policy, clocks: Clocks) {
        self.unsaved.get_or_insert_default();
        for SavedAlert { peering, alert, incident, message } in saved {
            let Some(rule) = RuleIndex::named(&alert.rule) else { continue };
            let tracked = self.tracked.entry((peering.clone(), rule)).or_default();
            tracked.sightings = Some(Sightings { first: alert.first, last: alert.last, count: alert.findings });
            self.firing += usize::from(tracked.alert.replace(Box::new(alert)).is_none());
            tracked.incident = incident.and_then(|(saved, until)| {
                let mut violation = saved.restore(rule, &policy.settings);
                let direction = Arc::clone(&violation.evidence.direction);
                let until = clocks.to_monotonic(until).min(clocks.now + LINGER);
                violation.rejudge(policy, &direction).then(|| Box::new(Incident { violation, until }))
            });
            if let Some((route, saved)) = message {
                tracked.messages.add(route, saved.restore(rule, &policy.settings));
            }
            tracked.stored = true;
            // If nothing holds it now, the settings have changed, unless its session may have been lost.
            tracked.restored = !is_partial;
            tracked.cause = Resolution::Timeout;
            self.dirty.push((peering, rule));
        }
    }

    pub(super) fn note_unsaved(&mut self, key: &AlertKey, tracked: &Tracked) {
        let Some(unsaved) = &mut self.unsaved else { return };
        if tracked.stored || tracked.alert.is_some() {
            unsaved.insert(key.clone());
        }
    }

    /// The counts of findings change too often to be stored each time. This has them stored once more.
    pub fn note_all_unsaved(&mut self) {
        let firing = self.tracked.iter().filter(|(_, tracked)| tracked.alert.is_some()).map(|(key, _)| key.clone());
        if let Some(unsaved) = &mut self.unsaved {
            unsaved.extend(firing);
        }
    }

    pub fn has_unsaved(&self) -> bool {
        self.unsaved.as_ref().is_some_and(|unsaved| !unsaved.is_empty())
    }

    /// The changed alerts by name, each with `None` if it is no longer to be stored.
    pub fn take_unsaved(&mut self, rib: &Rib, policy: &Policy) -> Vec<(String, Option<SavedAlert>)> {
        let observed = Observed { rib, policy, clocks: rib.tables().clocks };
        let unsaved = self.unsaved.as_mut().map(std::mem::take).unwrap_or_default();
        let save = |key: AlertKey| {
            let saved = self.tracked.get_mut(&key).and_then(|tracked| {
                tracked.stored = tracked.alert.is_some();
                let (alert, sightings) = tracked.alert.as_deref().zip(tracked.sightings)?;
                let save = |Incident { violation, until }: &Incident| {
                    (SavedViolation::of(violation), observed.clocks.to_time(*until))
                };
                let message = tracked.message(&key, observed).filter(|_| tracked.is_standing());
                Some(SavedAlert {
                    peering: key.0.clone(),
                    alert: Alert { last: sightings.last, findings: sightings.count, ..alert.clone() },
                    incident: tracked.incident.as_deref().map(save),
                    message: message.map(|(route, message)| (route, SavedViolation::of(message))),
                })
            });
            (format!("{} {}", key.1.rule().id, key.0.name()), saved)
        };
        unsaved.into_iter().map(save).collect()
    }
}

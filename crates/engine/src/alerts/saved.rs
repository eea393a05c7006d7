//! What a restart cannot derive again of an alert: when it began, and its words if its messages are gone.

use serde::{Deserialize, Serialize};

use super::Alerts;
use super::tracked::{AlertKey, Sightings, Tracked};
use crate::records::Alert;
use crate::rules::RuleIndex;
use crate::session::PeeringDirection;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedAlert {
    pub peering: PeeringDirection,
    pub alert: Alert,
}

fn name(peering: &PeeringDirection, rule: &str) -> String {
    format!("{rule} {}", peering.name())
}

impl SavedAlert {
    /// The name that the alert is stored under.
    pub fn name(&self) -> String {
        name(&self.peering, &self.alert.rule)
    }
}

impl Alerts {
    /// Takes up the alerts from before a restart. From here on, changes are noted for [`Self::take_unsaved`].
    pub fn restore(&mut self, saved: Vec<SavedAlert>) {
        self.unsaved.get_or_insert_default();
        for SavedAlert { peering, alert } in saved {
            let Some(rule) = RuleIndex::named(&alert.rule) else { continue };
            let tracked = self.tracked.entry((peering.clone(), rule)).or_default();
            tracked.sightings = Some(Sightings { first: alert.first, last: alert.last, count: alert.findings });
            self.firing += usize::from(tracked.alert.replace(Box::new(alert)).is_none());
            tracked.stored = true;
            tracked.restored = true;
            self.dirty.push((peering, rule));
        }
    }

    pub(super) fn note_unsaved(&mut self, key: &AlertKey, tracked: &Tracked) {
        let Some(unsaved) = &mut self.unsaved else { return };
        if tracked.stored || tracked.is_standing() {
            unsaved.insert(key.clone());
        }
    }

    /// The counts of findings change too often to be stored each time. This has them stored once more.
    pub fn note_all_unsaved(&mut self) {
        let standing = self.tracked.iter().filter(|(_, tracked)| tracked.is_standing()).map(|(key, _)| key.clone());
        if let Some(unsaved) = &mut self.unsaved {
            unsaved.extend(standing);
        }
    }

    pub fn has_unsaved(&self) -> bool {
        self.unsaved.as_ref().is_some_and(|unsaved| !unsaved.is_empty())
    }

    /// The changed alerts by name, each with `None` if it is no longer to be stored.
    pub fn take_unsaved(&mut self) -> Vec<(String, Option<SavedAlert>)> {
        let unsaved = self.unsaved.as_mut().map(std::mem::take).unwrap_or_default();
        let save = |key: AlertKey| {
            let alert = self.tracked.get_mut(&key).and_then(|tracked| {
                tracked.stored = tracked.is_standing();
                let (alert, sightings) = tracked.alert.as_deref().filter(|_| tracked.stored).zip(tracked.sightings)?;
                Some(Alert { last: sightings.last, findings: sightings.count, ..alert.clone() })
            });
            (name(&key.0, key.1.rule().id), alert.map(|alert| SavedAlert { peering: key.0, alert }))
        };
        unsaved.into_iter().map(save).collect()
    }
}

//! Alerts on counts, which no single message breaks: a table that surges or collapses, and a route that flaps.

mod flaps;
mod sizes;

use bgp_inspect_capture::Clocks;
use bgp_inspect_wire::Prefix;
pub use flaps::Flaps;
use foldhash::HashMap;
pub use sizes::Sizes;

use super::table::{AdjRib, Tables};
use super::views::choice::is_shown;
use crate::records::{Alert, Ends, Place, Related, Resolution, Severity};
use crate::rules::Condition;
use crate::session::{Kind, RouterId};
use crate::settings::Settings;

/// Alerts of one rule that have this in common have one cause.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Kin {
    /// One router sends so many routes more or fewer.
    Sent(RouterId, usize),
    Flapping(Vec<Prefix>),
}

/// What the counts say at one moment. The caller applies the alerts' levels, and silences that name no prefix.
#[derive(Default)]
pub struct CountAlerts {
    pub firing: Vec<Alert>,
    /// By identity, the alerts that have just ended although their counts are not back.
    pub ended: Vec<(String, Resolution)>,
    /// How many more alerts would fire but for silences that name their prefixes.
    pub silenced: u64,
    leads: HashMap<(&'static str, Kin), usize>,
}

impl CountAlerts {
    fn add(&mut self, condition: Condition, kin: Option<Kin>, mut alert: Alert) {
        let place = self.firing.len();
        let lead = kin.map_or(place, |kin| *self.leads.entry((condition.id, kin)).or_insert(place));
        alert.cause = Some(self.firing.get(lead).unwrap_or(&alert).name());
        if let Some(lead) = self.firing.get_mut(lead) {
            lead.same_cause += 1;
            Related::add(&mut lead.related, &alert);
        }
        self.firing.push(alert);
    }
}

fn alert(condition: Condition, table: &AdjRib, message: String, Clocks { time, .. }: Clocks) -> Alert {
    Alert {
        place: Place::Peering(Ends::of(&table.direction)),
        ..Alert::new(condition.id.into(), Severity::Warning, message, time)
    }
}

fn is_watched(all: &Tables, table: &AdjRib) -> bool {
    table.direction.kind == Kind::External && !table.is_loc_rib() && is_shown(all, table, AdjRib::is_all_complete)
}

pub fn check(all: &Tables, sizes: &mut Sizes, flaps: &mut Flaps, settings: &Settings) -> CountAlerts {
    let mut alerts = CountAlerts::default();
    sizes.check(all, &settings.counts, &mut alerts);
    flaps.check(all, settings, &mut alerts);
    alerts
}

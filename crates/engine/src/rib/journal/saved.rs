//! The stored form of tables. The field names are a part of the state file's format.

use bgp_inspect_capture::Clocks;
use bgp_inspect_wire::{AttributeSet, Family, Route, Time};
use serde::{Deserialize, Serialize};

use crate::records::Finding;
use crate::rib::table::{AdjRib, StalePhase, Untraced};
use crate::rules::{Basis, Policy};
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedUntraced {
    pub family: Option<Family>,
    pub finding: Finding,
    pub basis: Basis,
    #[serde(with = "hex")]
    pub message: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedStale {
    pub family: Family,
    pub phase: StalePhase,
    pub until: Time,
}

/// All of a table but its routes, which are stored one by one under its number.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SavedTable {
    pub number: u64,
    pub untraced: Vec<SavedUntraced>,
    pub stale: Vec<SavedStale>,
    /// If the table has all its faults, the [`Policy::digest`] that they were found under.
    #[serde(default)]
    pub judged_under: Option<u32>,
}

/// Other faults are found again from the attributes, under the settings of the day.
#[derive(Clone, Debug)]
pub struct SavedRoute {
    pub attributes: AttributeSet,
    /// The ids of the rules that cannot be, with spaces between.
    pub carried: String,
}

#[derive(Clone, Debug)]
pub struct StoredRoute {
    pub table: u64,
    pub route: Route,
    /// `None` if the route is gone.
    pub saved: Option<SavedRoute>,
}

#[derive(Debug, Default)]
pub struct TableChanges {
    /// The tables whose stored routes are all void. That comes before the other changes.
    pub emptied: Vec<u64>,
    pub routes: Vec<StoredRoute>,
}

impl SavedTable {
    pub fn of(table: &AdjRib, clocks: Clocks, policy: &Policy) -> Self {
        let untraced = table.untraced.iter().map(|Untraced { family, violation, .. }| SavedUntraced {
            family: *family,
            finding: violation.finding.clone(),
            basis: violation.basis,
            message: violation.evidence.message.to_vec(),
        });
        // In a session that is up, a stale route may be sent again while we are away.
        let stale = table.stale.iter().filter(|_| table.completeness.ended);
        let stale = stale.map(|stale| SavedStale {
            family: stale.family,
            phase: stale.phase,
            until: clocks.to_time(stale.until),
        });
        let judged_under = table.completeness.has_all_faults().then_some(policy.digest);
        Self { number: table.number, untraced: untraced.collect(), stale: stale.collect(), judged_under }
    }
}

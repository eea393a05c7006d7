//! What survives a restart.

use bgp_inspect_capture::tcp::Framing;
use bgp_inspect_wire::{Route, Sides, Time};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::peerings::{PeeringChanges, PeeringRecord};
use crate::alerts::SavedAlert;
use crate::records::PeeringChange;
use crate::rib::{SavedRoute, SavedTable, TableChanges};
use crate::session::SavedSession;

/// Which of the sessions whose connections have moved on are to be stored again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Drift {
    /// Those that have gone too far to be known again, or have only now proved to be real.
    Far,
    /// A few that have carried more than KEEPALIVEs, so that a crash is seldom taken for a gap.
    Some,
    All,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SessionRecord {
    pub session: SavedSession,
    /// The sequence number that each direction has got to.
    pub next_seqs: Sides<Option<u32>>,
    #[serde(default)]
    pub framing: Sides<Framing>,
    /// How far the input had been read.
    #[serde(default)]
    pub stored_at: Time,
    pub tables: Sides<Option<SavedTable>>,
}

/// All that was stored.
#[derive(Debug, Default)]
pub struct Snapshot {
    /// Some of what was stored could not be read.
    pub is_partial: bool,
    /// By serial.
    pub sessions: Vec<(u64, SessionRecord)>,
    /// By their table's number.
    pub routes: HashMap<u64, Vec<(Route, SavedRoute)>>,
    pub alerts: Vec<SavedAlert>,
    pub peerings: Vec<PeeringRecord>,
    pub events: Vec<PeeringChange>,
}

/// What to store in one step. `None` deletes.
#[derive(Debug, Default)]
pub struct Changes {
    pub sessions: Vec<(u64, Option<SessionRecord>)>,
    pub tables: TableChanges,
    pub alerts: Vec<(String, Option<SavedAlert>)>,
    pub peerings: PeeringChanges,
}

//! Routes that a table keeps although they have not been sent lately.

use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::Family;
use serde::{Deserialize, Serialize};

use super::slots::Slots;
use crate::rules::RuleSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StalePhase {
    /// The session is down. The long-lived time follows.
    Restart {
        long_lived_time: Duration,
    },
    LongLived,
    /// A new session is up, and has not reached End-of-RIB.
    Reconnected {
        long_lived: bool,
    },
    /// Between the markers of a refresh, or until a BMP feed that has come back has sent the table again.
    Refresh,
}

#[derive(Clone, Debug)]
pub struct StaleFamily {
    pub family: Family,
    /// Each of these is in the table, which keeps its key good. The entries may be out of date.
    pub routes: Slots,
    /// The rules of the untraced faults that have not been seen again.
    pub untraced: RuleSet,
    pub phase: StalePhase,
    pub until: Monotonic,
}

impl StaleFamily {
    pub fn is_long_lived(&self) -> bool {
        matches!(self.phase, StalePhase::LongLived | StalePhase::Reconnected { long_lived: true })
    }

    pub fn awaits_session(&self) -> bool {
        matches!(self.phase, StalePhase::Restart { .. } | StalePhase::LongLived)
    }
}

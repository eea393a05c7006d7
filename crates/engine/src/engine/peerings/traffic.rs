//! What a peering has carried, over all its sessions.

use bgp_inspect_wire::{Side, Sides};
use serde::{Deserialize, Serialize};

use crate::records::View;
use crate::session::Session;

/// The counts of one session.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Carried {
    updates: Sides<u64>,
    findings: u64,
}

impl Carried {
    pub fn of(session: &Session, findings: u64) -> Self {
        Self { updates: Sides::from_fn(|side| session.messages[side].update), findings }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    /// The UPDATEs of each end, in the order of the peering's key, as the wire and each of BMP's views counted them.
    updates: [Vec<(Option<View>, u64)>; 2],
    pub findings: u64,
}

impl Traffic {
    /// Adds what a session has carried between two counts.
    pub fn add(&mut self, session: &Session, before: Carried, now: Carried) {
        let first = session.facts().peering().undirected().src;
        for side in Side::BOTH.into_iter().filter(|side| now.updates[*side] != before.updates[*side]) {
            let direction = &session.directions[side];
            let added = now.updates[side] - before.updates[side];
            let counts = &mut self.updates[usize::from(direction.sender.address != first)];
            match counts.iter_mut().find(|(view, _)| *view == direction.view()) {
                Some((_, count)) => *count += added,
                None => counts.push((direction.view(), added)),
            }
        }
        self.findings += now.findings.saturating_sub(before.findings);
    }

    /// Views repeat each other and the wire, so the one that has counted most stands for them all.
    pub fn updates(&self) -> [u64; 2] {
        self.updates.each_ref().map(|counts| counts.iter().map(|(_, count)| *count).max().unwrap_or(0))
    }
}

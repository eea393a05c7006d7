//! Which sessions have changed since they were stored.

use std::collections::BTreeSet;

use bgp_inspect_capture::tcp::Checkpoints;
use slotmap::SecondaryMap;

use crate::session::{Session, SessionId};
#[derive(Default)]
pub struct SessionJournal {
    /// The serial and the checkpoints of each session that is stored.
    pub stored: SecondaryMap<SessionId, (u64, Checkpoints)>,
    pub changed: BTreeSet<SessionId>,
    pub forgotten: Vec<u64>,
}

impl SessionJournal {
    pub fn note(&mut self, session: &Session) {
        if session.is_up() || self.stored.contains_key(session.id) {
            self.changed.insert(session.id);
        }
    }

    pub fn forget(&mut self, id: SessionId) {
        self.changed.remove(&id);
        self.forgotten.extend(self.stored.remove(id).map(|(serial, _)| serial));
    }
}

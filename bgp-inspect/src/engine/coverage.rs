//! The sessions that the engine cannot judge in full, and why.

use std::sync::Arc;
use std::time::Duration;

use super::Engine;
use crate::peers::{Direction, Session, SessionState};
use crate::rules;

/// A session whose kind is unknown, although it carries confederation segments.
pub struct HiddenBoundary {
    /// One in which those are sent.
    pub direction: Arc<Direction>,
    pub remedy: &'static str,
}

impl Engine {
    /// The directions that have been acknowledged but not seen for this long.
    pub fn unseen_directions(&self, patience: Duration) -> Vec<Arc<Direction>> {
        let overdue = self.connections.one_way().into_iter().filter_map(|(id, one_way)| {
            let session = self.transport.session_on(id).filter(|session| session.state == SessionState::Established)?;
            (self.now - one_way.since? >= patience).then(|| Arc::clone(&session.directions[one_way.unheard]))
        });
        overdue.collect()
    }

    /// The sessions that have been up for this long, and may be leaking for all we know.
    pub fn hidden_boundaries(&self, patience: Duration) -> Vec<HiddenBoundary> {
        let hides = |session: &&Session| {
            session.state == SessionState::Established
                && self.now - session.began >= patience
                && session.facts().hides_boundary(self.config())
        };
        let describe = |session: &Session| {
            let direction = session.directions.iter().find(|direction| direction.signs.confed[direction.side])?;
            let remedy = rules::how_to_decide(direction, self.config());
            Some(HiddenBoundary { direction: Arc::clone(direction), remedy })
        };
        self.transport.peers.sessions().filter(hides).filter_map(describe).collect()
    }
}

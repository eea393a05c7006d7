//! The sessions that the engine cannot judge in full, and why.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Engine;
use crate::rules;
use crate::session::{Direction, Session, SessionState};

/// A session whose kind is unknown, although it carries confederation segments.
pub struct HiddenBoundary {
    /// One in which those are sent.
    pub direction: Arc<Direction>,
    pub remedy: &'static str,
}

/// The contradictions that are put into words.
const MAX_CONTRADICTIONS: usize = 100;

impl Engine {
    /// One sentence for each address whose OPEN does not agree with its `[[router]]` entry.
    pub fn contradictions(&self) -> Vec<String> {
        let ends = self
            .transport
            .peers
            .sessions()
            .flat_map(|session| session.directions.iter())
            .map(|direction| &direction.sender);
        let found: BTreeMap<_, _> =
            ends.filter_map(|end| Some(((end.address, end.contradiction(self.settings())?), end.asn()?))).collect();
        let more = found
            .len()
            .checked_sub(MAX_CONTRADICTIONS + 1)
            .map(|more| format!("{} more OPENs contradict the configuration", more + 1));
        let sentences = found.into_iter().take(MAX_CONTRADICTIONS).map(|((address, [configured, opened]), used)| {
            format!("the OPEN from {address} contradicts the configuration: it says {opened}, and its [[router]] entry {configured}. It is judged as {used}: correct or remove that `asn`")
        });
        sentences.chain(more).collect()
    }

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
                && session.facts().hides_boundary(self.settings())
        };
        let describe = |session: &Session| {
            let direction = session.directions.iter().find(|direction| direction.signs.confed[direction.side])?;
            let remedy = rules::how_to_decide(direction, self.settings());
            Some(HiddenBoundary { direction: Arc::clone(direction), remedy })
        };
        self.transport.peers.sessions().filter(hides).filter_map(describe).collect()
    }
}

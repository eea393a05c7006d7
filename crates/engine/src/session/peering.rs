//! Which sessions each peering has, so that a new one can take the place of an old one.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use bgp_inspect_capture::Zone;
use foldhash::HashMap;

use super::event::SessionId;
use super::facts::PeeringDirection;
use super::state::Session;

/// More sessions than this at once are not one pair of routers reconnecting.
const MAX_CONTENDERS: usize = 8;

/// Two ends in their zone. It outlives reconnections.
#[derive(Debug, Default)]
pub(super) struct Peering {
    /// The sessions that are established or silent, by serial.
    up: BTreeSet<(u64, SessionId)>,
    /// An ended session whose routes may be kept as stale.
    pub restarting: Option<SessionId>,
    /// The peering has been seen to carry several sessions at once, so a new one says nothing of the others.
    pub parallel: bool,
}

fn peering_of(session: &Session) -> PeeringDirection {
    let mut peering = session.facts().peering().undirected();
    // Only its router says when a reported session begins and ends, so it is kept apart from all others.
    if session.facts().monitored.is_some() {
        peering = PeeringDirection {
            src: Ipv4Addr::UNSPECIFIED.into(),
            dst: Ipv4Addr::UNSPECIFIED.into(),
            zone: Zone::default(),
        };
        peering.zone.link = session.serial;
    }
    peering
}

/// By [`PeeringDirection::undirected`].
#[derive(Default)]
pub(super) struct ByPeering(HashMap<PeeringDirection, Peering>);

impl ByPeering {
    pub fn enter(&mut self, session: &Session) -> &mut Peering {
        let peering = self.0.entry(peering_of(session)).or_default();
        peering.up.insert((session.serial, session.id));
        peering.parallel |= peering.up.len() > MAX_CONTENDERS;
        peering
    }

    /// `restarting` says that the session's routes may be kept as stale.
    pub fn leave(&mut self, session: &Session, restarting: bool) {
        let key = peering_of(session);
        let Some(peering) = self.0.get_mut(&key) else { return };
        peering.up.remove(&(session.serial, session.id));
        if restarting {
            peering.restarting = Some(session.id);
        } else {
            peering.restarting.take_if(|restarting| *restarting == session.id);
        }
        if peering.up.is_empty() && peering.restarting.is_none() {
            self.0.remove(&key);
        }
    }

    /// The serials and ids of a peering's sessions that are up, oldest first. Parallel sessions are no rivals.
    pub fn rivals(&self, key: &PeeringDirection) -> impl DoubleEndedIterator<Item = (u64, SessionId)> + use<'_> {
        self.0.get(key).filter(|peering| !peering.parallel).into_iter().flat_map(|peering| &peering.up).copied()
    }

    /// The rivals that began before this session.
    pub fn older_than(&self, session: &Session) -> Vec<SessionId> {
        let older = self.rivals(&peering_of(session)).take_while(|rival| *rival < (session.serial, session.id));
        older.map(|(_, id)| id).collect()
    }

    pub fn newest_beside(&self, session: &Session) -> Option<(u64, SessionId)> {
        self.rivals(&peering_of(session)).next_back()
    }

    pub fn restarting_before(&self, session: &Session) -> Option<SessionId> {
        self.0.get(&peering_of(session))?.restarting
    }

    pub fn take_restarting_before(&mut self, session: &Session) -> Option<SessionId> {
        self.0.get_mut(&peering_of(session))?.restarting.take()
    }
}

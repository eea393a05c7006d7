//! One connection that is both seen on the wire and reported by BMP. Each learns from the other.

use std::net::SocketAddr;

use bgp_inspect_wire::Side;
use foldhash::HashMap;
use slotmap::SlotMap;

use super::event::SessionId;
use super::facts::Direction;
use super::state::Session;
use crate::records::Source;
use crate::settings::Settings;

/// The sessions that have been up, by their connection. There is none until a router reports one.
#[derive(Default)]
pub(super) struct ByConnection(Option<HashMap<[SocketAddr; 2], Vec<SessionId>>>);

impl ByConnection {
    fn add(&mut self, session: &Session) {
        if let Some(all) = self.0.as_mut().filter(|_| session.facts().receiver.port != 0) {
            let ids = all.entry(session.facts().connection()).or_default();
            ids.extend((!ids.contains(&session.id)).then_some(session.id));
        }
    }

    pub fn remove(&mut self, session: &Session) {
        let Some(all) = &mut self.0 else { return };
        let key = session.facts().connection();
        all.entry(key).and_modify(|ids| ids.retain(|id| *id != session.id));
        if all.get(&key).is_some_and(Vec::is_empty) {
            all.remove(&key);
        }
    }

    /// Adds a session that is up. Returns its connection's one session on the wire, and those that routers report.
    pub fn pair(
        &mut self,
        session: &Session,
        sessions: &SlotMap<SessionId, Box<Session>>,
    ) -> Option<(SessionId, Vec<SessionId>)> {
        if self.0.is_none() && session.facts().monitored.is_some() {
            self.0 = Some(HashMap::default());
            for session in sessions.values().filter(|session| session.is_up()) {
                self.add(session);
            }
        }
        self.add(session);
        let alike = self.0.as_ref()?.get(&session.facts().connection())?;
        let up = alike.iter().filter(|id| sessions.get(**id).is_some_and(|session| session.is_up()));
        let monitored = |id: &SessionId| sessions[*id].facts().monitored.as_ref();
        let (reported, seen): (Vec<SessionId>, Vec<SessionId>) = up.partition(|id| monitored(id).is_some());
        // The same addresses and ports in two VRFs cannot be matched.
        let first = reported.first().and_then(monitored)?;
        let mut all = reported.iter().filter_map(monitored);
        let is_ambiguous = all.any(|other| other.reporter == first.reporter && other.peer.vrf != first.peer.vrf);
        (seen.len() == 1 && !is_ambiguous).then(|| (seen[0], reported))
    }
}

/// Gives a session on the wire the OPENs that it lacks and a Peer Up has quoted. Returns whether it took any.
pub(super) fn borrow_opens(session: &mut Session, lender: &Direction, settings: &Settings) -> bool {
    let lent = |side: Side| {
        let end = session.speaker(side);
        let is_lent = end.open.is_none() || end.reported.asn.is_some_and(|(_, source)| source == Source::Bmp);
        let same = [&lender.sender, &lender.receiver]
            .into_iter()
            .find(|other| (other.address, other.port) == (end.address, end.port));
        let open = same?.open.clone().filter(|_| is_lent)?;
        end.capabilities().is_none_or(|known| known.families.len() < open.capabilities.families.len()).then_some(open)
    };
    let opens = Side::BOTH.map(lent);
    // An OPEN that is still to come would be taken for a new session.
    let is_past_opens = session.first_to_open.is_none() || session.routing;
    if opens.iter().all(Option::is_none) || !is_past_opens {
        return false;
    }
    session.inference.doubt_add_path();
    session.learn(settings, |facts| {
        for (side, open) in Side::BOTH.into_iter().zip(opens).filter(|(_, open)| open.is_some()) {
            let end = facts.speaker_mut(side);
            end.reported.asn = open.as_ref().map(|open| (open.asn, Source::Bmp));
            end.open = open;
        }
    });
    true
}

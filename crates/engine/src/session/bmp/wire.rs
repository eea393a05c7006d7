//! One connection that is both seen on the wire and reported by BMP. Each learns from the other.

use std::net::SocketAddr;

use bgp_inspect_wire::side::Side;
use foldhash::HashMap;

use crate::records::Source;
use crate::session::{Direction, Observer, Peers, Session, SessionId};

/// The sessions that have been up, by their connection. There is none until a router reports one.
#[derive(Default)]
pub struct ByConnection(Option<HashMap<[SocketAddr; 2], Vec<SessionId>>>);

impl Direction {
    /// Its addresses and ports, the same from either end.
    pub fn connection(&self) -> [SocketAddr; 2] {
        let [a, b] = [&self.sender, &self.receiver].map(|end| SocketAddr::new(end.address, end.port));
        [a.min(b), a.max(b)]
    }
}

impl ByConnection {
    fn add(&mut self, session: &Session) {
        if let Some(all) = self.0.as_mut().filter(|_| session.facts().receiver.port != 0) {
            let ids = all.entry(session.facts().connection()).or_default();
            ids.extend((!ids.contains(&session.id)).then_some(session.id));
        }
    }

    pub(in crate::session) fn remove(&mut self, session: &Session) {
        let (Some(all), key) = (&mut self.0, session.facts().connection()) else { return };
        all.entry(key).and_modify(|ids| ids.retain(|id| *id != session.id));
        if all.get(&key).is_some_and(Vec::is_empty) {
            all.remove(&key);
        }
    }
}

impl Peers {
    /// A session is up. If it is on the wire and was joined late, it gets the OPENs of a Peer Up. If it is reported,
    /// it gets the tags and the interface that the wire shows, so that both are one peering.
    pub(in crate::session) fn match_connection(&mut self, id: SessionId, observer: &mut impl Observer) {
        if self.by_connection.0.is_none() {
            if self.sessions[id].facts().monitored.is_none() {
                return;
            }
            self.by_connection.0 = Some(HashMap::default());
            self.sessions
                .values()
                .filter(|session| session.is_up())
                .for_each(|session| self.by_connection.add(session));
        }
        self.by_connection.add(&self.sessions[id]);
        let alike = self.by_connection.0.as_ref().and_then(|all| all.get(&self.sessions[id].facts().connection()));
        let up = alike.into_iter().flatten().filter_map(|id| self.get(*id)).filter(|session| session.is_up());
        let (reported, seen): (Vec<SessionId>, Vec<SessionId>) =
            up.map(|session| session.id).partition(|id| self.sessions[*id].facts().monitored.is_some());
        // The same addresses and ports in two VRFs cannot be matched.
        let vrf = |id: &SessionId| {
            self.sessions[*id].facts().monitored.as_ref().map(|known| (known.reporter.clone(), known.peer.vrf))
        };
        let first = reported.first().and_then(vrf);
        let is_ambiguous = reported
            .iter()
            .filter_map(vrf)
            .any(|other| first.as_ref().is_some_and(|first| first.0 == other.0 && first.1 != other.1));
        let (&[seen], false) = (&seen[..], is_ambiguous) else { return };
        for id in reported {
            self.lend_opens(id, seen, observer);
            let zone = self.sessions[seen].facts().zone.clone();
            if self.sessions[id].facts().zone != zone {
                self.sessions[id].learn(&self.settings, |facts| facts.zone = zone);
                self.publish(id, observer);
            }
        }
    }

    fn lend_opens(&mut self, from: SessionId, to: SessionId, observer: &mut impl Observer) {
        let lender = self.sessions[from].facts().clone();
        let session = &mut self.sessions[to];
        let lent = |side: Side| {
            let end = session.speaker(side);
            let is_lent = end.open.is_none() || end.reported.asn.is_some_and(|(_, source)| source == Source::Bmp);
            let same = [&lender.sender, &lender.receiver]
                .into_iter()
                .find(|other| (other.address, other.port) == (end.address, end.port));
            let open = same?.open.clone().filter(|_| is_lent)?;
            end.capabilities()
                .is_none_or(|known| known.families.len() < open.capabilities.families.len())
                .then_some(open)
        };
        let opens = Side::BOTH.map(lent);
        // An OPEN that is still to come would be taken for a new session.
        let is_past_opens = session.first_to_open.is_none() || session.routing;
        if opens.iter().all(Option::is_none) || !is_past_opens {
            return;
        }
        session.inference.doubt_add_path();
        session.learn(&self.settings, |facts| {
            for (side, open) in Side::BOTH.into_iter().zip(opens).filter(|(_, open)| open.is_some()) {
                let end = facts.speaker_mut(side);
                end.reported.asn = open.as_ref().map(|open| (open.asn, Source::Bmp));
                end.open = open;
            }
        });
        self.publish(to, observer);
        self.deliver(to, observer, |session, to| {
            session.reread(to);
            session.release(to);
        });
    }
}

//! Peerings that BMP reports. One connection may then be known from the wire and from the routers at both its ends,
//! and the first to tell of its end speaks for all.

use std::net::SocketAddr;

use super::Peerings;
use super::life::Report;
use super::record::PeeringRecord;
use crate::session::{PeeringDirection, Session, SessionId, SessionState};

impl Peerings {
    /// A session is up, or its feed is lost.
    pub fn note_sight(&mut self, session: &Session) {
        if session.facts().monitored.is_some()
            && let Some(life) = self.life(session.id)
        {
            let connection = session.facts().connection();
            let unseen = session.state == SessionState::Silent;
            let outdated = unseen && life.report.is_some_and(|report| report.outdated);
            life.report = Some(Report { connection, unseen, outdated });
        }
    }

    /// A connection of a peering is over, so no report holds the peering up that is of the same one or is out of date.
    pub(super) fn outdate_reports(
        &mut self,
        key: &PeeringDirection,
        teller: Option<SessionId>,
        ended: Option<[SocketAddr; 2]>,
    ) {
        let Some(peering) = self.records.all.get_mut(key) else { return };
        peering.reported.retain(|id| {
            let Some(life) = self.lives.get_mut(*id) else { return false };
            let is_ended = |report: &Report| {
                ended.is_some() && (Some(report.connection) == ended || report.connection[0].port() == 0)
            };
            let Some(report) =
                life.report.as_mut().filter(|report| Some(*id) != teller && (report.unseen || is_ended(report)))
            else {
                return true;
            };
            report.outdated = true;
            life.holds = None;
            peering.sessions -= 1;
            false
        });
    }

    /// A reported session has learned its router's address, or the tags that it has on the wire.
    pub(super) fn follow_move(&mut self, session: &Session) {
        let new = session.facts().peering().undirected();
        let Some(life) = self.lives.get_mut(session.id) else { return };
        let Some(report) = &mut life.report else { return };
        report.connection = session.facts().connection();
        if life.holds.as_ref().is_none_or(|old| *old == new) {
            return;
        }
        let Some((old, shared)) = self.let_go(session.id) else { return };
        if let Some(mut record) = self.records.all.get(&old).filter(|_| !self.records.all.contains_key(&new)).cloned() {
            record = PeeringRecord { key: new.clone(), sessions: 0, reported: Vec::new(), ..record };
            self.records.strangers += usize::from(record.is_stranger());
            self.records.all.insert(new.clone(), record);
            self.records.unsaved.note(&new);
        }
        if !shared {
            self.records.remove(&old);
        }
    }

    /// A peering was recorded under an address that only stood in for its router's.
    pub fn drop_misplaced(&mut self, session: &Session) {
        let key = session.facts().peering().undirected();
        if self.records.all.get(&key).is_some_and(|peering| peering.sessions == 0) {
            self.records.remove(&key);
        }
    }
}

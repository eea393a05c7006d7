//! Turns the sessions on the wire into BMP: one feed for each of our routers. docs/reference/export.md describes what a station gets.
//!
//! A station's copy of a table always equals ours. Each UPDATE is passed on as it was sent, a route that leaves a table
//! in any other way is withdrawn, and whatever else changes has the peer described afresh and its tables dumped.

mod dump;
mod feed;
mod feeds;
mod peer;
mod reporters;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bgp_inspect_wire::bmp::{Mirrored, write};
use bgp_inspect_wire::{Side, Sides, Time, Width, header, withdrawal};
pub use dump::Dump;
pub use feed::Piece;
pub use feeds::MAX_FEEDS;
use feeds::{Feeds, Omission};
use peer::{ExportedPeer, Phase, TIMED_OUT};
use slotmap::SecondaryMap;

use crate::rib::{AdjRibId, Purge, Tables};
use crate::session::{Arrival, EndCause, ReadUpdate, Session, SessionEvent, SessionId, SessionState};
use crate::settings::Settings;

/// What is noted of each session on the wire.
#[derive(Default)]
struct Noted {
    /// Whether an UPDATE has passed since the export began.
    is_routing: bool,
    /// Whether the tables may hold routes, which must then follow a Peer Up.
    has_routes: bool,
    /// The gaps in each direction that the stations have been told of.
    gaps: Sides<u64>,
    notification: Vec<u8>,
    omission: Option<Omission>,
}

/// The sessions that are up and that no feed reports, though one should.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Omitted {
    /// It is not known which end is ours.
    pub ownerless: u64,
    /// The router is beyond [`MAX_FEEDS`].
    pub crowded_out: u64,
}

pub struct Exporter {
    feeds: Feeds,
    sessions: SecondaryMap<SessionId, Noted>,
}

impl Exporter {
    /// `name` is the sensor's. `on_router` says that the sensor runs on a router, which has a feed from the start.
    pub fn new(name: Arc<str>, on_router: bool) -> Self {
        Self { feeds: Feeds::new(name, on_router), sessions: SecondaryMap::new() }
    }

    fn noted(&mut self, session: &Session) -> Option<&mut Noted> {
        let entry = self.sessions.entry(session.id).filter(|_| !session.facts().is_recorded())?;
        Some(entry.or_default())
    }

    /// Takes up a session from before the export began.
    pub fn adopt(&mut self, session: &Session, tables: &Tables, settings: &Settings) {
        let Some(noted) = self.noted(session) else { return };
        noted.has_routes = session.restored || session.messages.iter().any(|sent| sent.update != 0);
        noted.gaps = session.gaps;
        self.review(session, tables, settings);
    }

    /// Brings what the stations know of a session in line with its facts.
    fn review(&mut self, session: &Session, tables: &Tables, settings: &Settings) {
        // One segment may be forged, but what it announces is judged, and so it is passed on.
        let is_routing = session.is_up() && session.messages.iter().any(|sent| sent.update != 0);
        let is_due = is_routing || (session.is_established() && session.is_proven());
        let Some(&mut Noted { has_routes, .. }) = self.noted(session).filter(|_| is_due) else { return };
        self.sessions[session.id].omission = self.feeds.place(session, tables, settings);
        self.feeds.each(session.id, |peer, out| match session.state {
            _ if peer.phase == Phase::TimedOut => {}
            SessionState::Silent => peer.withdraw(tables, out),
            _ => peer.describe(session, tables, has_routes, out),
        });
        if has_routes {
            self.feeds.schedule_dump(session.id);
        }
    }

    /// Follows anything that happens in a session, other than an UPDATE, once the tables have.
    pub fn follow(&mut self, session: &Session, event: SessionEvent<'_>, tables: &Tables, settings: &Settings) {
        let is_exported = self.feeds.is_up(session.id);
        let Some(noted) = self.noted(session) else { return };
        match event {
            SessionEvent::Facts | SessionEvent::Up | SessionEvent::Silent => self.review(session, tables, settings),
            SessionEvent::Passed(message) if message.kind() == header::NOTIFICATION => {
                noted.notification = message.bytes.to_vec();
            }
            SessionEvent::Passed(_) if !is_exported => self.review(session, tables, settings),
            SessionEvent::Missed(side, _) => {
                if std::mem::replace(&mut noted.gaps[side], session.gaps[side]) != session.gaps[side] {
                    self.mirror(session, side, tables.clocks.time, None);
                }
                self.review(session, tables, settings);
            }
            SessionEvent::Succeeds { .. } if tables.of(session.id).any(|table| table.size().routes != 0) => {
                noted.has_routes = true;
                self.feeds.each(session.id, |peer, _| peer.awaits_dump = true);
                self.feeds.schedule_dump(session.id);
            }
            SessionEvent::Down { cause, .. } => self.end(session, cause, tables),
            SessionEvent::BadHeader(side, head, time) => self.mirror(session, side, time, Some(head)),
            // A message that is too long, or a malformed marker. The other types have messages of their own.
            SessionEvent::Message(message) if message.kind() > header::NOTIFICATION => {
                self.mirror(session, message.side, message.time, Some(message.bytes));
            }
            _ => {}
        }
    }

    /// Tells of a faulty message that Route Monitoring cannot carry, or with `None` of a gap.
    fn mirror(&mut self, session: &Session, sender: Side, time: Time, message: Option<&[u8]>) {
        self.feeds.each_up(session.id, |peer, out| {
            let mirrored = Mirrored { message, errored: message.is_some(), lost: message.is_none() };
            write::route_mirroring(out, &peer.view(sender, Width::Four), Some(time), mirrored);
        });
    }

    fn end(&mut self, session: &Session, cause: EndCause, tables: &Tables) {
        let Some(noted) = self.sessions.get_mut(session.id) else { return };
        noted.omission = None;
        for own in Side::BOTH {
            let down = peer::peer_down(cause, own, &noted.notification);
            self.feeds.remove(session.id, own, Some(down).filter(|_| cause != EndCause::Forgotten), tables);
        }
    }

    /// An UPDATE is about to be judged, so its Peer Up can wait no longer.
    #[inline]
    pub fn expect_update(&mut self, session: &Session, tables: &Tables, settings: &Settings) {
        if self.noted(session).is_some_and(|noted| !std::mem::replace(&mut noted.is_routing, true)) {
            self.review(session, tables, settings);
            self.sessions[session.id].has_routes = true;
        }
    }

    /// Passes on an UPDATE that the tables have taken.
    #[inline]
    pub fn pass_update(&mut self, session: &Session, read: &ReadUpdate<'_>, tables: &Tables) {
        let message = read.message;
        self.feeds.each_up(session.id, |peer, out| {
            if matches!(message.arrival, Arrival::Late(_)) {
                restate_late(peer, AdjRibId { session: session.id, side: message.side }, read, tables, out);
            } else if read.update.end_of_rib().is_none_or(|family| peer.take_end_of_rib(message.side, family, tables)) {
                let view = peer.view(message.side, read.reading.width());
                write::route_monitoring(out, &view, Some(message.time), message.bytes);
            }
        });
    }

    pub fn pass_purge(&mut self, Purge { table, family, nlri }: &Purge, tables: &Tables) {
        self.feeds.each_up(table.session, |peer, out| {
            let view = peer.view(table.side, Width::Four);
            write::route_monitoring(out, &view, Some(tables.clocks.time), &withdrawal(*family, nlri));
        });
    }

    /// A session's hold time has passed where the sensor can see, or the session has been heard after all.
    pub fn set_timed_out(&mut self, session: &Session, is_over: bool, tables: &Tables, settings: &Settings) {
        let mut is_back = false;
        self.feeds.each(session.id, |peer, out| {
            if is_over && peer.phase != Phase::TimedOut {
                peer.phase = Phase::TimedOut;
                write::peer_down(out, &peer.header, Some(tables.clocks.time), TIMED_OUT);
            } else if !is_over && peer.phase == Phase::TimedOut {
                peer.phase = Phase::Unreported;
                is_back = true;
            }
        });
        if is_back {
            self.review(session, tables, settings);
        }
    }

    pub fn forget(&mut self, id: SessionId) {
        self.sessions.remove(id);
    }

    /// The work that can wait a second.
    pub fn sweep(&mut self, tables: &Tables) {
        self.feeds.sweep(tables);
    }

    /// What each feed has gained since the last call. A feed is named as soon as it exists, even with nothing to say.
    pub fn take(&mut self, tables: &Tables) -> Vec<(Arc<str>, Vec<Piece>)> {
        self.feeds.take(tables)
    }

    /// All that a station needs which joins a feed after the last [`Self::take`].
    pub fn greeting<'a>(
        &mut self,
        feed: &str,
        session: impl Fn(SessionId) -> Option<&'a Session>,
        tables: &Tables,
    ) -> Vec<Piece> {
        self.feeds.greeting(feed, |id| Some((session(id)?, self.sessions.get(id)?.has_routes)), tables)
    }

    pub fn feeds(&self) -> impl Iterator<Item = &Arc<str>> {
        self.feeds.names()
    }

    pub fn omitted(&self) -> Omitted {
        let count = |omission| self.sessions.values().filter(|noted| noted.omission == Some(omission)).count() as u64;
        Omitted { ownerless: count(Omission::Ownerless), crowded_out: count(Omission::CrowdedOut) }
    }
}

/// A retransmission came after newer UPDATEs, so each of its routes is passed on as it stands now.
#[cold]
fn restate_late(peer: &ExportedPeer, id: AdjRibId, read: &ReadUpdate<'_>, tables: &Tables, out: &mut Vec<u8>) {
    for (route, single) in read.blocks.iter().flatten().flat_map(|block| block.singles()) {
        let (width, update) = match tables.routes(id).get(route) {
            Some(entry) => (entry.attributes.encoding.width.width(), entry.attributes.announce(route)),
            None if single.withdrawn => (Width::Four, withdrawal(single.family, single.bytes)),
            None => continue,
        };
        write::route_monitoring(out, &peer.view(id.side, width), Some(read.message.time), &update);
    }
}

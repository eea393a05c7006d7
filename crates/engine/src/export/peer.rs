//! One session as one of its ends reports it: what the stations have been told, and the messages that tell them.

use std::net::Ipv4Addr;

use bgp_inspect_wire::bmp::{Caveats, PeerDown, PeerHeader, PeerUp, write};
use bgp_inspect_wire::{Family, Side, Sides, Width, end_of_rib, stand_in_open};

use super::dump::DumpedTable;
use super::feed::FeedKey;
use crate::rib::{AdjRib, AdjRibId, Tables};
use crate::session::{EndCause, Session, SessionId};

/// The hold time passed in silence: event 10 of RFC 4271 §8.1.
pub(super) const TIMED_OUT: PeerDown<'static> = PeerDown { reason: 2, data: &[0, 10] };

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// The stations hold nothing of the peer: the sensor cannot see the session, or has yet to describe it.
    Unreported,
    Up,
    /// The session is taken to be over, though it was not seen to end.
    TimedOut,
}

pub(super) struct ExportedPeer {
    pub feed: FeedKey,
    session: SessionId,
    /// The side of the router whose feed this is in.
    own: Side,
    pub distinguisher: u64,
    pub header: PeerHeader,
    pub phase: Phase,
    /// The Peer Up as the facts last had it. When they would make another, the peer is described afresh.
    described: Vec<u8>,
    /// By sender, the families whose End-of-RIB has been passed on.
    finished: Sides<Vec<Family>>,
    /// The tables are yet to follow the Peer Up, and no End-of-RIB may overtake them.
    pub awaits_dump: bool,
    /// Some station has got the routes from the tables, and so lacks any that those do not keep.
    pub was_dumped: bool,
}

fn open_of(session: &Session, side: Side) -> Vec<u8> {
    let speaker = session.speaker(side);
    if let Some(open) = &speaker.open {
        return open.bytes.to_vec();
    }
    let mut families: Vec<Family> = Side::BOTH.into_iter().flat_map(|side| session.families(side)).collect();
    families.sort_unstable();
    families.dedup();
    let has_ids = |sender: Side, family: Family| session.add_path(sender, family).is_some_and(|(has, _)| has);
    let path_ids = families.into_iter().map(|family| (family, [has_ids(side.other(), family), has_ids(side, family)]));
    let path_ids: Vec<_> = path_ids.filter(|(_, ways)| ways.contains(&true)).collect();
    let id = speaker.id().unwrap_or(Ipv4Addr::UNSPECIFIED);
    stand_in_open(speaker.presented.unwrap_or_default(), id, width(session), &path_ids)
}

fn width(session: &Session) -> Width {
    session.facts().width().map_or(Width::Four, |(width, _)| width)
}

fn header(session: &Session, own: Side, distinguisher: u64) -> PeerHeader {
    let neighbour = session.speaker(own.other());
    let id = neighbour.id().unwrap_or(Ipv4Addr::UNSPECIFIED);
    PeerHeader::new(neighbour.address, neighbour.presented.unwrap_or_default(), id, None, false)
        .in_instance(distinguisher)
        .with_view(false, false, width(session))
}

/// The Peer Down for an end that was seen (RFC 7854 §4.9). `notification` is the one that ended the session, if one did.
pub(super) fn peer_down(cause: EndCause, own: Side, notification: &[u8]) -> PeerDown<'_> {
    match cause {
        EndCause::Notification { by, .. } => PeerDown { reason: if by == own { 1 } else { 3 }, data: notification },
        EndCause::Closed(by) if by == own => PeerDown { reason: 2, data: &[0, 0] },
        EndCause::Closed(_) | EndCause::Replaced => PeerDown { reason: 4, data: &[] },
        EndCause::Forgotten | EndCause::Reported(_) => PeerDown::UNREPORTED,
    }
}

impl ExportedPeer {
    pub fn new(feed: FeedKey, session: &Session, own: Side, distinguisher: u64) -> Self {
        Self {
            feed,
            session: session.id,
            own,
            distinguisher,
            header: header(session, own, distinguisher),
            phase: Phase::Unreported,
            described: Vec::new(),
            finished: Sides::default(),
            awaits_dump: false,
            was_dumped: false,
        }
    }

    /// What the router received is pre-policy Adj-RIB-In, and what it sent is post-policy Adj-RIB-Out.
    #[inline]
    pub fn view(&self, sender: Side, width: Width) -> PeerHeader {
        self.header.with_view(sender == self.own, sender == self.own, width)
    }

    fn table<'a>(&self, sender: Side, tables: &'a Tables) -> Option<&'a AdjRib> {
        tables.get_current(AdjRibId { session: self.session, side: sender })
    }

    /// With `from_tables`, the station gets the routes from a dump.
    pub fn write_up(&self, session: &Session, tables: &Tables, from_tables: bool, out: &mut Vec<u8>) {
        let sides = [self.own.other(), self.own];
        let is_whole = |table: &AdjRib| table.completeness.whole && (!from_tables || table.completeness.has_kept_all());
        let caveats = Caveats {
            unseen_opens: sides.map(|side| session.speaker(side).open.is_none()),
            incomplete: sides.map(|side| !self.table(side, tables).is_some_and(is_whole)),
        };
        let opens = sides.map(|side| open_of(session, side));
        let up = PeerUp {
            local: session.speaker(self.own).address,
            ports: sides.map(|side| session.speaker(side).port),
            opens: opens.each_ref().map(Vec::as_slice),
            since: Some(session.first),
            caveats,
        };
        write::peer_up(out, &header(session, self.own, self.distinguisher), up);
    }

    /// BMP cannot take back an End-of-RIB or change a Peer Up, so a peer that is no longer as it was described goes
    /// down and comes up again. `has_routes` says that the session has carried some.
    pub fn describe(&mut self, session: &Session, tables: &Tables, has_routes: bool, out: &mut Vec<u8>) {
        let mut described = Vec::new();
        self.write_up(session, tables, false, &mut described);
        let is_still_whole = |side: Side| {
            self.finished[side]
                .iter()
                .all(|family| self.table(side, tables).is_some_and(|table| table.is_whole(*family)))
        };
        if self.phase == Phase::Up && described == self.described && Side::BOTH.into_iter().all(is_still_whole) {
            return;
        }
        self.withdraw(tables, out);
        *self = Self {
            phase: Phase::Up,
            described,
            awaits_dump: has_routes,
            was_dumped: has_routes,
            ..Self::new(self.feed, session, self.own, self.distinguisher)
        };
        self.write_up(session, tables, has_routes, out);
    }

    /// Tells the stations that nothing more will be said of the peer, for now.
    pub fn withdraw(&mut self, tables: &Tables, out: &mut Vec<u8>) {
        if self.phase == Phase::Up {
            self.phase = Phase::Unreported;
            write::peer_down(out, &self.header, Some(tables.clocks.time), PeerDown::UNREPORTED);
        }
    }

    /// Whether the stations are to get an End-of-RIB now. Once they have, this is false.
    pub fn take_end_of_rib(&mut self, sender: Side, family: Family, tables: &Tables) -> bool {
        let Some(table) = self.table(sender, tables) else { return false };
        let is_kept = tables.keeps_clean && family.has_prefixes();
        let is_complete = if family.has_prefixes() { table.is_complete(family) } else { table.is_whole(family) };
        let is_due = is_complete
            && (is_kept || !self.was_dumped)
            && !self.awaits_dump
            && !self.finished[sender].contains(&family);
        self.finished[sender].extend(is_due.then_some(family));
        is_due
    }

    /// Ends the tables that have become complete with no End-of-RIB of their own: by a refresh, or while a dump waited.
    pub fn write_ends_of_rib(&mut self, tables: &Tables, out: &mut Vec<u8>) {
        for sender in Side::BOTH {
            let Some(table) = self.table(sender, tables) else { continue };
            let width = table.direction.width().map_or(Width::Four, |(width, _)| width);
            for family in &table.completeness.finished {
                if self.take_end_of_rib(sender, *family, tables) {
                    write::route_monitoring(out, &self.view(sender, width), None, &end_of_rib(*family));
                }
            }
        }
    }

    pub fn write_statistics(&self, tables: &Tables, out: &mut Vec<u8>) {
        let count = |side: Side| {
            self.table(side, tables)
                .filter(|table| table.completeness.has_kept_all())
                .map(|table| table.size().routes as u64)
        };
        write::statistics(out, &self.header, tables.clocks.time, [self.own.other(), self.own].map(count));
    }

    /// Both tables, each with the Ends-of-RIB that have been passed on so far and hold for what the table has kept.
    pub fn dumped(&self, tables: &Tables) -> impl Iterator<Item = DumpedTable> {
        Side::BOTH.into_iter().filter_map(move |side| {
            let table = self.table(side, tables)?;
            let is_kept = |family: &Family| tables.keeps_clean && family.has_prefixes() && table.holds_all(*family);
            Some(DumpedTable {
                id: AdjRibId { session: self.session, side },
                header: self.header,
                is_sent: side == self.own,
                finished: self.finished[side].iter().copied().filter(is_kept).collect(),
            })
        })
    }
}

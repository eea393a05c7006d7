//! Table dumps: whose they are, from where they look at us, and what they replace.

use std::net::Ipv4Addr;
use std::time::Duration;

use bgp_inspect_wire::mrt::{DumpedRoute, IndexedPeer};
use bgp_inspect_wire::{AsPath, Family, SegmentType, Time, Update, WidthReading};

use super::{Collectors, Dump, DumpedFamily, PEER, RecordedPeer, Viewpoint};
use crate::session::{Arrival, Message, Observer, Peers, SessionEvent};
use crate::settings::Settings;

/// In the old format, an entry begins a new dump if it is this much later than its peer's last one in another file,
/// or in the same.
const NEXT_FILE: Duration = Duration::from_mins(1);
const NEXT_DUMP: Duration = Duration::from_mins(15);

impl Collectors {
    /// A table dump begins. The old format names no collector, and lists its peers as it goes.
    pub(super) fn begin_dump(
        &mut self,
        writer: &mut Option<usize>,
        id: Option<Ipv4Addr>,
        view: &[u8],
        index: &[IndexedPeer],
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) -> Dump {
        let named = self.all.iter().position(|collector| id.is_some() && collector.id == id);
        let unnamed = |number: &usize| id.is_none() || self.all[*number].id.is_none();
        let shared =
            index.iter().flat_map(|listed| self.candidates(listed.address, listed.asn)).map(|(_, peer)| peer.collector);
        let known = named.or_else(|| (*writer).into_iter().chain(shared).chain(0..self.all.len()).find(unnamed));
        let collector = known.unwrap_or_else(|| self.add_collector());
        self.all[collector].id = id.or(self.all[collector].id);
        *writer = Some(collector);
        self.dumps += 1;
        let mut dump = Dump {
            collector,
            view: view.into(),
            peers: Vec::new(),
            families: id.map(|_| Vec::new()),
            serial: self.dumps,
        };
        for listed in index {
            self.list_peer(&mut dump, *listed, peers, observer);
        }
        self.describe_all(collector, peers, observer);
        dump
    }

    /// Adds a peer to a dump's index, and returns its place. Two entries of one index are two peers, even at one address.
    pub(super) fn list_peer(
        &mut self,
        dump: &mut Dump,
        listed: IndexedPeer,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) -> usize {
        let free = self
            .candidates(listed.address, listed.asn)
            .filter(|(_, peer)| peer.collector == dump.collector && peer.listed_in != dump.serial);
        let known = free.rev().max_by_key(|(_, peer)| (peer.listed.asn == listed.asn, peer.listed.id == listed.id));
        let index = known.map(|(index, _)| index).or_else(|| self.add_peer(dump.collector, listed, peers));
        if let Some(index) = index {
            let peer = &mut self.peers[index];
            let asn = if listed.asn.is_usable() { listed.asn } else { peer.listed.asn };
            peer.listed = IndexedPeer { asn, id: listed.id.or(peer.listed.id), ..listed };
            peer.listed_in = dump.serial;
        }
        dump.peers.push(index);
        // Only an outsider has a peer that shows our confederation's identifier.
        let settings = &peers.settings;
        let viewpoint = match (settings.asn == Some(listed.asn), settings.is_member(listed.asn)) {
            (true, false) if !settings.members.is_empty() => Viewpoint::Outside,
            (true, _) => Viewpoint::BesideUs,
            (false, true) => Viewpoint::Inside,
            (false, false) => Viewpoint::Presumed,
        };
        self.shift_viewpoint(dump.collector, viewpoint, peers, observer);
        dump.peers.len() - 1
    }

    fn shift_viewpoint(
        &mut self,
        collector: usize,
        viewpoint: Viewpoint,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) {
        if viewpoint > self.all[collector].viewpoint {
            self.all[collector].viewpoint = viewpoint;
            self.describe_all(collector, peers, observer);
        }
    }

    /// Whether a path in a dump shows that the collector is outside our AS: our own routers hold no route with our
    /// number in it, and an internal peer does not put it in front.
    #[inline]
    fn shows_outside<'a>(
        &self,
        peer: &RecordedPeer,
        path: impl FnOnce() -> Option<AsPath<'a>>,
        settings: &Settings,
    ) -> bool {
        let Some(ours) = settings.asn else { return false };
        let collector = &self.all[peer.collector];
        match collector.viewpoint {
            _ if collector.asn.is_some() => false,
            Viewpoint::Presumed => path().is_some_and(|path| path.public().any(|segment| segment.holds(ours))),
            Viewpoint::BesideUs => {
                peer.listed.asn == ours && path().and_then(|path| path.leading(SegmentType::Sequence)) == Some(ours)
            }
            Viewpoint::Inside | Viewpoint::Outside => false,
        }
    }

    /// A dump's first entry in a family replaces what the same view held before, and what UPDATEs had brought.
    fn replace_family(&mut self, dump: &Dump, family: Family, time: Time, peers: &Peers, observer: &mut impl Observer) {
        for index in &self.all[dump.collector].peers {
            let peer = &mut self.peers[*index];
            let mut views = peer.dumped.iter().filter(|dumped| dumped.family == family).peekable();
            let replaced = match views.peek() {
                None => peer.listed_in == dump.serial,
                Some(_) => views.any(|dumped| dumped.view == dump.view),
            };
            if replaced && peer.updated <= time {
                peer.dumped.retain(|dumped| dumped.family != family);
                if let Some(session) = peer.session.and_then(|id| peers.get(id)) {
                    observer.handle(session, SessionEvent::Cleared(PEER, family));
                }
            }
        }
    }

    #[inline]
    pub(super) fn dump_entry(
        &mut self,
        dump: &mut Dump,
        place: usize,
        entry: DumpedRoute<'_>,
        time: Time,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) {
        let DumpedRoute { encoding, family, .. } = entry;
        peers.totals.rib_entries += 1;
        if let Some(families) = dump.families.as_mut().filter(|families| !families.contains(&family)) {
            families.push(family);
            self.replace_family(dump, family, time, peers, observer);
        }
        let Some(&Some(index)) = dump.peers.get(place) else { return };
        let update = Update::stored(entry.attributes, family, entry.nlri);
        if self.shows_outside(&self.peers[index], || update.as_path(encoding.width)?.ok(), &peers.settings) {
            self.shift_viewpoint(dump.collector, Viewpoint::Outside, peers, observer);
        }
        let peer = &mut self.peers[index];
        let outdated = peer.updated > time;
        if let Some(last) = peer.dumped.iter_mut().find(|dumped| dumped.family == family && dumped.view == dump.view) {
            let interval = if last.serial == dump.serial { NEXT_DUMP } else { NEXT_FILE };
            let anew = dump.families.is_none() && !outdated && time > last.time + interval;
            last.serial = dump.serial;
            last.time = time;
            if let Some(session) = peer.session.and_then(|id| peers.get(id)).filter(|_| anew) {
                observer.handle(session, SessionEvent::Cleared(PEER, family));
            }
        } else {
            peer.dumped.push(DumpedFamily { view: dump.view.clone(), family, serial: dump.serial, time });
        }
        let current = peer.session.and_then(|id| peers.get(id)).filter(|session| outdated || !session.is_ended());
        let current = current.map(|session| session.id);
        let id = current.unwrap_or_else(|| self.begin(index, false, time, peers, observer));
        let session = &mut peers.sessions[id];
        if !session.dumped && !session.is_ended() {
            peers.totals.sessions += u64::from(session.message_count() == 0);
            session.dumped = true;
            session.whole[PEER] = !outdated;
            peers.hear(id, PEER, observer);
            peers.publish(id, observer);
        }
        let message = &Message { side: PEER, bytes: &[], time, arrival: Arrival::Dumped { encoding, outdated } };
        peers.deliver(id, observer, |session, to| {
            session.observe(message, &update, to);
            session.hand_on_update(message, &update, WidthReading::Stated(encoding.width), false, to);
        });
    }
}

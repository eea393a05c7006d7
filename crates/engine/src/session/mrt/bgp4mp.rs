//! BGP4MP records: which peer each is about, and which of its sessions.

use std::net::IpAddr;

use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::header::HEADER_LEN;
use bgp_inspect_wire::mrt::{Bgp4mpHeader, IndexedPeer};
use bgp_inspect_wire::{Asn, Notification, Sides, Time, header};

use super::{COLLECTOR, Collectors, MrtFile, PEER, header_key};
use crate::session::{EndCause, Message, Observer, Peers, Session, SessionId, SessionState};
use crate::settings::Settings;

#[inline]
fn cache_slot(header: &Bgp4mpHeader) -> usize {
    match header.addresses[PEER] {
        IpAddr::V4(address) => address.octets()[3].into(),
        IpAddr::V6(address) => address.octets().into_iter().fold(header.interface as u8, u8::wrapping_add).into(),
    }
}

fn public(asn: Asn, settings: &Settings) -> Asn {
    settings.asn.filter(|_| settings.is_member(asn)).unwrap_or(asn)
}

impl Collectors {
    #[inline]
    pub(super) fn find(
        &mut self,
        file: &mut MrtFile,
        header: &Bgp4mpHeader,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) -> Option<usize> {
        match file.cache.get(cache_slot(header)) {
            Some(Some((cached, index))) if cached == header => Some(*index),
            _ => self.look_up(file, header, peers, observer),
        }
    }

    #[inline(never)]
    fn look_up(
        &mut self,
        file: &mut MrtFile,
        header: &Bgp4mpHeader,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) -> Option<usize> {
        let index = match self.by_header.get(&header_key(header)) {
            Some(index) => *index,
            None => self.place(file, header, peers)?,
        };
        self.by_header.insert(header_key(header), index);
        file.cache.resize(256, None);
        file.cache[cache_slot(header)] = Some((*header, index));

        let found = self.peers[index].collector;
        let writer = *file.collector.get_or_insert(found);
        if writer != found && self.all[writer].id.is_none() {
            self.merge(writer, found, peers, observer);
            file.collector = Some(found);
        }
        let peer = &mut self.peers[index];
        let known = peer.header.map_or(header.asns, |known| known.asns);
        let asns = Sides::from_fn(|side| if header.asns[side].is_usable() { header.asns[side] } else { known[side] });
        if peer.header.replace(Bgp4mpHeader { asns, ..*header }) == peer.header {
            return Some(index);
        }
        if asns[PEER].is_usable() {
            peer.listed.asn = asns[PEER];
        }
        let number = peer.collector;
        let own = asns[COLLECTOR];
        let collector = &mut self.all[number];
        if collector.addresses.is_empty() || !is_link_local(header.addresses[COLLECTOR]) {
            collector.addresses.push(header.addresses[COLLECTOR]);
        }
        let better =
            collector.asn.is_none_or(|known| peers.settings.is_member(own) && !peers.settings.is_member(known));
        if own.is_usable() && better {
            collector.asn = Some(own);
            self.describe_all(number, peers, observer);
        }
        self.describe(index, peers, observer);
        Some(index)
    }

    /// A file that began with peers which were new has shown itself to be from a known collector.
    fn merge(&mut self, new: usize, known: usize, peers: &mut Peers, observer: &mut impl Observer) {
        let moved = std::mem::take(&mut self.all[new].peers);
        for index in &moved {
            self.peers[*index].collector = known;
        }
        self.all[known].peers.extend(moved);
        self.describe_all(known, peers, observer);
    }

    /// Finds the collector of a peer whose BGP4MP records are new to us. A dump may have listed the peer already.
    fn place(&mut self, file: &MrtFile, header: &Bgp4mpHeader, peers: &mut Peers) -> Option<usize> {
        let address = header.addresses[PEER];
        let asn = header.asns[PEER];
        let own = header.asns[COLLECTOR];
        let settings = &peers.settings;
        // A router may show another local AS to each peer, but one file has one writer.
        let likeness = |number: usize| {
            let collector = &self.all[number];
            let same_as =
                collector.asn.map(|known| !own.is_usable() || public(known, settings) == public(own, settings));
            let same_file = file.collector == Some(number);
            (same_file || same_as != Some(false))
                .then(|| (same_file, collector.addresses.contains(&header.addresses[COLLECTOR]), same_as))
        };
        let listed = self.candidates(address, asn).filter(|(_, peer)| peer.header.is_none());
        let listed =
            listed.rev().filter_map(|(index, peer)| Some(((likeness(peer.collector)?, peer.listed.asn == asn), index)));
        if let Some((_, index)) = listed.max_by_key(|(likeness, _)| *likeness) {
            return Some(index);
        }
        // Another file is from another router, unless it has the same address. A dump gives none.
        let may_be_it = |number: &usize| {
            let addresses = &self.all[*number].addresses;
            addresses.is_empty() || addresses.contains(&header.addresses[COLLECTOR])
        };
        let alike = (0..self.all.len()).rev().filter(may_be_it).filter_map(|number| Some((likeness(number)?, number)));
        let known = file.collector.or_else(|| alike.max_by_key(|(likeness, _)| *likeness).map(|(_, number)| number));
        let collector = known.unwrap_or_else(|| self.add_collector());
        self.add_peer(collector, IndexedPeer { address, asn, id: None }, peers)
    }

    /// The contender has won, so the session before it is over.
    fn promote(&mut self, index: usize, peers: &mut Peers, observer: &mut impl Observer) {
        let peer = &mut self.peers[index];
        if let Some(old) = peer.contender.take().and_then(|winner| peer.session.replace(winner)) {
            peers.end(old, EndCause::Replaced, observer);
            self.released.push(old);
        }
    }

    /// The session that a message belongs to. The records of a peer's two connections look alike.
    #[inline(never)]
    fn session_for(
        &mut self,
        index: usize,
        message: &Message<'_>,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) -> SessionId {
        let peer = &mut self.peers[index];
        if let Some(lost) = peer.contender.take_if(|id| peers.get(*id).is_none_or(Session::is_ended)) {
            self.released.push(lost);
        }
        let Some(session) = peer.session.and_then(|id| peers.get(id)) else {
            return self.begin(index, false, message.time, peers, observer);
        };
        let id = session.id;
        let up = session.is_up();
        let opened = |id: SessionId| peers.get(id).is_some_and(|session| session.speaker(message.side).open.is_some());
        let refuses = Notification::parse(message.bytes).is_some_and(|notification| notification.refuses_connection());
        match (message.kind(), peer.contender, session.state) {
            (header::OPEN, Some(contender), _) if !opened(contender) => contender,
            (header::OPEN, _, SessionState::Opening) if !opened(id) => id,
            (header::OPEN, ..) => self.begin(index, up, message.time, peers, observer),
            (header::NOTIFICATION, Some(contender), _) if refuses => contender,
            (header::NOTIFICATION, None, _) if refuses && up => self.begin(index, true, message.time, peers, observer),
            (header::NOTIFICATION, ..) => id,
            (kind, Some(contender), _) if !up || (kind == header::UPDATE && !peer.has_states) => {
                self.promote(index, peers, observer);
                contender
            }
            (_, _, SessionState::Ended { cause, grace }) => {
                let by = if let EndCause::Notification { by, .. } = cause { by } else { COLLECTOR };
                let on_its_way = by != message.side && peers.now <= grace;
                if on_its_way { id } else { self.begin(index, false, message.time, peers, observer) }
            }
            _ => id,
        }
    }

    #[inline]
    pub(super) fn message(
        &mut self,
        index: usize,
        kind: Option<u8>,
        message: &Message<'_>,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) {
        let Some(kind) = kind else {
            let Some(head) = message.bytes.first_chunk::<HEADER_LEN>() else { return };
            let id =
                self.peers[index].session.unwrap_or_else(|| self.begin(index, false, message.time, peers, observer));
            peers.bad_header(id, message.side, head, message.time, observer);
            return;
        };
        let peer = &mut self.peers[index];
        if kind == header::UPDATE {
            peer.updated = message.time;
        }
        let usual = peer.session.filter(|id| {
            kind == header::UPDATE
                && peer.contender.is_none()
                && peers.get(*id).is_some_and(|session| !session.is_ended())
        });
        let id = usual.unwrap_or_else(|| self.session_for(index, message, peers, observer));
        peers.receive(id, message, observer);
    }

    /// A BGP4MP state change into or out of Established.
    pub(super) fn state_change(
        &mut self,
        index: usize,
        established: bool,
        time: Time,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) {
        let peer = &mut self.peers[index];
        peer.has_states = true;
        if !established {
            if let Some(id) = peer.session {
                peers.end(id, EndCause::Closed(COLLECTOR), observer);
            }
            return;
        }
        self.promote(index, peers, observer);
        let session = self.peers[index].session.and_then(|id| peers.get(id));
        let unused =
            session.filter(|session| !session.is_ended() && !session.dumped && session.messages[PEER].update == 0);
        let unused = unused.map(|session| session.id);
        let id = unused.unwrap_or_else(|| self.begin(index, false, time, peers, observer));
        peers.sessions[id].whole[PEER] = true;
        peers.hear(id, PEER, observer);
        peers.publish(id, observer);
    }
}

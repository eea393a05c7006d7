//! Sessions as MRT files record them: which router wrote a record, and which of its peers the record is about.

mod bgp4mp;
mod dumps;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use bgp_inspect_capture::{Interface, Zone};
use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::mrt::{Bgp4mpHeader, IndexedPeer, Record};
use bgp_inspect_wire::{Asn, Family, Side, Sides, Time};
use foldhash::HashMap;

use super::event::{Arrival, EndCause, Message};
use super::speaker::Reported;
use super::state::Observer;
use super::{Peers, SessionId};
use crate::limit::Limit;
use crate::records::Source;

const PEER: Side = Side::First;
const COLLECTOR: Side = Side::Second;

/// What tells one peer's records from another's. Only a link-local address needs more than the addresses.
type HeaderKey = (Sides<IpAddr>, u16, Asn);

type PeerPlaces = HashMap<(IpAddr, Asn), usize>;

fn header_key(header: &Bgp4mpHeader) -> HeaderKey {
    match header.interface {
        _ if !is_link_local(header.addresses[PEER]) => (header.addresses, 0, Asn(0)),
        0 => (header.addresses, 0, header.asns[PEER]),
        interface => (header.addresses, interface, Asn(0)),
    }
}

/// A view and a family that a peer's routes came from, and the dump and time of the latest.
#[derive(Debug)]
struct DumpedFamily {
    view: Box<[u8]>,
    family: Family,
    serial: u64,
    time: Time,
}

/// A table dump that is being read.
#[derive(Debug)]
struct Dump {
    collector: usize,
    view: Box<[u8]>,
    /// Where each peer of the dump's index is in [`Collectors::peers`], if there was room.
    peers: Vec<Option<usize>>,
    /// The families that the dump has reached. `None` for the old format, in which nothing marks where a dump begins.
    families: Option<Vec<Family>>,
    serial: u64,
}

/// What has been worked out about one file.
#[derive(Debug, Default)]
pub struct MrtFile {
    collector: Option<usize>,
    /// The latest look-up for each cache slot, which saves hashing two addresses for each record.
    cache: Vec<Option<(Bgp4mpHeader, usize)>>,
    dump: Option<Dump>,
    /// The old format's views, each with where its peers are in its index.
    views: HashMap<u16, (Dump, PeerPlaces)>,
}

/// Where a collector stands in relation to our AS or confederation. A table dump does not give its AS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Viewpoint {
    /// Nothing says that the collector is not ours.
    #[default]
    Presumed,
    /// The collector has a peer in our AS: an internal one, or us as seen from outside.
    BesideUs,
    /// The collector has a peer in a member AS.
    Inside,
    Outside,
}

#[derive(Debug, Default)]
struct Collector {
    id: Option<Ipv4Addr>,
    /// From BGP4MP records: the member AS if the collector has shown one.
    asn: Option<Asn>,
    addresses: Vec<IpAddr>,
    viewpoint: Viewpoint,
    peers: Vec<usize>,
}

#[derive(Debug)]
struct RecordedPeer {
    collector: usize,
    listed: IndexedPeer,
    /// The peer's latest BGP4MP header, and the time of its latest UPDATE.
    header: Option<Bgp4mpHeader>,
    updated: Time,
    session: Option<SessionId>,
    /// A second connection that has sent an OPEN while the session is up.
    contender: Option<SessionId>,
    /// Whether the peer's state changes are recorded. They then say which connection won.
    has_states: bool,
    /// The views and families that the peer's routes came from, and the latest dump that listed it.
    dumped: Vec<DumpedFamily>,
    listed_in: u64,
}

#[derive(Default)]
pub struct Collectors {
    all: Vec<Collector>,
    peers: Vec<RecordedPeer>,
    by_address: HashMap<IpAddr, Vec<usize>>,
    by_header: HashMap<HeaderKey, usize>,
    dumps: u64,
    /// Sessions that no record can be about any more.
    released: Vec<SessionId>,
}

impl Collectors {
    #[inline]
    pub fn take_released(&mut self) -> Option<SessionId> {
        self.released.pop()
    }

    /// Takes a record of a file. Records of BMP are not for collectors.
    #[inline]
    pub fn record(
        &mut self,
        file: &mut MrtFile,
        record: &Record<'_>,
        time: Time,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) {
        match *record {
            Record::Message { ref header, sender, encoding, kind, bytes } => {
                let Some(index) = self.find(file, header, peers, observer) else { return };
                let message = Message { side: sender, bytes, time, arrival: Arrival::Recorded(encoding) };
                self.message(index, kind, &message, peers, observer);
            }
            Record::CutMessage { ref header } => _ = self.find(file, header, peers, observer),
            Record::StateChange { ref header, established } => {
                let Some(index) = self.find(file, header, peers, observer) else { return };
                self.state_change(index, established, time, peers, observer);
            }
            Record::PeerIndex { collector, view, peers: index } => {
                file.dump = Some(self.begin_dump(&mut file.collector, Some(collector), view, index, peers, observer));
            }
            Record::Route { peer, route } => {
                let Some(dump) = &mut file.dump else { return };
                self.dump_entry(dump, peer, route, time, peers, observer);
            }
            Record::UnindexedRoute { view, peer, route } => {
                // View 0 is the one that the newer format leaves unnamed.
                let name: &[u8] = if view == 0 { &[] } else { &view.to_be_bytes() };
                let (dump, places) = file.views.entry(view).or_insert_with(|| {
                    (self.begin_dump(&mut file.collector, None, name, &[], peers, observer), HashMap::default())
                });
                let place = *places
                    .entry((peer.address, peer.asn))
                    .or_insert_with(|| self.list_peer(dump, peer, peers, observer));
                self.dump_entry(dump, place, route, time, peers, observer);
            }
            Record::Bmp { .. } => {}
        }
    }

    fn add_collector(&mut self) -> usize {
        self.all.push(Collector::default());
        self.all.len() - 1
    }

    fn add_peer(&mut self, collector: usize, listed: IndexedPeer, peers: &mut Peers) -> Option<usize> {
        if self.peers.len() >= peers.settings.limits.connections {
            peers.totals.limits.reach(Limit::Connections);
            return None;
        }
        let index = self.peers.len();
        self.all[collector].peers.push(index);
        self.by_address.entry(listed.address).or_default().push(index);
        self.peers.push(RecordedPeer {
            collector,
            listed,
            header: None,
            updated: Time::default(),
            session: None,
            contender: None,
            has_states: false,
            dumped: Vec::new(),
            listed_in: 0,
        });
        Some(index)
    }

    /// The known peers that may be this one. A link-local address in another AS is another peer.
    fn candidates(&self, address: IpAddr, asn: Asn) -> impl DoubleEndedIterator<Item = (usize, &RecordedPeer)> {
        let same_address =
            self.by_address.get(&address).into_iter().flatten().map(|index| (*index, &self.peers[*index]));
        same_address.filter(move |(_, peer)| {
            !is_link_local(address) || peer.listed.asn == asn || !asn.is_usable() || !peer.listed.asn.is_usable()
        })
    }

    fn describe_all(&self, collector: usize, peers: &mut Peers, observer: &mut impl Observer) {
        for index in &self.all[collector].peers {
            self.describe(*index, peers, observer);
        }
    }

    /// Gives a peer's sessions what the records say of their two ends.
    fn describe(&self, index: usize, peers: &mut Peers, observer: &mut impl Observer) {
        let peer = &self.peers[index];
        let collector = &self.all[peer.collector];
        let settings = &peers.settings;
        let recorded = peer.header.map(|header| header.asns[COLLECTOR]).filter(|asn| asn.is_usable());
        let outsider = recorded.or(collector.asn).is_none() && collector.viewpoint == Viewpoint::Outside;
        // The identifier says nothing of which member AS the collector is in.
        let presumed = collector.asn.or(settings.asn.filter(|_| !outsider));
        let presumed = presumed.filter(|own| Some(*own) != settings.asn || !settings.is_member(peer.listed.asn));
        let from_mrt = |asn: Asn| (asn, Source::Mrt);
        let reported = Sides([
            Reported { asn: Some(from_mrt(peer.listed.asn)), id: peer.listed.id, ..Reported::default() },
            Reported {
                asn: recorded.or(presumed).map(from_mrt),
                id: collector.id,
                outsider,
                collector: Some(peer.collector),
                ..Reported::default()
            },
        ]);
        let interface = peer.header.map(|header| header_key(&header).1).filter(|index| *index != 0);
        let interface = interface.map(|index| Interface::numbered(index.into()));
        for id in peer.session.into_iter().chain(peer.contender) {
            let Some(session) = peers.sessions.get(id) else { continue };
            let facts = session.facts();
            if Sides::from_fn(|side| facts.speaker(side).reported) == reported && facts.zone.interface == interface {
                continue;
            }
            let up = session.is_up();
            peers.peerings.leave(session, false);
            peers.learn(id, observer, |facts| {
                for side in Side::BOTH {
                    facts.speaker_mut(side).reported = reported[side];
                }
                facts.zone.interface.clone_from(&interface);
            });

            if up {
                peers.enter_peering(id, observer);
            }
        }
    }

    /// Begins a session with a peer, in place of the last one or as its contender.
    fn begin(
        &mut self,
        index: usize,
        contending: bool,
        time: Time,
        peers: &mut Peers,
        observer: &mut impl Observer,
    ) -> SessionId {
        let peer = &mut self.peers[index];
        let place = if contending { &mut peer.contender } else { &mut peer.session };
        if let Some(old) = place.take() {
            peers.end(old, EndCause::Replaced, observer);
            self.released.push(old);
        }
        let earlier = peer.session.or(self.released.last().copied()).and_then(|id| peers.get(id));
        let earlier = earlier.filter(|session| session.facts().zone.link == index as u64);
        // A dump gives no local address, so the collector's identifier stands in for it.
        let identifier = self.all[peer.collector].id.unwrap_or(Ipv4Addr::UNSPECIFIED).into();
        let own = earlier
            .map(|session| session.speaker(COLLECTOR).address)
            .or(peer.header.map(|header| header.addresses[COLLECTOR]));
        let ends = Sides([peer.listed.address, own.unwrap_or(identifier)].map(|address| SocketAddr::new(address, 0)));
        let id = peers.open(ends, Zone { link: index as u64, ..Zone::default() }, time, observer);
        *(if contending { &mut peer.contender } else { &mut peer.session }) = Some(id);
        self.describe(index, peers, observer);
        id
    }

    /// Part of a file was unreadable, so no table from its writer can be called complete.
    pub fn loss(&self, file: &MrtFile, peers: &mut Peers, observer: &mut impl Observer) {
        let affected =
            self.peers.iter().filter(|peer| file.collector.is_none_or(|collector| peer.collector == collector));
        for id in affected.filter_map(|peer| peer.session) {
            peers.missed(id, PEER, false, observer);
        }
    }
}

//! Sessions as MRT files record them: which router wrote a record, and which of its peers the record is about.

mod bgp4mp;
mod dumps;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use foldhash::HashMap;

use super::event::EndCause;
use super::facts::{Reported, Source};
use super::session::Observer;
use super::{Peers, SessionId};
use crate::limit::Limit;
use crate::message::Asn;
use crate::side::{Side, Sides};
use crate::time::Time;
use crate::zone::{Interface, Zone, is_link_local};
use dumps::DumpedFamily;
pub use dumps::{Dump, DumpEntry};

const PEER: Side = Side::First;
const COLLECTOR: Side = Side::Second;

/// What a BGP4MP record says of the peer and then of the collector. AS 0 and interface 0 stand for unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bgp4mpHeader {
    pub addresses: Sides<IpAddr>,
    pub asns: Sides<Asn>,
    pub interface: u16,
}

/// What tells one peer's records from another's. Only a link-local address needs more than the addresses.
type HeaderKey = (Sides<IpAddr>, u16, Asn);

/// A peer as a table dump lists it.
#[derive(Clone, Copy, Debug)]
pub struct IndexedPeer {
    pub address: IpAddr,
    pub asn: Asn,
    pub id: Option<Ipv4Addr>,
}

/// What has been worked out about one file.
#[derive(Debug, Default)]
pub struct MrtFile {
    collector: Option<usize>,
    /// The latest look-up for each [`Bgp4mpHeader::cache_slot`], which saves hashing two addresses for each record.
    cache: Vec<Option<(Bgp4mpHeader, usize)>>,
}

/// Where a collector stands in relation to our AS or confederation. A table dump does not give its AS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Viewpoint {
    /// Nothing says that it is not ours.
    #[default]
    Presumed,
    /// It has a peer in our AS: an internal one, or us as seen from outside.
    BesideUs,
    /// It has a peer in a member AS.
    Inside,
    Outside,
}

#[derive(Debug, Default)]
struct Collector {
    id: Option<Ipv4Addr>,
    /// From its BGP4MP records: the member AS if it has shown one.
    asn: Option<Asn>,
    addresses: Vec<IpAddr>,
    viewpoint: Viewpoint,
    peers: Vec<usize>,
}

#[derive(Debug)]
struct RecordedPeer {
    collector: usize,
    listed: IndexedPeer,
    /// Its latest BGP4MP header, and the time of its latest UPDATE.
    header: Option<Bgp4mpHeader>,
    updated: Time,
    session: Option<SessionId>,
    /// A second connection that has sent an OPEN while the session is up.
    contender: Option<SessionId>,
    /// Whether its state changes are recorded. They then say which connection won.
    has_states: bool,
    /// The views and families that its routes came from, and the latest dump that listed it.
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

    fn add_collector(&mut self) -> usize {
        self.all.push(Collector::default());
        self.all.len() - 1
    }

    fn add_peer(&mut self, collector: usize, listed: IndexedPeer, peers: &mut Peers) -> Option<usize> {
        if self.peers.len() >= peers.config.limits.connections {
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
        self.all[collector].peers.iter().for_each(|index| self.describe(*index, peers, observer));
    }

    /// Gives a peer's sessions what the records say of their two ends.
    fn describe(&self, index: usize, peers: &mut Peers, observer: &mut impl Observer) {
        let peer = &self.peers[index];
        let (collector, config) = (&self.all[peer.collector], &peers.config);
        let recorded = peer.header.map(|header| header.asns[COLLECTOR]).filter(|asn| asn.is_usable());
        let outsider = recorded.or(collector.asn).is_none() && collector.viewpoint == Viewpoint::Outside;
        // The identifier says nothing of which member AS the collector is in.
        let presumed = collector.asn.or(config.asn.filter(|_| !outsider));
        let presumed = presumed.filter(|own| Some(*own) != config.asn || !config.is_member(peer.listed.asn));
        let from_mrt = |asn: Asn| (asn, Source::Mrt);
        let reported = Sides([
            Reported { asn: Some(from_mrt(peer.listed.asn)), id: peer.listed.id, ..Reported::default() },
            Reported {
                local: None,
                four_octet_as: None,
                asn: recorded.or(presumed).map(from_mrt),
                id: collector.id,
                outsider,
                collector: Some(peer.collector),
                role: None,
            },
        ]);
        let interface = peer.header.map(|header| header.key().1).filter(|index| *index != 0);
        let interface = interface.map(|index| Interface::numbered(index.into()));
        for id in peer.session.into_iter().chain(peer.contender) {
            let Some(session) = peers.sessions.get(id) else { continue };
            let facts = session.facts();
            if Sides::from_fn(|side| facts.speaker(side).reported) == reported && facts.zone.interface == interface {
                continue;
            }
            let up = session.is_up();
            peers.leave_peering(id, false);
            peers.sessions[id].learn(&peers.config, |facts| {
                for side in Side::BOTH {
                    facts.speaker_mut(side).reported = reported[side];
                }
                facts.zone.interface.clone_from(&interface);
            });
            peers.publish(id, observer);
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
        affected.filter_map(|peer| peer.session).for_each(|id| peers.missed(id, PEER, false, observer));
    }
}

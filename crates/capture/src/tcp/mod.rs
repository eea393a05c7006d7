//! TCP: from segments in any order to whole messages, and an account of what was missed. It knows no BGP state.

mod checkpoint;
mod connection;
mod copies;
mod framer;
mod stream;
mod table;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bgp_inspect_ebpf::maps::Key;
use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::side::{Side, Sides};
use bgp_inspect_wire::time::Time;
pub use checkpoint::{Checkpoint, Checkpoints, Framing, MAX_ADVANCE, MAX_REPLAY, continues};
pub use stream::{Item, Position};
pub use table::{Connections, Overflows};

use crate::clock::Monotonic;
use crate::zone::{Interface, Zone};

slotmap::new_key_type! {
    pub struct ConnectionId;
}

#[derive(Clone, Copy, Debug)]
pub struct Segment<'a> {
    pub time: Time,
    pub key: Key,
    /// Where it was seen, if that is known and [`needs_interface`] says that it matters.
    pub interface: Option<&'a Interface>,
    pub side: Side,
    pub seq: u32,
    pub ack: u32,
    pub flags: u8,
    pub payload: &'a [u8],
    /// Payload after `payload` that was on the wire and not captured.
    pub missing: u32,
}

impl Segment<'_> {
    pub fn zone(&self) -> Zone {
        Zone { vni: self.key.vni, vlans: self.key.vlans, interface: self.interface.cloned(), ..Zone::default() }
    }

    #[inline]
    fn is_in(&self, zone: &Zone) -> bool {
        (zone.vni, zone.vlans, zone.interface.as_ref()) == (self.key.vni, self.key.vlans, self.interface)
    }
}

/// Whether these addresses mean something only on one link.
#[inline]
pub fn needs_interface(key: &Key) -> bool {
    key.addresses.iter().any(|address| is_link_local(IpAddr::from(*address)))
}

pub fn addresses(key: &Key) -> Sides<SocketAddr> {
    Sides([0, 1].map(|index| SocketAddr::new(IpAddr::from(key.addresses[index]).to_canonical(), key.ports[index])))
}

/// How long to wait for what has not come.
#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// For segments that overtook each other.
    pub reordering: Duration,
    /// For a retransmission, or the other end's OPEN.
    pub retransmission: Duration,
}

impl Timeouts {
    pub const LIVE: Self = Self { reordering: Duration::from_millis(100), retransmission: Duration::from_secs(2) };
    /// Waiting costs a file nothing but memory.
    pub const FILE: Self = Self { reordering: Duration::from_secs(2), retransmission: Duration::from_secs(30) };

    /// After this long, a message that was sent has been handed on, or its loss has been.
    pub fn settling(self) -> Duration {
        self.retransmission + self.reordering * 2
    }
}

/// Who a connection is between.
#[derive(Clone, Debug)]
pub struct Endpoints {
    pub id: ConnectionId,
    /// Without tags.
    pub key: Key,
    /// Where each direction was first seen.
    zones: Sides<Option<Zone>>,
}

impl Endpoints {
    /// The two directions may come with different tags, and on two interfaces. The one with more tags decides, and
    /// else the lower address, whichever end connects.
    pub fn zone(&self) -> Zone {
        let lower = if self.key.addresses[0] <= self.key.addresses[1] { Side::First } else { Side::Second };
        let zones = [lower.other(), lower].into_iter().filter_map(|side| self.zones[side].as_ref());
        let richness = |zone: &&Zone| (zone.vni != 0, zone.vlans().len(), zone.interface.is_some());
        zones.max_by_key(richness).cloned().unwrap_or_default()
    }

    /// What the kernel knows the connection by.
    pub fn tagged_key(&self) -> Key {
        let Zone { vni, vlans, .. } = self.zone();
        Key { vni, vlans, ..self.key }
    }

    #[inline]
    fn began_where(&self, segment: &Segment<'_>) -> bool {
        self.zones.iter().flatten().any(|zone| segment.is_in(zone))
    }
}

/// One direction of a connection is missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OneWay {
    pub unheard: Side,
    /// Whether no segment at all has come from that side.
    pub never: bool,
    /// Since when it is known to be alive, as the other side acknowledges what it sends.
    pub since: Option<Monotonic>,
}

#[derive(Clone, Copy, Debug)]
pub enum TcpEvent<'a> {
    Stream(Side, Item<'a>, Time),
    /// A direction began, or ceased, to wait for missing bytes.
    Stalled(Side, bool),
    /// A FIN or RST came in sequence.
    Closed(Side),
    /// Whatever is buffered for the connection must be let go.
    Flush,
    /// Its ports now carry a new connection.
    Reused,
    /// It is no longer followed.
    Removed,
}

/// As much as TCP needs to be told of a session, to tell a new connection from a forgery or a copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionProgress {
    Opening,
    Established,
    /// `lately` says that its last segments may still be on their way.
    Ended {
        lately: bool,
    },
}

/// The stage after this one.
pub trait Listener {
    /// The first segment that we see of a connection, before it is read. Returns how far an earlier run had read it.
    fn opened(&mut self, endpoints: &Endpoints, segment: &Segment<'_>) -> Checkpoints;
    /// Whether an earlier run had read a part of this segment's connection.
    fn awaits(&self, segment: &Segment<'_>) -> bool;
    /// Whether an earlier run had read this segment, and is done with its connection.
    fn has_handled(&self, segment: &Segment<'_>) -> bool;
    fn handle(&mut self, endpoints: &Endpoints, event: TcpEvent<'_>);
    fn progress(&self, id: ConnectionId) -> SessionProgress;
    /// The bytes that it buffers for a connection, which count towards the same limit.
    fn buffered(&self, id: ConnectionId) -> usize;
    /// Whether the configuration names both ends, which makes a connection more worth keeping.
    fn is_configured(&self, key: &Key) -> bool;
}

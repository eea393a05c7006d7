//! What reassembly tells the stage after it, and what it asks of that stage.

use bgp_inspect_ebpf::maps::Key;
use bgp_inspect_wire::{Side, Sides, Time};

use super::checkpoint::Checkpoints;
use super::segment::Segment;
use super::stream::Item;
use super::symptoms::Symptom;
use crate::clock::Monotonic;
use crate::zone::Zone;

slotmap::new_key_type! {
    pub struct ConnectionId;
}

/// Who a connection is between.
#[derive(Clone, Debug)]
pub struct Endpoints {
    pub id: ConnectionId,
    /// Without tags.
    pub key: Key,
    /// Where each direction was first seen.
    pub(super) zones: Sides<Option<Zone>>,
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
    pub(super) fn began_where(&self, segment: &Segment<'_>) -> bool {
        self.zones.iter().flatten().any(|zone| segment.is_in(zone))
    }
}

/// One direction of a connection is missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OneWay {
    pub unheard: Side,
    /// Whether no segment at all has come from that side.
    pub never: bool,
    /// Since when the unheard side is known to be alive, as the other side acknowledges what it sends.
    pub since: Option<Monotonic>,
}

#[derive(Clone, Copy, Debug)]
pub enum TcpEvent<'a> {
    Stream(Side, Item<'a>, Time),
    /// A direction began, or ceased, to wait for missing bytes.
    Stalled(Side, bool),
    Symptom(Side, Symptom),
    /// A FIN or RST came in sequence.
    Closed(Side),
    /// Whatever is buffered for the connection must be let go.
    Flush,
    /// The connection's ports now carry a new connection.
    Reused,
    /// The connection is no longer followed.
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

/// Receives what [`Connections`](super::Connections) finds. The defaults suit a listener that keeps no state.
pub trait Listener {
    fn handle(&mut self, endpoints: &Endpoints, event: TcpEvent<'_>);

    /// The first segment that we see of a connection, before it is read. Returns how far an earlier run had read.
    fn opened(&mut self, _: &Endpoints, _: &Segment<'_>) -> Checkpoints {
        Checkpoints::default()
    }

    /// Whether an earlier run had read a part of this segment's connection.
    fn awaits(&self, _: &Segment<'_>) -> bool {
        false
    }

    /// Whether an earlier run had read this segment, and is done with its connection.
    fn has_handled(&self, _: &Segment<'_>) -> bool {
        false
    }

    fn progress(&self, _: ConnectionId) -> SessionProgress {
        SessionProgress::Opening
    }

    /// The bytes that the listener buffers for a connection, which count towards the same limit.
    fn buffered(&self, _: ConnectionId) -> usize {
        0
    }

    /// Whether the configuration names both ends, which makes a connection more worth keeping.
    fn is_configured(&self, _: &Key) -> bool {
        false
    }
}

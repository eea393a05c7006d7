//! A TCP segment, and where it was seen.

use std::net::{IpAddr, SocketAddr};

use bgp_inspect_ebpf::maps::Key;
use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::{Side, Sides, Time};

use crate::zone::{Interface, Zone};

/// A TCP segment. Both directions of a connection have one `key`, and `side` says which end sent the segment.
#[derive(Clone, Copy, Debug)]
pub struct Segment<'a> {
    pub time: Time,
    pub key: Key,
    /// Where the segment was seen, if that is known and [`needs_interface`] says that it matters.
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
    pub(super) fn is_in(&self, zone: &Zone) -> bool {
        (zone.vni, zone.vlans, zone.interface.as_ref()) == (self.key.vni, self.key.vlans, self.interface)
    }
}

/// Whether these addresses mean something only on one link.
#[inline]
pub fn needs_interface(key: &Key) -> bool {
    key.addresses.iter().any(|address| is_link_local(IpAddr::from(*address)))
}

/// The address and port of each end.
pub fn addresses(key: &Key) -> Sides<SocketAddr> {
    Sides([0, 1].map(|index| SocketAddr::new(IpAddr::from(key.addresses[index]).to_canonical(), key.ports[index])))
}

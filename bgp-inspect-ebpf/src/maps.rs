//! The keys, values and ring records that cross between the kernel and the agent.
//!
//! Each is `repr(C)`, holds only integers and has no padding. Pinned maps outlive the agent, so a change to any
//! of them, to the scanner's state, or to what a field means, needs a new [`LAYOUT`].

use crate::scan::Scanner;
use crate::session::Offer;

/// The version of everything that is pinned.
pub const LAYOUT: u32 = 1;

/// The most payload in one ring record. A per-CPU value is limited to 32 KiB, so larger segments are split.
pub const CHUNK: usize = 16384;
/// Connections are kept in buckets of this many, each under one lock.
pub const WAYS: usize = 32;
pub const MAX_BUCKETS: u32 = 512;
pub const MAX_CONNECTIONS: u32 = MAX_BUCKETS * WAYS as u32;
pub const MAX_HINTS: u32 = 65536;
pub const MAX_MEMBERS: u32 = 4096;
pub const MAX_ROUTERS: u32 = 65536;
/// A jump in sequence numbers beyond this is larger than any real TCP window on a BGP session.
pub const FAR: u32 = 16 << 20;

/// After reading any record, the agent looks at the ring again this much later without being woken.
pub const NAP_NANOS: u64 = 100_000;

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;
/// In place of two flags that mean nothing here: on a SYN, 1 if it is signed with TCP-MD5, and 2 with TCP-AO.
pub const SIGNED: u8 = 0x60;
/// In the same place on any other segment: its window is zero.
pub const NO_WINDOW: u8 = 0x20;
/// In place of two more: the TTL is 1, or it is what TTL security sends (RFC 5082), less one hop at most.
pub const TTL_LEAST: u8 = 0x08;
pub const TTL_MOST: u8 = 0x80;

/// Names a TCP connection, in the same way for both directions. IPv4 addresses are IPv4-mapped.
#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[cfg_attr(feature = "loader", derive(zerocopy::FromBytes))]
pub struct Key {
    pub addresses: [[u8; 16]; 2],
    pub ports: [u16; 2],
    /// The VXLAN network identifier plus one, or 0.
    pub vni: u32,
    /// VLAN ids, 12 bits each, the innermost lowest.
    pub vlans: u64,
}

impl Key {
    /// The same addresses and ports, whatever the tags. No frame has this key.
    #[inline(always)]
    pub fn anywhere(&self) -> Self {
        Self { vni: u32::MAX, vlans: 0, ..*self }
    }

    /// The VLANs and the VNI as one number, which is 0 if there are none.
    #[inline(always)]
    pub fn tags(&self) -> u64 {
        self.vlans ^ u64::from(self.vni) << 39
    }

    /// The addresses and ports.
    #[inline(always)]
    pub fn words(&self) -> [u64; 5] {
        let [first, second] = [u128::from_ne_bytes(self.addresses[0]), u128::from_ne_bytes(self.addresses[1])];
        let ports = u64::from(self.ports[0]) | u64::from(self.ports[1]) << 16;
        [first as u64, (first >> 64) as u64, second as u64, (second >> 64) as u64, ports]
    }

    /// The bucket for these addresses and ports, and their mark in it. A secret seed keeps a sender from aiming at one.
    #[inline(always)]
    pub fn hash(&self, seed: u64) -> (u32, u32) {
        let mut hash = seed;
        for word in self.words() {
            hash = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            hash = (hash ^ hash >> 32).wrapping_mul(seed | 1);
        }
        ((hash >> 32) as u32 % MAX_BUCKETS, (hash >> 41) as u32 | 1 << 31)
    }

    /// Whether an address means something only on one link.
    #[inline(always)]
    pub fn is_link_local(&self) -> bool {
        let local = |address: &[u8; 16]| match address {
            [0xfe, second, ..] => second & 0xc0 == 0x80,
            [0, .., 0xff, 169, 254, _, _] => true,
            _ => false,
        };
        local(&self.addresses[0]) || local(&self.addresses[1])
    }
}

/// Heads each record on the bytes ring. The payload follows.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(feature = "loader", derive(zerocopy::FromBytes))]
pub struct SegmentHeader {
    /// Nanoseconds on the monotonic clock.
    pub time: u64,
    pub key: Key,
    pub seq: u32,
    pub ack: u32,
    /// The index of the interface that it was seen on.
    pub interface: u32,
    /// Payload that the IP header promises and the frame does not hold.
    pub missing: u16,
    /// The sender's index in the key.
    pub side: u8,
    pub flags: u8,
}

/// A record on the flags ring: the kernel saw a rule broken.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(feature = "loader", derive(zerocopy::FromBytes))]
pub struct Flag {
    pub time: u64,
    pub key: Key,
    /// The sequence number of the offending message's last byte.
    pub seq: u32,
    pub interface: u32,
    pub side: u16,
    /// An index into [`crate::session::RULES`].
    pub rule: u16,
    pub kind: u32,
    /// The AS numbers in the sender's and the receiver's OPEN, or 0.
    pub asns: [u32; 2],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub asn: u32,
    /// The same if it is a confederation's identifier and no member's number, and else 0.
    pub identifier: u32,
    /// Changes whenever the configuration does, which makes each flow decide again.
    pub generation: u32,
    pub unused: u32,
    /// For [`Key::hash`]. It stays the same for as long as the maps live.
    pub seed: u64,
    /// The ring drops that an agent has raised an alert for, so that the next one does not again.
    pub reported_drops: u64,
}

/// A session's kind and AS width, with 0 for unknown.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    pub kind: u32,
    pub width: u32,
}

/// Totals for one CPU. They outlive the flows that they count.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub packets: u64,
    pub bgp_packets: u64,
    pub updates: u64,
    pub ring_drops: u64,
    pub flag_drops: u64,
    /// Bytes that were missing or had no known message boundary.
    pub skipped_bytes: u64,
    /// Skipped bytes that came later and were scanned after all.
    pub recovered_bytes: u64,
    /// BGP packets of which only the first IP fragment could be read.
    pub fragments: u64,
    /// UPDATEs whose verdict depended on an AS width that was not known.
    pub undecided: u64,
    /// Segments that were copied but not scanned, for want of flow state.
    pub untracked: u64,
    /// Live connections whose state had to make room for another's.
    pub evicted: u64,
    /// Frames with a header that the walk does not know.
    pub unknown: u64,
    pub findings: [u64; 4],
}

/// One direction of a connection.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Flow {
    /// When it last carried data.
    pub seen_at: u64,
    /// The tags that its first data came with, and eight bytes of that data.
    pub tags: u64,
    pub opening: u64,
    /// Where that was seen, if the addresses are link-local.
    pub interface: u32,
    pub segments: u32,
    pub updates: u64,
    pub findings: [u64; 4],
    /// When the current window for flags began, and the flags raised in it.
    pub flagged_at: u64,
    pub flagged: u32,
    /// Bits from [`flow`].
    pub state: u32,
    /// The sequence numbers of the first byte seen and of the next one expected.
    pub first: u32,
    pub next: u32,
    /// Where data would begin if the latest SYN is real.
    pub restart: u32,
    /// Where the latest far-off segment ended.
    pub far: u32,
    pub offer: Offer,
    /// The kernel's own decision, and what it was based on.
    pub facts: Facts,
    pub basis: [Offer; 2],
    pub generation: u32,
    pub scanner: Scanner,
}

/// Bits of [`Flow::state`].
pub mod flow {
    pub const STARTED: u32 = 1;
    pub const CLOSED: u32 = 2;
    pub const RESTARTING: u32 = 4;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct FlowPair {
    /// As it was first seen.
    pub key: Key,
    /// Non-zero if another connection has had the same addresses and ports.
    pub shared: u64,
    pub flows: [Flow; 2],
}

/// Which connections a bucket holds. Bucket `b` keeps its way `w` in slot `b * WAYS + w` of the connections.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct BucketIndex {
    /// From [`Key::hash`], or 0 for a way that was never used. Ways are taken in order.
    pub marks: [u32; WAYS],
    /// The time until which each is worth keeping.
    pub worth: [u64; WAYS],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Bucket {
    pub lock: u64,
    pub index: BucketIndex,
}

const _: () = {
    assert!(size_of::<Key>() == 48 && size_of::<SegmentHeader>() == 72 && size_of::<Flag>() == 80);
    assert!(size_of::<Flow>() == 140 + size_of::<Scanner>(), "Flow must have no padding");
};

#[cfg(feature = "loader")]
#[expect(unsafe_code, reason = "aya needs a promise that these types are plain data")]
mod plain_data {
    macro_rules! plain {
        ($($name:ty),*) => {
            // SAFETY: each type is `repr(C)`, has no padding, and is valid for any bit pattern.
            $(unsafe impl aya::Pod for $name {})*
        };
    }
    use super::{Bucket, Counters, Facts, Flag, FlowPair, Key, Offer, SegmentHeader, Settings};
    plain!(Bucket, Counters, Facts, Flag, FlowPair, Key, Offer, SegmentHeader, Settings);
}

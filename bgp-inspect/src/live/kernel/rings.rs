//! Reads the two rings' records in place.

use bgp_inspect_ebpf::maps::{Flag, SegmentHeader};
use zerocopy::FromBytes;

use super::ring::Ring;

pub struct Rings {
    pub bytes: Ring,
    pub flags: Ring,
}

impl Rings {
    /// Hands on up to `limit` records with their payloads, and returns how many there were.
    #[inline]
    pub fn read_bytes(&mut self, limit: usize, mut each: impl FnMut(&SegmentHeader, &[u8])) -> usize {
        self.bytes.read(limit, |item| {
            if let Ok((header, payload)) = SegmentHeader::read_from_prefix(item) {
                each(&header, payload);
            }
        })
    }

    pub fn read_flags(&mut self, limit: usize, mut each: impl FnMut(Flag)) {
        self.flags.read(limit, |item| Flag::read_from_bytes(item).into_iter().for_each(&mut each));
    }
}

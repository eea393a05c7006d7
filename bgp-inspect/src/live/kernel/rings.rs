//! Reads the two rings' records in place.

use bgp_inspect_ebpf::maps::{Flag, Key, SegmentHeader};
use bytes::Buf;

use super::ring::Ring;

pub struct Rings {
    pub bytes: Ring,
    pub flags: Ring,
}

fn key(bytes: &mut &[u8]) -> Key {
    let addresses = [(); 2].map(|()| bytes.get_u128_ne().to_ne_bytes());
    Key {
        addresses,
        ports: [bytes.get_u16_ne(), bytes.get_u16_ne()],
        vni: bytes.get_u32_ne(),
        vlans: bytes.get_u64_ne(),
    }
}

impl Rings {
    /// Hands on up to `limit` records with their payloads, and returns how many there were.
    #[inline]
    pub fn read_bytes(&mut self, limit: usize, mut each: impl FnMut(&SegmentHeader, &[u8])) -> usize {
        self.bytes.read(limit, |item| {
            if let Some((mut head, payload)) = item.split_at_checked(size_of::<SegmentHeader>()) {
                let (time, key) = (head.get_u64_ne(), key(&mut head));
                let [seq, ack, interface] = [(); 3].map(|()| head.get_u32_ne());
                let (missing, side, flags) = (head.get_u16_ne(), head.get_u8(), head.get_u8());
                each(&SegmentHeader { time, key, seq, ack, interface, missing, side, flags }, payload);
            }
        })
    }

    pub fn read_flags(&mut self, limit: usize, mut each: impl FnMut(Flag)) {
        self.flags.read(limit, |item| {
            let Some(mut bytes) = item.get(..size_of::<Flag>()) else { return };
            let (time, key) = (bytes.get_u64_ne(), key(&mut bytes));
            let [seq, interface] = [(); 2].map(|()| bytes.get_u32_ne());
            let [side, rule] = [(); 2].map(|()| bytes.get_u16_ne());
            let [kind, own, peer] = [(); 3].map(|()| bytes.get_u32_ne());
            each(Flag { time, key, seq, interface, side, rule, kind, asns: [own, peer] });
        });
    }
}

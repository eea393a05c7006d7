//! pcap, pcapng and MRT files.

use super::{Packet, Update, prefix, sized};

/// The time of the first record: 2026-01-01T00:00:00Z. Each record is a millisecond after the last.
pub const START: u32 = 1_767_225_600;

#[derive(Clone, Copy, Debug)]
pub struct Pcap {
    pub link_type: u32,
    pub big_endian: bool,
    pub nanoseconds: bool,
    pub snap_length: usize,
    /// Milliseconds after [`START`] of the first record.
    pub offset: u32,
}

impl Default for Pcap {
    fn default() -> Self {
        Self { link_type: 1, big_endian: false, nanoseconds: false, snap_length: 1 << 20, offset: 0 }
    }
}

impl Pcap {
    pub fn write(self, frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
        let word = |word: u32| if self.big_endian { word.to_be_bytes() } else { word.to_le_bytes() };
        let (magic, scale) = if self.nanoseconds { (0xa1b2_3c4d, 1_000_000) } else { (0xa1b2_c3d4, 1000) };
        let version = if self.big_endian { 0x0002_0004 } else { 0x0004_0002 };
        let mut file = [magic, version, 0, 0, self.snap_length as u32, self.link_type].map(word).concat();
        for (frame, time) in frames.into_iter().zip(self.offset..) {
            let captured = frame.len().min(self.snap_length);
            file.extend(
                [START + time / 1000, time % 1000 * scale, captured as u32, frame.len() as u32].map(word).concat(),
            );
            file.extend(&frame[..captured]);
        }
        file
    }
}

pub fn pcap(packets: &[Packet]) -> Vec<u8> {
    Pcap::default().write(packets.iter().map(Packet::frame))
}

/// Frames by interface number, with nanosecond times.
pub fn pcapng(link_types: &[u16], frames: impl IntoIterator<Item = (u32, Vec<u8>)>) -> Vec<u8> {
    let block = |kind: u32, mut body: Vec<u8>| {
        body.resize(body.len().next_multiple_of(4), 0);
        let length = (body.len() as u32 + 12).to_le_bytes();
        [&kind.to_le_bytes()[..], &length, &body, &length].concat()
    };
    let mut file = block(0x0a0d_0d0a, [0x1a2b_3c4d, 1, u32::MAX, u32::MAX].map(u32::to_le_bytes).concat());
    for &link_type in link_types {
        file.extend(block(1, [link_type.into(), 0, 0x0001_0009, 9, 0].map(u32::to_le_bytes).concat()));
    }
    file.extend(block(4, vec![0; 4]));
    for ((interface, frame), index) in frames.into_iter().zip(0..) {
        let (time, length) = ((u64::from(START) * 1000 + index) * 1_000_000, frame.len() as u32);
        file.extend(block(
            6,
            [[interface, (time >> 32) as u32, time as u32, length, length].map(u32::to_le_bytes).concat(), frame]
                .concat(),
        ));
    }
    file
}

pub fn mrt(kind: u16, subtype: u16, body: &[u8]) -> Vec<u8> {
    [&START.to_be_bytes()[..], &kind.to_be_bytes(), &subtype.to_be_bytes(), &(body.len() as u32).to_be_bytes(), body]
        .concat()
}

/// The body of a BGP4MP record from the peer 192.0.2.`peer` to the collector 192.0.2.254 in AS 64500.
pub fn bgp4mp_body(subtype: u16, peer: u8, asn: u32, message: &[u8]) -> Vec<u8> {
    let skip = if matches!(subtype, 4 | 5 | 7 | 9 | 11) { 0 } else { 2 };
    [
        &asn.to_be_bytes()[skip..],
        &64500_u32.to_be_bytes()[skip..],
        &[0, 0, 0, 1, 192, 0, 2, peer, 192, 0, 2, 254],
        message,
    ]
    .concat()
}

pub fn bgp4mp(peer: u8, asn: u32, message: &[u8]) -> Vec<u8> {
    mrt(16, 4, &bgp4mp_body(4, peer, asn, message))
}

/// A TABLE_DUMP_V2 file from the collector 192.0.2.254. Peer `n` is 192.0.2.`n+1`, in the AS given.
pub fn table_dump(peers: &[u32], entries: &[(&str, Vec<(u16, Update)>)]) -> Vec<u8> {
    let mut index = [&[192, 0, 2, 254, 0, 0][..], &(peers.len() as u16).to_be_bytes()].concat();
    for (asn, host) in peers.iter().zip(1..) {
        index.extend([&[2, 192, 0, 2, host, 192, 0, 2, host][..], &asn.to_be_bytes()].concat());
    }
    let mut file = mrt(13, 1, &index);
    for (text, routes) in entries {
        let mut body = [&[0; 4][..], &prefix(text), &(routes.len() as u16).to_be_bytes()].concat();
        for (peer, update) in routes {
            body.extend([&peer.to_be_bytes()[..], &[0; 4], &sized(&update.attribute_bytes())].concat());
        }
        file.extend(mrt(13, if text.contains(':') { 4 } else { 2 }, &body));
    }
    file
}

//! Segments with any flags, sequence numbers and delays, cut from a good stream.

#![no_main]

use bgp_inspect_fuzz::{opens, scan};
use bgp_inspect_testkit::{Packet, Pcap, Tcp, pcap, table};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [open, _] = opens(0);
    let stream = [open, table(64500, 24, 1, |n| (n % 3 == 0).then_some("(65002) {1}")).concat()].concat();
    let (mut file, mut offset) = (pcap(&[]), 0);
    for &[control, flags, high, low, size, ack] in bytes.as_chunks().0 {
        let (side, at) = (usize::from(control & 1), usize::from(u16::from_be_bytes([high, low])) % stream.len());
        let shift = [0, 0, 0, 1 << 16, 1 << 24, 1 << 25, 1 << 31, u32::MAX - 99][usize::from(control >> 1 & 7)];
        let template = Tcp::v4(40000).segment(side, flags, &stream[at..stream.len().min(at + usize::from(size))]);
        let packet = Packet { seq: shift.wrapping_add(at as u32), ack: u32::from(ack) * 8, ..template };
        offset += [1, 1, 3000, 40_000][usize::from(control >> 4 & 3)];
        let snap_length = if control & 0x40 == 0 { 1 << 16 } else { 90 };
        file.extend(&Pcap { offset, snap_length, ..Pcap::default() }.write([packet.frame()])[24..]);
    }
    scan(file);
});

//! BMP messages with good common headers: as a raw stream, and in a capture that has lost a segment.

#![no_main]

use bgp_inspect_fuzz::{items, scan};
use bgp_inspect_testkit::{Tcp, bmp_message, pcap};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&choice, bytes)) = bytes.split_first() else { return };
    let messages = items(bytes).filter_map(|item| item.split_first().map(|(kind, body)| bmp_message(kind & 7, body)));
    let stream: Vec<u8> = messages.flatten().collect();
    if choice & 1 == 0 {
        return scan(stream);
    }
    let mut packets = Tcp::new("192.0.2.2:50000", "192.0.2.9:11019").stream(0, &stream, || 40 + usize::from(choice));
    if usize::from(choice >> 3) < packets.len() {
        packets.remove(usize::from(choice >> 3));
    }
    scan(pcap(&packets));
});

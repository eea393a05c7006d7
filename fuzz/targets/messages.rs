//! Messages of any content on both sides of a router, with all rules.

#![no_main]

use bgp_inspect_fuzz::{as_message, connections, items, opens, scan};
use bgp_inspect_testkit::pcap;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&choice, bytes)) = bytes.split_first() else { return };
    let mut sessions = connections();
    let mut packets: Vec<_> =
        sessions.iter_mut().flat_map(|tcp| tcp.greet(opens(choice))).filter(|_| choice & 16 == 0).collect();
    for item in items(bytes) {
        let way = usize::from(item.first().is_some_and(|kind| kind & 8 != 0));
        packets.extend(as_message(item).map(|message| sessions[way].send(way, &message)));
    }
    scan(pcap(&packets));
});

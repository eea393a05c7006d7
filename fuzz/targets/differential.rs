//! The kernel's scanner must count what the agent counts, however the stream is cut.

#![no_main]

use bgp_inspect_fuzz::{as_message, items, opens};
use bgp_inspect_testkit::{Tcp, pcap};
use bgp_inspect_tests::lab::CONFEDERATION;
use bgp_inspect_tests::tiers::{counts, scan_on_host};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&[choice, size], bytes)) = bytes.split_first_chunk() else { return };
    // The tiers may find their way back from a bad header at different messages, so headers are kept good.
    let stream: Vec<u8> = items(bytes)
        .filter_map(as_message)
        .filter(|message| message[18] == 2 && message.len() >= 23)
        .flatten()
        .collect();
    let mut tcp = Tcp::v4(40000);
    let packets = [tcp.greet(opens(choice)), tcp.stream(0, &stream, || 1 + usize::from(size).pow(2) / 16)].concat();
    let summary = bgp_inspect::internals::scan(pcap(&packets), CONFEDERATION).expect("a good file");
    let kind = [3, 2, 1, 3][usize::from(choice & 3)];
    let kernel = scan_on_host(&packets, kind, if choice & 4 == 0 { 4 } else { 2 });
    assert_eq!(kernel, counts(&summary["messages"]["update"], &summary["findings"]));
});

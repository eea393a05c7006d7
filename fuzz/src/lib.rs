//! Turns a fuzzer's bytes into something that gets past the first checks.

use bgp_inspect_testkit::{Open, Tcp, message, open};
use bgp_inspect_tests::lab::CONFEDERATION;

/// Runs a file through every rule, the route tables and the output, and again with the default settings, which let the
/// usual UPDATE take a quicker way.
pub fn scan(file: Vec<u8>) {
    let rules = "[rules]\nreserved-as-external = 'info'\naggregate-without-atomic = 'info'\n[[silence]]\nprefix = '10.128.0.0/9'";
    let plain = format!("{CONFEDERATION}bmp-port = 11019\n");
    let _ = bgp_inspect::internals::scan(file.clone(), &plain);
    let _ = bgp_inspect::internals::scan(file, &format!("{plain}routes = true\nmin-severity = 'info'\n{rules}"));
}

/// Items preceded by their length in two octets, as the builder's `sized` writes them.
pub fn items(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = bytes.split_first_chunk()?;
        let item;
        (item, bytes) = rest.split_at(usize::from(u16::from_be_bytes(*length)).min(rest.len()).min(60_000));
        Some(item)
    })
}

/// An item as a message with a good header: a byte for its type, then its body.
pub fn as_message(item: &[u8]) -> Option<Vec<u8>> {
    item.split_first().map(|(kind, body)| message(kind & 7, body))
}

/// The AS numbers and the two OPENs of a session, chosen by one byte.
pub fn opens(choice: u8) -> [Vec<u8>; 2] {
    let asns = [[64500, 64496], [65001, 65002], [65001, 65001], [700, 64500]][usize::from(choice & 3)];
    let capabilities = if choice & 8 == 0 { vec![] } else { vec![69, 4, 0, 1, 1, 3, 9, 1, 4] };
    [0, 1].map(|side| {
        Open {
            four_octet: choice & 4 == 0,
            capabilities: capabilities.clone(),
            ..open(asns[side], ["192.0.2.1", "192.0.2.2"][side])
        }
        .bytes()
    })
}

/// A session into the router 192.0.2.2, and one out of it.
pub fn connections() -> [Tcp; 2] {
    [Tcp::v4(40000), Tcp::new("192.0.2.3:40000", "192.0.2.2:179")]
}

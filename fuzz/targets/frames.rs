//! pcap and pcapng files: containers, link types, tunnels and fragments.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| bgp_inspect_fuzz::scan(bytes.to_vec()));

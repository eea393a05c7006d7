//! MRT records, after a peer index table so that table entries are reached.

#![no_main]

use bgp_inspect_testkit::table_dump;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| bgp_inspect_fuzz::scan([&table_dump(&[700, 65001], &[]), bytes].concat()));

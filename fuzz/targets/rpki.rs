//! What an RPKI cache sends, and a validator's JSON.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| bgp_inspect::internals::read_rpki(bytes));

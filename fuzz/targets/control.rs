//! Requests on the control socket.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| bgp_inspect::internals::control_request(bytes));

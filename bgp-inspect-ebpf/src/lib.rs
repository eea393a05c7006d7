//! What the kernel programs and the agent share: the header walk, the path scanner and the map types.
//!
//! The walk and the scanner are machines that take one bounded step at a time and keep their state in
//! plain structures. In the kernel `bpf_loop` drives them and the state lives in a map value, so the
//! verifier checks one step. On the host an ordinary loop drives the same code.

#![no_std]
#![expect(clippy::inline_always, reason = "a BPF call costs a stack frame and takes five arguments at most")]

pub mod header;
pub mod hook;
pub mod maps;
pub mod numbers;
pub mod scan;
pub mod session;
pub mod triage;
pub mod walk;

//! The namespace harness, shared by the tests, the demo and the benchmarks.

pub mod lab;
pub mod tiers;

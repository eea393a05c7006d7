//! The one message builder and the one namespace harness, shared by the tests, the demo and the benchmarks.

pub mod build;
pub mod lab;
pub mod tiers;

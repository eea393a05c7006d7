//! Whether the sensor can see, and how it says so.

pub mod conditions;
pub mod metrics;
pub mod problems;

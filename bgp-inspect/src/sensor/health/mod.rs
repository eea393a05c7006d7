//! Whether the sensor can see, and how it says so.

pub mod blindness;
pub mod metrics;
pub mod problems;

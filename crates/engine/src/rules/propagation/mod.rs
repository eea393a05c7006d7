//! What a router did with the routes that it received.

pub mod aggregates;
pub mod export;
pub mod oscillation;

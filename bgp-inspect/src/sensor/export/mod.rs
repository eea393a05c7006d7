//! Sends what the sensor sees to BMP stations and to Kafka.
//!
//! The sensor's loop only puts things into bounded queues, and never waits for one. Threads do all the rest.

mod ledger;
mod link;
mod stations;
mod topic;
mod topics;

pub use stations::Stations;
pub use topics::Topics;

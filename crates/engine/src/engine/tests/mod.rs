//! The engine as a whole, on built streams.

mod alerts;
mod causes;
pub mod chaos;
mod collectors;
mod counts;
mod diagnosis;
mod feeds;
mod instances;
mod joining;
mod leaks;
mod limits;
mod local;
mod memory;
mod mishaps;
mod model;
mod peerings;
mod peers;
mod refreshes;
mod restarts;
mod routes;
mod spread;
mod streams;
mod trace;
mod triggers;
mod validation;
mod views;

//! The router's side of the RPKI-to-Router protocol: versions 0 (RFC 6810), 1 (RFC 8210) and 2 (its draft successor).

mod client;
mod pdu;
#[cfg(test)]
mod tests;
mod transfer;

pub use client::{Client, Failure, NEWEST_VERSION, Step};
pub use pdu::Timers;

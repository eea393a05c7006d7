//! Malformed UPDATEs (RFC 4271 §6.3, RFC 7606).

pub mod list;
mod nested;
pub mod next_hop;
pub mod syntax;
pub mod values;

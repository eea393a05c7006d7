//! Malformed UPDATEs (RFC 4271 §6.3, RFC 7606).

pub mod list;
pub mod syntax;
pub mod values;

//! Confederations (RFC 5065).

pub mod boundary;
pub mod identity;
pub mod segments;

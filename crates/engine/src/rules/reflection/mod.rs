//! Route reflection (RFC 4456).

pub mod loops;
pub mod reflector;
pub mod scope;

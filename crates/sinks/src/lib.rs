//! Sends alerts to people: to files, syslog, journald and HTTP receivers.

#[cfg(feature = "delivery")]
mod delivery;
mod error;
pub mod settings;

#[cfg(feature = "delivery")]
pub use delivery::{Sinks, test};
pub use error::Error;

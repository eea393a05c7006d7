//! Sends alerts to people, through files, syslog, journald and HTTP receivers, and records to Kafka.

#[cfg(feature = "delivery")]
mod delivery;
mod error;
#[cfg(feature = "delivery")]
pub mod kafka;
pub mod settings;
#[cfg(feature = "delivery")]
pub mod tls;

#[cfg(feature = "delivery")]
pub use delivery::{Sinks, test};
pub use error::Error;

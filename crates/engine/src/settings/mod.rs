//! The settings that decide verdicts and alerts. Those that run a process are the binary's.

mod criteria;
pub mod document;
mod file;
mod routers;
mod routing;
pub mod units;
mod values;

pub use criteria::Criteria;
pub use document::Error;
pub use file::{KEYS, LIMIT_KEYS, read};
pub use routers::{RouterEntries, RouterEntry};
pub use routing::{Routing, Terms};
pub use values::{Limits, Paging, Settings, Silence, Thresholds};

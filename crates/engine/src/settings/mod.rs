//! The settings that decide verdicts and alerts. Those that run a process are the binary's.

pub mod document;
mod file;
mod routers;
pub mod units;
mod values;

pub use file::{KEYS, LIMIT_KEYS, read};
pub use routers::{RouterEntries, RouterEntry};
pub use values::{Limits, Paging, Settings, Silence};

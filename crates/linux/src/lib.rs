//! The sensor's hold on Linux: the kernel programs, where they are attached, and the rings that they fill.

pub mod attach;
pub mod backlog;
mod clock;
mod error;
pub mod interfaces;
pub mod kernel;
pub mod memory;
pub mod netlink;
pub mod privileges;
mod settings;
mod slab;
pub mod unwatched;
pub mod watcher;

pub use clock::clocks;
pub use error::Error;
pub use settings::{Network, TapSettings};

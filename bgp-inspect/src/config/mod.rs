//! The whole configuration, from the file and the command line.

mod file;
#[cfg(feature = "live")]
mod live;
pub mod units;
mod values;

pub use file::parse;
pub use values::Config;
#[cfg(feature = "live")]
pub use values::{SensorSettings, StationSettings};

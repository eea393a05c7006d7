//! The whole configuration, from the file and the command line.

mod file;
mod values;

pub use file::parse;
pub use values::{Config, Hook, SensorSettings, StationSettings};

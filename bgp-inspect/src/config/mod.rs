//! The whole configuration, from the file and the command line.

mod file;
#[cfg(feature = "live")]
mod live;
mod rpki;
pub mod units;
mod values;

pub use file::parse;
pub use rpki::read_vrps;
#[cfg(feature = "live")]
pub use rpki::{RpkiSettings, read_export};
pub use values::Config;
#[cfg(feature = "live")]
pub use values::{SensorSettings, StationSettings};

//! Builds BGP messages, frames and files. Paths are written in FRR's notation: `update("(65002) 700 {1,2}")`.

mod bmp;
mod files;
mod frames;
mod messages;
mod mix;
mod random;
mod rtr;

pub use bmp::*;
pub use files::*;
pub use frames::*;
pub use messages::*;
pub use mix::*;
pub use random::*;
pub use rtr::Rtr;

/// The settings of the confederation that the tests use.
pub const CONFEDERATION: &str = "asn = 64500\nmembers = [65001, 65002, 65003]\n";

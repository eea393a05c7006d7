//! A passive BGP sensor. The supported interface is the command line; this library only runs it.
//!
//! This crate joins those under `crates/`: `config` reads the settings, `cli` runs the commands, and `sensor` is `run`.

mod cli;
mod config;
mod replace;
#[cfg(feature = "live")]
mod sensor;

#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;

pub use cli::main;

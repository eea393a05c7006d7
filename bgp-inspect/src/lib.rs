//! A passive BGP sensor. The supported interface is the command line; this library only runs it.
//!
//! Each module imports only from those above it in this list.
//!
//! | Module | Job |
//! | --- | --- |
//! | `message` | Decodes BGP messages |
//! | `config` | Settings |
//! | `stream` | Reassembles TCP and finds messages |
//! | `session` | What is known about a session |
//! | `routes` | Route tables, and the questions they answer |
//! | `rules` | The rules |
//! | `alerts` | Findings, standing violations, and when to page |
//! | `engine` | Drives all of the above, with no I/O |
//! | `capture` | Feeds it from files |
//! | `output`, `control` | Shows the results, and carries them between processes |
//! | `live` | Feeds it from the kernel, and runs the sinks and servers |
//! | `cli` | The commands |

// Much of the engine serves only the live sensor.
#![cfg_attr(not(feature = "live"), allow(dead_code, unused_imports))]

mod alerts;
mod capture;
mod cli;
mod config;
mod control;
mod engine;
#[cfg(feature = "live")]
mod live;
mod message;
mod output;
mod routes;
mod rules;
mod session;
mod stream;
mod time;
mod words;

#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;

pub use cli::main;

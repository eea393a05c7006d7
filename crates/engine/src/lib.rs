//! Judges BGP. The engine is synchronous, does no I/O, and takes its time from its input.
//!
//! Each module uses only those above it.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`records`] | The public JSON types |
//! | [`settings`], [`limit`] | What the operator decides, and the bounds on what is kept |
//! | [`session`] | Sessions, peerings and routers |
//! | [`rules`] | The rules, their findings, and silences |
//! | [`rib`] | Route tables, and the questions that they answer |
//! | [`alerts`] | Which alerts fire, and when to page |
//! | [`engine`] | Joins all of those |
//! | [`replay`] | Plays files through an engine |

pub mod alerts;
pub mod engine;
pub mod export;
pub mod limit;
pub mod records;
pub mod replay;
pub mod rib;
pub mod rules;
pub mod session;
pub mod settings;

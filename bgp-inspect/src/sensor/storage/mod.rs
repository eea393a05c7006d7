//! What the sensor writes to disk, and the messages that it keeps in memory.

pub mod evidence;
pub mod history;
pub mod messages;
mod recorded;
pub mod recorder;
pub mod saver;
pub mod silences;
pub mod store;

//! Questions about the tables. Nothing here changes them. All but `standing` read a [`RibSnapshot`], on any thread.

mod decision;
mod impact;
mod overview;
mod snapshot;
pub mod standing;

pub use snapshot::RibSnapshot;

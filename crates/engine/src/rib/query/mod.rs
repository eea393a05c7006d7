//! Questions about the tables. Nothing here changes them. All but `standing` read a [`RibSnapshot`], on any thread.

mod decision;
mod impact;
mod listing;
mod overview;
mod snapshot;
pub mod standing;
mod trace;
mod validities;

pub use listing::{Listing, Unread};
pub use snapshot::RibSnapshot;

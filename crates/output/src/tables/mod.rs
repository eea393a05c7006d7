//! Route tables outside the engine: chosen by a [`TableFilter`], saved as a [`snapshot`], and compared by [`diff`].

pub mod diff;
mod filter;
pub mod snapshot;
#[cfg(test)]
mod tests;

use bgp_inspect_engine::rib::{Listing, RibSnapshot};
pub use filter::{TableFilter, Way};

/// The tables that pass a filter. Only one is copied at a time.
pub fn listings(tables: RibSnapshot, filter: TableFilter) -> impl ExactSizeIterator<Item = Listing> {
    let mut wanted = tables.list(filter.way == Some(Way::Accepted));
    wanted.retain(|unread| filter.admits(&unread.table));
    wanted.into_iter().map(move |unread| filter.narrow(tables.read(unread, |prefix| filter.admits_prefix(prefix))))
}

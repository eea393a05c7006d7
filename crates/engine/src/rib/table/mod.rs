//! The routes themselves. Nothing here knows of routers, views, timers or the journal.
//!
//! A prefix is kept once, in `prefixes`, and so is each set of attributes with its status, in `entries`. A table's
//! `slots` map the number of the one to the number of the other. All that is large is copied only when it is written
//! to, so [`Tables::snapshot`] costs a pointer for each session and each page.

mod adj_rib;
mod bloom;
mod change;
mod completeness;
mod counts;
mod entries;
mod judge;
mod late;
mod path_faults;
mod prefixes;
mod route_map;
mod routes;
mod slab;
mod slots;
mod sorted;
mod stale;
mod status;
mod tables;
mod tally;
#[cfg(test)]
mod tests;

pub use adj_rib::{AdjRib, AdjRibId, InputSlot, PastRoute, TableState, Untraced};
pub use bloom::Bloom;
pub use change::RouteChange;
pub use completeness::{Completeness, Keeping};
pub use counts::MANY_PATHS;
pub use entries::{EntryId, RouteRef};
pub use path_faults::FaultScope;
pub use prefixes::{Among, PrefixId};
pub use route_map::{RouteMap, RouteSet};
pub use slots::{RouteKey, Slots};
pub use stale::{StaleFamily, StalePhase};
pub use status::{Ingress, RouteStatus};
pub use tables::{FaultChange, Tables};

//! The routes themselves. Nothing here knows of routers, views, timers or the journal.

mod adj_rib;
mod bloom;
mod completeness;
mod dense;
mod entry;
mod judge;
mod late;
mod path_faults;
mod pool;
mod route_map;
mod routes;
mod stale;
mod tables;
mod tally;

pub use adj_rib::{AdjRib, AdjRibId, InputSlot, MANY_PATHS, PastRoute, TableState, Untraced};
pub use entry::{Ingress, RouteEntry, RouteRef, RouteStatus};
pub use path_faults::FaultScope;
pub use route_map::{RouteMap, RouteSet};
pub use routes::Among;
pub use stale::{StaleFamily, StalePhase};
pub use tables::{FaultChange, RouteChange, Tables};

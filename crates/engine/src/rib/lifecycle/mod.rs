//! Tables following their sessions: up, silent, ended, taken over, restored and forgotten.

mod budget;
mod gaps;
mod rejudge;
mod restore;
mod retired;
mod revalidate;
mod sessions;
mod stale;

pub use budget::{bytes, is_over_budget, keep_to_budget};
pub use rejudge::resilence;
pub use restore::{CleanRouteReader, Restored};
pub use revalidate::revalidate;
pub use sessions::Lifecycle;
pub use stale::end_of_rib;

//! Tables following their sessions: up, silent, ended, taken over, restored and forgotten.

mod gaps;
mod rejudge;
mod retired;
mod sessions;
mod stale;

pub use rejudge::resilence;
pub use sessions::Lifecycle;
pub use stale::end_of_rib;

//! Sets what each router sent beside what it received: for the cross-session rules and route leaks, and to find where a
//! fault came in.

mod assessment;
mod checker;
pub mod ingress;
pub mod offers;

pub use assessment::{Moment, RouterInput};
pub use checker::{Checker, Timing, is_due_for_check, queue_check};

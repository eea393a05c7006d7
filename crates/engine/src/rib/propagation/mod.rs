//! Sets what each router sent beside what it received: for the cross-session rules, and to find where a fault came in.

mod assessment;
mod checker;
pub mod ingress;

pub use assessment::{Moment, RouterInput};
pub use checker::{Checker, is_due_for_check, queue_check};

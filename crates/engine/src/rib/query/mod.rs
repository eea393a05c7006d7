//! Questions about the tables. Nothing here changes them.

pub mod decision;
pub mod impact;
pub mod overview;
pub mod rpki;
pub mod standing;

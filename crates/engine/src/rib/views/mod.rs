//! Which of BMP's views answers for a route. These parts only decide, and the store makes the changes.

pub mod choice;
pub mod duplicates;
pub mod loc_rib;

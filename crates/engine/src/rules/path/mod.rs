//! The AS numbers in a path, and LOCAL_PREF.

pub mod four_octet;
pub mod local_pref;
pub mod numbers;

//! Who asks the sensor questions: the control socket and HTTP.

pub mod questions;
pub mod servers;
mod silences;
pub mod viewer;
pub mod web;

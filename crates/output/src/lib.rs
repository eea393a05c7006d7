//! Shows what the engine has found.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`text`] | Records as text for people, and as JSON lines for programs |
//! | [`show`] | Prints messages, and writes them as captures |
//! | [`tables`] | Chooses routes from tables, saves them as snapshots, and compares them |
//! | [`control`] | Carries questions and their answers between processes |
//! | [`page`] | Draws the answers as a web page, live or as a report |

pub mod answer;
pub mod control;
pub mod page;
pub mod show;
pub mod tables;
pub mod text;

//! Sessions and their messages.

pub mod messages;
pub mod roles;

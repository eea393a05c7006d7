//! Sessions and their messages.

pub mod causes;
pub mod messages;
pub mod roles;

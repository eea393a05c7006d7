//! Where traffic comes from: the kernel, and routers that send BMP.

pub mod feeds;
pub mod station;
pub mod tap;

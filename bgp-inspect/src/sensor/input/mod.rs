//! What comes in: traffic from the kernel and from routers that send BMP, and RPKI data.

pub mod feeds;
pub mod rpki;
pub mod station;
pub mod tap;

use std::os::fd::AsFd;

use nix::sys::socket::{setsockopt, sockopt};

/// BMP and RTR have no keepalive, so TCP's finds a peer that is gone: after 20 seconds of silence, and three probes.
fn keep_alive(stream: &impl AsFd) -> nix::Result<()> {
    setsockopt(stream, sockopt::TcpKeepIdle, &20)?;
    setsockopt(stream, sockopt::TcpKeepInterval, &5)?;
    setsockopt(stream, sockopt::TcpKeepCount, &3)?;
    setsockopt(stream, sockopt::KeepAlive, &true)
}

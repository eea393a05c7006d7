//! The patience of a live sensor, and of a file.

use std::time::Duration;

/// How long to wait for what has not come.
#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// For segments that overtook each other.
    pub reordering: Duration,
    /// For a retransmission, or the other end's OPEN.
    pub retransmission: Duration,
}

impl Timeouts {
    pub const LIVE: Self = Self { reordering: Duration::from_millis(100), retransmission: Duration::from_secs(2) };
    /// Waiting costs a file nothing but memory.
    pub const FILE: Self = Self { reordering: Duration::from_secs(2), retransmission: Duration::from_secs(30) };

    /// After this long, a message that was sent has been handed on, or its loss has been.
    pub fn settling(self) -> Duration {
        self.retransmission + self.reordering * 2
    }
}

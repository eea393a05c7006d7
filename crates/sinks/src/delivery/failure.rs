//! Why a delivery failed.

use std::time::Duration;

/// How long a sink is given to take a delivery.
pub const TIMEOUT: Duration = Duration::from_secs(10);

pub struct Failure {
    pub reason: String,
    /// `None` if the sink refused the alerts, else the least time to wait.
    pub retry: Option<Duration>,
}

impl Failure {
    pub fn passing(reason: String) -> Self {
        Self { reason, retry: Some(Duration::ZERO) }
    }
}

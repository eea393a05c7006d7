//! The clock that timers run on, and its relation to the time of day.

use std::ops::{Add, Sub};
use std::time::Duration;

use bgp_inspect_wire::Time;

/// Microseconds on a clock that never goes back. Its start is arbitrary, so it is never shown or stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Monotonic(i64);

impl Monotonic {
    pub const NEVER: Self = Self(i64::MAX);

    pub fn from_nanos(nanos: u64) -> Self {
        Self((nanos / 1000) as i64)
    }

    pub fn earlier_by(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span.as_micros() as i64))
    }

    /// A file has no clock but the times of its records.
    pub fn from_recorded(time: Time) -> Self {
        Self(time.0)
    }
}

impl Add<Duration> for Monotonic {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        Self((Time(self.0) + span).0)
    }
}

impl Sub for Monotonic {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Time(self.0) - Time(earlier.0)
    }
}

/// Both clocks, read at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clocks {
    pub time: Time,
    pub now: Monotonic,
}

impl Clocks {
    pub fn to_time(self, moment: Monotonic) -> Time {
        Time(self.time.0.saturating_add(moment.0.saturating_sub(self.now.0)))
    }

    pub fn to_monotonic(self, time: Time) -> Monotonic {
        Monotonic(self.now.0.saturating_add(time.0.saturating_sub(self.time.0)))
    }
}

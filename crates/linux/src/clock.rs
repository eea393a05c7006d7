//! The machine's clocks.

use std::time::Duration;

use bgp_inspect_capture::{Clocks, Monotonic};
use bgp_inspect_wire::Time;
use nix::time::{ClockId, clock_gettime};

/// Timers run on the kernel's monotonic clock, so a step of the time of day only changes what is shown.
pub fn clocks() -> Clocks {
    let nanos = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(0, |time| Duration::from(time).as_nanos() as u64);
    Clocks { time: Time::now(), now: Monotonic::from_nanos(nanos) }
}

//! The alerts that no message raises, mostly ways in which the sensor can be blind. Each can be silenced or turned off
//! like a rule.

use crate::limit::Limit;
use crate::records::Severity;
use crate::settings::Settings;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlindSpot {
    pub id: &'static str,
    severity: Severity,
    pub meaning: &'static str,
}

impl BlindSpot {
    pub const INTERFACE: Self = Self {
        id: "blind-interface",
        severity: Severity::Error,
        meaning: "an interface is missing or cannot be attached, or a span port has no carrier",
    };
    pub const UNWATCHED: Self = Self {
        id: "blind-unwatched",
        severity: Severity::Error,
        meaning: "this machine has a BGP connection that the sensor does not see: add the interface that the alert names",
    };
    pub const ONE_WAY: Self = Self {
        id: "blind-one-way",
        severity: Severity::Error,
        meaning: "one direction of a session is acknowledged but not seen: mirror both directions, or watch the interface that it takes",
    };
    pub const FEED: Self = Self {
        id: "blind-feed",
        severity: Severity::Error,
        meaning: "a router's BMP feed is lost or cannot be read, or no router has connected: `bgp-inspect stats` lists the feeds",
    };
    pub const SINK: Self = Self {
        id: "blind-sink",
        severity: Severity::Error,
        meaning: "alerts are not reaching a sink: `bgp-inspect test-alert` shows its answer",
    };
    pub const BOUNDARY: Self = Self {
        id: "blind-boundary",
        severity: Severity::Warning,
        meaning: "a session of unknown kind carries confederation segments, which may be a leak: the alert names the setting that would decide it",
    };
    pub const RING_DROPS: Self = Self::warning(
        "blind-ring-drops",
        "the ring overflowed and dropped BGP data, so only the kernel's four rules saw it: raise --backlog-size if `stats` shows that it was reached, and else --ring-size",
    );
    pub const GAPS: Self = Self::warning(
        "blind-gaps",
        "BGP data was missed, leaving gaps that were not judged: `bgp-inspect sessions` shows where",
    );
    pub const RPKI: Self = Self::warning(
        "blind-rpki",
        "an RPKI cache or file is lost, empty or expired, so invalid routes may pass and their alerts do not resolve: `bgp-inspect stats` lists the sources",
    );
    pub const EXPORT: Self = Self::warning(
        "blind-export",
        "a BMP station or a Kafka topic is out of reach or too slow, or a session is in no feed, so what they show is not all: the alert says which, and `bgp-inspect stats` counts what was dropped",
    );
    pub const OUTPUT: Self = Self::warning(
        "blind-output",
        "standard output is blocked or full, so findings were dropped from it; they are still counted",
    );
    pub const DISK: Self =
        Self::warning("blind-disk", "the state file, evidence or the recording could not be written: check the disk");

    pub const SESSION_DOWN: Self = Self {
        id: "session-down",
        severity: Severity::Error,
        meaning: "an established peering has ended, and none of our routers shut it down: `bgp-inspect events` says why. If the neighbour shut it, this is a warning",
    };

    pub const SURGE: Self = Self::warning(
        "prefix-surge",
        "within five minutes, a complete table on an external session has doubled and grown by 100 routes or more: look for a filter that was removed, with `bgp-inspect table --peer PEER`. [counts] sets the thresholds",
    );
    pub const COLLAPSE: Self = Self::warning(
        "prefix-collapse",
        "within five minutes, a complete table on an external session has lost over half its routes and ten or more, or we have withdrawn all that we sent: look for a new filter, with `bgp-inspect trace PREFIX`. [counts] sets the thresholds",
    );
    pub const FLAPPING: Self = Self::warning(
        "route-flapping",
        "a prefix of ours or of a customer was withdrawn and announced again ten times in ten minutes, and other networks may suppress it: `bgp-inspect show --prefix PREFIX` shows where that begins. [counts] sets the thresholds",
    );
    pub const OF_COUNTS: [Self; 3] = [Self::SURGE, Self::COLLAPSE, Self::FLAPPING];

    /// Whether the alert is about the sensor, rather than the network.
    pub fn is_blindness(self) -> bool {
        self.id.starts_with("blind-")
    }

    const fn warning(id: &'static str, meaning: &'static str) -> Self {
        Self { id, severity: Severity::Warning, meaning }
    }

    pub fn of_limit(limit: Limit) -> Self {
        Self::warning(limit.alert(), limit.advice())
    }

    pub fn all() -> impl Iterator<Item = Self> {
        let own = [Self::INTERFACE, Self::UNWATCHED, Self::ONE_WAY, Self::BOUNDARY, Self::RING_DROPS, Self::GAPS];
        own.into_iter()
            .chain([Self::FEED, Self::RPKI, Self::SINK, Self::EXPORT, Self::OUTPUT, Self::DISK])
            .chain(Limit::ALL.map(Self::of_limit))
            .chain([Self::SESSION_DOWN])
            .chain(Self::OF_COUNTS)
    }

    /// The alert's severity under these settings, or `None` if it is off.
    pub fn level(&self, settings: &Settings) -> Option<Severity> {
        settings.level(self.id, Some(self.severity))
    }
}

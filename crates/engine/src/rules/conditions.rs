//! The alerts that no message raises, mostly ways in which the sensor can be blind. Each can be silenced or turned off
//! like a rule.

use crate::limit::Limit;
use crate::records::Severity;
use crate::settings::Settings;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Condition {
    pub id: &'static str,
    severity: Severity,
    /// A clause, which is also the alert's message where it has no other.
    pub meaning: &'static str,
    pub confirm: &'static str,
    pub remedy: &'static str,
}

impl Condition {
    pub const INTERFACE: Self = Self {
        id: "blind-interface",
        severity: Severity::Error,
        meaning: "an interface is missing or cannot be attached, or a span port has no carrier",
        confirm: "`bgp-inspect stats` lists each interface with its problem. A pattern that matches nothing counts with `--span`, or if nothing else is watched.",
        remedy: "Bring the link up, or correct `interfaces` and reload. If the sensor cannot attach, `bgp-inspect doctor -i NAME` says why.",
    };
    pub const UNWATCHED: Self = Self {
        id: "blind-unwatched",
        severity: Severity::Error,
        meaning: "this machine has a BGP connection that the sensor does not see: add the interface that the alert names",
        confirm: "`bgp-inspect doctor` lists this machine's BGP connections, and the interface that each takes. The sensor does not check this with `--span`.",
        remedy: "Add that interface to `interfaces`, and reload. If the alert names a TC program that runs ahead of the sensor's, start the sensor after that program.",
    };
    pub const ONE_WAY: Self = Self {
        id: "blind-one-way",
        severity: Severity::Error,
        meaning: "one direction of a session is acknowledged but not seen: mirror both directions, or watch the interface that it takes",
        confirm: "`bgp-inspect show --peer PEER` has messages from only one end. The alert fires after eight seconds of that.",
        remedy: "On a span port, mirror both receive and transmit. On a router with asymmetric paths, add the other interface, or use `any`.",
    };
    pub const FEED: Self = Self {
        id: "blind-feed",
        severity: Severity::Error,
        meaning: "a router's BMP feed is lost or cannot be read, or no router has connected: `bgp-inspect stats` lists the feeds",
        confirm: "`bgp-inspect stats` gives each feed's problem, and counts the connections that the station turned away.",
        remedy: "Check the router's BMP session, the path to the station, and `bmp-allow`. To forget a router that is retired, take it out of `bmp-allow` and reload.",
    };
    pub const SINK: Self = Self {
        id: "blind-sink",
        severity: Severity::Error,
        meaning: "alerts are not reaching a sink: `bgp-inspect test-alert` shows its answer",
        confirm: "`bgp-inspect test-alert` tries each sink. The alert fires when a sink has refused an alert, has failed for 15 seconds, or has overflowed.",
        remedy: "Mend the receiver, or correct its `[[sink]]` entry and reload. The sensor then sends what the sink has missed. Meanwhile, read `bgp-inspect alerts`.",
    };
    pub const BOUNDARY: Self = Self {
        id: "blind-boundary",
        severity: Severity::Warning,
        meaning: "a session of unknown kind carries confederation segments, which may be a leak: the alert names the setting that would decide it",
        confirm: "`bgp-inspect sessions PEER` shows the kind `unknown`, and what the sensor knows of each end.",
        remedy: "Set `asn` and `members`, and give each end a `[[router]]` entry with its `asn`. `bgp-inspect config import` writes those. Then reload.",
    };
    pub const RING_DROPS: Self = Self {
        id: "blind-ring-drops",
        severity: Severity::Warning,
        meaning: "the ring overflowed and dropped BGP data, so only the kernel's four rules saw it: raise --backlog-size if `stats` shows that it was reached, and else --ring-size",
        confirm: "`bgp-inspect stats` counts the drops, and shows the backlog's peak beside its limit.",
        remedy: "Raise `backlog-size` if the peak reached the limit, and otherwise `ring-size`. Stop and start the sensor, and then refresh the sessions that `bgp-inspect alerts` names.",
    };
    pub const GAPS: Self = Self {
        id: "blind-gaps",
        severity: Severity::Warning,
        meaning: "BGP data was missed, leaving gaps that were not judged: `bgp-inspect sessions` shows where",
        confirm: "`bgp-inspect sessions PEER` counts the gaps in each direction. The usual causes are a mirror that drops frames, a restart of the sensor without `pin`, and `blind-ring-drops`.",
        remedy: "Remove the cause, and then refresh the session. `bgp-inspect alerts` prints the command for each kind of router.",
    };
    pub const RPKI: Self = Self {
        id: "blind-rpki",
        severity: Severity::Warning,
        meaning: "an RPKI cache or file is lost, empty or expired, so invalid routes may pass and their alerts do not resolve: `bgp-inspect stats` lists the sources",
        confirm: "`bgp-inspect stats` gives each source's problem, and the age of its data.",
        remedy: "Mend the validator, or the path to it. The sensor connects again, or reads the file again, by itself.",
    };
    pub const EXPORT: Self = Self {
        id: "blind-export",
        severity: Severity::Warning,
        meaning: "a BMP station or a Kafka topic is out of reach or too slow, or a session is in no feed, so what they show is not all: the alert says which, and `bgp-inspect stats` counts what was dropped",
        confirm: "`bgp-inspect stats` counts what each station and topic was sent, and what was dropped.",
        remedy: "Mend the station or the brokers, and the sensor connects again. If a queue fills in bursts, raise `export` in `[limits]`. For a session that is in no feed, give your router a `[[router]]` entry with its `asn`.",
    };
    pub const OUTPUT: Self = Self {
        id: "blind-output",
        severity: Severity::Warning,
        meaning: "standard output is blocked or full, so findings were dropped from it; they are still counted",
        confirm: "`bgp-inspect stats` counts the lines that were dropped.",
        remedy: "Mend the program that reads the sensor's output, or raise `min-severity`. Alerts and sinks have missed nothing.",
    };
    pub const DISK: Self = Self {
        id: "blind-disk",
        severity: Severity::Warning,
        meaning: "the state file, evidence or the recording could not be written: check the disk",
        confirm: "The sensor's log names the file and the error.",
        remedy: "Free some space, or let the sensor's user write in that folder. The state file then catches up by itself. Evidence and messages that were dropped are gone.",
    };

    pub const SESSION_DOWN: Self = Self {
        id: "session-down",
        severity: Severity::Error,
        meaning: "an established peering has ended, and none of our routers shut it down: `bgp-inspect events` says why. If the neighbour shut it, this is a warning",
        confirm: "`bgp-inspect events --peer PEER` says which end closed the session, why, and what its later attempts run into. The alert is only a warning if the neighbour sent an Administrative Shutdown, or removed the session.",
        remedy: "Mend the cause that the event names. For planned work, run `bgp-inspect silence add --peer PEER --for 2h`.",
    };

    pub const SURGE: Self = Self {
        id: "prefix-surge",
        severity: Severity::Warning,
        meaning: "within five minutes, a complete table on an external session has doubled and grown by 100 routes or more",
        confirm: "`bgp-inspect table --peer PEER` lists the routes, and `bgp-inspect show --peer PEER --since 10m` the latest UPDATEs.",
        remedy: "Look for a filter that was removed at the sender. If the growth is meant, the alert resolves after an hour. `[counts]` sets the thresholds.",
    };
    pub const COLLAPSE: Self = Self {
        id: "prefix-collapse",
        severity: Severity::Warning,
        meaning: "within five minutes, a complete table on an external session has lost over half its routes and ten or more, or we have withdrawn all that we sent",
        confirm: "`bgp-inspect show --peer PEER --since 10m` lists the withdrawals, and `bgp-inspect trace PREFIX` shows where one of those prefixes stops.",
        remedy: "Look for a new filter there, or for a session that the sender has lost. If the loss is meant, the alert resolves after an hour. `[counts]` sets the thresholds.",
    };
    pub const FLAPPING: Self = Self {
        id: "route-flapping",
        severity: Severity::Warning,
        meaning: "a prefix of ours or of a customer was withdrawn and announced again ten times in ten minutes, and other networks may suppress it",
        confirm: "`bgp-inspect show --prefix PREFIX` lists the changes in order, so the first sender is where they begin.",
        remedy: "Mend the link or the session behind that router, or hold the route up with a static discard route. `[counts]` sets the thresholds.",
    };
    pub const OF_COUNTS: [Self; 3] = [Self::SURGE, Self::COLLAPSE, Self::FLAPPING];

    /// Whether the alert is about the sensor, rather than the network.
    pub fn is_blindness(self) -> bool {
        self.id.starts_with("blind-")
    }

    pub fn of_limit(limit: Limit) -> Self {
        let confirm = "`bgp-inspect stats` counts how often the sensor has reached this limit.";
        Self {
            id: limit.alert(),
            severity: Severity::Warning,
            meaning: limit.advice(),
            confirm,
            remedy: limit.remedy(),
        }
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

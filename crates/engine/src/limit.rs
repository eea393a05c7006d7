//! The bounds on what the engine keeps. Each stage counts the times that it reaches one.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Connections,
    OutOfOrder,
    Buffers,
    Held,
    Alerts,
    Violations,
    Routes,
    History,
    Peerings,
    Flaps,
}

impl Limit {
    pub const ALL: [Self; 10] = {
        use Limit::{Alerts, Buffers, Connections, Flaps, Held, History, OutOfOrder, Peerings, Routes, Violations};
        [Connections, OutOfOrder, Buffers, Held, Alerts, Violations, Routes, History, Peerings, Flaps]
    };

    pub fn name(self) -> &'static str {
        self.alert().trim_start_matches("blind-")
    }

    /// The alert that says that it was reached.
    pub fn alert(self) -> &'static str {
        match self {
            Self::Connections => "blind-connections",
            Self::OutOfOrder => "blind-out-of-order",
            Self::Buffers => "blind-buffers",
            Self::Held => "blind-held",
            Self::Alerts => "blind-alerts",
            Self::Violations => "blind-violations",
            Self::Routes => "blind-routes",
            Self::History => "blind-history",
            Self::Peerings => "blind-peerings",
            Self::Flaps => "blind-flaps",
        }
    }

    pub fn advice(self) -> &'static str {
        match self {
            Self::Connections => {
                "the connection table is full, so new sessions may be missed: filter the port, or raise `connections` in [limits]"
            }
            Self::OutOfOrder => "over 8 MiB waited behind a gap in one stream, so the gap was given up on early",
            Self::Buffers => "over 128 MiB waited in all streams together, so gaps were given up on early",
            Self::Held => {
                "too many messages waited for a verdict, so some were judged on too little: set `four-octet-as`"
            }
            Self::Alerts => "10,000 alerts are firing, so others wait for room; findings are still reported",
            Self::Violations => {
                "too many routes are in violation, so alerts stop counting them and last until their sessions end: raise `violations` in [limits]"
            }
            Self::Routes => {
                "the largest route tables found no room and keep only their faults, so answers about them are incomplete: raise `routes-memory` or `routes` in [limits], and have their routes sent again"
            }
            Self::Peerings => {
                "too many pairs of addresses try to connect, so some are left out of `events` and `sessions`: filter the port"
            }
            Self::Flaps => {
                "too many of our and our customers' routes were withdrawn at once, so `route-flapping` does not count them all"
            }
            Self::History => {
                "routes that were lately replaced had to be forgotten, so the cross-session rules pause for their routers: raise `history`, `connections` or `routes-memory` in [limits]"
            }
        }
    }

    pub fn remedy(self) -> &'static str {
        match self {
            Self::Connections => {
                "Filter the BGP port ahead of the sensor. If the sessions are real, raise `connections` in `[limits]`."
            }
            Self::Peerings => "Look for a scan in `bgp-inspect events`, and filter the BGP port ahead of the sensor.",
            Self::OutOfOrder | Self::Buffers => {
                "Look for a mirror or a link that loses frames. Then refresh the sessions that `bgp-inspect alerts` names."
            }
            Self::Held => "Give both ends of the session a `[[router]]` entry with `four-octet-as`, and reload.",
            Self::Alerts => "Mend or silence the commonest rule in `bgp-inspect alerts`, and the others find room.",
            Self::Violations => {
                "Mend the fault with the most prefixes, or raise `violations` in `[limits]` and reload. Then refresh that session."
            }
            Self::Routes => {
                "Raise `routes-memory` or `routes` in `[limits]`, and reload. Then refresh the sessions that `bgp-inspect sessions` marks with `?`."
            }
            Self::History => {
                "If this happens often, raise `history`, `connections` or `routes-memory` in `[limits]`. The rules resume by themselves."
            }
            Self::Flaps => {
                "Look for the cause of the withdrawals in `bgp-inspect events`. The count resumes by itself."
            }
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct LimitCounts([u64; Limit::ALL.len()]);

impl LimitCounts {
    pub fn reach(&mut self, limit: Limit) {
        self.0[limit as usize] += 1;
    }

    pub fn reach_often(&mut self, limit: Limit, times: usize) {
        self.0[limit as usize] += times as u64;
    }

    pub fn get(&self, limit: Limit) -> u64 {
        self.0[limit as usize]
    }
}

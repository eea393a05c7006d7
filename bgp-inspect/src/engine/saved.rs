//! What is known of each session, in the form that survives a restart.

use std::net::{IpAddr, Ipv6Addr};

use bgp_inspect_ebpf::maps::{ACK, Key, SYN};
use serde::{Deserialize, Serialize};

use super::Engine;
use super::conversation::Phase;
use crate::alerts::{Alert, Hold};
use crate::message::nlri::Route;
use crate::message::open::Open;
use crate::rules::RuleIndex;
use crate::session::Scope;
use crate::stream::Segment;

/// How far a connection may have got while we were away: several full tables.
/// A new connection on the same ports lands in this range in both directions one time in 256.
const MAX_ADVANCE: u32 = 1 << 28;
/// A retransmission may come from before where we stopped.
const MAX_RETREAT: u32 = 1 << 16;
/// The routes kept for one alert, and for all. An alert with more is held until its session ends.
const MAX_ROUTES_PER_ALERT: usize = 10_000;
const MAX_ROUTES: usize = 100_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Connection {
    scope: Scope,
    ends: [End; 2],
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct End {
    address: IpAddr,
    port: u16,
    next_seq: Option<u32>,
    open: Option<Vec<u8>>,
    violations: Vec<Violation>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Violation {
    alert: Alert,
    routes: Vec<Route>,
    /// Whether these routes are all that hold the alert.
    whole: bool,
}

impl Connection {
    fn key(&self) -> Key {
        let octets = |end: &End| match end.address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        let addresses = self.ends.each_ref().map(octets).map(|address: Ipv6Addr| address.octets());
        Key { addresses, ports: self.ends.each_ref().map(|end| end.port), vni: self.scope.vni, vlans: self.scope.vlans }
    }

    /// Whether a segment carries on from where this connection was.
    fn continues_with(&self, segment: &Segment<'_>) -> bool {
        let follows = |next: u32, seq: u32| seq.wrapping_sub(next).wrapping_add(MAX_RETREAT) < MAX_ADVANCE;
        let acked = self.ends[1 - segment.side].next_seq.filter(|_| segment.flags & ACK != 0);
        segment.flags & SYN == 0
            && self.ends[segment.side].next_seq.is_some_and(|next| follows(next, segment.seq))
            && acked.is_none_or(|next| follows(next, segment.ack))
    }
}

impl Engine {
    pub fn save(&self) -> Vec<Connection> {
        let mut room = MAX_ROUTES;
        let established =
            self.connections.values().filter(|c| c.conversation.phase == Phase::Established && c.is_proven());
        let mut save = |connection: &super::Connection, side: usize| {
            let link = &connection.conversation.session.links[side];
            let violations = self.alerts().export(link.flow, room.min(MAX_ROUTES_PER_ALERT));
            room = room.saturating_sub(violations.iter().map(|(_, routes, _)| routes.len()).sum());
            End {
                address: link.sender.address,
                port: link.sender.port,
                next_seq: connection.streams[side].next_seq(),
                open: link.sender.open.as_ref().map(|open| open.bytes.to_vec()),
                violations: violations
                    .into_iter()
                    .map(|(alert, routes, whole)| Violation { alert, routes, whole })
                    .collect(),
            }
        };
        let current = established.map(|connection| Connection {
            scope: connection.conversation.session.links[0].scope,
            ends: [0, 1].map(|side| save(connection, side)),
        });
        current.chain(self.remembered.values().cloned()).collect()
    }

    /// Keeps these until each connection shows itself again. An empty list forgets those that have not.
    pub fn remember(&mut self, saved: Vec<Connection>) {
        self.remembered = saved.into_iter().map(|connection| (connection.key(), connection)).collect();
    }

    /// Gives a connection that is new to us what we knew of it before, if it is the same one.
    pub(super) fn recall(&mut self, segment: &Segment<'_>) {
        let Some(saved) = self.remembered.remove(&segment.key).filter(|saved| saved.continues_with(segment)) else {
            return;
        };
        self.with_connection(segment.key, |connection, judge| {
            let conversation = &mut connection.conversation;
            for (side, end) in saved.ends.iter().enumerate() {
                if let Some(open) = end.open.as_deref().and_then(Open::parse) {
                    conversation.session.learn_open(side, open, &judge.config);
                }
            }
            conversation.establish();
            conversation.refresh(judge);
            for (link, end) in conversation.session.links.iter().zip(saved.ends) {
                for Violation { alert, routes, whole } in end.violations {
                    let Some(rule) = RuleIndex::named(&alert.rule) else { continue };
                    // A withdrawal may have passed while we were away.
                    let alert =
                        Alert { prefixes: 0, findings: alert.findings.saturating_sub(1), exact: false, ..alert };
                    judge.ledger.alerts.raise(
                        link,
                        (rule, alert.severity),
                        &routes,
                        Hold { for_session: !whole, linger: false },
                        || (alert, None),
                    );
                }
            }
            judge.ledger.collect_alerts();
        });
    }
}

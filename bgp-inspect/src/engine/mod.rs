//! From segments and MRT records to findings. It is synchronous, does no I/O, and takes its time from its input.

mod connection;
mod conversation;
mod flags;
mod judge;
mod ledger;
mod recorded;
pub mod report;
pub mod saved;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use bgp_inspect_ebpf::maps::{Key, RST, SYN};
use foldhash::HashMap;

use crate::alerts::Alerts;
use crate::config::Config;
use crate::routes::Routes;
use crate::rules::Selection;
use crate::stream::{Patience, Segment};
use crate::time::Time;
use connection::Connection;
pub use conversation::Encoding;
use judge::Judge;
pub use ledger::Event;
pub use recorded::Peering;
use report::Limit;

/// Bytes buffered for all connections together: out of order, in split messages, and held.
const MAX_BUFFERED: usize = 128 << 20;
/// How long an ended connection is kept, for `sessions` and in case its end was forged.
const AFTERLIFE: Duration = Duration::from_mins(5);

pub struct Engine {
    judge: Judge,
    connections: HashMap<Key, Box<Connection>>,
    timers: BinaryHeap<Reverse<(Time, Key)>>,
    buffered: usize,
    /// While every connection is a proven one, the time before which it is not worth looking again.
    full_until: Time,
    recorded: recorded::Peers,
    flags: VecDeque<flags::Pending>,
    remembered: HashMap<Key, saved::Connection>,
    next_sweep: Time,
}

impl Engine {
    pub fn new(config: Config, patience: Patience) -> Self {
        Self {
            judge: Judge::new(config, patience),
            connections: HashMap::default(),
            timers: BinaryHeap::new(),
            buffered: 0,
            full_until: Time::default(),
            recorded: recorded::Peers::default(),
            flags: VecDeque::new(),
            remembered: HashMap::default(),
            next_sweep: Time::default(),
        }
    }

    pub fn config(&self) -> &Config {
        &self.judge.config
    }

    pub fn alerts(&self) -> &Alerts {
        &self.judge.ledger.alerts
    }

    /// The route tables, or why there are none.
    pub fn routes(&mut self) -> Result<&mut Routes, String> {
        let reason = if self.judge.config.routes {
            Limit::Routes.advice()
        } else {
            "it keeps no route tables: start it with --routes"
        };
        self.judge.routes.as_mut().ok_or_else(|| reason.to_owned())
    }

    #[inline]
    pub fn events(&mut self) -> impl Iterator<Item = Event> {
        self.judge.ledger.events.drain(..)
    }

    #[inline]
    pub fn has_events(&self) -> bool {
        !self.judge.ledger.events.is_empty()
    }

    /// Applies new settings to the sessions as they are.
    pub fn reconfigure(&mut self, config: Config) {
        self.judge.selection = Selection::new(&config);
        self.judge.ledger.configure(&config);
        self.judge.ledger.collect_alerts();
        self.judge.config = config;
        for key in self.connections.keys().copied().collect::<Vec<_>>() {
            self.with_connection(key, |connection, judge| {
                connection.conversation.session.resolve(&judge.config);
                connection.conversation.refresh(judge);
            });
        }
    }

    #[inline]
    pub fn segment(&mut self, segment: &Segment<'_>) {
        let push = |connection: &mut Connection, judge: &mut Judge| connection.push(judge, segment);
        let opens = segment.flags & RST == 0 && (segment.flags & SYN != 0 || !segment.payload.is_empty());
        if !self.with_connection(segment.key, push) && opens && self.admit(segment.key, segment.time) {
            self.recall(segment);
            self.with_connection(segment.key, push);
        }
        if self.buffered > MAX_BUFFERED {
            self.shed();
        }
        if self.judge.routes.as_ref().is_some_and(Routes::is_crowded) {
            self.judge.cross_check(self.judge.now, self.is_stalled());
        }
    }

    fn is_stalled(&self) -> bool {
        let waits = |key: &Key| {
            self.connections
                .get(key)
                .is_some_and(|connection| connection.streams.iter().any(crate::stream::Stream::is_waiting))
        };
        self.timers.len() > 64 || self.timers.iter().any(|Reverse((_, key))| waits(key))
    }

    /// Works on a connection, if there is one, and then brings its timer, its hint and the accounts up to date.
    #[inline]
    fn with_connection(&mut self, key: Key, work: impl FnOnce(&mut Connection, &mut Judge)) -> bool {
        let Some(connection) = self.connections.get_mut(&key) else { return false };
        work(connection, &mut self.judge);
        connection.hint(&mut self.judge);
        let buffered = connection.buffered();
        self.buffered = self.buffered + buffered - std::mem::replace(&mut connection.counted, buffered);
        let deadline = connection.deadline(&self.judge);
        if deadline < connection.scheduled {
            connection.scheduled = deadline;
            self.timers.push(Reverse((deadline, key)));
        }
        true
    }

    /// Makes room for a new connection and creates it, unless all the room is taken by proven ones.
    fn admit(&mut self, key: Key, time: Time) -> bool {
        let limit = self.judge.config.limits.connections;
        if self.connections.len() >= limit && self.judge.now >= self.full_until {
            let batch = limit.div_ceil(8);
            let victims: Vec<Key> =
                self.by_worth().take_while(|(proven, _)| !proven).take(batch).map(|(_, key)| key).collect();
            if victims.len() * 8 < batch {
                self.full_until = self.judge.now + Duration::from_secs(1);
            }
            for victim in victims {
                if self.connections.get(&victim).is_some_and(|connection| !connection.is_ended()) {
                    self.judge.ledger.reach(Limit::Connections);
                }
                self.remove(victim);
            }
            self.timers.retain(|Reverse((_, key))| self.connections.contains_key(key));
        }
        if self.connections.len() >= limit {
            self.judge.ledger.reach(Limit::Connections);
            return false;
        }
        self.connections.insert(key, Box::new(Connection::new(&mut self.judge, key, time)));
        true
    }

    /// Each connection and whether it is proven, the least worth keeping first.
    fn by_worth(&self) -> impl Iterator<Item = (bool, Key)> + use<> {
        let mut all: Vec<_> = self.connections.iter().map(|(key, connection)| (connection.worth(), *key)).collect();
        all.sort_unstable_by_key(|(worth, _)| *worth);
        all.into_iter().map(|(worth, key)| (worth.0, key))
    }

    /// Frees a quarter of the buffers: unproven connections go, and proven ones stop waiting for their gaps.
    fn shed(&mut self) {
        for last_resort in [false, true] {
            for (proven, key) in self.by_worth() {
                if self.buffered <= MAX_BUFFERED / 4 * 3 {
                    return;
                }
                if self.connections.get(&key).is_none_or(|connection| connection.counted == 0) {
                    continue;
                }
                self.judge.ledger.reach(Limit::Buffers);
                if proven && !last_resort {
                    self.with_connection(key, Connection::flush);
                } else {
                    self.remove(key);
                }
            }
        }
    }

    fn remove(&mut self, key: Key) {
        if let Some(mut connection) = self.connections.remove(&key) {
            connection.close(&mut self.judge);
            self.buffered -= connection.counted;
        }
    }

    /// Moves the clock that timers run on. It never goes back.
    #[inline]
    pub fn advance(&mut self, now: Time) {
        if now > self.judge.now {
            self.judge.now = now;
            self.judge.ledger.alerts.set_clock(now);
            if now >= self.next_sweep
                || self.judge.routes.is_some()
                || self.deadline().is_some_and(|deadline| deadline <= now)
            {
                self.run_timers(now);
            }
        }
    }

    fn run_timers(&mut self, now: Time) {
        while let Some(&Reverse((_, key))) = self.timers.peek().filter(|Reverse((deadline, _))| *deadline <= now) {
            self.timers.pop();
            self.with_connection(key, |connection, judge| {
                if connection.scheduled <= now {
                    connection.scheduled = Time::NEVER;
                    connection.expire(judge);
                }
            });
        }
        self.settle_flags();
        if now >= self.next_sweep {
            self.next_sweep = now + Duration::from_secs(1);
            self.recorded.expire(&mut self.judge);
            self.judge.ledger.alerts.sweep();
            self.judge.ledger.collect_alerts();
        }
        self.judge.cross_check(now, false);
        if let Some(routes) = &mut self.judge.routes {
            routes.advance(now);
        }
    }

    /// When [`Self::advance`] next has something to do, apart from its work each second.
    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        let cross = self.judge.routes.as_ref().and_then(|routes| routes.deadline(self.judge.cross_delay()));
        let timer = self.timers.peek().map(|Reverse((deadline, _))| *deadline);
        [timer, cross, self.flags.front().map(|flag| flag.due)].into_iter().flatten().min()
    }

    /// Notes the time of day, for a live sensor: silences expire by it even when no message comes.
    pub fn set_time(&mut self, time: Time) {
        self.judge.ledger.alerts.set_time(time);
        self.judge.ledger.collect_alerts();
    }

    /// Ends sessions that have been silent past their hold time, and forgets ended ones.
    /// This is for a live sensor: a file may have been filtered, so silence in it proves nothing.
    pub fn reap(&mut self) {
        let now = self.judge.now;
        let overdue = |connection: &Connection| {
            let allowed = if connection.is_ended() { Some(AFTERLIFE) } else { connection.hold_time() };
            allowed.is_some_and(|allowed| now - connection.active > allowed)
        };
        let keys: Vec<_> = self.connections.values().filter(|c| overdue(c)).map(|c| (c.key, c.is_proven())).collect();
        for (key, proven) in keys {
            if proven {
                self.with_connection(key, |connection, judge| {
                    connection.flush(judge);
                    connection.conversation.end(judge, 0);
                    connection.active = now;
                });
            } else {
                self.remove(key);
            }
        }
    }

    /// The input is over: judges everything that was waiting. Sessions stay as they are.
    pub fn finish(&mut self) {
        let mut keys: Vec<_> =
            self.connections.values().map(|c| (c.conversation.session.links[0].flow, c.key)).collect();
        keys.sort_unstable();
        for (_, key) in keys {
            self.with_connection(key, Connection::flush);
        }
        self.recorded.flush(&mut self.judge);
        self.flags.iter_mut().for_each(|flag| flag.due = Time::default());
        self.settle_flags();
        self.judge.cross_check(Time::NEVER, false);
    }
}

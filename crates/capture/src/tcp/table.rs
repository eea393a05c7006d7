//! All connections: which one a segment belongs to, their timers, and the bounds on their number and memory.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use bgp_inspect_ebpf::maps::{Key, RST, SYN};
use bgp_inspect_wire::{Side, Sides};
use foldhash::HashMap;
use slotmap::SlotMap;

use super::checkpoint::Checkpoints;
use super::connection::{Connection, Worth};
use super::copies::Sighting;
use super::listener::{ConnectionId, Endpoints, Listener, OneWay, SessionProgress, TcpEvent};
use super::segment::Segment;
use super::timeouts::Timeouts;
use crate::clock::Monotonic;

/// Bytes buffered for all connections together: out of order, in split messages, and held.
pub const MAX_BUFFERED: usize = 128 << 20;
/// How long a connection with no session on it is kept, for `sessions` and in case its end was forged.
const IDLE_TIME: Duration = Duration::from_mins(5);

/// How often there was no room for a connection, and for the bytes that wait in all of them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Overflows {
    pub connections: u64,
    pub buffers: u64,
}

/// Reassembles any number of BGP connections, in bounded memory.
pub struct Connections {
    all: SlotMap<ConnectionId, Box<Connection>>,
    /// By addresses and ports. Several share those only in different VLANs or VNIs, or on different links.
    by_key: HashMap<Key, Vec<ConnectionId>>,
    timers: BinaryHeap<Reverse<(Monotonic, ConnectionId)>>,
    timeouts: Timeouts,
    capacity: usize,
    buffered: usize,
    /// While every connection is a proven one, the time before which it is not worth looking again.
    full_until: Monotonic,
    opened: u64,
    now: Monotonic,
    pub overflows: Overflows,
    /// Connections that are gone, and were seen in one direction only.
    were_one_way: u64,
}

impl Connections {
    /// Follows up to `capacity` connections at once.
    pub fn new(timeouts: Timeouts, capacity: usize) -> Self {
        Self {
            all: SlotMap::default(),
            by_key: HashMap::default(),
            timers: BinaryHeap::new(),
            timeouts,
            capacity,
            buffered: 0,
            full_until: Monotonic::default(),
            opened: 0,
            now: Monotonic::default(),
            overflows: Overflows::default(),
            were_one_way: 0,
        }
    }

    pub fn set_capacity(&mut self, capacity: usize) {
        self.capacity = capacity;
    }

    /// Whether the bytes that wait in all connections are within their bound.
    pub fn is_within_its_memory(&self) -> bool {
        self.buffered <= MAX_BUFFERED
    }

    /// Takes one segment, and tells the listener of each message that is now whole.
    #[inline]
    pub fn push(&mut self, segment: &Segment<'_>, listener: &mut impl Listener) {
        let Some(id) = self.owner(segment).or_else(|| self.open(segment, listener)) else { return };
        let now = self.now;
        self.work_on(id, listener, |connection, listener| connection.push(segment, now, listener));
        if self.buffered > MAX_BUFFERED {
            self.shed(listener);
        }
    }

    /// Tags and interfaces are evidence that two connections differ, and no proof: a bond or a pair of taps shows one
    /// connection on several interfaces, and mirrors and offloads add and strip tags. So the sequence numbers decide.
    #[inline]
    fn owner(&self, segment: &Segment<'_>) -> Option<ConnectionId> {
        let candidates = self.by_key.get(&segment.key.anywhere())?;
        if let [only] = candidates[..]
            && self.all[only].endpoints.began_where(segment)
        {
            return Some(only);
        }
        let evidence = |id: ConnectionId| {
            let fits = self.all[id].fits(segment);
            let here = self.all[id].endpoints.began_where(segment);
            (fits || here).then_some((fits, here, id))
        };
        candidates.iter().filter_map(|id| evidence(*id)).max().map(|(.., id)| id)
    }

    fn open(&mut self, segment: &Segment<'_>, listener: &mut impl Listener) -> Option<ConnectionId> {
        let idle = segment.flags & RST != 0 || (segment.flags & SYN == 0 && segment.payload.is_empty());
        if (idle || listener.has_handled(segment)) && !listener.awaits(segment) {
            return None;
        }
        let id = self.admit(segment, listener)?;
        let others = self.by_key[&segment.key.anywhere()].iter().filter(|other| **other != id);
        let earlier: Vec<_> = others.flat_map(|other| self.all[*other].copies.disown(segment)).collect();
        for Sighting { side, seq, bytes, .. } in earlier {
            self.all[id].push(
                &Segment { side, seq, payload: &bytes, flags: 0, missing: 0, ..*segment },
                self.now,
                listener,
            );
        }
        Some(id)
    }

    /// The connection that the kernel has something to say about. It is created if all its segments were dropped.
    pub fn find_or_admit(&mut self, segment: &Segment<'_>, listener: &mut impl Listener) -> Option<&Endpoints> {
        let id = self.owner(segment).or_else(|| self.admit(segment, listener))?;
        Some(&self.all[id].endpoints)
    }

    /// Works on a connection, if there is one, and then brings its listener, timer and accounts up to date.
    #[inline]
    fn work_on<L: Listener>(&mut self, id: ConnectionId, listener: &mut L, work: impl FnOnce(&mut Connection, &mut L)) {
        let Some(connection) = self.all.get_mut(id) else { return };
        work(connection, listener);
        connection.report(listener);
        let buffered = connection.buffered() + listener.buffered(id);
        self.buffered = self.buffered + buffered - std::mem::replace(&mut connection.counted, buffered);
        let deadline = connection.deadline(self.timeouts);
        if deadline < connection.scheduled {
            connection.scheduled = deadline;
            self.timers.push(Reverse((deadline, id)));
        }
    }

    /// Makes room for a new connection and creates it, unless all the room is taken by proven ones.
    fn admit(&mut self, segment: &Segment<'_>, listener: &mut impl Listener) -> Option<ConnectionId> {
        if self.all.len() >= self.capacity && self.now >= self.full_until {
            let batch = self.capacity.div_ceil(8);
            let mut victims = self.by_worth(listener);
            victims.retain(|(worth, _)| !worth.proven);
            victims.truncate(batch);
            if victims.len() * 8 < batch {
                self.full_until = self.now + Duration::from_secs(1);
            }
            for (worth, victim) in victims {
                if worth.open {
                    self.overflows.connections += 1;
                }
                self.remove(victim, listener);
            }
            self.timers.retain(|Reverse((_, id))| self.all.contains_key(*id));
        }
        if self.all.len() >= self.capacity {
            self.overflows.connections += 1;
            return None;
        }
        self.opened += 1;
        let key = segment.key.anywhere();
        let zones = Sides::seen_from(segment.side, Some(segment.zone()), None);
        let id = self
            .all
            .insert_with_key(|id| Box::new(Connection::new(Endpoints { id, key, zones }, self.opened, self.now)));
        self.by_key.entry(key).or_insert_with(|| Vec::with_capacity(1)).push(id);
        let connection = &mut self.all[id];
        let checkpoints = listener.opened(&connection.endpoints, segment);
        for (stream, checkpoint) in connection.streams.0.iter_mut().zip(checkpoints.0) {
            if let Some(checkpoint) = checkpoint {
                stream.resume(checkpoint);
            }
        }
        Some(id)
    }

    /// Every connection, the least worth keeping first.
    fn by_worth(&self, listener: &impl Listener) -> Vec<(Worth, ConnectionId)> {
        let mut all: Vec<_> = self.all.iter().map(|(id, connection)| (connection.worth(listener), id)).collect();
        all.sort_unstable();
        all
    }

    /// Frees a quarter of the buffers: unproven connections go, and proven ones stop waiting for their gaps.
    fn shed<L: Listener>(&mut self, listener: &mut L) {
        for last_resort in [false, true] {
            for (worth, id) in self.by_worth(listener) {
                if self.buffered <= MAX_BUFFERED / 4 * 3 {
                    return;
                }
                if self.all.get(id).is_none_or(|connection| connection.counted == 0) {
                    continue;
                }
                self.overflows.buffers += 1;
                if worth.proven && !last_resort {
                    self.work_on(id, listener, Connection::flush);
                } else {
                    self.remove(id, listener);
                }
            }
        }
    }

    pub fn remove(&mut self, id: ConnectionId, listener: &mut impl Listener) {
        let Some(mut connection) = self.all.remove(id) else { return };
        connection.flush(listener);
        connection.report(listener);
        listener.handle(&connection.endpoints, TcpEvent::Removed);
        self.buffered -= connection.counted;
        self.were_one_way += u64::from(connection.one_way().is_some_and(|one_way| one_way.never));
        let key = &connection.endpoints.key;
        let siblings = self.by_key.get_mut(key).map(|ids| {
            ids.retain(|other| *other != id);
            ids.len()
        });
        if siblings == Some(0) {
            self.by_key.remove(key);
        }
    }

    #[inline]
    pub fn deadline(&self) -> Option<Monotonic> {
        self.timers.peek().map(|Reverse((deadline, _))| *deadline)
    }

    #[inline]
    pub fn set_clock(&mut self, now: Monotonic) {
        self.now = now;
    }

    /// Gives up on the gaps that are overdue.
    pub fn run_timers(&mut self, listener: &mut impl Listener) {
        let now = self.now;
        let timeouts = self.timeouts;
        while let Some(&Reverse((_, id))) = self.timers.peek().filter(|Reverse((deadline, _))| *deadline <= now) {
            self.timers.pop();
            self.work_on(id, listener, |connection, listener| {
                if connection.scheduled <= now {
                    connection.scheduled = Monotonic::NEVER;
                    connection.expire(now, timeouts, listener);
                }
            });
        }
    }

    /// Removes idle connections, unless a session is established on them.
    pub fn remove_idle(&mut self, listener: &mut impl Listener) {
        let idle = self.all.iter().filter(|(_, connection)| self.now - connection.active > IDLE_TIME);
        let unused: Vec<_> =
            idle.map(|(id, _)| id).filter(|id| listener.progress(*id) != SessionProgress::Established).collect();
        for id in unused {
            self.remove(id, listener);
        }
    }

    /// The input is over: hands on everything that was waiting. `for_now` keeps what a later run can complete.
    pub fn flush<L: Listener>(&mut self, for_now: bool, listener: &mut L) {
        let mut ids: Vec<_> = self.all.iter().map(|(id, connection)| (connection.serial(), id)).collect();
        ids.sort_unstable();
        for (_, id) in ids {
            self.work_on(id, listener, if for_now { Connection::suspend } else { Connection::flush });
        }
    }

    /// The kernel has seen a direction get as far as `seq`.
    pub fn reached(&mut self, id: ConnectionId, side: Side, seq: u32, listener: &mut impl Listener) {
        let now = self.now;
        self.work_on(id, listener, |connection, _| connection.streams[side].reached(seq, true, now));
    }

    /// Whether the byte at `seq` was part of a message that was handed on.
    pub fn was_delivered(&self, id: ConnectionId, side: Side, seq: u32) -> bool {
        self.all.get(id).is_some_and(|connection| connection.streams[side].was_delivered(seq))
    }

    pub fn next_seqs(&self, id: ConnectionId) -> Sides<Option<u32>> {
        Sides::from_fn(|side| self.all.get(id)?.streams[side].next_seq())
    }

    pub fn checkpoints(&self, id: ConnectionId) -> Checkpoints {
        Sides::from_fn(|side| self.all.get(id)?.streams[side].checkpoint())
    }

    /// The connections that have their addresses, ports and tags to themselves. The kernel cannot tell the others apart.
    pub fn unshared(&self) -> impl Iterator<Item = (ConnectionId, Key)> {
        self.by_key.values().flat_map(|ids| {
            let key = |id: &ConnectionId| self.all[*id].endpoints.tagged_key();
            let alone = move |id: &&ConnectionId| ids.iter().filter(|other| key(other) == key(id)).count() == 1;
            ids.iter().filter(alone).map(move |id| (*id, key(id)))
        })
    }

    /// The connections that lack a direction now, oldest first.
    pub fn one_way(&self) -> Vec<(ConnectionId, OneWay)> {
        let mut found: Vec<_> =
            self.all.iter().filter_map(|(id, connection)| Some((id, connection.one_way()?))).collect();
        found.sort_unstable_by_key(|(id, _)| self.all[*id].serial());
        found
    }

    /// How many connections, past and present, have shown only one direction.
    pub fn one_way_total(&self) -> u64 {
        self.were_one_way + self.one_way().iter().filter(|(_, one_way)| one_way.never).count() as u64
    }
}

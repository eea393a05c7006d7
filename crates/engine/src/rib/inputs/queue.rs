//! The cross-session checks that wait until what a router received has had time to arrive.

use std::collections::VecDeque;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{AttributeSet, Prefix, Time};
use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use crate::rib::table::{AdjRibId, RouteKey, Tables};
use crate::session::{RouterId, SessionId};

/// The routes that may wait for their check. Beyond this the oldest are checked early.
const MAX_WAITING: usize = 200_000;

/// The routes that one UPDATE placed in a table.
pub struct Announcement {
    pub table: AdjRibId,
    /// Each with whether it was only sent again.
    pub routes: Vec<(RouteKey, bool)>,
    pub attributes: AttributeSet,
    /// Whether the routes are aggregates of the sender's AS.
    pub is_aggregate: bool,
    /// Empty unless evidence is kept.
    pub message: Bytes,
    pub time: Time,
}

/// What a router sends for a prefix is to be looked at again, as its input has changed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Recheck {
    pub router: RouterId,
    pub prefix: Prefix,
    /// The router has had its time to act, and the input confines the route, so any route that is still sent can
    /// become faulty. Otherwise only an aggregate can.
    pub confined: bool,
}

pub enum Task {
    Check(Announcement),
    Recheck(Recheck),
}

impl Task {
    /// The task's size, in routes.
    fn weight(&self) -> usize {
        match self {
            Self::Check(announcement) => announcement.routes.len() + announcement.message.len() / 64,
            Self::Recheck(..) => 1,
        }
    }
}

pub struct CheckQueue {
    delay: Duration,
    /// Each with when it began to wait.
    tasks: VecDeque<(Monotonic, Task)>,
    weight: usize,
    rechecks: HashSet<Recheck>,
    /// How many announcements of each session wait.
    announcements: HashMap<SessionId, usize>,
}

impl CheckQueue {
    pub fn new(delay: Duration) -> Self {
        Self {
            delay,
            tasks: VecDeque::new(),
            weight: 0,
            rechecks: HashSet::default(),
            announcements: HashMap::default(),
        }
    }

    #[inline]
    pub fn deadline(&self) -> Option<Monotonic> {
        self.tasks.front().map(|(since, _)| *since + self.delay)
    }

    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.weight > MAX_WAITING
    }

    /// An estimate.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.tasks.capacity() * size_of::<(Monotonic, Task)>() + 16 * self.weight
    }

    pub fn holds(&self, session: SessionId) -> bool {
        self.announcements.contains_key(&session)
    }

    /// The routes' prefixes are held while they wait.
    #[inline]
    pub fn check(&mut self, tables: &mut Tables, announcement: Announcement) {
        announcement.routes.iter().for_each(|(key, _)| tables.shared.prefixes.hold(key.prefix));
        *self.announcements.entry(announcement.table.session).or_default() += 1;
        self.push(tables.clocks.now, Task::Check(announcement));
    }

    /// Asking for a recheck that waits already changes nothing.
    pub fn recheck(&mut self, now: Monotonic, recheck: Recheck) {
        if self.rechecks.insert(recheck) {
            self.push(now, Task::Recheck(recheck));
        }
    }

    #[inline]
    fn push(&mut self, now: Monotonic, task: Task) {
        self.weight += task.weight();
        self.tasks.push_back((now, task));
    }

    /// The task's keys are good until the tables are next [collected](Tables::collect).
    pub fn pop(&mut self, tables: &mut Tables) -> Option<(Monotonic, Task)> {
        let (since, task) = self.tasks.pop_front()?;
        self.weight -= task.weight();
        match &task {
            Task::Check(Announcement { table, routes, .. }) => {
                for (key, _) in routes {
                    tables.shared.prefixes.release(key.prefix);
                }
                match self.announcements.get_mut(&table.session) {
                    Some(waiting) if *waiting > 1 => *waiting -= 1,
                    _ => _ = self.announcements.remove(&table.session),
                }
            }
            Task::Recheck(recheck) => _ = self.rechecks.remove(recheck),
        }
        Some((since, task))
    }

    /// Gives back the room that a burst took.
    pub fn sweep(&mut self) {
        if self.tasks.is_empty() {
            *self = Self::new(self.delay);
        }
    }
}

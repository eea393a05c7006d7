//! Route tables: what each router was seen to receive and to send.

pub mod attributes;
pub mod decision;
pub mod impact;
pub mod rpki;
pub mod sent;
pub mod tables;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::message::nlri::{Family, Prefix, Route};
use crate::session::FlowId;
use crate::time::Time;
use attributes::{Attributes, Pool};
use tables::Tables;

/// How long a route that was replaced or withdrawn can still explain what a router sends.
/// It covers ten 30-second advertisement intervals.
const MEMORY: Duration = Duration::from_mins(5);
const MAX_PAST: usize = 500_000;
const MAX_PAST_PER_PREFIX: usize = 64;
/// The most routes to one prefix that the cross-session rules compare, and the most prefixes in a small table.
const MAX_CANDIDATES: usize = 2048;
const FEW: usize = 4096;
/// Announced routes that may wait for their cross-session check.
const MAX_WAITING: usize = 200_000;

#[derive(Debug)]
struct Entry {
    table: u32,
    path_id: u32,
    attributes: Arc<Attributes>,
}

/// A route that is no longer announced.
#[derive(Debug)]
struct Past {
    entry: Entry,
    /// The number of the announcement that replaced it, or of the last one before it was withdrawn.
    serial: u64,
    replaced: bool,
}

/// The routes of one UPDATE, waiting until what the sender received has had time to arrive.
#[derive(Debug)]
pub struct Announcement {
    pub time: Time,
    pub routes: Vec<Route>,
    pub attributes: Arc<Attributes>,
    /// The UPDATE itself, if evidence is being kept.
    pub message: Box<[u8]>,
    table: u32,
    serial: u64,
    at: Time,
}

impl Announcement {
    /// Its size, in routes.
    fn weight(&self) -> usize {
        self.routes.len() + self.message.len() / 64
    }
}

#[derive(Default)]
pub struct Routes {
    pub tables: Tables,
    /// Each list is sorted by table and path id.
    current: BTreeMap<Prefix, Vec<Entry>>,
    pool: Pool,
    count: usize,
    past: BTreeMap<Prefix, VecDeque<Past>>,
    /// When each past route, and each ended table, is to be forgotten.
    past_expiry: VecDeque<(Time, Prefix)>,
    table_expiry: VecDeque<(Time, u32)>,
    /// Until when a route that was not remembered might have explained something.
    forgetful_until: Option<Time>,
    waiting: VecDeque<Announcement>,
    waiting_routes: usize,
    serial: u64,
    now: Time,
}

impl Routes {
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn announce(&mut self, flow: FlowId, routes: Vec<Route>, attributes: Attributes, message: &[u8], time: Time) {
        let Some(table) = self.tables.slot(flow) else { return };
        let attributes = self.pool.share(attributes);
        self.serial += 1;
        let mut added = 0;
        for route in &routes {
            let entry = Entry { table, path_id: route.path_id, attributes: Arc::clone(&attributes) };
            let entries = self.current.entry(route.prefix).or_default();
            match entries.binary_search_by_key(&(table, route.path_id), |entry| (entry.table, entry.path_id)) {
                Ok(index) if Arc::ptr_eq(&entries[index].attributes, &attributes) => {}
                Ok(index) => {
                    let old = std::mem::replace(&mut entries[index], entry);
                    self.remember(route.prefix, old, true);
                }
                Err(index) => {
                    // Doubling would waste a third of the largest cost there is.
                    if entries.len() == entries.capacity() {
                        entries.reserve_exact(1 + entries.len() / 4);
                    }
                    entries.insert(index, entry);
                    added += 1;
                }
            }
        }
        self.count += added;
        let Some(state) = self.tables.get_mut(table) else { return };
        state.routes += added;
        state.few.take_if(|few| few.len() + routes.len() > FEW);
        state.few.iter_mut().filter(|_| added != 0).for_each(|few| few.extend(routes.iter().map(|route| route.prefix)));
        if !state.dump {
            let (message, serial, at) = (message.into(), self.serial, self.now);
            let announcement = Announcement { time, routes, attributes, message, table, serial, at };
            self.waiting_routes += announcement.weight();
            self.waiting.push_back(announcement);
        }
    }

    pub fn withdraw(&mut self, flow: FlowId, route: Route) {
        let (Some(table), Some(entries)) = (self.tables.slot(flow), self.current.get_mut(&route.prefix)) else {
            return;
        };
        if let Ok(index) = entries.binary_search_by_key(&(table, route.path_id), |entry| (entry.table, entry.path_id)) {
            let old = entries.remove(index);
            if entries.is_empty() {
                self.current.remove(&route.prefix);
            }
            self.count -= 1;
            if let Some(table) = self.tables.get_mut(table) {
                table.routes -= 1;
            }
            self.remember(route.prefix, old, false);
        }
    }

    pub fn end_of_rib(&mut self, flow: FlowId, family: Family) {
        if let Some(table) = self.tables.slot(flow).and_then(|slot| self.tables.get_mut(slot))
            && family.has_prefixes()
            && !table.finished.contains(&family)
        {
            table.finished.push(family);
        }
    }

    /// A session has ended, and its routes with it.
    pub fn end(&mut self, flow: FlowId) {
        let Some(slot) = self.tables.end(flow, self.now) else { return };
        self.table_expiry.push_back((self.now + MEMORY, slot));
        self.empty(slot, None);
    }

    /// A new table dump takes the place of one family in a table.
    pub fn supersede(&mut self, flow: FlowId, family: Family) {
        self.tables.slot(flow).into_iter().for_each(|slot| self.empty(slot, Some(family)));
    }

    fn empty(&mut self, slot: u32, family: Option<Family>) {
        let Some(table) = self.tables.get(slot).filter(|table| table.routes != 0) else { return };
        let (few, mut current, mut removed) = (table.few.clone(), std::mem::take(&mut self.current), 0);
        let mut purge = |prefix: Prefix, entries: &mut Vec<Entry>| {
            for old in entries
                .extract_if(.., |entry| entry.table == slot && family.is_none_or(|family| prefix.family == family))
            {
                removed += 1;
                self.remember(prefix, old, false);
            }
            !entries.is_empty()
        };
        match few {
            None => current.retain(|&prefix, entries| purge(prefix, entries)),
            Some(few) => {
                for prefix in few {
                    if current.get_mut(&prefix).is_some_and(|entries| !purge(prefix, entries)) {
                        current.remove(&prefix);
                    }
                }
            }
        }
        self.current = current;
        self.count -= removed;
        self.tables.get_mut(slot).into_iter().for_each(|table| table.routes -= removed);
    }

    fn remember(&mut self, prefix: Prefix, entry: Entry, replaced: bool) {
        if self.past_expiry.len() >= MAX_PAST {
            self.forgetful_until = Some(self.now + MEMORY);
            return;
        }
        self.past.entry(prefix).or_default().push_back(Past { entry, serial: self.serial, replaced });
        self.past_expiry.push_back((self.now + MEMORY, prefix));
    }

    /// Moves the clock, and forgets what is too old to matter.
    pub fn advance(&mut self, now: Time) {
        self.now = now;
        self.forgetful_until.take_if(|until| *until <= now);
        while let Some((_, prefix)) = self.past_expiry.pop_front_if(|(expiry, _)| *expiry <= now) {
            if self.past.get_mut(&prefix).is_some_and(|past| past.pop_front().is_some() && past.is_empty()) {
                self.past.remove(&prefix);
            }
        }
        while let Some((_, slot)) = self.table_expiry.pop_front_if(|(expiry, _)| *expiry <= now) {
            self.tables.remove(slot);
        }
    }

    /// When the oldest announcement will have waited for `delay`.
    pub fn deadline(&self, delay: Duration) -> Option<Time> {
        self.waiting.front().map(|announcement| announcement.at + delay)
    }

    pub fn is_crowded(&self) -> bool {
        self.waiting_routes > MAX_WAITING
    }

    /// The next announcement to check: one that has waited long enough, or the oldest if too many wait.
    pub fn next_due(&mut self, now: Time, delay: Duration) -> Option<Announcement> {
        let crowded = self.is_crowded();
        let announcement = self.waiting.pop_front_if(|announcement| crowded || announcement.at + delay <= now)?;
        self.waiting_routes -= announcement.weight();
        self.tables.identify();
        Some(announcement)
    }
}

/// How much the tables hold, and how far they can be relied on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overview {
    pub routes: u64,
    pub tables: u64,
    /// Tables that were not seen from OPEN to End-of-RIB with no gap.
    pub incomplete: u64,
    /// Sessions that have ended lately, taking their routes with them.
    pub ended: u64,
}

impl Routes {
    pub fn overview(&self) -> Overview {
        let (ended, open): (Vec<_>, Vec<_>) = self.tables.iter().partition(|table| table.ended.is_some());
        // The collector's side of an MRT session has no table to speak of.
        let open: Vec<_> = open.into_iter().filter(|table| table.routes != 0 || table.link.sender.port != 0).collect();
        let complete = |table: &tables::Table| match &table.link.sender.open {
            Some(open) => {
                open.families.iter().filter(|family| family.has_prefixes()).all(|family| table.is_complete(*family))
            }
            None => table.whole && (table.dump || !table.finished.is_empty()),
        };
        Overview {
            routes: self.count as u64,
            tables: open.len() as u64,
            incomplete: open.iter().filter(|table| !complete(table)).count() as u64,
            ended: ended.len() as u64 / 2,
        }
    }
}

//! `prefix-surge` and `prefix-collapse`.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::time::Duration;

use bgp_inspect_capture::{Clocks, Monotonic};
use bgp_inspect_wire::words::{counted, grouped};
use foldhash::HashMap;

use super::{CountAlerts, Kin, alert, is_watched};
use crate::records::{Alert, Ends, Resolution};
use crate::rib::table::{AdjRib, Tables};
use crate::rules::Condition;
use crate::session::PeeringDirection;
use crate::settings::Thresholds;

/// How long a shift must last. A router may withdraw its routes just before it closes a session.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long the size of an ended session's table is remembered.
const MEMORY: Duration = Duration::from_hours(1);

/// A surge or a collapse.
#[derive(Clone, Copy)]
struct Shift {
    condition: Condition,
    from: usize,
    since: Monotonic,
}

/// One direction of a peering.
#[derive(Default)]
struct Watched {
    /// The number of the table that is followed.
    table: u64,
    /// How many of its families have had their first transfer.
    finished: usize,
    /// Each size that the table has had within the window, with when it last had it.
    sizes: VecDeque<(usize, Monotonic)>,
    last_size: usize,
    shift: Option<Shift>,
    /// For a window, a shift of this kind counts only from this size on, as the way there is a return.
    exempt: Option<Shift>,
    seen: Monotonic,
    /// The identity of the alert for the shift.
    told: Option<String>,
}

/// Whether the table's size is known. A family that has neither routes nor an End-of-RIB adds nothing to it yet.
fn is_sure(table: &AdjRib) -> bool {
    let known = &table.completeness;
    let mut families = known.families.iter().chain(&known.finished).peekable();
    !known.ended
        && known.lacking.is_empty()
        && families.peek().is_some()
        && families.all(|family| table.is_complete(*family))
}

fn is_shift(condition: Condition, from: usize, table: &AdjRib, limits: &Thresholds) -> bool {
    let size = table.size().routes;
    let [gain, loss] = [size.saturating_sub(from), from.saturating_sub(size)];
    if condition == Condition::SURGE {
        gain >= limits.surge_prefixes && gain * 100 >= from.saturating_mul(limits.surge_percent)
    } else {
        let is_emptied = size == 0 && loss != 0 && table.direction.is_outward() == Some(true);
        is_emptied || (loss >= limits.collapse_prefixes && loss * 100 > from * limits.collapse_percent)
    }
}

impl Watched {
    /// A first transfer is over. A shift goes on if the new table shows it too.
    fn begin(&mut self, table: &AdjRib, limits: &Thresholds, now: Monotonic) {
        let usual = self.shift.map_or(self.last_size, |shift| shift.from);
        self.shift.take_if(|shift| {
            self.seen - shift.since < PATIENCE || !is_shift(shift.condition, shift.from, table, limits)
        });
        // A router that has restarted may send End-of-RIB before it has learned its routes again.
        if self.table != table.number {
            self.exempt = Some(Shift { condition: Condition::SURGE, from: usual, since: now });
        }
        self.sizes = table.completeness.first_size.map(|size| (size, now)).into_iter().collect();
        self.adopt(table);
    }

    fn adopt(&mut self, table: &AdjRib) {
        self.table = table.number;
        self.finished = table.completeness.finished.len();
    }

    fn find_shift(&mut self, table: &AdjRib, limits: &Thresholds, now: Monotonic) -> Option<Shift> {
        while self.sizes.pop_front_if(|(_, seen)| now - *seen > limits.window).is_some() {}
        self.sizes.pop_back_if(|(size, _)| *size == table.size().routes);
        self.sizes.push_back((table.size().routes, now));
        let sizes = self.sizes.iter().map(|(size, _)| *size);
        let exempt = |condition| {
            self.exempt.filter(|exempt| exempt.condition == condition && now - exempt.since <= limits.window)
        };
        let least = exempt(Condition::SURGE).map(|exempt| exempt.from).into_iter().chain(sizes.clone().min()).max()?;
        let most = exempt(Condition::COLLAPSE).map(|exempt| exempt.from).into_iter().chain(sizes.max()).min()?;
        let shifts = [(Condition::SURGE, least), (Condition::COLLAPSE, most)].map(|(condition, from)| Shift {
            condition,
            from,
            since: now,
        });
        shifts.into_iter().find(|shift| is_shift(shift.condition, shift.from, table, limits))
    }

    /// Takes the size of a complete table. Returns a shift that has just become the usual.
    fn follow(&mut self, table: &AdjRib, limits: &Thresholds, now: Monotonic) -> Option<Shift> {
        self.last_size = table.size().routes;
        match self.shift {
            Some(shift) if !is_shift(shift.condition, shift.from, table, limits) => {
                let condition =
                    if shift.condition == Condition::SURGE { Condition::COLLAPSE } else { Condition::SURGE };
                self.exempt = Some(Shift { condition, since: now, ..shift });
                self.sizes = [(shift.from, now)].into();
            }
            Some(shift) if now - shift.since >= limits.settle => {
                self.sizes = [(table.size().routes, now)].into();
                return self.shift.take();
            }
            Some(_) => return None,
            None => {}
        }
        self.shift = self.find_shift(table, limits, now);
        None
    }
}

fn describe(shift: Shift, table: &AdjRib, clocks: Clocks) -> Alert {
    let src = table.direction.sender.address;
    let dst = table.direction.receiver.address;
    let size = table.size().routes as u64;
    let before = counted(shift.from as u64, "route");
    let message = match size {
        0 => format!("{src} has withdrawn all that it sent to {dst}: {before}"),
        _ if shift.condition == Condition::SURGE => {
            format!("what {src} sends to {dst} has grown from {before} to {}", grouped(size))
        }
        _ => format!("what {src} sends to {dst} has fallen from {before} to {}", grouped(size)),
    };
    Alert {
        first: clocks.to_time(shift.since),
        prefixes: size.abs_diff(shift.from as u64),
        baseline: Some(shift.from as u64),
        unseen: table.completeness.silent,
        exact: is_sure(table),
        ..alert(shift.condition, table, message, clocks)
    }
}

#[derive(Default)]
pub struct Sizes {
    watched: HashMap<PeeringDirection, Watched>,
    /// By identity, the shifts that were firing before a restart.
    resumed: HashMap<String, Shift>,
}

impl Sizes {
    pub fn resume(&mut self, alert: &Alert, clocks: Clocks) {
        let condition =
            Condition::OF_COUNTS.into_iter().find(|condition| condition.id == alert.rule && alert.resolved.is_none());
        if let Some((condition, from)) = condition.zip(alert.baseline) {
            let since = clocks.to_monotonic(alert.first.min(clocks.time));
            self.resumed.insert(alert.identity(), Shift { condition, from: from as usize, since });
        }
    }

    pub(super) fn check(&mut self, all: &Tables, limits: &Thresholds, alerts: &mut CountAlerts) {
        let now = all.clocks.now;
        let mut shifts = Vec::new();
        for (_, table) in all.current().filter(|(_, table)| is_watched(all, table)) {
            let identity = |condition: Condition| Ends::of(&table.direction).identity(condition.id);
            let is_sure = is_sure(table);
            let watched = match self.watched.entry(table.direction.peering()) {
                Entry::Vacant(_) if !is_sure && self.resumed.is_empty() => continue,
                entry => entry.or_default(),
            };
            if watched.table == 0 && !self.resumed.is_empty() {
                watched.shift =
                    Condition::OF_COUNTS.into_iter().find_map(|condition| self.resumed.remove(&identity(condition)));
                if watched.shift.is_some() {
                    watched.adopt(table);
                    watched.seen = now;
                }
            }
            if is_sure && (watched.table, watched.finished) != (table.number, table.completeness.finished.len()) {
                watched.begin(table, limits, now);
            }
            if (watched.table != table.number && watched.told.is_none()) || table.completeness.ended {
                continue;
            }
            watched.seen = now;
            if is_sure {
                let settled = watched.follow(table, limits, now);
                alerts.ended.extend(settled.map(|shift| (identity(shift.condition), Resolution::Settled)));
            } else {
                watched.sizes.clear();
            }
            let shift = watched.shift.filter(|shift| now - shift.since >= PATIENCE);
            watched.told = shift.map(|shift| identity(shift.condition));
            shifts.extend(shift.map(|shift| (shift, table)));
        }
        for watched in self.watched.values_mut().filter(|watched| watched.seen != now) {
            alerts.ended.extend(watched.told.take().map(|identity| (identity, Resolution::SessionEnd)));
        }
        self.watched.retain(|_, watched| watched.table != 0 && now - watched.seen < MEMORY);
        shifts.sort_by_key(|(shift, table)| (shift.since, table.number));
        for (shift, table) in shifts {
            let sender = table.sender.filter(|_| table.direction.is_outward() == Some(true));
            let kin = sender.map(|sender| Kin::Sent(sender.router, table.size().routes.abs_diff(shift.from)));
            alerts.add(shift.condition, kin, describe(shift, table, all.clocks));
        }
    }
}

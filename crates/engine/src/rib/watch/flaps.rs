//! `route-flapping`.

use std::collections::{BTreeMap, VecDeque};

use bgp_inspect_capture::{Interface, Monotonic};
use bgp_inspect_wire::Prefix;
use foldhash::HashMap;

use super::{CountAlerts, Kin, alert, is_watched};
use crate::limit::Limit;
use crate::records::{Alert, EXAMPLES, Ends, Resolution};
use crate::rib::table::{AdjRib, AdjRibId, EntryId, RouteChange, Tables};
use crate::rules::{Condition, NoTables, Offer, Policy};
use crate::settings::{Settings, Silence};

/// The withdrawn routes that are followed, in all tables together.
const MAX_FOLLOWED: usize = 200_000;

#[derive(Default)]
struct Withdrawals {
    /// Within the window, the oldest first.
    times: VecDeque<Monotonic>,
    is_flapping: bool,
}

#[derive(Default)]
struct Followed {
    prefixes: HashMap<Prefix, Withdrawals>,
    /// The identity of the table's alert.
    told: Option<String>,
}

#[derive(Default)]
pub struct Flaps {
    tables: BTreeMap<AdjRibId, Followed>,
    count: usize,
}

/// Whether a route is ours or a customer's.
fn is_our_concern(all: &Tables, table: &AdjRib, entry: EntryId, policy: &Policy) -> bool {
    let offer = Offer::in_table(policy, &table.direction, &all.read(entry).attributes.decode(), &NoTables);
    let source = offer.outside_hops().next();
    let is_customer = |asn| policy.neighbors.of(asn).is_downstream() && policy.neighbors.of(asn).upstream().is_none();
    !offer.is_echo() && (table.direction.is_from_customer() || source.is_none_or(is_customer))
}

impl Flaps {
    /// Takes the changes that a withdrawal has just made.
    pub fn note(&mut self, all: &mut Tables, id: AdjRibId, changes: &[RouteChange], policy: &Policy) {
        let table = &all[id];
        if table.direction.is_outward() != Some(true) && !table.direction.is_from_customer() {
            return;
        }
        let runs = changes.chunk_by(|a, b| a.old == b.old);
        let runs = runs.filter(|run| run[0].old.is_some_and(|old| is_our_concern(all, table, old, policy)));
        let mut refused = 0;
        for change in runs.flatten().filter(|change| change.route.prefix.is_ip()) {
            let prefixes = &mut self.tables.entry(id).or_default().prefixes;
            let is_new = !prefixes.contains_key(&change.route.prefix);
            if is_new && self.count >= MAX_FOLLOWED {
                refused += 1;
            } else if table.slots().paths(change.key.prefix).next().is_none() {
                self.count += usize::from(is_new);
                let times = &mut prefixes.entry(change.route.prefix).or_default().times;
                // Several paths of one prefix may go in one message.
                times.pop_back_if(|last| *last == all.clocks.now && change.route.path_id != 0);
                times.push_back(all.clocks.now);
                times.drain(..times.len().saturating_sub(policy.settings.counts.flaps.saturating_add(1)));
            }
        }
        all.limits.reach_often(Limit::Flaps, refused);
    }

    pub(super) fn check(&mut self, all: &Tables, settings: &Settings, alerts: &mut CountAlerts) {
        let mut found = Vec::new();
        self.tables.retain(|id, followed| {
            let Some(table) = all.get_current(*id).filter(|table| !table.completeness.ended) else {
                alerts.ended.extend(followed.told.take().map(|identity| (identity, Resolution::SessionEnd)));
                return false;
            };
            let flapping = followed.flapping(all, table, settings);
            followed.told = (!flapping.is_empty()).then(|| Ends::of(&table.direction).identity(Condition::FLAPPING.id));
            found.extend((!flapping.is_empty() && is_watched(all, table)).then_some((table, flapping)));
            !followed.prefixes.is_empty()
        });
        self.count = self.tables.values().map(|followed| followed.prefixes.len()).sum();
        // Where the routes come in is the cause of the rest.
        found.sort_by_key(|(table, _)| table.direction.is_outward());
        for (table, mut prefixes) in found {
            prefixes.retain(|prefix| !settings.silences.iter().any(|silence| mutes(silence, all, table, *prefix)));
            let Some(first) = prefixes.first() else {
                alerts.silenced += 1;
                alerts.ended.push((Ends::of(&table.direction).identity(Condition::FLAPPING.id), Resolution::Silence));
                continue;
            };
            let limits = &settings.counts;
            let message = format!(
                "{first} was withdrawn and announced again {} times within {:#}",
                limits.flaps,
                jiff::SignedDuration::try_from(limits.flap_window).unwrap_or_default()
            );
            let examples = prefixes.iter().take(EXAMPLES).map(|prefix| prefix.net()).collect();
            let alert = Alert {
                prefixes: prefixes.len() as u64,
                examples,
                ..alert(Condition::FLAPPING, table, message, all.clocks)
            };
            alerts.add(Condition::FLAPPING, Some(Kin::Flapping(prefixes)), alert);
        }
    }
}

fn mutes(silence: &Silence, all: &Tables, table: &AdjRib, prefix: Prefix) -> bool {
    let direction = &table.direction;
    let interface = direction.zone.interface.as_ref().map(Interface::name);
    silence.prefix.is_some_and(|net| net.contains(&prefix.net()))
        && silence.mutes(Condition::FLAPPING.id, all.clocks.time)
        && silence.is_for(Some(&[direction.sender.address, direction.receiver.address]), interface)
}

impl Followed {
    /// Forgets the withdrawals that have left the window, and returns the prefixes that flap, in order.
    fn flapping(&mut self, all: &Tables, table: &AdjRib, settings: &Settings) -> Vec<Prefix> {
        let limits = &settings.counts;
        let mut flapping = Vec::new();
        self.prefixes.retain(|prefix, Withdrawals { times, is_flapping }| {
            while times.pop_front_if(|time| all.clocks.now - *time > limits.flap_window).is_some() {}
            let is_back = || times.len() > limits.flaps || table.routes(&all.shared).paths(*prefix).next().is_some();
            *is_flapping = times.len() >= limits.flaps && (*is_flapping || is_back());
            flapping.extend(is_flapping.then_some(*prefix));
            !times.is_empty()
        });
        flapping.sort_unstable();
        flapping
    }
}

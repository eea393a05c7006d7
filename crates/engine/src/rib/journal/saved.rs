//! The stored form of tables. The field names are a part of the state file's format.

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::words::join;
use bgp_inspect_wire::{AttributeSet, Block, Family, Prefix, Reader, Route, Time};
use bytes::BufMut;
use serde::{Deserialize, Serialize};

use crate::records::Finding;
use crate::rib::table::{AdjRib, AdjRibId, Completeness, StaleFamily, StalePhase, Tables, Untraced};
use crate::rules::{ALL, Basis, Policy};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedUntraced {
    pub family: Option<Family>,
    pub finding: Finding,
    pub basis: Basis,
    #[serde(with = "hex")]
    pub message: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedStale {
    pub family: Family,
    pub phase: StalePhase,
    pub until: Time,
    /// While the session is up. Once it has ended, all of the family is stale.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub not_resent: Option<NotResent>,
}

/// The stored routes that have not been sent again, and the rules of the untraced faults that have not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NotResent {
    #[serde(with = "hex")]
    routes: Vec<u8>,
    pub untraced: String,
}

/// As much of a table's [`Completeness`] as outlasts the process.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[expect(clippy::struct_excessive_bools, reason = "each is a separate way of not knowing")]
pub struct Seen {
    pub whole: bool,
    pub widened: bool,
    pub reconfigured: bool,
    pub may_hold_withdrawn: bool,
    pub finished: Vec<Family>,
    pub refreshed: Vec<Family>,
    pub resent: Vec<Family>,
    pub lacking: Vec<Family>,
    pub reported: Vec<Family>,
}

/// All of a table but its routes, which are stored one by one under its number.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SavedTable {
    pub number: u64,
    pub untraced: Vec<SavedUntraced>,
    pub stale: Vec<SavedStale>,
    /// The [`Policy::digest`] that its faults were found under. Before version 5, only if the table had them all.
    #[serde(default)]
    pub judged_under: Option<u32>,
    /// How many rules the release that stored it had. No release drops one.
    #[serde(default)]
    pub known_rules: usize,
    #[serde(default)]
    pub seen: Option<Seen>,
}

/// Other faults are found again from the attributes, under the settings of the day.
#[derive(Clone, Debug)]
pub struct SavedRoute {
    pub attributes: AttributeSet,
    /// The ids of the rules that cannot be, with spaces between.
    pub carried: String,
}

#[derive(Clone, Debug)]
pub struct StoredRoute {
    pub table: u64,
    pub route: Route,
    /// `None` if the route is gone.
    pub saved: Option<SavedRoute>,
}

#[derive(Debug, Default)]
pub struct TableChanges {
    /// The tables whose stored routes are all void. That comes before the other changes.
    pub emptied: Vec<u64>,
    pub routes: Vec<StoredRoute>,
}

/// A route's family, and then its NLRI with a path id. A keyed route has its hash in place of the NLRI.
pub fn write_route(route: Route, bytes: &mut Vec<u8>) {
    let Family { afi, safi } = route.prefix.family;
    bytes.put_u16(afi);
    bytes.put_u8(safi);
    route.write(true, bytes);
    if let Some(hash) = route.prefix.key_hash() {
        bytes.put_u32(route.path_id);
        bytes.put_u128(hash);
    }
}

pub fn read_route(bytes: &mut Reader<'_>) -> Option<Route> {
    let family = Family::read(bytes)?;
    if family.is_keyed() {
        let path_id = bytes.u32()?;
        return Some(Route { path_id, prefix: Prefix::keyed(family, u128::from_be_bytes(bytes.array()?)) });
    }
    let (route, own) = Block { add_path: true, ..Block::new(family, bytes.0, false) }.singles().next()?;
    bytes.take(own.bytes.len()).map(|_| route)
}

impl NotResent {
    fn of(tables: &Tables, table: &AdjRib, stale: &StaleFamily) -> Self {
        let mut routes = Vec::new();
        for (key, entry) in table.slots().marked.iter() {
            if stale.routes.get(key).is_some() && tables.read(entry).status.is_stored() {
                write_route(tables.shared.route(key), &mut routes);
            }
        }
        Self { routes, untraced: join(stale.untraced.iter().map(|rule| rule.rule().id), " ") }
    }

    pub fn routes(&self) -> impl Iterator<Item = Route> {
        let mut rest = Reader(&self.routes);
        std::iter::from_fn(move || read_route(&mut rest))
    }
}

impl SavedTable {
    pub fn of(tables: &Tables, id: AdjRibId, policy: &Policy) -> Option<Self> {
        let table = tables.get_current(id)?;
        let untraced = table.untraced.iter().map(|Untraced { family, violation, .. }| SavedUntraced {
            family: *family,
            finding: violation.finding.clone(),
            basis: violation.basis,
            message: violation.evidence.message.to_vec(),
        });
        let Completeness {
            whole,
            widened,
            reconfigured,
            may_hold_withdrawn,
            finished,
            refreshed,
            resent,
            lacking,
            families,
            ended,
            ..
        } = table.completeness.clone();
        // A BMP feed that comes back sends every route again.
        let stale = table.stale.iter().filter(|_| table.direction.monitored.is_none()).map(|stale| SavedStale {
            family: stale.family,
            phase: stale.phase,
            until: if stale.until == Monotonic::NEVER { Time::default() } else { tables.clocks.to_time(stale.until) },
            not_resent: (!ended).then(|| NotResent::of(tables, table, stale)),
        });
        let seen = Seen {
            whole,
            widened,
            reconfigured,
            may_hold_withdrawn,
            finished,
            refreshed,
            resent,
            lacking,
            reported: families,
        };
        Some(Self {
            number: table.number,
            untraced: untraced.collect(),
            stale: stale.collect(),
            judged_under: Some(policy.digest),
            known_rules: ALL.len(),
            seen: Some(seen),
        })
    }

    pub fn seen(&self) -> Seen {
        let whole = self.judged_under.is_some();
        self.seen.clone().unwrap_or(Seen { whole, may_hold_withdrawn: !whole, ..Seen::default() })
    }
}

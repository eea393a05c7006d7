//! Copies tables out of a snapshot, to be printed, saved or compared.

use bgp_inspect_wire::{AttributeSet, Family, Prefix, Route};

use super::RibSnapshot;
use crate::records::{Ends, Table};
use crate::rib::table::{AdjRib, AdjRibId};
use crate::rib::views::choice::is_shown;
use crate::session::Direction;
use crate::settings::Settings;

/// A table whose routes have yet to be copied.
pub struct Unread {
    pub table: Table,
    /// There are several where two ends have parallel sessions.
    pub(super) ids: Vec<AdjRibId>,
}

/// A table with its routes.
#[derive(Clone, Debug)]
pub struct Listing {
    pub table: Table,
    /// The families that are complete.
    pub finished: Vec<Family>,
    pub attributes: Vec<AttributeSet>,
    /// Each with the place of its attributes. Those that share them stand together.
    pub routes: Vec<(Route, u32)>,
}

/// Whether the sender is on our side, and whether the receiver is. Our AS decides, and else where the input is from.
fn our_sides(direction: &Direction, settings: &Settings) -> [bool; 2] {
    let ours = [&direction.sender, &direction.receiver].map(|end| end.is_ours(settings));
    let near = [direction.side, direction.side.other()].map(|side| direction.is_near(side));
    if ours[0] != ours[1] || near == [false; 2] { ours } else { near }
}

fn describe(table: &AdjRib, settings: &Settings) -> Table {
    let direction = &*table.direction;
    let [sent, received] = if table.is_loc_rib() { [false; 2] } else { our_sides(direction, settings) };
    let offered = direction.sender.capabilities().into_iter().flat_map(|offer| &offer.families);
    let unlisted = offered.filter(|family| !family.has_prefixes() && direction.may_carry(**family));
    Table {
        ends: Ends::of(direction),
        src_host: direction.sender.host_name(),
        dst_host: direction.receiver.host_name(),
        sent,
        received,
        routes: table.size().routes as u64,
        complete: table.doubt().is_none(),
        doubt: table.doubt().map(str::to_owned),
        unlisted: unlisted.map(Family::to_string).collect(),
    }
}

pub fn list(snapshot: &RibSnapshot, after_policy: bool) -> Vec<Unread> {
    let all = &snapshot.tables;
    let is_better = |table: &AdjRib| if after_policy { table.is_filtered(None) } else { table.is_all_complete() };
    let shown = snapshot.current().filter(|(_, table)| is_shown(all, table, is_better));
    let mut tables: Vec<Unread> =
        shown.map(|(id, table)| Unread { table: describe(table, &snapshot.settings), ids: vec![id] }).collect();
    tables.sort_by_cached_key(|unread| (unread.table.key(), unread.table.complete));
    tables.dedup_by(|later, earlier| {
        let is_same = later.table.key() == earlier.table.key();
        earlier.ids.extend(later.ids.iter().filter(|_| is_same));
        is_same
    });
    tables
}

pub fn read(snapshot: &RibSnapshot, Unread { table, ids }: Unread, is_wanted: impl Fn(Prefix) -> bool) -> Listing {
    let all = &snapshot.tables;
    let slots = ids.iter().flat_map(|id| all[*id].slots().iter());
    let is_listed = |prefix: Prefix| prefix.is_ip() && is_wanted(prefix);
    let mut slots: Vec<_> = slots.filter(|(key, _)| is_listed(all.shared.prefixes.prefix(key.prefix))).collect();
    slots.sort_unstable_by_key(|(_, entry)| *entry);
    let mut listing = Listing {
        finished: all[ids[0]].families().into_iter().filter(|_| table.complete).collect(),
        table: Table { routes: slots.len() as u64, ..table },
        attributes: Vec::new(),
        routes: Vec::with_capacity(slots.len()),
    };
    for (run, place) in slots.chunk_by(|a, b| a.1 == b.1).zip(0..) {
        listing.attributes.push(all.read(run[0].1).attributes.clone());
        listing.routes.extend(run.iter().map(|(key, _)| (all.shared.route(*key), place)));
    }
    listing
}

//! How much the tables hold, and how far they can be relied on.

use std::net::IpAddr;

use bgp_inspect_wire::{Family, Side};
use foldhash::HashSet;

use super::RibSnapshot;
use crate::records::{Overview, View};
use crate::rib::table::{AdjRib, TableState};
use crate::rib::views::choice::{current_inputs, is_chosen, views};

/// Whether a table stands for a neighbour's routes, as BMP reports them or would.
fn awaits_routes(table: &AdjRib) -> bool {
    matches!(table.direction.view(), Some(View::AdjRibInPrePolicy | View::AdjRibInPostPolicy))
        || (table.direction.is_from_sensor() && !table.direction.is_only_a_view())
}

/// The neighbours whose tables are not known to be complete.
pub(super) fn incomplete(tables: &[&AdjRib], family: Family) -> Vec<IpAddr> {
    let filters = tables.iter().any(|table| table.is_filtered(Some(family)));
    tables
        .iter()
        .filter(|table| {
            (!table.is_complete(family) && (!table.is_originated() || table.completeness.lacking.contains(&family)))
                || (filters && table.may_be_rejected())
        })
        .map(|table| table.direction.sender.address)
        .collect()
}

pub fn overview(snapshot: &RibSnapshot) -> Overview {
    let tables = &snapshot.tables;
    // The collector's side of an MRT session has no table to speak of.
    let counts = |table: &&AdjRib| {
        table.sender.is_some() && (table.has_routes() || !table.direction.is_recorded() || awaits_routes(table))
    };
    let is_used = |table: &&AdjRib| {
        let stands_in = |family: &Family| {
            table.receiver.is_some_and(|slot| {
                current_inputs(tables, snapshot.inputs_of(slot.router), *family)
                    .iter()
                    .any(|used| std::ptr::eq(*used, *table))
            })
        };
        is_chosen(tables, table, None) && (!table.is_loc_rib() || table.completeness.families.iter().any(stands_in))
    };
    let (mut open, unused): (Vec<_>, Vec<_>) =
        snapshot.current().map(|(_, table)| table).filter(counts).partition(is_used);
    let router = |table: &AdjRib| table.receiver.map(|slot| slot.router);
    let filtering: HashSet<_> =
        open.iter().filter(|table| table.is_filtered(None)).map(|table| router(table)).collect();
    open.retain(|table| !(table.is_rejected() && filtering.contains(&router(table))));
    let loc_ribs = unused.iter().filter(|table| table.direction.view() == Some(View::LocRib));
    let complete = |table: &AdjRib| {
        (table.is_originated() && table.completeness.lacking.is_empty())
            || (table.is_all_complete() && !(table.may_be_rejected() && filtering.contains(&router(table))))
    };
    let retired = |table: &AdjRib| matches!(table.state, TableState::Retired(_));
    Overview {
        routes: open.iter().map(|table| table.size().routes as u64).sum(),
        views: views(&open),
        only_in_loc_rib: loc_ribs.map(|table| table.size().violations as u64).sum(),
        tables: open.len() as u64,
        incomplete: open.iter().filter(|table| !complete(table)).count() as u64,
        faults_only: open.iter().filter(|table| table.completeness.has_faults_only()).count() as u64,
        ended: tables.iter().filter(|(id, _)| id.side == Side::First && tables.of(id.session).all(retired)).count()
            as u64,
    }
}

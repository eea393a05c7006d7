//! Which of a neighbour's tables answers for what a router holds, where BMP gives several.

use std::collections::BTreeSet;

use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::{Family, Side};
use foldhash::{HashMap, HashSet};

use crate::records::View;
use crate::rib::table::{AdjRib, AdjRibId, Tables};

/// Among the names of views, for a table that was built from the messages themselves.
const WIRE: &str = "wire";

impl AdjRib {
    /// Whether the table holds a router's own routes. FRR sends no End-of-RIB for those.
    pub fn is_originated(&self) -> bool {
        self.direction.monitored.as_ref().is_some_and(|monitored| monitored.peer.is_own() && !monitored.peer.loc_rib)
    }

    pub fn is_loc_rib(&self) -> bool {
        self.direction.monitored.as_ref().is_some_and(|monitored| monitored.peer.loc_rib)
    }

    /// Whether the table says anything of a family, or with `None` of any. A router need not send every view of every family.
    fn tells_of(&self, family: Option<Family>) -> bool {
        let families = &self.completeness.families;
        !self.direction.is_from_router() || family.map_or(!families.is_empty(), |family| families.contains(&family))
    }

    pub fn is_filtered(&self, family: Option<Family>) -> bool {
        self.direction.view() == Some(View::AdjRibInPostPolicy) && self.tells_of(family)
    }

    /// Whether policy may have rejected all that the table holds, given that its router sends other tables after policy.
    pub fn may_be_rejected(&self) -> bool {
        self.direction.view() == Some(View::AdjRibInPrePolicy) && self.has_routes()
    }

    /// The same, for sure. Some routers send the same views of every neighbour, and nothing for an empty table.
    pub fn is_rejected(&self) -> bool {
        self.may_be_rejected() && self.direction.monitored.as_ref().is_some_and(|known| known.omits_empty_tables())
    }

    /// The lowest is the best.
    fn preference(&self, family: Option<Family>) -> impl Ord + use<> {
        let view = self.direction.view();
        let is_complete = family.is_none_or(|family| self.is_complete(family));
        let is_mirror = view == Some(View::RouteMirroring);
        let is_received = view == Some(View::AdjRibInPrePolicy) || view.is_none();
        (
            !self.tells_of(family),
            self.completeness.silent,
            view != Some(View::AdjRibInPostPolicy),
            !is_complete,
            is_mirror,
            !is_received,
            view,
            self.number,
        )
    }
}

/// The names of the views that these tables are, unless none is from BMP.
pub fn views(tables: &[&AdjRib]) -> Vec<String> {
    let views: BTreeSet<Option<View>> = tables
        .iter()
        .filter(|table| table.tells_of(None) && (!table.is_originated() || tables.len() == 1))
        .map(|table| table.direction.view())
        .collect();
    let is_reported = views.iter().any(Option::is_some);
    views.into_iter().filter(|_| is_reported).map(|view| view.map_or(WIRE, View::name).to_owned()).collect()
}

/// Whether a table is the best of its duplicates: the post-policy one if there is one, and else a complete one.
pub fn is_chosen(all: &Tables, table: &AdjRib, family: Option<Family>) -> bool {
    table.duplicates.iter().all(|other| all[*other].preference(family) >= table.preference(family))
}

/// Whether a table is the one to show what its direction carries. Of duplicates that is one which passes the test, and
/// then the nearest to the wire.
pub fn is_shown(all: &Tables, table: &AdjRib, is_better: impl Fn(&AdjRib) -> bool) -> bool {
    let has_something = |table: &AdjRib| match table.direction.view() {
        Some(View::AdjRibOutPrePolicy) => false,
        Some(View::AdjRibInPrePolicy) => true,
        Some(View::LocRib) => table.is_loc_rib() && table.tells_of(None),
        Some(_) => table.tells_of(None),
        // An MRT file mostly has only what its writer received.
        None => !table.direction.is_collected() || table.has_routes() || !table.completeness.finished.is_empty(),
    };
    let rank = |table: &AdjRib| {
        let view = table.direction.view();
        let is_secondary = [View::AdjRibInPostPolicy, View::RouteMirroring].map(|other| view == Some(other));
        (!table.tells_of(None), table.completeness.silent, !is_better(table), is_secondary, view)
    };
    table.is_current()
        && table.sender.is_some()
        && has_something(table)
        && table.duplicates.iter().all(|other| rank(&all[*other]) >= rank(table))
}

/// Where both ends have recorded a session, the worse copy of each direction.
pub fn second_copies(all: &Tables) -> HashSet<AdjRibId> {
    let ends = |table: &AdjRib| [table.direction.sender.address, table.direction.receiver.address];
    let by = |side: Side| {
        all.current().filter(move |(id, table)| {
            id.side == side && table.direction.is_collected() && !is_link_local(table.direction.sender.address)
        })
    };
    // The writer of a file is the second side of its sessions.
    let by_receiver: HashMap<_, _> = by(Side::First).map(|(id, table)| (ends(table), id)).collect();
    let worth = |id: AdjRibId| (all[id].is_all_complete(), all[id].size().routes);
    let pairs = by(Side::Second).filter_map(|(id, table)| Some((id, *by_receiver.get(&ends(table))?)));
    pairs.map(|(sent, received)| if worth(sent) > worth(received) { received } else { sent }).collect()
}

/// One table for each of a router's neighbours. A Loc-RIB stands in if none of theirs has been sent.
pub fn current_inputs<'a>(all: &'a Tables, inputs: &[AdjRibId], family: Family) -> Vec<&'a AdjRib> {
    let is_input = |table: &&AdjRib| match table.direction.view() {
        Some(View::AdjRibOutPrePolicy) => false,
        // The other direction is what a neighbour is sent, and says nothing unless the router reports it.
        Some(View::LocRib | View::AdjRibOutPostPolicy | View::RouteMirroring) => table.tells_of(Some(family)),
        _ => true,
    };
    let tables = inputs.iter().map(|id| &all[*id]).filter(|table| table.is_current()).filter(is_input);
    let (whole, mut parts): (Vec<_>, Vec<_>) =
        tables.filter(|table| is_chosen(all, table, Some(family))).partition(|table| table.is_loc_rib());
    if parts.iter().any(|table| table.is_filtered(Some(family))) {
        parts.retain(|table| !table.is_rejected());
    }
    let has_parts =
        parts.iter().any(|table| table.direction.view() != Some(View::LocRib) && table.tells_of(Some(family)));
    if has_parts || whole.is_empty() { parts } else { whole }
}

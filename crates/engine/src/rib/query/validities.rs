//! How many of each table's routes have each RPKI state.

use std::collections::BTreeMap;

use super::RibSnapshot;
use crate::records::RpkiTotal;
use crate::rules::validity;

/// Tables with no route that can be validated are left out.
pub fn totals(snapshot: &RibSnapshot) -> impl Iterator<Item = RpkiTotal> {
    let tables = if snapshot.settings.rpki.is_some() { snapshot.list(false) } else { Vec::new() };
    tables.into_iter().filter_map(|unread| {
        let mut states = BTreeMap::new();
        for table in unread.ids.iter().map(|id| &snapshot.tables[*id]) {
            for (route, entry) in table.routes(&snapshot.tables.shared).iter() {
                let path = entry.attributes.decode().path;
                if let Some(state) = validity(&snapshot.settings, &table.direction, path, route.prefix) {
                    *states.entry(state).or_default() += 1;
                }
            }
        }
        (!states.is_empty()).then_some(RpkiTotal { ends: unread.table.ends, states, complete: unread.table.complete })
    })
}

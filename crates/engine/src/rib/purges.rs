//! The routes that have left a table on the wire with no UPDATE to withdraw them, such as those that a refresh did not
//! send again. A BMP station must be told of each.

use bgp_inspect_wire::{FULL_UPDATE, Family};

use super::table::{AdjRibId, RouteChange, Tables};

/// As many routes as one UPDATE can withdraw.
pub struct Purge {
    pub table: AdjRibId,
    pub family: Family,
    pub nlri: Vec<u8>,
}

/// Nothing is noted unless the wire is exported.
#[derive(Default)]
pub struct Purges(pub Option<Vec<Purge>>);

impl Purges {
    pub(super) fn note(&mut self, tables: &Tables, table: AdjRibId, changes: &[RouteChange]) {
        // A Peer Down has withdrawn all the routes of a session that has ended.
        let is_exported = !tables[table].direction.is_recorded() && !tables[table].completeness.ended;
        let Some(purges) = self.0.as_mut().filter(|_| is_exported) else { return };
        for change in changes {
            let Some(old) = change.old else { continue };
            let family = change.route.prefix.family;
            let has_room = |last: &Purge| (last.table, last.family) == (table, family) && last.nlri.len() < FULL_UPDATE;
            let purge = match purges.last_mut() {
                Some(last) if has_room(last) => last,
                _ => purges.push_mut(Purge { table, family, nlri: Vec::new() }),
            };
            tables.read(old).attributes.write_nlri(change.route, &mut purge.nlri);
        }
    }

    #[inline]
    pub fn take(&mut self) -> Vec<Purge> {
        self.0.as_mut().map(std::mem::take).unwrap_or_default()
    }
}

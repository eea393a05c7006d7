//! The routes that are not stored one by one. They are written when the sensor stops, a table at a time.
//! These types are the format of the file that holds them, and so are the types in them.

use bgp_inspect_wire::{AttributeSet, Prefix};
use serde::{Deserialize, Serialize};

use crate::rib::table::{AdjRibId, Keeping, Tables};

/// The prefix and the attributes are given by their place among all that have been written so far.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CleanRoute {
    pub prefix: u32,
    pub path_id: u32,
    pub attributes: u32,
    pub is_stale: bool,
}

/// Those of one table.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CleanRoutes {
    /// The table's number and how far its stream had got, which must both be as in the state file.
    pub table: u64,
    pub next_seq: Option<u32>,
    /// Whether the table's receiver lately held other routes, which are not written.
    pub had_history: bool,
    /// The prefixes and attributes that no earlier table had.
    pub prefixes: Vec<Prefix>,
    pub attributes: Vec<AttributeSet>,
    pub routes: Vec<CleanRoute>,
}

/// Gives each number of the tables a place, in the order that they are asked for.
#[derive(Default)]
struct Places {
    by_number: Vec<Option<u32>>,
    count: u32,
}

impl Places {
    fn of(&mut self, number: u32, is_new: impl FnOnce()) -> u32 {
        let number = number as usize;
        self.by_number.resize(self.by_number.len().max(number + 1), None);
        *self.by_number[number].get_or_insert_with(|| {
            is_new();
            self.count += 1;
            self.count - 1
        })
    }
}

#[derive(Default)]
pub struct CleanRouteWriter {
    prefixes: Places,
    entries: Places,
}

impl CleanRouteWriter {
    /// `None` if the table keeps no clean routes.
    pub fn write(&mut self, tables: &Tables, id: AdjRibId, next_seq: Option<u32>) -> Option<CleanRoutes> {
        let table = tables.get_current(id).filter(|table| table.completeness.keeping != Keeping::Faults)?;
        let had_history = !table.history.is_empty() || tables.retired_routes() != 0;
        let mut clean = CleanRoutes { table: table.number, next_seq, had_history, ..CleanRoutes::default() };
        let unstored = table.slots().marked.iter().filter(|(_, entry)| !tables.read(*entry).status.is_stored());
        for (key, entry) in table.slots().clean.iter().chain(unstored) {
            let prefix =
                self.prefixes.of(key.prefix.0, || clean.prefixes.push(tables.shared.prefixes.prefix(key.prefix)));
            let attributes =
                self.entries.of(entry.number(), || clean.attributes.push(tables.read(entry).attributes.clone()));
            clean.routes.push(CleanRoute { prefix, path_id: key.path_id, attributes, is_stale: table.is_stale(key) });
        }
        Some(clean)
    }
}

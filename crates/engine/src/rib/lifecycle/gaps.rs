//! The tables that note what changes after a gap, in case the missing bytes come after all.

use bgp_inspect_capture::tcp::Position;

use crate::rib::table::{AdjRibId, Tables};
/// Beyond this bound a late UPDATE is still judged, and changes no route.
const MAX_TABLES: usize = 256;

#[derive(Default)]
pub struct Gaps {
    following: Vec<AdjRibId>,
    /// Late UPDATEs that changed no route, as it was not known which had changed since.
    pub unapplied: u64,
}

impl Gaps {
    /// Bytes after this position were missed, and may yet come.
    pub fn follow(&mut self, tables: &mut Tables, id: AdjRibId, from: Position) {
        let now = tables.clocks.now;
        let room = self.following.len() < MAX_TABLES;
        if tables.get_mut(id).is_some_and(|table| table.since_gap.follow(from, now, room)) {
            self.following.push(id);
        }
    }

    pub fn expire(&mut self, tables: &mut Tables) {
        let now = tables.clocks.now;
        self.following.retain(|id| {
            let Some(table) = tables.get_mut(*id) else { return false };
            table.since_gap.expire(now);
            table.since_gap.is_following()
        });
    }
}

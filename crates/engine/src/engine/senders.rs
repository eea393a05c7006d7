//! Who has sent the UPDATEs of the current second.

use std::sync::Arc;

use foldhash::HashMap;

use crate::records::Sender;
use crate::rib::AdjRibId;
use crate::session::Direction;

#[derive(Default)]
pub struct Senders {
    /// UPDATEs come in runs from one sender, and a run is counted with no look-up.
    running: Option<AdjRibId>,
    place: usize,
    places: HashMap<AdjRibId, usize>,
    counts: Vec<Sender>,
}

impl Senders {
    #[inline]
    pub fn count(&mut self, table: AdjRibId, direction: &Arc<Direction>) {
        if self.running != Some(table) {
            self.begin_run(table, direction);
        }
        self.counts[self.place].updates += 1;
    }

    #[inline(never)]
    fn begin_run(&mut self, table: AdjRibId, direction: &Direction) {
        self.running = Some(table);
        self.place = *self.places.entry(table).or_insert_with(|| {
            let interface = direction.zone.interface.clone();
            self.counts.push(Sender { src: direction.sender.address, interface, updates: 0 });
            self.counts.len() - 1
        });
    }

    /// One for each direction of a session, so an address may come twice.
    pub fn so_far(&self) -> &[Sender] {
        &self.counts
    }

    pub fn clear(&mut self) {
        self.running = None;
        self.places.clear();
        self.counts.clear();
    }
}

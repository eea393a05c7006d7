//! Who has sent the UPDATEs of the current second.

use std::sync::Arc;

use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::text::Distinguisher;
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
            let src = direction.sender.address;
            self.counts.push(Sender {
                src,
                interface: direction.zone.interface.clone(),
                vrf: direction.zone.vrf.map(|vrf| Distinguisher(vrf).to_string()),
                asn: direction.sender.presented.filter(|_| is_link_local(src)),
                updates: 0,
            });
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

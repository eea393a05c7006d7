//! Whole tables as Route Monitoring. They are read from a snapshot, so the work is left to the thread that sends them.

use std::sync::Arc;

use bgp_inspect_wire::bmp::{PeerHeader, write};
use bgp_inspect_wire::{Carrier, Family, Width, end_of_rib};

use crate::rib::{AdjRibId, Tables};

/// The bytes that are handed on at once.
const CHUNK: usize = 64 << 10;

#[derive(Clone)]
pub(super) struct DumpedTable {
    pub id: AdjRibId,
    pub header: PeerHeader,
    pub is_sent: bool,
    /// The families that get an End-of-RIB.
    pub finished: Vec<Family>,
}

#[derive(Clone)]
pub struct Dump {
    pub(super) snapshot: Arc<Tables>,
    pub(super) tables: Vec<DumpedTable>,
}

impl Dump {
    /// What the router received comes first, so that a station never holds a sent route without its source.
    pub fn write<E>(&self, mut send: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        let all = &*self.snapshot;
        let mut out = Vec::new();
        let in_order = [false, true].map(|is_sent| self.tables.iter().filter(move |table| table.is_sent == is_sent));
        for DumpedTable { id, header, is_sent, finished } in in_order.into_iter().flatten() {
            let view = |width: Width| header.with_view(*is_sent, *is_sent, width);
            let family = |key| all.shared.route(key).prefix.family;
            let mut slots: Vec<_> = all[*id].slots().iter().map(|(key, entry)| (entry, family(key), key)).collect();
            slots.sort_unstable();
            for run in slots.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
                let attributes = all.read(run[0].0).attributes;
                let header = view(attributes.encoding.width.width());
                let is_known = attributes.encoding.carrier != Carrier::Unknown;
                let routes = run.iter().filter(|_| is_known).map(|(.., key)| all.shared.route(*key));
                attributes.announce_as_sent(routes, |update| write::route_monitoring(&mut out, &header, None, update));
                if out.len() >= CHUNK {
                    send(&out)?;
                    out.clear();
                }
            }
            let width = all[*id].direction.width().map_or(Width::Four, |(width, _)| width);
            for family in finished {
                write::route_monitoring(&mut out, &view(width), None, &end_of_rib(*family));
            }
        }
        send(&out)
    }
}

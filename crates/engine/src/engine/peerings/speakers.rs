//! What is remembered of a peering's two routers, so that they keep their places on the map while it is down.

use std::net::Ipv4Addr;

use bgp_inspect_wire::{Asn, Side};
use serde::{Deserialize, Serialize};

use crate::session::{Direction, Kind};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SpeakerNotes {
    pub id: Option<Ipv4Addr>,
    pub host_name: Option<String>,
    /// For one of ours, the member AS if that is known.
    pub asn: Option<Asn>,
    /// The router runs the sensor, wrote the MRT file, or sends the BMP.
    pub near: bool,
    pub reflector: bool,
}

impl SpeakerNotes {
    pub fn learn(&mut self, facts: &Direction, side: Side) {
        let end = facts.speaker(side);
        self.id = end.id().or(self.id);
        self.host_name = end.host_name().or(self.host_name.take());
        self.asn = end
            .reported
            .local
            .and_then(|local| local.asn)
            .filter(|_| facts.kind == Kind::External)
            .or(end.asn())
            .or(self.asn);
        self.near |= facts.is_near(side);
        self.reflector |= end.entry.as_ref().is_some_and(|entry| entry.clients.is_some() || entry.cluster_id.is_some());
    }
}

//! What is remembered of a peering's two routers, so that they keep their places on the map while it is down.

use std::net::{IpAddr, Ipv4Addr};

use bgp_inspect_wire::Asn;
use bgp_inspect_wire::side::Side;
use serde::{Deserialize, Serialize};

use super::{PeeringRecord, Peerings};
use crate::records::View;
use crate::session::{Direction, Kind, REPORTER};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SpeakerNotes {
    pub id: Option<Ipv4Addr>,
    pub host_name: Option<String>,
    /// For one of ours, the member AS if that is known.
    pub asn: Option<Asn>,
    /// The sensor runs on it, or it wrote the MRT file, or it sends the BMP.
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
        self.near |= end.reported.local.is_some()
            || end.reported.collector.is_some()
            || (facts.monitored.is_some() && side == REPORTER);
        self.reflector |= end.entry.as_ref().is_some_and(|entry| entry.clients.is_some() || entry.cluster_id.is_some());
    }
}

impl PeeringRecord {
    pub fn speaker(&self, address: IpAddr) -> &SpeakerNotes {
        &self.speakers[usize::from(address != self.key.src)]
    }

    pub(super) fn speaker_mut(&mut self, address: IpAddr) -> &mut SpeakerNotes {
        &mut self.speakers[usize::from(address != self.key.src)]
    }
}

impl Peerings {
    /// A direction has carried a `CLUSTER_LIST`, which only a reflector sends to an internal peer.
    pub fn note_reflection(&mut self, direction: &Direction) {
        let is_as_sent = direction.monitored.as_ref().is_none_or(|known| !known.rebuilt)
            || direction.view() == Some(View::RouteMirroring);
        let is_sent = direction.kind == Kind::Internal && direction.view() != Some(View::AdjRibOutPrePolicy);
        if let Some(peering) = self.all.get_mut(&direction.peering().undirected()).filter(|_| is_as_sent && is_sent) {
            peering.speaker_mut(direction.sender.address).reflector = true;
            self.note_unsaved(&direction.peering().undirected());
        }
    }
}

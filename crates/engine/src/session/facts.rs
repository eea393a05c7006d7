//! What is known about a session, and from which source.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bgp_inspect_capture::Zone;
use bgp_inspect_ebpf::maps::Key;
use bgp_inspect_ebpf::session::{Kind, negotiate, opens_outward};
use bgp_inspect_wire::address::{is_link_local, octets};
use bgp_inspect_wire::capability::Role;
use bgp_inspect_wire::{Asn, Family, HEADER_LEN, Side, Sides, Update, Width, header};
use serde::{Deserialize, Serialize};

use super::border::Border;
use super::boundary::BoundarySigns;
use super::monitored::{Depth, Monitored, NEIGHBOUR, REPORTER};
use super::speaker::{LocalEnd, Reported, Speaker};
use crate::records::{Source, View};
use crate::settings::Settings;

/// One direction of a peering. It outlives sessions, and is what alerts hang on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PeeringDirection {
    pub src: IpAddr,
    pub dst: IpAddr,
    pub zone: Zone,
}

impl PeeringDirection {
    /// The name that the direction is stored under.
    pub fn name(&self) -> String {
        let Self { src, dst, zone } = self;
        let interface = zone.interface.as_ref().map_or("", |interface| interface.name());
        let vrf = zone.vrf.map_or(String::new(), |vrf| format!(" vrf {vrf}"));
        format!("{src} {dst} {} {} {} {interface}{vrf}", zone.vni, zone.vlans, zone.link)
    }

    /// One key for both directions of the peering.
    pub fn undirected(self) -> Self {
        Self { src: self.src.min(self.dst), dst: self.src.max(self.dst), ..self }
    }
}

/// A message that a fact rests on: an UPDATE that an inference counted, or a CAPABILITY message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InferenceEvidence {
    pub side: Side,
    #[serde(with = "hex")]
    pub message: Vec<u8>,
}

/// One direction of a session, as known at some moment. This is what rules and findings see.
#[derive(Clone, Debug)]
pub struct Direction {
    /// The sender's side.
    pub side: Side,
    pub sender: Speaker,
    pub receiver: Speaker,
    pub zone: Zone,
    /// Set if the session is known from BMP.
    pub monitored: Option<Arc<Monitored>>,
    /// What UPDATEs have shown, and the messages that showed it.
    pub inferred_external: bool,
    pub inferred_width: Option<Width>,
    pub inference_evidence: Arc<[InferenceEvidence]>,
    /// The rest follows from the above and the settings.
    pub signs: BoundarySigns,
    pub kind: Kind,
    pub kind_source: Option<Source>,
    pub border: Option<Border>,
    /// The AS width that the settings or the OPENs settle.
    pub stated_width: Option<(Width, Source)>,
    /// An OPEN offers no ADD-PATH at all, which settles it for every family and both directions.
    pub lacks_add_path: bool,
}

impl Direction {
    /// From the first side to the second. The facts are blank until they are [resolved](Self::resolved).
    pub fn new(ends: Sides<SocketAddr>, zone: Zone) -> Self {
        Self {
            side: Side::First,
            sender: Speaker::new(ends[Side::First]),
            receiver: Speaker::new(ends[Side::Second]),
            zone,
            monitored: None,
            inferred_external: false,
            inferred_width: None,
            inference_evidence: Arc::default(),
            signs: BoundarySigns::default(),
            kind: Kind::Unknown,
            kind_source: None,
            border: None,
            stated_width: None,
            lacks_add_path: false,
        }
    }

    pub fn reversed(&self) -> Self {
        Self { side: self.side.other(), sender: self.receiver.clone(), receiver: self.sender.clone(), ..self.clone() }
    }

    /// Derives the facts again, from the settings and from what has been seen.
    pub fn resolved(mut self, settings: &Settings) -> Self {
        self.sender.configure(settings, self.zone.vrf.is_some());
        self.receiver.configure(settings, self.zone.vrf.is_some());
        let ends = [&self.sender, &self.receiver];
        let offers = ends.map(Speaker::width);
        let [a, b] = offers.map(|offer| offer.map_or(0, |(octets, _)| octets));
        let deciding = offers.into_iter().flatten().filter(|(octets, _)| *octets == negotiate(a, b));
        self.stated_width = Width::from_octets(negotiate(a, b)).zip(deciding.map(|(_, source)| source).max());
        let mut opens = ends.iter().filter_map(|end| end.open.as_ref());
        self.lacks_add_path = opens.any(|open| !open.broken && !open.capabilities.has_add_path());
        self.signs = BoundarySigns::default();
        for InferenceEvidence { side, message } in &*self.inference_evidence {
            if let Some(([.., header::UPDATE], body)) = message.split_at_checked(HEADER_LEN) {
                self.signs = self.signs_after(*side, &Update::parse(body), settings);
            }
        }
        (self.kind, self.kind_source) = self.classify(settings);
        for side in Side::BOTH.into_iter().filter(|side| self.is_namesake(*side, settings)).collect::<Vec<_>>() {
            self.speaker_mut(side).public = self.speaker(side).asn();
        }
        for end in [&mut self.sender, &mut self.receiver] {
            let expected = if self.kind == Kind::External { end.public } else { end.asn() };
            end.presented = end.seen_as().map(|(asn, _)| asn).or(expected);
        }
        self.border = Border::of(&self, settings);
        self
    }

    /// The signs of the boundary, with what an UPDATE from this side adds to them.
    #[inline]
    pub(super) fn signs_after(&self, side: Side, update: &Update<'_>, settings: &Settings) -> BoundarySigns {
        let ends = Sides::from_fn(|side| self.speaker(side));
        self.signs.with(ends, side, update, self.width().map(|(width, _)| width), settings)
    }

    fn opens_outward(&self, side: Side, settings: &Settings) -> bool {
        let identifier = settings
            .identifier()
            .filter(|_| !self.is_recorded() || (self.monitored.is_some() && self.speaker(REPORTER).open.is_some()))
            .map_or(0, |asn| asn.0);
        opens_outward(identifier, self.speaker(side).numbers(), self.speaker(side.other()).numbers())
    }

    /// Whether an end is an outsider that has the very number of the member that it talks to.
    pub fn is_namesake(&self, side: Side, settings: &Settings) -> bool {
        let own = self.speaker(side).numbers();
        let other = self.speaker(side.other()).numbers();
        self.opens_outward(side.other(), settings) && own.opened != 0 && own.opened == other.configured
    }

    fn classify(&self, settings: &Settings) -> (Kind, Option<Source>) {
        let ends = [&self.sender, &self.receiver];
        let [a, b] = ends.map(|end| end.asn().map_or(0, |asn| asn.0));
        let source = ends.iter().filter_map(|end| end.asn).map(|(_, source)| source).max();
        let outward = Side::BOTH.into_iter().find(|side| self.opens_outward(*side, settings));
        let outside = |end: &&Speaker| end.asn().is_some_and(|asn| settings.is_outsider(asn));
        match (Kind::between(a, b, settings.asn.is_some(), |asn| settings.is_member(Asn(asn))), outward) {
            (Kind::External, _) => (Kind::External, source),
            (_, Some(side)) => (Kind::External, self.speaker(side).seen_as().map(|(_, source)| source)),
            (Kind::Unknown, _) if ends.iter().any(|end| end.reported.outsider) => (Kind::External, Some(Source::Mrt)),
            (Kind::Unknown, _) if ends.iter().any(outside) && ends.iter().any(|end| end.is_ours(settings)) => {
                (Kind::External, Some(Source::Local))
            }
            (Kind::Unknown, _) if self.inferred_external || self.signs.crossed => {
                (Kind::External, Some(Source::Inferred))
            }
            (Kind::Unknown, _) => (Kind::Unknown, None),
            (kind, _) => (kind, source),
        }
    }

    /// Whether the session carries confederation segments that may be a leak for all we know.
    pub fn hides_boundary(&self, settings: &Settings) -> bool {
        self.kind == Kind::Unknown
            && self.signs.confed.iter().any(|sent| *sent)
            && !(self.sender.is_ours(settings) && self.receiver.is_ours(settings))
    }

    pub fn set_local(&mut self, ends: Sides<Option<LocalEnd>>) {
        for side in Side::BOTH {
            self.speaker_mut(side).reported.local = ends[side];
        }
    }

    pub fn speaker(&self, side: Side) -> &Speaker {
        if side == self.side { &self.sender } else { &self.receiver }
    }

    pub fn speaker_mut(&mut self, side: Side) -> &mut Speaker {
        if side == self.side { &mut self.sender } else { &mut self.receiver }
    }

    /// What the kernel knows the session's connection by.
    pub fn key(&self) -> Key {
        let ends = Side::BOTH.map(|side| self.speaker(side));
        Key {
            addresses: ends.map(|end| octets(end.address)),
            ports: ends.map(|end| end.port),
            vni: self.zone.vni,
            vlans: self.zone.vlans,
        }
    }

    pub fn peering(&self) -> PeeringDirection {
        PeeringDirection { src: self.sender.address, dst: self.receiver.address, zone: self.zone.clone() }
    }

    #[inline]
    pub fn width(&self) -> Option<(Width, Source)> {
        self.stated_width.or(self.inferred_width.map(|width| (width, Source::Inferred)))
    }

    /// What tells the link of link-local addresses from others, where the input names no interface.
    pub fn link_code(&self) -> Option<u64> {
        let ends = [&self.sender, &self.receiver];
        if self.zone.interface.is_some() || !ends.iter().any(|end| is_link_local(end.address)) {
            return None;
        }
        if self.is_collected() {
            // The zone has the peer's place in its file, which the next file need not repeat.
            return ends.iter().find(|end| end.reported.collector.is_none())?.presented.map(|asn| asn.0.into());
        }
        Some(self.zone.link).filter(|link| *link != 0)
    }

    /// Whether the session comes from an MRT file.
    pub fn is_collected(&self) -> bool {
        self.sender.reported.collector.or(self.receiver.reported.collector).is_some()
    }

    /// Whether the session comes from MRT or BMP, whose records each give their own encoding.
    pub fn is_recorded(&self) -> bool {
        self.is_collected() || self.monitored.is_some()
    }

    /// Whether one of our sensors reports the session.
    #[inline]
    pub fn is_from_sensor(&self) -> bool {
        self.monitored.as_ref().is_some_and(|monitored| monitored.verbatim)
    }

    /// Whether a router reports the session over BMP, and so may leave out views and families, and send them in any order.
    #[inline]
    pub fn is_from_router(&self) -> bool {
        self.monitored.as_ref().is_some_and(|monitored| !monitored.verbatim)
    }

    /// Whether the session may carry a family: no OPEN that was seen leaves the family out.
    pub fn may_carry(&self, family: Family) -> bool {
        [&self.sender, &self.receiver]
            .iter()
            .all(|end| end.capabilities().is_none_or(|offer| offer.families.contains(&family)))
    }

    pub fn has_single_labels(&self) -> bool {
        [&self.sender, &self.receiver].iter().any(|end| end.lacks(|offer| offer.multiple_labels))
    }

    /// The sender's role, from its OPEN or as the receiver's implies.
    pub fn sender_role(&self) -> Option<Role> {
        self.receiver.role().and_then(Role::counterpart).or(self.sender.role())
    }

    pub fn is_from_route_server(&self) -> bool {
        self.sender.entry.as_ref().is_some_and(|entry| entry.route_server)
            || self.sender_role() == Some(Role::ROUTE_SERVER)
    }

    /// Whether the rules would judge a route alike in both directions, under the same settings.
    pub fn judges_like(&self, other: &Self) -> bool {
        let facts = |direction: &Self| {
            let ends = [&direction.sender, &direction.receiver]
                .map(|end| (end.asn(), end.presented, end.public, end.id(), end.role()));
            (direction.kind, direction.width(), ends)
        };
        facts(self) == facts(other) && self.border == other.border
    }

    /// `None` on the wire and in MRT.
    #[inline]
    pub fn view(&self) -> Option<View> {
        let monitored = self.monitored.as_deref()?;
        Some(match (monitored.depth, self.side) {
            _ if monitored.peer.is_own() => View::LocRib,
            (Depth::Mirror, _) => View::RouteMirroring,
            (Depth::Outer, NEIGHBOUR) => View::AdjRibInPrePolicy,
            (Depth::Outer, REPORTER) => View::AdjRibOutPostPolicy,
            (Depth::Inner, NEIGHBOUR) => View::AdjRibInPostPolicy,
            (Depth::Inner, REPORTER) => View::AdjRibOutPrePolicy,
        })
    }

    /// Whether this is a further view of a session, or a router's own table, and so says nothing of a peering.
    pub fn is_only_a_view(&self) -> bool {
        self.monitored.as_ref().is_some_and(|monitored| monitored.depth != Depth::Outer || monitored.peer.is_own())
    }

    /// Whether an end runs the sensor, wrote the MRT file, or sends the BMP.
    pub fn is_near(&self, side: Side) -> bool {
        let Reported { local, collector, .. } = self.speaker(side).reported;
        local.is_some() || collector.is_some() || (self.monitored.is_some() && side == REPORTER)
    }

    /// The connection's addresses and ports, the same from either end.
    pub fn connection(&self) -> [SocketAddr; 2] {
        let [a, b] = [&self.sender, &self.receiver].map(|end| SocketAddr::new(end.address, end.port));
        [a.min(b), a.max(b)]
    }
}

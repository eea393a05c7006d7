//! What is known about a session, and from which source.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use bgp_inspect_capture::zone::Zone;
use bgp_inspect_ebpf::maps::Key;
use bgp_inspect_ebpf::session::{Kind, Numbers, negotiate, opens_outward};
use bgp_inspect_wire::Asn;
use bgp_inspect_wire::address::octets;
use bgp_inspect_wire::capability::{Capabilities, Role};
use bgp_inspect_wire::nlri::Family;
use bgp_inspect_wire::open::Open;
use bgp_inspect_wire::path::Width;
use bgp_inspect_wire::side::{Side, Sides};
use serde::{Deserialize, Serialize};

use super::boundary::BoundarySigns;
use super::{Monitored, REPORTER};
use crate::records::Source;
use crate::settings::{RouterEntry, Settings};

/// An end on the router that the sensor runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LocalEnd {
    /// That router's AS, if it is known. In a confederation it is the member AS.
    pub asn: Option<Asn>,
}

/// What something other than an OPEN says of a speaker: an MRT file, BMP, the kernel, or the session before this one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reported {
    pub asn: Option<(Asn, Source)>,
    pub id: Option<Ipv4Addr>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role: Option<Role>,
    /// It is outside our AS, although its number is not known.
    pub outsider: bool,
    /// It wrote the MRT file, and has this number among those that did.
    pub collector: Option<usize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub local: Option<LocalEnd>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub four_octet_as: Option<bool>,
}

/// One end of a session.
#[derive(Clone, Debug)]
pub struct Speaker {
    pub address: IpAddr,
    pub port: u16,
    pub open: Option<Arc<Open>>,
    pub reported: Reported,
    /// The rest follows from the above and the configuration.
    pub entry: Option<Arc<RouterEntry>>,
    /// The AS that it really is in: for one of ours, the member AS.
    pub asn: Option<(Asn, Source)>,
    /// The AS that it uses on this session.
    pub presented: Option<Asn>,
    /// The AS that outsiders know it by.
    pub public: Option<Asn>,
}

impl Speaker {
    pub fn new(end: SocketAddr) -> Self {
        Self {
            address: end.ip(),
            port: end.port(),
            open: None,
            reported: Reported::default(),
            entry: None,
            asn: None,
            presented: None,
            public: None,
        }
    }

    pub fn asn(&self) -> Option<Asn> {
        self.asn.map(|(asn, _)| asn)
    }

    pub fn id(&self) -> Option<Ipv4Addr> {
        self.open.as_ref().map(|open| open.id).or(self.reported.id).filter(|id| !id.is_unspecified())
    }

    pub fn name(&self) -> Option<&str> {
        self.entry.as_ref()?.name.as_deref()
    }

    pub fn capabilities(&self) -> Option<&Capabilities> {
        self.open.as_ref().map(|open| &open.capabilities)
    }

    /// Whether its OPEN could be read to its end, and lacks something.
    pub fn lacks(&self, has: impl Fn(&Capabilities) -> bool) -> bool {
        self.open.as_ref().is_some_and(|open| !open.broken && !has(&open.capabilities))
    }

    pub fn host_name(&self) -> Option<String> {
        self.capabilities()?.host_name.clone()
    }

    pub fn role(&self) -> Option<Role> {
        self.capabilities().map_or(self.reported.role, |offer| offer.role)
    }

    /// Its cluster id if it reflects: the configured one, or by default its BGP identifier (RFC 4456 §7).
    pub fn cluster_id(&self) -> Option<Ipv4Addr> {
        self.entry.as_ref().and_then(|entry| entry.cluster_id).or_else(|| self.id())
    }

    /// Whether an address is among its reflection clients, if those are configured.
    pub fn has_client(&self, address: IpAddr) -> Option<bool> {
        Some(self.entry.as_ref()?.clients.as_ref()?.contains(address))
    }

    /// Whether its OPEN was seen, or quoted by a router.
    pub fn open_source(&self) -> Source {
        self.reported.asn.map(|(_, source)| source).filter(|source| *source == Source::Bmp).unwrap_or(Source::Open)
    }

    /// The AS that the input gives for it.
    pub fn seen_as(&self) -> Option<(Asn, Source)> {
        let opened = self.open.as_ref().map(|open| (open.asn, self.open_source()));
        let usable = |(asn, _): &(Asn, Source)| asn.is_usable();
        opened.filter(usable).or(self.reported.asn.filter(usable))
    }

    /// Whether it is in our AS or confederation.
    pub fn is_ours(&self, settings: &Settings) -> bool {
        self.public.is_some() && self.public == settings.asn
    }

    /// Whether all that is known of its AS is that the sensor runs on it. A session may use another, by `local-as`.
    pub fn is_presumed(&self) -> bool {
        self.reported.local.is_some() && self.asn.is_none_or(|(_, source)| source == Source::Local)
    }

    /// The AS in its entry and the one in its OPEN, if both cannot be right. A member shows outsiders the identifier.
    pub fn contradiction(&self, settings: &Settings) -> Option<[Asn; 2]> {
        let configured = self.entry.as_ref()?.asn?;
        let opened = self.open.as_ref()?.asn;
        let outward = settings.is_member(configured) && Some(opened) == settings.asn;
        (opened.is_usable() && opened != configured && !outward).then_some([configured, opened])
    }

    fn numbers(&self) -> Numbers {
        let configured =
            self.entry.as_ref().and_then(|entry| entry.asn).or(self.reported.local.and_then(|end| end.asn));
        let [configured, opened] =
            [configured, self.seen_as().map(|(asn, _)| asn)].map(|asn| asn.map_or(0, |asn| asn.0));
        Numbers { configured, opened }
    }

    fn width(&self) -> Option<(u32, Source)> {
        let configured = self.entry.as_ref().and_then(|entry| entry.four_octet_as).map(|four| (four, Source::Settings));
        let opened = self.open.as_ref().map(|open| (open.capabilities.four_octet_as.is_some(), open.broken));
        let opened = opened.filter(|(four, broken)| *four || !broken).map(|(four, _)| (four, Source::Open));
        let (four, source) =
            configured.or(opened).or(self.reported.four_octet_as.map(|four| (four, Source::Kernel)))?;
        Some((if four { 4 } else { 2 }, source))
    }

    /// An address `in_vrf` may be one that the configuration gives to another router.
    fn configure(&mut self, settings: &Settings, in_vrf: bool) {
        self.entry = settings.routers.find(self.address).cloned();
        if in_vrf && self.contradiction(settings).is_some() {
            self.entry = None;
        }
        // An entry with the identifier says only that the router is ours. Its OPEN says in which member.
        let is_member = self.seen_as().is_some_and(|(asn, _)| settings.is_member(asn));
        let configured = self.entry.as_ref().and_then(|entry| entry.asn);
        let configured = configured.filter(|asn| !(is_member && Some(*asn) == settings.identifier()));
        let local = self.reported.local.and_then(|end| end.asn).filter(|asn| settings.is_own(*asn));
        self.asn =
            configured.map(|asn| (asn, Source::Settings)).or(self.seen_as()).or(local.map(|asn| (asn, Source::Local)));
        self.public = match self.asn() {
            Some(asn) if !settings.is_member(asn) => Some(asn),
            None if self.reported.local.is_none() => None,
            _ => settings.asn,
        };
    }
}

/// One direction of a peering. It outlives sessions, and is what alerts hang on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PeeringDirection {
    pub src: IpAddr,
    pub dst: IpAddr,
    pub zone: Zone,
}

impl PeeringDirection {
    /// What it is stored under.
    pub fn name(&self) -> String {
        let Self { src, dst, zone } = self;
        let interface = zone.interface.as_ref().map_or("", |interface| interface.name());
        let vrf = zone.vrf.map_or(String::new(), |vrf| format!(" vrf {vrf}"));
        format!("{src} {dst} {} {} {} {interface}{vrf}", zone.vni, zone.vlans, zone.link)
    }

    /// The same for both directions.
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
    /// The sender's.
    pub side: Side,
    pub sender: Speaker,
    pub receiver: Speaker,
    pub zone: Zone,
    /// If it is known from BMP.
    pub monitored: Option<Arc<Monitored>>,
    /// What UPDATEs have shown, and the messages that showed it.
    pub inferred_external: bool,
    pub inferred_width: Option<Width>,
    pub witnesses: Arc<[InferenceEvidence]>,
    /// The rest follows from the above and the configuration.
    pub signs: BoundarySigns,
    pub kind: Kind,
    pub kind_source: Option<Source>,
    /// The AS width that the configuration or the OPENs settle.
    pub stated_width: Option<(Width, Source)>,
    /// An OPEN offers no ADD-PATH at all, which settles it for every family and both directions.
    pub lacks_add_path: bool,
}

impl Direction {
    /// From the first side to the second. It knows nothing until it is [resolved](Self::resolved).
    pub fn new(ends: Sides<SocketAddr>, zone: Zone) -> Self {
        Self {
            side: Side::First,
            sender: Speaker::new(ends[Side::First]),
            receiver: Speaker::new(ends[Side::Second]),
            zone,
            monitored: None,
            inferred_external: false,
            inferred_width: None,
            witnesses: Arc::default(),
            signs: BoundarySigns::default(),
            kind: Kind::Unknown,
            kind_source: None,
            stated_width: None,
            lacks_add_path: false,
        }
    }

    pub fn reversed(&self) -> Self {
        Self { side: self.side.other(), sender: self.receiver.clone(), receiver: self.sender.clone(), ..self.clone() }
    }

    /// Derives the facts again, from the configuration and from what has been seen.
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
        self.signs = BoundarySigns::of_witnesses(&self, settings);
        (self.kind, self.kind_source) = self.classify(settings);
        for side in Side::BOTH.into_iter().filter(|side| self.is_namesake(*side, settings)).collect::<Vec<_>>() {
            self.speaker_mut(side).public = self.speaker(side).asn();
        }
        for end in [&mut self.sender, &mut self.receiver] {
            let expected = if self.kind == Kind::External { end.public } else { end.asn() };
            end.presented = end.seen_as().map(|(asn, _)| asn).or(expected);
        }
        self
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

    /// Whether it carries confederation segments that may be a leak for all we know.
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

    /// What the kernel knows its connection by.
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

    /// Whether it comes from an MRT file.
    pub fn is_collected(&self) -> bool {
        self.sender.reported.collector.or(self.receiver.reported.collector).is_some()
    }

    /// Whether it comes from MRT or BMP, whose records each give their own encoding.
    pub fn is_recorded(&self) -> bool {
        self.is_collected() || self.monitored.is_some()
    }

    /// Whether it may carry a family: no OPEN that was seen leaves the family out.
    pub fn may_carry(&self, family: Family) -> bool {
        [&self.sender, &self.receiver]
            .iter()
            .all(|end| end.capabilities().is_none_or(|offer| offer.families.contains(&family)))
    }

    /// Whether an OPEN that could be read to its end lacks something.
    pub fn either_lacks(&self, has: impl Fn(&Capabilities) -> bool) -> bool {
        self.sender.lacks(&has) || self.receiver.lacks(&has)
    }

    pub fn has_single_labels(&self) -> bool {
        self.either_lacks(|offer| offer.multiple_labels)
    }

    /// The sender's role, from its OPEN or as the receiver's implies.
    pub fn sender_role(&self) -> Option<Role> {
        self.receiver.role().and_then(Role::counterpart).or(self.sender.role())
    }

    pub fn is_from_route_server(&self) -> bool {
        self.sender.entry.as_ref().is_some_and(|entry| entry.route_server)
            || self.sender_role() == Some(Role::ROUTE_SERVER)
    }

    /// Whether the rules would judge a route alike in both, under one configuration.
    pub fn judges_like(&self, other: &Self) -> bool {
        let facts = |direction: &Self| {
            let ends = [&direction.sender, &direction.receiver]
                .map(|end| (end.asn(), end.presented, end.public, end.id(), end.role()));
            (direction.kind, direction.width(), ends)
        };
        facts(self) == facts(other)
    }
}

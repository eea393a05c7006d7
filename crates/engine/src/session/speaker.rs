//! What is known about one end of a session, and from which source.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use bgp_inspect_ebpf::session::Numbers;
use bgp_inspect_wire::capability::{Capabilities, Role};
use bgp_inspect_wire::{Asn, Open};
use serde::{Deserialize, Serialize};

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
    /// The speaker is outside our AS, although its number is not known.
    pub outsider: bool,
    /// The speaker wrote the MRT file, and has this number among the collectors.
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
    /// The rest follows from the above and the settings.
    pub entry: Option<Arc<RouterEntry>>,
    /// The AS that the speaker really is in: for one of ours, the member AS.
    pub asn: Option<(Asn, Source)>,
    /// The AS that the speaker uses on this session.
    pub presented: Option<Asn>,
    /// The AS that outsiders know the speaker by.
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

    /// Whether the speaker's OPEN could be read to its end, and lacks something.
    pub fn lacks(&self, has: impl Fn(&Capabilities) -> bool) -> bool {
        self.open.as_ref().is_some_and(|open| !open.broken && !has(&open.capabilities))
    }

    pub fn host_name(&self) -> Option<String> {
        self.capabilities()?.host_name.clone()
    }

    pub fn role(&self) -> Option<Role> {
        self.capabilities().map_or(self.reported.role, |offer| offer.role)
    }

    /// The speaker's cluster id if it reflects: the configured one, or by default its BGP identifier (RFC 4456 §7).
    pub fn cluster_id(&self) -> Option<Ipv4Addr> {
        self.entry.as_ref().and_then(|entry| entry.cluster_id).or_else(|| self.id())
    }

    /// Whether an address is among the speaker's reflection clients, if those are configured.
    pub fn has_client(&self, address: IpAddr) -> Option<bool> {
        Some(self.entry.as_ref()?.clients.as_ref()?.contains(address))
    }

    /// Whether the speaker's OPEN was seen, or quoted by a router.
    pub fn open_source(&self) -> Source {
        self.reported.asn.map(|(_, source)| source).filter(|source| *source == Source::Bmp).unwrap_or(Source::Open)
    }

    /// The AS that the input gives for the speaker.
    pub fn seen_as(&self) -> Option<(Asn, Source)> {
        let opened = self.open.as_ref().map(|open| (open.asn, self.open_source()));
        let usable = |(asn, _): &(Asn, Source)| asn.is_usable();
        opened.filter(usable).or(self.reported.asn.filter(usable))
    }

    /// Whether the speaker is in our AS or confederation.
    pub fn is_ours(&self, settings: &Settings) -> bool {
        self.public.is_some() && self.public == settings.asn
    }

    /// Whether the AS is presumed only because the sensor runs on the speaker. A session may use another, by `local-as`.
    pub fn is_presumed(&self) -> bool {
        self.reported.local.is_some() && self.asn.is_none_or(|(_, source)| source == Source::Local)
    }

    /// The ASes in the speaker's entry and OPEN, if both cannot be right. A member shows outsiders the identifier.
    pub fn contradiction(&self, settings: &Settings) -> Option<[Asn; 2]> {
        let configured = self.entry.as_ref()?.asn?;
        let opened = self.open.as_ref()?.asn;
        let outward = settings.is_member(configured) && Some(opened) == settings.asn;
        (opened.is_usable() && opened != configured && !outward).then_some([configured, opened])
    }

    pub(super) fn numbers(&self) -> Numbers {
        let configured =
            self.entry.as_ref().and_then(|entry| entry.asn).or(self.reported.local.and_then(|end| end.asn));
        let [configured, opened] =
            [configured, self.seen_as().map(|(asn, _)| asn)].map(|asn| asn.map_or(0, |asn| asn.0));
        Numbers { configured, opened }
    }

    pub(super) fn width(&self) -> Option<(u32, Source)> {
        let configured = self.entry.as_ref().and_then(|entry| entry.four_octet_as).map(|four| (four, Source::Config));
        let opened = self.open.as_ref().map(|open| (open.capabilities.four_octet_as.is_some(), open.broken));
        let opened = opened.filter(|(four, broken)| *four || !broken).map(|(four, _)| (four, Source::Open));
        let (four, source) =
            configured.or(opened).or(self.reported.four_octet_as.map(|four| (four, Source::Kernel)))?;
        Some((if four { 4 } else { 2 }, source))
    }

    /// An address `in_vrf` may be one that the settings give to another router.
    pub(super) fn configure(&mut self, settings: &Settings, in_vrf: bool) {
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
            configured.map(|asn| (asn, Source::Config)).or(self.seen_as()).or(local.map(|asn| (asn, Source::Local)));
        self.public = match self.asn() {
            Some(asn) if !settings.is_member(asn) => Some(asn),
            None if self.reported.local.is_none() => None,
            _ => settings.asn,
        };
    }
}

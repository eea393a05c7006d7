//! What is known about a session, and from which source.

mod inference;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

pub use bgp_inspect_ebpf::session::Kind;
use bgp_inspect_ebpf::session::negotiate;
use serde::{Deserialize, Serialize};

use crate::config::{Config, Router};
use crate::message::Asn;
use crate::message::nlri::Family;
use crate::message::open::{Open, Role};
use crate::message::path::Width;
use inference::Votes;
pub use inference::WidthReading;

/// Where a fact came from, strongest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Config,
    Open,
    Mrt,
    Inferred,
    /// The kernel's decision, when the agent saw too little to make its own.
    Kernel,
}

impl Source {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Config => "from the configuration",
            Self::Open => "from the OPENs",
            Self::Mrt => "from the MRT header",
            Self::Inferred => "inferred",
            Self::Kernel => "as the kernel saw it",
        }
    }
}

/// The VLANs and VXLAN network that a session runs in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Scope {
    /// As in [`bgp_inspect_ebpf::maps::Key`].
    pub vni: u32,
    pub vlans: u64,
}

impl Scope {
    /// Outermost first.
    pub fn vlans(self) -> Vec<u16> {
        (0..5).rev().map(|index| (self.vlans >> (12 * index) & 0xfff) as u16).filter(|id| *id != 0).collect()
    }

    pub fn vni(self) -> Option<u32> {
        self.vni.checked_sub(1)
    }
}

/// One end of a session.
#[derive(Clone, Debug)]
pub struct Speaker {
    pub address: IpAddr,
    pub port: u16,
    pub router: Option<Arc<Router>>,
    pub open: Option<Arc<Open>>,
    /// The AS and BGP identifier that an MRT file, or the kernel, gives for it.
    pub recorded: (Option<(Asn, Source)>, Option<Ipv4Addr>),
    /// The AS that it really is in: for one of ours, the member AS.
    pub asn: Option<(Asn, Source)>,
    /// The AS that it uses on this session.
    pub presented: Option<Asn>,
    /// The AS that outsiders know it by.
    pub public: Option<Asn>,
}

impl Speaker {
    fn new(end: SocketAddr) -> Self {
        Self {
            address: end.ip(),
            port: end.port(),
            router: None,
            open: None,
            recorded: (None, None),
            asn: None,
            presented: None,
            public: None,
        }
    }

    pub fn asn(&self) -> Option<Asn> {
        self.asn.map(|(asn, _)| asn)
    }

    pub fn id(&self) -> Option<Ipv4Addr> {
        self.open.as_ref().map(|open| open.id).or(self.recorded.1).filter(|id| !id.is_unspecified())
    }

    pub fn name(&self) -> Option<&str> {
        self.router.as_ref()?.name.as_deref()
    }

    pub fn role(&self) -> Option<Role> {
        self.open.as_ref()?.role
    }

    /// Its cluster id if it reflects: the configured one, or by default its BGP identifier (RFC 4456 §7).
    pub fn cluster_id(&self) -> Option<Ipv4Addr> {
        self.router.as_ref().and_then(|router| router.cluster_id).or_else(|| self.id())
    }

    /// Whether an address is among its reflection clients, if those are configured.
    pub fn has_client(&self, address: IpAddr) -> Option<bool> {
        Some(self.router.as_ref()?.clients.as_ref()?.iter().any(|net| net.contains(&address)))
    }

    fn seen_as(&self) -> Option<(Asn, Source)> {
        let opened = self.open.as_ref().map(|open| (open.asn, Source::Open));
        let usable = |(asn, _): &(Asn, Source)| asn.0 != 0 && *asn != Asn::TRANS;
        opened.filter(usable).or(self.recorded.0.filter(usable))
    }

    fn width(&self) -> Option<(u32, Source)> {
        let configured =
            self.router.as_ref().and_then(|router| router.four_octet_as).map(|four| (four, Source::Config));
        let opened = self.open.as_ref().filter(|open| open.four_octet_as || !open.broken);
        let (four, source) = configured.or(opened.map(|open| (open.four_octet_as, Source::Open)))?;
        Some((if four { 4 } else { 2 }, source))
    }
}

/// Names one direction of one session, for as long as the engine runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FlowId(pub u64);

/// One direction of a session, as known at some moment. This is what rules and findings see.
#[derive(Clone, Debug)]
pub struct Link {
    pub flow: FlowId,
    pub sender: Speaker,
    pub receiver: Speaker,
    pub scope: Scope,
    pub kind: Kind,
    pub kind_source: Option<Source>,
}

impl Link {
    /// The sender's role, from its OPEN or as the receiver's implies.
    pub fn sender_role(&self) -> Option<Role> {
        self.receiver.role().and_then(Role::counterpart).or(self.sender.role())
    }

    pub fn is_from_route_server(&self) -> bool {
        self.sender.router.as_ref().is_some_and(|router| router.route_server)
            || self.sender_role() == Some(Role::ROUTE_SERVER)
    }
}

#[derive(Debug)]
pub struct Session {
    /// Indexed by the sender's side.
    pub links: [Arc<Link>; 2],
    /// The AS width that the configuration or the OPENs settle.
    stated_width: Option<(Width, Source)>,
    /// Votes for 4-octet AS numbers, for being external, and for path ids in each direction and family.
    width_votes: Votes,
    external_votes: u8,
    add_path_votes: [Vec<(Family, Votes)>; 2],
    /// Set whenever a fact that the kernel uses changes. Whoever passes the change on clears it.
    pub changed: bool,
}

impl Session {
    /// `number` must be unique among sessions.
    pub fn new(number: u64, addresses: [SocketAddr; 2], scope: Scope, config: &Config) -> Self {
        let link = |side: usize| Link {
            flow: FlowId(2 * number + side as u64),
            sender: Speaker::new(addresses[side]),
            receiver: Speaker::new(addresses[1 - side]),
            scope,
            kind: Kind::Unknown,
            kind_source: None,
        };
        let mut session = Self {
            links: [Arc::new(link(0)), Arc::new(link(1))],
            stated_width: None,
            width_votes: Votes::default(),
            external_votes: 0,
            add_path_votes: Default::default(),
            changed: false,
        };
        session.resolve(config);
        session
    }

    pub fn speaker(&self, side: usize) -> &Speaker {
        &self.links[side].sender
    }

    pub fn kind(&self) -> Kind {
        self.links[0].kind
    }

    pub fn learn_open(&mut self, side: usize, open: Open, config: &Config) {
        Arc::make_mut(&mut self.links[side]).sender.open = Some(Arc::new(open));
        self.resolve(config);
    }

    pub fn learn_recorded(&mut self, side: usize, asn: (Asn, Source), id: Option<Ipv4Addr>, config: &Config) {
        let known = self.speaker(side).recorded;
        let recorded = (Some(asn).filter(|(asn, _)| asn.0 != 0 && *asn != Asn::TRANS).or(known.0), id.or(known.1));
        if recorded != known {
            Arc::make_mut(&mut self.links[side]).sender.recorded = recorded;
            self.resolve(config);
        }
    }

    /// Derives the facts again, from the configuration and from what has been seen.
    pub fn resolve(&mut self, config: &Config) {
        let mut ends = [0, 1].map(|side| self.speaker(side).clone());
        for end in &mut ends {
            end.router = config.router(end.address).cloned();
            end.asn =
                end.router.as_ref().and_then(|router| router.asn).map(|asn| (asn, Source::Config)).or(end.seen_as());
            end.public = end.asn().and_then(|asn| if config.is_member(asn) { config.asn } else { Some(asn) });
        }
        let [a, b] = [0, 1].map(|side| ends[side].asn().map_or(0, |asn| asn.0));
        let (kind, kind_source) = match Kind::between(a, b, config.asn.is_some(), |asn| config.is_member(Asn(asn))) {
            Kind::Unknown if self.looks_external() => (Kind::External, Some(Source::Inferred)),
            Kind::Unknown => (Kind::Unknown, None),
            kind => (kind, ends.iter().filter_map(|end| end.asn).map(|(_, source)| source).max()),
        };
        for end in &mut ends {
            let expected = if kind == Kind::External { end.public } else { end.asn() };
            end.presented = end.seen_as().map(|(asn, _)| asn).or(expected);
        }
        let offers = [ends[0].width(), ends[1].width()];
        let [a, b] = offers.map(|offer| offer.map_or(0, |(octets, _)| octets));
        let deciding = offers.into_iter().flatten().filter(|(octets, _)| *octets == negotiate(a, b));
        self.stated_width = Width::from_octets(negotiate(a, b)).zip(deciding.map(|(_, source)| source).max());
        for (side, link) in self.links.iter_mut().enumerate() {
            let link = Arc::make_mut(link);
            (link.sender, link.receiver) = (ends[side].clone(), ends[1 - side].clone());
            (link.kind, link.kind_source) = (kind, kind_source);
        }
        self.changed = true;
    }
}

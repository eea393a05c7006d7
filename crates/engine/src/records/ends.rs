//! Who sent to whom, and how that is known.

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;

use bgp_inspect_wire::Asn;
use bgp_inspect_wire::words::join;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
/// Who sent to whom. Most records have these fields, which this page calls the *session fields*.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Ends {
    /// The sender's address, unless the record says otherwise.
    pub src: IpAddr,
    pub dst: IpAddr,
    /// `internal`, `confed-external`, `external` or `unknown`.
    pub session_kind: Cow<'static, str>,
    /// How the sensor knows the kind. `local` means that it runs on that router, and `kernel` that only its kernel
    /// programs saw enough. If the two ends' sources differ, this is the less certain.
    pub kind_source: Option<Source>,
    pub src_as: Option<Asn>,
    pub dst_as: Option<Asn>,
    /// The `name` of the sender's `[[router]]` entry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub src_name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dst_name: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub vlans: Vec<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vni: Option<u32>,
    /// For link-local addresses, the interface's name, or its index if a file gives no name. For other addresses in a
    /// VRF, the VRF's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    /// For link-local addresses on an interface that is not known, a code that tells their link from others. It comes from
    /// the two BGP identifiers, or in MRT from the peer's AS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub link: Option<String>,
    /// From BMP: the peer distinguisher, unless the instance is the global one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vrf: Option<String>,
    /// From BMP: the router that reported the session.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub feed: Option<String>,
    /// From BMP: the [view](bmp.md#views).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub view: Option<View>,
}

impl Ends {
    /// A key that is the same for both directions of a peering.
    pub fn place(&self) -> (IpAddr, IpAddr, String) {
        (self.src.min(self.dst), self.src.max(self.dst), self.scope())
    }

    /// What the alert for a rule is known by here.
    pub fn identity(&self, rule: &str) -> String {
        format!("{rule} {} {} {}", self.src, self.dst, self.scope())
    }

    pub fn reversed(&self) -> Self {
        let Self { src, dst, src_as, dst_as, src_name, dst_name, .. } = self.clone();
        Self {
            src: dst,
            dst: src,
            src_as: dst_as,
            dst_as: src_as,
            src_name: dst_name,
            dst_name: src_name,
            ..self.clone()
        }
    }

    /// `interface swp1 VLAN 10.20 VNI 5`, `VRF 64500:1`, `link 5e0a11f3`, or nothing.
    pub fn scope(&self) -> String {
        let named = Some(self.named_scope()).filter(|named| !named.is_empty());
        join(named.into_iter().chain(self.link.iter().map(|link| format!("link {link}"))), " ")
    }

    /// The scope without the code of a link, which means nothing to a reader.
    fn named_scope(&self) -> String {
        let vlans = (!self.vlans.is_empty()).then(|| format!("VLAN {}", join(&self.vlans, ".")));
        let interface = self.interface.iter().map(|name| format!("interface {name}"));
        let vrf = self.vrf.iter().map(|vrf| format!("VRF {vrf}"));
        join(interface.chain(vlans).chain(self.vni.map(|vni| format!("VNI {vni}"))).chain(vrf), " ")
    }
}

/// `192.0.2.2 (AS64500) → 192.0.2.3 (AS64496), external`
impl fmt::Display for Ends {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = |address: IpAddr, name: &Option<String>, asn: Option<Asn>| {
            let about = join(name.iter().cloned().chain(asn.map(|asn| asn.to_string())), ", ");
            if about.is_empty() { address.to_string() } else { format!("{address} ({about})") }
        };
        let src = end(self.src, &self.src_name, self.src_as);
        let dst = end(self.dst, &self.dst_name, self.dst_as);
        write!(f, "{src} → {dst}, {}", self.session_kind)?;
        if self.kind_source == Some(Source::Inferred) {
            f.write_str(" (inferred)")?;
        }
        let scope = self.named_scope();
        if !scope.is_empty() {
            write!(f, ", {scope}")?;
        }
        match (&self.feed, self.view) {
            (Some(feed), Some(view)) => write!(f, ", {} of {feed}", view.title()),
            (Some(feed), None) => write!(f, ", by BMP from {feed}"),
            (None, _) => Ok(()),
        }
    }
}

/// Where a fact came from, strongest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Config,
    Open,
    Mrt,
    Bmp,
    /// The sensor runs on that router.
    Local,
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
            Self::Bmp => "from BMP",
            Self::Local => "as the sensor runs on that router",
            Self::Inferred => "inferred",
            Self::Kernel => "as the kernel saw it",
        }
    }
}

/// Where in a router something was seen, the nearest to the wire first. The names are a public interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum View {
    RouteMirroring,
    AdjRibOutPostPolicy,
    AdjRibInPrePolicy,
    AdjRibInPostPolicy,
    AdjRibOutPrePolicy,
    LocRib,
    /// The OPENs that a Peer Up quotes. The next view is the NOTIFICATION that a Peer Down quotes.
    PeerUp,
    PeerDown,
}

impl View {
    pub const OF_ROUTES: [Self; 6] = [
        Self::RouteMirroring,
        Self::AdjRibOutPostPolicy,
        Self::AdjRibInPrePolicy,
        Self::AdjRibInPostPolicy,
        Self::AdjRibOutPrePolicy,
        Self::LocRib,
    ];

    fn names(self) -> [&'static str; 2] {
        match self {
            Self::RouteMirroring => ["route-mirroring", "Route Mirroring"],
            Self::AdjRibOutPostPolicy => ["adj-rib-out-post-policy", "post-policy Adj-RIB-Out"],
            Self::AdjRibInPrePolicy => ["adj-rib-in-pre-policy", "pre-policy Adj-RIB-In"],
            Self::AdjRibInPostPolicy => ["adj-rib-in-post-policy", "post-policy Adj-RIB-In"],
            Self::AdjRibOutPrePolicy => ["adj-rib-out-pre-policy", "pre-policy Adj-RIB-Out"],
            Self::LocRib => ["loc-rib", "Loc-RIB"],
            Self::PeerUp => ["peer-up", "Peer Up"],
            Self::PeerDown => ["peer-down", "Peer Down"],
        }
    }

    pub fn name(self) -> &'static str {
        self.names()[0]
    }

    pub fn title(self) -> &'static str {
        self.names()[1]
    }
}

/// A router that sends BMP, over all its connections.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
pub struct Reporter {
    /// The address that the router connects from, or the name of a file.
    pub source: String,
    /// The router's sysName, or nothing.
    pub name: String,
}

impl Reporter {
    pub fn address(&self) -> Option<IpAddr> {
        self.source.parse().ok()
    }
}

impl fmt::Display for Reporter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.name.is_empty() { f.write_str(&self.source) } else { write!(f, "{} ({})", self.name, self.source) }
    }
}

//! What a session that is known from BMP is a view of, and who reported it. Vendors are recognised here alone.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::bmp::{Fidelity, LOC_RIB_PEER, PeerDown, PeerHeader};
use bgp_inspect_wire::{Reader, Side};
use serde::{Deserialize, Serialize};

use crate::records::Reporter;

pub const NEIGHBOUR: Side = Side::First;
pub const REPORTER: Side = Side::Second;

/// Each of a peer's sessions holds the two views that lie at one depth in the router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Depth {
    /// What was received and what was sent. This session also stands for the peering.
    Outer,
    /// After import policy, and before export policy.
    Inner,
    Mirror,
}

impl Depth {
    #[inline]
    pub fn of(header: &PeerHeader) -> Self {
        if header.is_post_policy() == header.is_outbound() { Self::Outer } else { Self::Inner }
    }
}

/// What tells one of a router's peers from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PeerKey {
    pub vrf: Option<u64>,
    pub address: IpAddr,
    /// For a link-local address, as BMP names no interface. From a sensor, the number that tells apart its peers
    /// with one address.
    pub id: Option<Ipv4Addr>,
    pub loc_rib: bool,
}

impl PeerKey {
    #[inline]
    pub fn of(header: &PeerHeader) -> Self {
        let loc_rib = header.kind == LOC_RIB_PEER;
        let address =
            if loc_rib || header.address.is_unspecified() { Ipv4Addr::UNSPECIFIED.into() } else { header.address };
        Self { vrf: header.vrf(), address, id: is_link_local(address).then_some(header.id), loc_rib }
    }

    /// A sensor knows no VRFs, and uses the distinguisher to tell apart the peers that share an address.
    #[inline]
    pub fn from_sensor(header: &PeerHeader) -> Self {
        Self { vrf: None, id: header.vrf().map(|number| Ipv4Addr::from_bits(number as u32)), ..Self::of(header) }
    }

    /// Whether the peer is the router itself: its Loc-RIB, or the routes that it originates (RFC 7854 §8.2).
    #[inline]
    pub fn is_own(&self) -> bool {
        self.address.is_unspecified()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::struct_excessive_bools, reason = "each is a separate habit of the router")]
pub struct Monitored {
    pub reporter: Arc<Reporter>,
    pub peer: PeerKey,
    pub depth: Depth,
    /// The router builds each UPDATE as if it were sending the route on, which FRR does.
    pub rebuilt: bool,
    /// The feed is from one of our sensors, which copies each UPDATE from the wire and says what it has missed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub verbatim: bool,
    /// Only messages that the router rejected have been mirrored.
    pub sampled: bool,
    /// No Peer Up has given the router's address on this session, so another of its addresses stands in.
    pub stand_in: bool,
    /// The router sends only a part of this Loc-RIB.
    #[serde(default)]
    pub filtered: bool,
}

impl Monitored {
    pub fn fidelity(&self) -> Fidelity {
        match (self.verbatim, self.rebuilt) {
            (true, _) => Fidelity::Verbatim,
            (_, true) => Fidelity::Rebuilt,
            _ => Fidelity::Encoded,
        }
    }

    /// Whether the router sends the same views of every neighbour, and nothing at all for an empty table.
    pub fn omits_empty_tables(&self) -> bool {
        self.reporter.name == "GoBGP"
    }
}

/// The side that sends in a message's view.
#[inline]
pub(super) fn sender(header: &PeerHeader) -> Side {
    if header.is_outbound() { REPORTER } else { NEIGHBOUR }
}

/// Why a router says that a session has ended, where no NOTIFICATION says it (RFC 7854 §4.9).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DownReason {
    /// The router closed the session, on this event of RFC 4271 §8.1. Zero is none.
    Local(u16),
    Remote,
    Deconfigured,
    /// The router's feed has come back without this peer.
    Unreported,
    Other(u8),
}

impl DownReason {
    const MANUAL_STOP: u16 = 2;
    pub const HOLD_TIMER: Self = Self::Local(10);

    pub(super) fn of(PeerDown { reason, data }: PeerDown<'_>) -> Self {
        match reason {
            2 => Self::Local(Reader(data).u16().unwrap_or(0)),
            1 | 6 => Self::Local(0),
            3 | 4 => Self::Remote,
            5 => Self::Deconfigured,
            _ => Self::Other(reason),
        }
    }

    /// The end that the reason is about.
    pub fn side(self) -> Side {
        if matches!(self, Self::Remote | Self::HOLD_TIMER) { NEIGHBOUR } else { REPORTER }
    }

    pub fn is_chosen(self) -> bool {
        matches!(self, Self::Deconfigured | Self::Local(Self::MANUAL_STOP))
    }

    /// What that end did.
    pub fn describe(self) -> String {
        let closed = "closed the session with no NOTIFICATION";
        match self {
            Self::Local(0) => format!("{closed}, and gives no reason"),
            Self::Local(Self::MANUAL_STOP) => format!("{closed}, as an operator stopped it"),
            Self::Local(8) => format!("{closed}, on an automatic stop such as a prefix limit"),
            Self::HOLD_TIMER => "was silent until the hold time was over".to_owned(),
            Self::Local(18) => format!("{closed}, as the TCP connection failed"),
            Self::Local(event) => format!("{closed}, on event {event} of RFC 4271 §8.1"),
            Self::Remote => format!("{closed}, or the connection failed"),
            Self::Deconfigured => "no longer has this neighbour, or no longer reports it".to_owned(),
            Self::Unreported => "has not reported this neighbour since its BMP feed came back".to_owned(),
            Self::Other(reason) => format!("reports the session's end with the unknown reason {reason}"),
        }
    }
}

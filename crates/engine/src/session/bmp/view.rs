//! What a session that is known from BMP is a view of, and who reported it.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::bmp::{LOC_RIB_PEER, PeerHeader};
use bgp_inspect_wire::side::Side;
use serde::{Deserialize, Serialize};

use crate::records::{Reporter, View};
use crate::session::Direction;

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
    /// Only for a link-local address, as BMP names no interface.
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

    /// Whether it is the router itself: its Loc-RIB, or the routes that it originates (RFC 7854 §8.2).
    #[inline]
    pub fn is_own(&self) -> bool {
        self.address.is_unspecified()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Monitored {
    pub reporter: Arc<Reporter>,
    pub peer: PeerKey,
    pub depth: Depth,
    /// The router builds each UPDATE as if it were sending the route on, which FRR does.
    pub rebuilt: bool,
    /// Only messages that the router rejected have been mirrored.
    pub sampled: bool,
    /// No Peer Up has given the router's address on this session, so another of its addresses stands in.
    pub stand_in: bool,
}

impl Direction {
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

    /// Whether it is a further view of a session, or a router's own table, and so says nothing of a peering.
    pub fn is_only_a_view(&self) -> bool {
        self.monitored.as_ref().is_some_and(|monitored| monitored.depth != Depth::Outer || monitored.peer.is_own())
    }
}

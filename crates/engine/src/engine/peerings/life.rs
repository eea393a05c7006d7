//! What is noted of each session, on behalf of its peering.

use std::net::SocketAddr;

use bgp_inspect_wire::Sides;

use super::silence::Hush;
use super::traffic::Carried;
use crate::session::PeeringDirection;

#[derive(Clone)]
pub(super) struct Farewell {
    pub text: String,
    pub codes: [u8; 2],
    pub is_cease: bool,
    pub chosen: bool,
    pub refuses: bool,
    pub returns: bool,
}

/// What is noted of a session that BMP reports.
#[derive(Clone, Copy)]
pub(super) struct Report {
    pub connection: [SocketAddr; 2],
    pub unseen: bool,
    /// Another source has told of the session's end.
    pub outdated: bool,
}

#[derive(Default)]
pub(super) struct Life {
    /// The peering that the session holds up.
    pub holds: Option<PeeringDirection>,
    pub report: Option<Report>,
    pub was_up: bool,
    pub hush: Hush,
    pub farewells: Sides<Option<Farewell>>,
    /// The change that tells of the session's close, in case a NOTIFICATION was only overtaken.
    pub closed: Option<u64>,
    /// How much of what the session carried is in its peering's record already.
    pub counted: Carried,
}

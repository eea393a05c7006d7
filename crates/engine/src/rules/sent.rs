//! What the cross-session rules look at. The route tables gather it.

use std::net::IpAddr;

use bgp_inspect_wire::{Asn, AttributeSet, PathAttributes};

use crate::session::Direction;

/// A route that a router received and could use.
#[derive(Clone, Copy)]
pub struct Received<'a> {
    pub direction: &'a Direction,
    pub attributes: PathAttributes<'a>,
}

pub type PartTest<'a> = &'a dyn Fn(&Received<'_>) -> bool;

/// A route that a router sent, beside what that router was seen to receive.
#[derive(Clone, Copy)]
pub struct Sent<'a> {
    pub direction: &'a Direction,
    pub attributes: &'a PathAttributes<'a>,
    /// Every route to the prefix that the router holds or lately held.
    pub received: &'a [Received<'a>],
    pub own_addresses: &'a dyn Fn(IpAddr) -> bool,
    /// Whether a more specific route from a neighbour AS passes a test.
    pub any_part: &'a dyn Fn(Asn, PartTest<'_>) -> bool,
}

impl Sent<'_> {
    pub fn is_own_address(&self, address: IpAddr) -> bool {
        (self.own_addresses)(address)
    }
}

/// A route that has just changed.
pub struct Change<'a> {
    pub direction: &'a Direction,
    pub attributes: &'a PathAttributes<'a>,
    /// The route's earlier attributes, newest first, and whether each was replaced rather than withdrawn.
    pub history: &'a [(&'a AttributeSet, bool)],
}

impl Change<'_> {
    pub fn earlier(&self) -> impl Iterator<Item = (PathAttributes<'_>, bool)> {
        self.history.iter().map(|(attributes, replaced)| (attributes.decode(), *replaced))
    }
}

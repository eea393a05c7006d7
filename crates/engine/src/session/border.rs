//! An external session between us and a neighbour, and what that neighbour is to us.

use bgp_inspect_wire::Side;
use bgp_inspect_wire::capability::Role;

use super::facts::Direction;
use super::{Kind, REPORTER};
use crate::settings::{Settings, Terms};

#[derive(Clone, Debug, PartialEq)]
pub struct Border {
    pub ours: Side,
    /// From the settings, or for the relationship else from the roles in the OPENs.
    pub terms: Terms,
    /// Whether the settings give the relationship.
    pub is_configured: bool,
}

impl Border {
    /// `None` unless the session is external and outside any VRF, and just one end is ours.
    pub(super) fn of(direction: &Direction, settings: &Settings) -> Option<Self> {
        if direction.kind != Kind::External || direction.zone.vrf.is_some() {
            return None;
        }
        // By `local-as` our router may open with any number, so where none is ours, the end that we watch from is.
        let claim = |side: Side| {
            let end = direction.speaker(side);
            let is_watched = end.reported.local.is_some() || (direction.monitored.is_some() && side == REPORTER);
            let is_ours =
                end.is_ours(settings) || end.public.is_some_and(|asn| settings.routing.local_as.contains(&asn));
            (is_ours, is_watched && !is_ours)
        };
        let ours = Side::BOTH.into_iter().find(|side| claim(*side) > claim(side.other()))?;
        let own = direction.speaker(ours);
        let neighbor = direction.speaker(ours.other());
        let by_entry = [neighbor, own].into_iter().filter_map(|end| end.entry.as_ref()).map(|entry| &entry.terms);
        let by_as = neighbor.asn().and_then(|asn| settings.routing.neighbors.get(&asn));
        let configured = by_entry.chain(by_as).fold(Terms::default(), Terms::or);
        let by_role =
            own.role().and_then(Role::counterpart).or(neighbor.role().filter(|role| Role::ALL.contains(role)));
        Some(Self {
            ours,
            is_configured: configured.relationship.is_some(),
            terms: configured.or(&Terms { relationship: by_role, prefixes: None }),
        })
    }
}

impl Direction {
    /// Whether we send to a neighbour. `None` if the session is at no border of ours.
    #[inline]
    pub fn is_outward(&self) -> Option<bool> {
        Some(self.border.as_ref()?.ours == self.side)
    }

    /// What the neighbour is to us, whichever of the two sends.
    #[inline]
    pub fn relationship(&self) -> Option<Role> {
        self.border.as_ref()?.terms.relationship
    }

    #[inline]
    pub fn is_to_upstream(&self) -> bool {
        self.is_outward() == Some(true) && self.relationship().is_some_and(Role::is_upstream)
    }

    #[inline]
    pub fn is_from_customer(&self) -> bool {
        self.is_outward() == Some(false) && self.relationship() == Some(Role::CUSTOMER)
    }

    /// What the sender is to the receiver.
    #[inline]
    pub fn sender_relationship(&self) -> Option<Role> {
        match self.is_outward() {
            Some(true) => self.relationship()?.counterpart(),
            Some(false) => self.relationship(),
            None => self.sender_role(),
        }
    }
}

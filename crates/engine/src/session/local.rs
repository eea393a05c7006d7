//! The router that the sensor runs on: its addresses are ours, with no `[[router]]` entry.

use bgp_inspect_capture::LocalRouter;
use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::{Asn, Sides};

use super::facts::Direction;
use super::speaker::LocalEnd;
use crate::settings::Settings;

#[derive(Default)]
pub(super) struct Locality {
    pub router: LocalRouter,
    /// The first member AS that the router was seen to open with.
    opened: Option<Asn>,
    /// The AS that follows from the fields above and the settings.
    asn: Option<Asn>,
}

impl Locality {
    /// Our end of a session has opened with this AS. Returns whether the router's AS must be derived again.
    pub fn note_open(&mut self, asn: Asn, settings: &Settings) -> bool {
        let is_news = self.asn.is_none() && settings.is_member(asn);
        if is_news {
            self.opened = Some(asn);
        }
        is_news
    }

    pub fn derive(&mut self, settings: &Settings) {
        let entries = self.router.addresses.keys().filter(|address| !is_link_local(**address));
        let listed =
            entries.filter_map(|address| settings.routers.find(*address)?.asn).filter(|asn| settings.is_own(*asn));
        let only = match settings.members[..] {
            [] => settings.asn,
            [only] => Some(only),
            _ => None,
        };
        let candidates = [settings.member_as, listed.min(), self.router.asn, self.opened, only];
        self.asn = candidates.into_iter().flatten().find(|asn| settings.is_own(*asn));
    }

    fn owns(&self, direction: &Direction) -> bool {
        let address = direction.sender.address;
        let seen_on = &direction.zone.interface;
        self.router.addresses.get(&address).is_some_and(|interfaces| {
            let here = seen_on.as_ref().is_none_or(|interface| interfaces.contains(interface));
            here || interfaces.is_empty() || !is_link_local(address)
        })
    }

    /// An end stays ours when its link goes down and takes the address along. Between two programs on this machine,
    /// either may stand for an outsider.
    pub fn ends(&self, facts: &Direction, settings: &Settings) -> Sides<Option<LocalEnd>> {
        if facts.is_recorded() || self.router.addresses.is_empty() {
            return Sides::from_fn(|side| facts.speaker(side).reported.local);
        }
        let owned = Sides::seen_from(facts.side, self.owns(facts), self.owns(&facts.reversed()));
        Sides::from_fn(|side| {
            let known = facts.speaker(side).reported.local;
            let asn = self.asn.or(known.and_then(|end| end.asn).filter(|asn| settings.is_own(*asn)));
            (known.is_some() || (owned[side] && !owned[side.other()])).then_some(LocalEnd { asn })
        })
    }
}

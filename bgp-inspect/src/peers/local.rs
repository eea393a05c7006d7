//! The router that the sensor runs on: its addresses are ours, with no `[[router]]` entry.

use std::collections::BTreeSet;
use std::net::IpAddr;

use foldhash::HashMap;

use super::Peers;
use super::facts::{Direction, LocalEnd};
use super::session::Observer;
use crate::config::Config;
use crate::message::Asn;
use crate::side::{Side, Sides};
use crate::words::join;
use crate::zone::{Interface, is_link_local};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LocalRouter {
    /// Each with the interfaces that have it. None means any.
    pub addresses: HashMap<IpAddr, Vec<Interface>>,
    /// Its AS, if the input says.
    pub asn: Option<Asn>,
}

impl LocalRouter {
    const COMMENT: &str = "bgp-inspect ran on ";

    /// What the ends of these sessions say of it, as a comment for a capture file.
    pub fn comment<'a>(sessions: impl Iterator<Item = &'a Direction>) -> Option<String> {
        let (mut words, mut asn) = (BTreeSet::new(), None);
        for facts in sessions {
            for end in [&facts.sender, &facts.receiver] {
                let Some(local) = end.reported.local else { continue };
                let interface = facts.zone.interface.as_ref().filter(|_| is_link_local(end.address));
                words.insert(format!("{}{}", end.address, join(interface.map(|name| format!("%{}", name.name())), "")));
                asn = asn.or(local.asn);
            }
        }
        words.extend(asn.map(|asn| asn.to_string()));
        (!words.is_empty()).then(|| format!("{}{}", Self::COMMENT, join(words, " ")))
    }

    pub fn from_comment(comment: &[u8]) -> Option<Self> {
        let mut router = Self::default();
        for word in str::from_utf8(comment).ok()?.strip_prefix(Self::COMMENT)?.split(' ') {
            let (address, interface) =
                word.split_once('%').map_or((word, None), |(address, name)| (address, Some(name)));
            match address.parse() {
                Ok(address) => router.addresses.entry(address).or_default().extend(interface.map(Interface::new)),
                Err(_) => router.asn = Some(word.parse().ok()?),
            }
        }
        Some(router)
    }
}

#[derive(Default)]
pub(super) struct Locality {
    router: LocalRouter,
    /// The first member AS that it was seen to open with.
    opened: Option<Asn>,
    /// The AS that follows from those and the configuration.
    asn: Option<Asn>,
}

impl Locality {
    fn derive(&mut self, config: &Config) {
        let entries = self.router.addresses.keys().filter(|address| !is_link_local(**address));
        let listed = entries.filter_map(|address| config.routers.find(*address)?.asn).filter(|asn| config.is_own(*asn));
        let only = match config.members[..] {
            [] => config.asn,
            [only] => Some(only),
            _ => None,
        };
        let candidates = [config.member_as, listed.min(), self.router.asn, self.opened, only];
        self.asn = candidates.into_iter().flatten().find(|asn| config.is_own(*asn));
    }

    fn owns(&self, direction: &Direction) -> bool {
        let (address, seen_on) = (direction.sender.address, &direction.zone.interface);
        self.router.addresses.get(&address).is_some_and(|interfaces| {
            let here = seen_on.as_ref().is_none_or(|interface| interfaces.contains(interface));
            here || interfaces.is_empty() || !is_link_local(address)
        })
    }

    /// An end stays ours when its link goes down and takes the address along. Between two programs on this machine,
    /// either may stand for an outsider.
    pub fn ends(&self, facts: &Direction, config: &Config) -> Sides<Option<LocalEnd>> {
        if facts.is_recorded() || self.router.addresses.is_empty() {
            return Sides::from_fn(|side| facts.speaker(side).reported.local);
        }
        let owned = Sides::seen_from(facts.side, self.owns(facts), self.owns(&facts.reversed()));
        Sides::from_fn(|side| {
            let known = facts.speaker(side).reported.local;
            let asn = self.asn.or(known.and_then(|end| end.asn).filter(|asn| config.is_own(*asn)));
            (known.is_some() || (owned[side] && !owned[side.other()])).then_some(LocalEnd { asn })
        })
    }
}

impl Peers {
    pub fn set_local(&mut self, router: LocalRouter, observer: &mut impl Observer) {
        if self.local.router != router {
            self.local.router = router;
            self.review_local(observer);
        }
    }

    /// Our end of a session has opened with this AS.
    pub(super) fn note_local_open(&mut self, asn: Asn, observer: &mut impl Observer) {
        if self.local.asn.is_none() && self.config.is_member(asn) {
            self.local.opened = Some(asn);
            self.review_local(observer);
        }
    }

    pub(super) fn derive_local(&mut self) {
        self.local.derive(&self.config);
    }

    fn review_local(&mut self, observer: &mut impl Observer) {
        self.derive_local();
        for id in self.sessions.keys().collect::<Vec<_>>() {
            let session = &mut self.sessions[id];
            let ends = self.local.ends(session.facts(), &self.config);
            if Side::BOTH.into_iter().any(|side| session.speaker(side).reported.local != ends[side]) {
                session.learn(&self.config, |facts| facts.set_local(ends));
                self.publish(id, observer);
            }
        }
    }
}

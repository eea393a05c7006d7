//! Which ends of which sessions are one router.
//!
//! An end goes by several aliases, and ends that share one are the same router unless something says otherwise.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use bgp_inspect_capture::{Interface, Zone};
use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::text::Distinguisher;
use bgp_inspect_wire::{Asn, Side};
use foldhash::HashMap;
use ipnet::IpNet;
use slotmap::SlotMap;

use super::event::SessionId;
use super::facts::Direction;
use super::monitored::REPORTER;
use crate::records::Reporter;
use crate::settings::RouterEntry;

slotmap::new_key_type! {
    pub struct RouterId;
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Alias {
    /// The writer of an MRT file.
    Collector(usize),
    /// One instance of a router that sends BMP.
    Reporter(Arc<Reporter>, Option<u64>),
    /// A `[[router]]` entry, by its first address.
    Entry(IpNet),
    /// A BGP identifier is unique within an AS, or within a confederation (RFC 6286 §2.1).
    Identifier(Ipv4Addr, Option<Asn>),
    Address(IpAddr, Zone),
    /// The router that the sensor runs on.
    Local,
}

fn aliases(direction: &Direction) -> Vec<Alias> {
    let speaker = &direction.sender;
    let reporter = reporting(direction).map(|(reporter, vrf)| Alias::Reporter(Arc::clone(reporter), vrf));
    let mut zone = direction.zone.clone();
    // A VRF has tables of its own, whatever identifier it shares.
    if direction.monitored.as_ref().is_some_and(|monitored| monitored.peer.vrf.is_some()) {
        return vec![reporter.unwrap_or(Alias::Address(speaker.address, zone))];
    }
    if !is_link_local(speaker.address) {
        zone = Zone { interface: None, link: 0, ..zone };
    }
    let entry = speaker.entry.as_ref().and_then(|entry| entry.addresses.first().copied()).map(Alias::Entry);
    let identifier = speaker.id().map(|id| Alias::Identifier(id, speaker.public));
    let local = speaker.reported.local.map(|_| Alias::Local);
    let address = (!speaker.address.is_unspecified()).then_some(Alias::Address(speaker.address, zone));
    [entry, identifier, address, local, reporter, speaker.reported.collector.map(Alias::Collector)]
        .into_iter()
        .flatten()
        .collect()
}

/// If a direction's sender is the router that reports it, that router and the instance.
fn reporting(direction: &Direction) -> Option<(&Arc<Reporter>, Option<u64>)> {
    let monitored =
        direction.monitored.as_ref().filter(|monitored| direction.side == REPORTER || monitored.peer.is_own())?;
    Some((&monitored.reporter, monitored.peer.vrf))
}

pub type SessionEnd = (SessionId, Side);

#[derive(Debug, Default)]
pub struct Router {
    entry: Option<Arc<RouterEntry>>,
    id: Option<Ipv4Addr>,
    pub asn: Option<Asn>,
    ends: BTreeSet<SessionEnd>,
    /// Each alias and address, with the number of ends that have it.
    aliases: HashMap<Alias, usize>,
    addresses: HashMap<IpAddr, usize>,
}

impl Router {
    /// The router's configured name, else its BGP identifier, else its lowest address, and then its VRF.
    pub fn label(&self) -> String {
        let reporter = self
            .aliases
            .keys()
            .filter_map(|alias| if let Alias::Reporter(reporter, vrf) = alias { Some((reporter, *vrf)) } else { None })
            .min();
        let address = self.id.map(IpAddr::V4).or(self
            .addresses
            .keys()
            .filter(|address| !address.is_unspecified() || reporter.is_none())
            .min()
            .copied());
        let name = self.entry.as_ref().and_then(|entry| entry.name.clone());
        let name =
            name.or(address.map(|address| address.to_string())).or(reporter.map(|(reporter, _)| reporter.to_string()));
        let vrf = reporter.and_then(|(_, vrf)| vrf).map(|vrf| format!(" VRF {}", Distinguisher(vrf)));
        name.into_iter().chain(vrf).collect()
    }

    /// The interface of the router's only link, if all that names the router is a link-local address.
    pub fn interface(&self) -> Option<&str> {
        self.aliases.keys().filter(|_| self.id.is_none()).find_map(|alias| match alias {
            Alias::Address(_, zone) => zone.interface.as_ref().map(Interface::name),
            _ => None,
        })
    }

    fn is_other_family(&self, other: &Self) -> bool {
        let family = |router: &Self| match router.entry.as_deref().map(|entry| &entry.addresses[..]) {
            Some([only]) => Some(only.addr().is_ipv4()),
            _ => None,
        };
        let has_both =
            |router: &Self| [true, false].iter().all(|v4| router.addresses.keys().any(|end| end.is_ipv4() == *v4));
        family(self).zip(family(other)).is_some_and(|(own, others)| own != others || has_both(self))
    }

    /// Whether sharing this alias makes two routers one.
    fn is_same(&self, other: &Self, alias: &Alias) -> bool {
        let entries_differ = self.entry.as_ref().zip(other.entry.as_ref()).is_some_and(|(a, b)| !Arc::ptr_eq(a, b));
        let ids_differ = self.id.zip(other.id).is_some_and(|(a, b)| a != b);
        match alias {
            Alias::Entry(_) | Alias::Reporter(_, Some(_)) => true,
            // The recording of a span port holds several routers.
            Alias::Collector(_) | Alias::Reporter(_, None) => !ids_differ,
            // Entries for single addresses may be one router's two families, which an import cannot always tell.
            Alias::Identifier(_, asn) => !entries_differ || (asn.is_some() && self.is_other_family(other)),
            Alias::Address(..) | Alias::Local => !entries_differ && !ids_differ,
        }
    }
}

fn release<K: Eq + std::hash::Hash>(counts: &mut HashMap<K, usize>, key: &K) -> bool {
    let left = counts.get_mut(key).map(|count| {
        *count -= 1;
        *count
    });
    left == Some(0) && counts.remove(key).is_some()
}

#[derive(Default)]
pub struct Routers {
    all: SlotMap<RouterId, Router>,
    by_alias: HashMap<Alias, RouterId>,
    /// Each end's router, and the direction in which it sends as that was when it joined.
    ends: HashMap<SessionEnd, (RouterId, Arc<Direction>)>,
}

impl Routers {
    pub fn get(&self, id: RouterId) -> Option<&Router> {
        self.all.get(id)
    }

    pub(super) fn of(&self, end: SessionEnd) -> Option<RouterId> {
        self.ends.get(&end).map(|(router, _)| *router)
    }

    /// Finds the router of the end that sends in this direction. Returns the other ends that have moved to it.
    pub(super) fn join(&mut self, end: SessionEnd, direction: &Arc<Direction>) -> Vec<SessionEnd> {
        let speaker = &direction.sender;
        let aliases = aliases(direction);
        let unchanged = |(_, known): &(RouterId, Arc<Direction>)| {
            self::aliases(known) == aliases && known.sender.id() == speaker.id()
        };
        if self.ends.get(&end).is_some_and(unchanged) {
            return Vec::new();
        }
        self.leave(end);
        let mut id = self.all.insert(Router {
            entry: speaker.entry.clone(),
            id: speaker.id(),
            asn: speaker.public,
            ends: BTreeSet::from([end]),
            aliases: aliases.iter().map(|alias| (alias.clone(), 1)).collect(),
            addresses: [(speaker.address, 1)].into_iter().collect(),
        });
        self.ends.insert(end, (id, Arc::clone(direction)));
        let mut moved = Vec::new();
        for alias in aliases {
            let known = self.by_alias.get(&alias).copied().filter(|known| *known != id);
            if let Some(known) = known.filter(|known| self.all[*known].is_same(&self.all[id], &alias)) {
                id = self.merge(known, id, &mut moved);
            }
            self.by_alias.insert(alias, id);
        }
        moved.retain(|other| *other != end);
        moved
    }

    /// Moves the smaller router's ends into the larger, so that no end moves often.
    fn merge(&mut self, older: RouterId, newer: RouterId, moved: &mut Vec<SessionEnd>) -> RouterId {
        let (kept, gone) =
            if self.all[older].ends.len() >= self.all[newer].ends.len() { (older, newer) } else { (newer, older) };
        let Some(absorbed) = self.all.remove(gone) else { return kept };
        let router = &mut self.all[kept];
        router.entry = router.entry.take().or(absorbed.entry);
        router.id = router.id.or(absorbed.id);
        router.asn = router.asn.or(absorbed.asn);
        for (alias, count) in absorbed.aliases {
            if let Some(owner) = self.by_alias.get_mut(&alias).filter(|owner| **owner == gone) {
                *owner = kept;
            }
            *router.aliases.entry(alias).or_default() += count;
        }
        for (address, count) in absorbed.addresses {
            *router.addresses.entry(address).or_default() += count;
        }
        for end in absorbed.ends {
            router.ends.insert(end);
            self.ends.entry(end).and_modify(|(router, _)| *router = kept);
            moved.push(end);
        }
        kept
    }

    pub(super) fn leave(&mut self, end: SessionEnd) {
        let Some((id, direction)) = self.ends.remove(&end) else { return };
        let router = &mut self.all[id];
        router.ends.remove(&end);
        release(&mut router.addresses, &direction.sender.address);
        for alias in aliases(&direction) {
            if release(&mut router.aliases, &alias) && self.by_alias.get(&alias) == Some(&id) {
                self.by_alias.remove(&alias);
            }
        }
        if router.ends.is_empty() {
            self.all.remove(id);
        }
    }

    /// Forgets who is who, as new settings may split routers as well as join them.
    pub(super) fn clear(&mut self) {
        self.all.clear();
        self.by_alias.clear();
        self.ends.clear();
    }
}

//! The tables, one for each direction of a session, and the routers that they belong to.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use foldhash::HashMap;

use crate::message::nlri::{Family, Prefix};
use crate::session::{FlowId, Link, Scope, Speaker};
use crate::time::Time;

#[derive(Debug)]
pub struct Table {
    pub link: Arc<Link>,
    /// Whether every message since the OPEN was seen.
    pub whole: bool,
    /// The families that have reached End-of-RIB, or true for all of them in a table dump.
    pub finished: Vec<Family>,
    pub dump: bool,
    pub routes: usize,
    /// Every prefix that it has held, while there are few. A small session can then end without a look at all.
    pub few: Option<Vec<Prefix>>,
    /// When its session ended. It is kept while its routes can still explain what a router sends.
    pub ended: Option<Time>,
    /// Indexes into [`Tables::routers`].
    pub sender: usize,
    pub receiver: usize,
}

impl Table {
    /// Seen from OPEN to End-of-RIB with no gap. A family that the session does not carry has nothing to miss.
    pub fn is_complete(&self, family: Family) -> bool {
        let offers = |speaker: &Speaker| speaker.open.as_ref().is_none_or(|open| open.families.contains(&family));
        !(offers(&self.link.sender) && offers(&self.link.receiver))
            || (self.whole && (self.dump || self.finished.contains(&family)))
    }
}

#[derive(Debug)]
pub struct Router {
    /// Its configured name, else its BGP identifier, else its address.
    pub label: String,
    /// The tables that it receives.
    pub inputs: Vec<u32>,
    pub addresses: Vec<IpAddr>,
    /// Whether nothing that it received was missed.
    pub whole: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Identity {
    Entry(ipnet::IpNet),
    Id(Ipv4Addr),
    Address(IpAddr, Scope),
}

#[derive(Default)]
pub struct Tables {
    slots: Vec<Option<Table>>,
    free: Vec<u32>,
    by_flow: HashMap<FlowId, u32>,
    pub routers: Vec<Router>,
    stale: bool,
}

impl Tables {
    pub fn get(&self, slot: u32) -> Option<&Table> {
        self.slots.get(slot as usize)?.as_ref()
    }

    pub fn get_mut(&mut self, slot: u32) -> Option<&mut Table> {
        self.slots.get_mut(slot as usize)?.as_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Table> {
        self.slots.iter().flatten()
    }

    pub fn slot(&self, flow: FlowId) -> Option<u32> {
        self.by_flow.get(&flow).copied()
    }

    /// Creates a direction's table, or brings its facts up to date.
    pub fn describe(&mut self, link: &Arc<Link>, whole: bool, dump: bool) {
        self.stale = true;
        if let Some(table) = self.slot(link.flow).and_then(|slot| self.get_mut(slot)) {
            (table.link, table.whole) = (Arc::clone(link), whole);
            return;
        }
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        let link = Arc::clone(link);
        self.by_flow.insert(link.flow, slot);
        self.slots[slot as usize] = Some(Table {
            link,
            whole,
            finished: Vec::new(),
            dump,
            routes: 0,
            few: Some(Vec::new()),
            ended: None,
            sender: 0,
            receiver: 0,
        });
    }

    pub fn end(&mut self, flow: FlowId, now: Time) -> Option<u32> {
        let slot = self.by_flow.remove(&flow)?;
        self.get_mut(slot)?.ended = Some(now);
        Some(slot)
    }

    /// Bytes turn out to have been missed in a session that has ended.
    pub fn doubt(&mut self, flow: FlowId) {
        self.slots.iter_mut().flatten().filter(|table| table.link.flow == flow).for_each(|table| table.whole = false);
        self.stale = true;
    }

    pub fn remove(&mut self, slot: u32) {
        self.slots[slot as usize] = None;
        self.free.push(slot);
        self.stale = true;
    }

    /// Works out which ends are one router: by `[[router]]` entry, else by BGP identifier, else by address.
    pub fn identify(&mut self) {
        if !std::mem::take(&mut self.stale) {
            return;
        }
        let entry = |speaker: &Speaker| speaker.router.as_ref().and_then(|router| router.addresses.first().copied());
        let mut ids = HashMap::default();
        let mut entries = HashMap::default();
        for link in self.slots.iter().flatten().map(|table| &table.link) {
            for speaker in [&link.sender, &link.receiver] {
                if let Some(id) = speaker.id() {
                    ids.insert((speaker.address, link.scope), id);
                    entries.extend(entry(speaker).map(|entry| (id, entry)));
                }
            }
        }
        let mut known = HashMap::default();
        let routers = &mut self.routers;
        routers.clear();
        let mut find = |routers: &mut Vec<Router>, speaker: &Speaker, scope: Scope| {
            let id = speaker.id().or_else(|| ids.get(&(speaker.address, scope)).copied());
            let identity = entry(speaker).or_else(|| entries.get(&id?).copied()).map(Identity::Entry);
            let identity = identity.or(id.map(Identity::Id)).unwrap_or(Identity::Address(speaker.address, scope));
            let index = *known.entry(identity).or_insert_with(|| {
                let label = id.map_or(speaker.address, IpAddr::V4).to_string();
                routers.push(Router { label, inputs: Vec::new(), addresses: Vec::new(), whole: true });
                routers.len() - 1
            });
            let router = &mut routers[index];
            if let Some(name) = speaker.name() {
                name.clone_into(&mut router.label);
            }
            if !router.addresses.contains(&speaker.address) {
                router.addresses.push(speaker.address);
            }
            index
        };
        for (slot, table) in self.slots.iter_mut().enumerate() {
            let Some(table) = table else { continue };
            table.sender = find(routers, &table.link.sender, table.link.scope);
            table.receiver = find(routers, &table.link.receiver, table.link.scope);
            routers[table.receiver].inputs.push(slot as u32);
            routers[table.receiver].whole &= table.whole;
        }
    }

    /// The neighbours of a router whose tables are not known to be complete.
    pub fn incomplete(&self, router: usize, family: Family) -> Vec<IpAddr> {
        let inputs = self.routers[router].inputs.iter().filter_map(|&slot| self.get(slot));
        let open = inputs.filter(|table| table.ended.is_none() && !table.is_complete(family));
        open.map(|table| table.link.sender.address).collect()
    }
}

//! A route that a router sent, beside what that router was seen to receive.

use std::net::IpAddr;
use std::sync::Arc;

use super::attributes::Attributes;
use super::tables::Table;
use super::{Announcement, Entry, MAX_CANDIDATES, MAX_PAST_PER_PREFIX, Routes};
use crate::message::nlri::Route;
use crate::session::Link;

const MAX_PARTS: usize = 16_384;

#[derive(Clone, Copy)]
pub struct Sent<'a> {
    pub link: &'a Arc<Link>,
    pub route: Route,
    pub attributes: &'a Attributes,
    routes: &'a Routes,
    announcement: &'a Announcement,
    router: usize,
    /// Whether a stream may still be holding back something that the router received.
    stalled: bool,
}

/// A route that the router received and could use.
#[derive(Clone, Copy)]
pub struct Received<'a> {
    pub link: &'a Link,
    pub attributes: &'a Attributes,
}

impl Routes {
    /// The routes of an announcement. There are none if no cross-session rule could have anything to say.
    pub fn sent<'a>(&'a self, announcement: &'a Announcement, stalled: bool) -> impl Iterator<Item = Sent<'a>> + Clone {
        let informed = |table: &&Table| {
            let mut inputs = self.tables.routers[table.sender].inputs.iter().filter_map(|&slot| self.tables.get(slot));
            !self.past.is_empty() || inputs.any(|input| input.routes != 0)
        };
        self.tables.get(announcement.table).filter(informed).into_iter().flat_map(move |table| {
            let (link, router, attributes) = (&table.link, table.sender, &*announcement.attributes);
            let sent = move |&route| Sent { link, route, attributes, routes: self, announcement, router, stalled };
            announcement.routes.iter().map(sent)
        })
    }
}

impl<'a> Sent<'a> {
    fn input(self, entry: &'a Entry) -> Option<(&'a Table, Received<'a>)> {
        let table = self.routes.tables.get(entry.table).filter(|table| table.receiver == self.router)?;
        entry
            .attributes
            .ignored_for
            .is_none()
            .then_some((table, Received { link: &table.link, attributes: &entry.attributes }))
    }

    /// Every route to this prefix that the router holds or lately held. There are none if one may have been missed.
    pub fn received(self) -> impl Iterator<Item = Received<'a>> + Clone {
        let (routes, prefix) = (self.routes, self.route.prefix);
        let past = routes.past.get(&prefix);
        let sure = routes.tables.routers[self.router].whole
            && !self.stalled
            && routes.forgetful_until.is_none()
            && past.is_none_or(|past| past.len() <= MAX_PAST_PER_PREFIX);
        let current = routes.current.get(&prefix);
        let sure = sure && current.is_none_or(|entries| entries.len() <= MAX_CANDIDATES);
        let current = current.filter(|_| sure).into_iter().flatten();
        let past = past.filter(|_| sure).into_iter().flatten().map(|past| &past.entry);
        current.chain(past).filter_map(move |entry| Some(self.input(entry)?.1))
    }

    /// More specific routes that the router still held after it sent this one, from tables with no gap.
    /// There are none if it has taken this route back itself. Only so many are looked at.
    pub fn parts(self) -> impl Iterator<Item = Received<'a>> {
        let prefix = self.route.prefix;
        let after = (std::ops::Bound::Excluded(prefix), std::ops::Bound::Unbounded);
        let current = self.routes.current.range(after).take_while(move |(part, _)| prefix.covers(**part));
        let past = self.routes.past.range(after).take_while(move |(part, _)| prefix.covers(**part));
        let past = past.flat_map(|(_, past)| past).filter(move |past| past.serial >= self.announcement.serial);
        let entries = current.flat_map(|(_, entries)| entries).chain(past.map(|past| &past.entry));
        let taken_back = !self.stands() && self.routes.tables.slot(self.link.flow).is_some();
        let entries = entries.take(if taken_back { 0 } else { MAX_PARTS });
        entries
            .filter_map(move |entry| self.input(entry).filter(|(table, _)| table.whole).map(|(_, received)| received))
    }

    /// What this session carried for the route before, newest first, and whether each was replaced outright.
    /// A repeat of an unchanged route has no such history.
    pub fn earlier(self) -> impl Iterator<Item = (&'a Attributes, bool)> + Clone {
        let (table, serial) = (self.announcement.table, self.announcement.serial);
        let past = self.routes.past.get(&self.route.prefix).into_iter().flat_map(move |past| {
            past.range(..past.partition_point(|past| past.serial <= serial)).rev().take(MAX_PAST_PER_PREFIX)
        });
        let own = past.filter(move |past| {
            (past.entry.table, past.entry.path_id) == (table, self.route.path_id)
                && (past.replaced || past.serial < serial)
        });
        let repeat = own.clone().next().is_some_and(|last| last.replaced && last.serial != serial);
        own.filter(move |_| !repeat).map(|past| (&*past.entry.attributes, past.replaced))
    }

    /// Whether the session still carries this very route.
    pub fn stands(self) -> bool {
        self.routes.current.get(&self.route.prefix).into_iter().flatten().any(|entry| {
            (entry.table, entry.path_id) == (self.announcement.table, self.route.path_id)
                && Arc::ptr_eq(&entry.attributes, &self.announcement.attributes)
        })
    }

    pub fn is_own_address(self, address: IpAddr) -> bool {
        self.routes.tables.routers[self.router].addresses.contains(&address)
            || self.link.sender.id().map(IpAddr::V4) == Some(address)
    }
}

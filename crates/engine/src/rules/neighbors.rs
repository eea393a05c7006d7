//! What each neighbouring AS is to us: by the settings, and by the sessions that are up.

use std::sync::Arc;

use bgp_inspect_wire::capability::Role;
use bgp_inspect_wire::{Asn, PrefixList};
use foldhash::{HashMap, HashSet};

use crate::session::{Session, SessionId};
use crate::settings::Settings;

/// The relationships that one AS has with us. A customer in one place may be a peer in another.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Relationships(u8);

impl Relationships {
    pub fn has(self, role: Role) -> bool {
        self.0 >> role.0 & 1 != 0
    }

    #[inline]
    pub fn upstream(self) -> Option<Role> {
        [Role::PROVIDER, Role::PEER, Role::ROUTE_SERVER].into_iter().find(|role| self.has(*role))
    }

    #[inline]
    pub fn is_downstream(self) -> bool {
        self.has(Role::CUSTOMER) || self.has(Role::ROUTE_SERVER_CLIENT)
    }
}

#[derive(Default)]
pub struct Neighbors {
    /// How many entries and sessions give each AS each role.
    roles: HashMap<Asn, [u32; Role::ALL.len()]>,
    route_servers: u32,
    /// The numbers beside `asn` that our routers go by: those in `local-as`, and those that they were seen to open with.
    pub aliases: HashSet<Asn>,
    sessions: HashMap<SessionId, (Option<Asn>, Role)>,
    /// The `prefixes` of each AS that may be a customer.
    customer_space: HashMap<Asn, Vec<Arc<PrefixList>>>,
    /// Those of the customers with private AS numbers, whose routes leave us as if they were ours.
    pub private_space: PrefixList,
    /// Those of everyone, but for a default route, which vouches for no space in particular.
    pub listed_space: PrefixList,
}

impl Neighbors {
    pub fn new(settings: &Settings) -> Self {
        let mut all = Self { aliases: settings.routing.local_as.iter().copied().collect(), ..Self::default() };
        for (asn, terms) in settings.terms() {
            if let Some(role) = terms.relationship {
                all.count((asn, role), 1);
            }
            if let Some((asn, list)) =
                asn.zip(terms.prefixes).filter(|_| !terms.relationship.is_some_and(Role::is_upstream))
            {
                all.customer_space.entry(asn).or_default().push(list);
            }
        }
        let private = all.customer_space.iter().filter(|(asn, _)| asn.is_private()).flat_map(|(_, lists)| lists);
        all.private_space = private.flat_map(|list| list.prefixes()).copied().collect();
        let lists: Vec<_> =
            settings.terms().filter_map(|(_, terms)| terms.prefixes).chain(settings.routing.prefixes.clone()).collect();
        all.listed_space =
            lists.iter().flat_map(|list| list.prefixes()).copied().filter(|prefix| prefix.length != 0).collect();
        all
    }

    fn count(&mut self, (asn, role): (Option<Asn>, Role), by: i32) {
        self.route_servers = self.route_servers.wrapping_add_signed(if role == Role::ROUTE_SERVER { by } else { 0 });
        let Some(asn) = asn else { return };
        let counts = self.roles.entry(asn).or_default();
        counts[usize::from(role.0)] = counts[usize::from(role.0)].wrapping_add_signed(by);
        if counts.iter().all(|count| *count == 0) {
            self.roles.remove(&asn);
        }
    }

    /// Takes in a session's facts and state. Returns whether they tell something new.
    pub fn note(&mut self, session: &Session, settings: &Settings) -> bool {
        let facts = session.facts();
        let known = facts.border.as_ref().filter(|_| session.is_up());
        let known =
            known.and_then(|border| Some((facts.speaker(border.ours.other()).asn(), border.terms.relationship?)));
        let own = facts.border.as_ref().map(|border| facts.speaker(border.ours)).filter(|_| known.is_some());
        let alias =
            own.and_then(|own| own.presented).filter(|asn| Some(*asn) != settings.asn && !settings.is_member(*asn));
        let is_new_alias = alias.is_some_and(|asn| self.aliases.insert(asn));
        let Some((asn, role)) = known else {
            self.forget(session.id);
            return false;
        };
        let before = (asn.map(|asn| self.of(asn)), self.has_route_server());
        self.forget(session.id);
        self.sessions.insert(session.id, (asn, role));
        self.count((asn, role), 1);
        is_new_alias || before != (asn.map(|asn| self.of(asn)), self.has_route_server())
    }

    pub fn forget(&mut self, session: SessionId) {
        if let Some(known) = self.sessions.remove(&session) {
            self.count(known, -1);
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.roles.is_empty() && self.route_servers == 0
    }

    #[inline]
    pub fn of(&self, asn: Asn) -> Relationships {
        let counts = self.roles.get(&asn).into_iter().flatten();
        Relationships(counts.rev().fold(0, |bits, count| bits << 1 | u8::from(*count != 0)))
    }

    /// A route server stays out of the path, so with one, any AS's routes may have come from upstream.
    pub fn has_route_server(&self) -> bool {
        self.route_servers != 0
    }

    pub fn space_of_customer(&self, asn: Asn) -> impl Iterator<Item = &Arc<PrefixList>> {
        self.customer_space.get(&asn).into_iter().flatten()
    }
}

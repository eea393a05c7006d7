//! Each pair of attributes and status that any route has is kept once, here, and a table holds only its number.

use std::hash::BuildHasher;
use std::num::NonZeroU32;
use std::ops::Deref;
use std::sync::Arc;

use bgp_inspect_wire::AttributeSet;
use foldhash::HashSet;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::slab::Slab;
use super::status::{CLEAN, RouteStatus};

/// What an entry costs beyond its slot and its attributes' bytes: the allocation's headers, and its place in the look-up.
const OVERHEAD: usize = 48;

/// It is good while a route or a memory of one has it, and until the next [collection](Entries::collect).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntryId(NonZeroU32);

impl EntryId {
    #[inline]
    fn new(number: u32) -> Self {
        Self(NonZeroU32::MIN.saturating_add(number))
    }

    #[inline]
    pub fn number(self) -> u32 {
        self.0.get() - 1
    }
}

#[derive(Clone)]
struct Entry {
    attributes: AttributeSet,
    /// `None` for a clean route.
    status: Option<Arc<RouteStatus>>,
}

/// What a table holds for one route.
#[derive(Clone, Copy)]
pub struct RouteRef<'a> {
    pub id: EntryId,
    pub attributes: &'a AttributeSet,
    pub status: &'a RouteStatus,
}

impl<'a> RouteRef<'a> {
    /// A route is *marked* if it has a status, and otherwise clean.
    #[inline]
    pub fn is_marked(self) -> bool {
        !std::ptr::eq(self.status, &raw const CLEAN)
    }

    /// If this route has a fault, all of it that the routes which derive from it depend on.
    pub fn as_cause(self) -> Option<impl PartialEq + 'a> {
        let Self { attributes, status, .. } = self;
        (!status.faults.is_empty()).then(|| (attributes, status.faults, status.unsilenced(), &status.ingress))
    }
}

#[derive(Default)]
pub struct Entries {
    slab: Slab<Entry>,
    /// Each with a part of its hash, so that growing need not read them all again.
    by_value: HashTable<(u32, EntryId)>,
    hasher: RandomState,
    statuses: HashSet<Arc<RouteStatus>>,
    /// Most UPDATEs with a status have that of the one before.
    last_status: Option<Arc<RouteStatus>>,
    /// UPDATEs mostly come in the order that another session had them, but for those that repeat an earlier one. So the
    /// next entry is likely to follow the last that was guessed, or else the last that was looked up.
    guesses: [u32; 2],
    attribute_bytes: usize,
}

#[inline]
fn hash(hasher: &RandomState, attributes: AttributeSet<&[u8]>, status: Option<&Arc<RouteStatus>>) -> u32 {
    hasher.hash_one((attributes, status.map(Arc::as_ptr))) as u32
}

/// The look-up reads both ends of a hash.
#[inline]
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Entries {
    #[inline]
    pub fn get(&self, id: EntryId) -> RouteRef<'_> {
        let Entry { attributes, status } = &self.slab[id.number()];
        RouteRef { id, attributes, status: status.as_deref().unwrap_or(&CLEAN) }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.slab.bytes() + OVERHEAD * self.slab.len() + self.attribute_bytes + 192 * self.statuses.len()
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.slab.len() + self.by_value.len() + self.statuses.len() + self.attribute_bytes == 0
    }

    /// A copy in which entries can only be read.
    pub fn snapshot(&self) -> Self {
        Self { slab: self.slab.clone(), ..Self::default() }
    }

    /// Finds an entry, or makes it. Only a new one copies borrowed attributes.
    #[inline]
    pub fn share<B>(&mut self, attributes: AttributeSet<B>, status: &RouteStatus) -> EntryId
    where
        B: Deref<Target = [u8]> + Into<Arc<[u8]>>,
    {
        let status = (!status.is_clean()).then(|| self.share_status(status));
        let is_same = |number: &u32| {
            self.slab.get(*number).is_some_and(|known| {
                known.attributes.borrowed() == attributes.borrowed()
                    && known.status.as_ref().map(Arc::as_ptr) == status.as_ref().map(Arc::as_ptr)
            })
        };
        if let Some(number) = self.guesses.into_iter().find(is_same) {
            self.guesses[0] = number + 1;
            return EntryId::new(number);
        }
        let hash = hash(&self.hasher, attributes.borrowed(), status.as_ref());
        if let Some((_, id)) = self.by_value.find(spread(hash), |(other, id)| *other == hash && is_same(&id.number())) {
            self.guesses[1] = id.number() + 1;
            return *id;
        }
        self.attribute_bytes += attributes.size();
        let id = EntryId::new(self.slab.insert(Entry { attributes: attributes.into_shared(), status }));
        self.by_value.insert_unique(spread(hash), (hash, id), |(hash, _)| spread(*hash));
        id
    }

    fn share_status(&mut self, status: &RouteStatus) -> Arc<RouteStatus> {
        let shared = self.last_status.take().filter(|last| **last == *status);
        let shared = shared.or_else(|| self.statuses.get(status).cloned()).unwrap_or_else(|| {
            let new = Arc::new(status.clone());
            self.statuses.insert(Arc::clone(&new));
            new
        });
        Arc::clone(self.last_status.insert(shared))
    }

    #[inline]
    pub fn hold(&mut self, id: EntryId, routes: usize) {
        self.slab.hold(id.number(), routes);
    }

    #[inline]
    pub fn release(&mut self, id: EntryId, routes: usize) {
        self.slab.release(id.number(), routes);
    }

    /// Forgets the entries that nothing holds.
    #[inline]
    pub fn collect(&mut self) {
        self.slab.collect(|number, Entry { attributes, status }| {
            let hash = hash(&self.hasher, attributes.borrowed(), status.as_ref());
            if let Ok(entry) = self.by_value.find_entry(spread(hash), |(_, id)| id.number() == number) {
                entry.remove();
            }
            self.attribute_bytes -= attributes.size();
        });
    }

    /// Gives back what the look-ups no longer need.
    pub fn sweep(&mut self) {
        self.last_status = None;
        self.statuses.retain(|status| Arc::strong_count(status) > 1);
        if self.by_value.capacity() > 4 * self.by_value.len() {
            self.by_value.shrink_to_fit(|(hash, _)| spread(*hash));
        }
    }
}

//! Some routes of one table, each with its entry.
//!
//! Where routes lie close together they take four bytes each, in chunks that are indexed by their prefix's number.
//! The others, and all that have a path id, are in a sorted map. So a small table stays small beside a large one.

use std::cmp::Ordering;

use triomphe::Arc;

use super::entries::EntryId;
use super::prefixes::PrefixId;
use super::slab::own;
use super::sorted::SortedMap;

const CHUNK: usize = if cfg!(any(test, fuzzing)) { 64 } else { 1024 };
/// A chunk is made for routes that fill at least one in so many of its slots, and given up at a quarter of that.
const THINNEST: usize = 8;

/// A route, as the tables know it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RouteKey {
    pub prefix: PrefixId,
    pub path_id: u32,
}

impl RouteKey {
    /// The key that comes before every other of a prefix.
    #[inline]
    pub fn first(prefix: PrefixId) -> Self {
        Self { prefix, path_id: 0 }
    }

    /// Its chunk, and its slot there.
    #[inline]
    fn place(self) -> (usize, usize) {
        (self.prefix.0 as usize / CHUNK, self.prefix.0 as usize % CHUNK)
    }

    fn at(chunk: usize, slot: usize) -> Self {
        Self::first(PrefixId((chunk * CHUNK + slot) as u32))
    }
}

impl Ord for RouteKey {
    /// As one word, which spares a search its branches.
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let word = |key: &Self| u64::from(key.prefix.0) << 32 | u64::from(key.path_id);
        word(self).cmp(&word(other))
    }
}

impl PartialOrd for RouteKey {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<V: Clone> SortedMap<RouteKey, V> {
    /// Each path to a prefix.
    #[inline]
    pub fn paths(&self, prefix: PrefixId) -> impl Iterator<Item = (RouteKey, &V)> {
        self.iter_from(RouteKey::first(prefix)).take_while(move |(key, _)| key.prefix == prefix)
    }
}

#[derive(Clone, Debug)]
#[repr(C)]
struct Chunk {
    len: usize,
    slots: [Option<EntryId>; CHUNK],
}

impl Chunk {
    fn iter(&self, number: usize) -> impl Iterator<Item = (RouteKey, EntryId)> {
        self.slots.iter().enumerate().filter_map(move |(slot, entry)| Some((RouteKey::at(number, slot), (*entry)?)))
    }
}

/// A copy shares the chunks, until one is written to.
#[derive(Clone, Debug, Default)]
pub struct Slots {
    chunks: Vec<Option<Arc<Chunk>>>,
    chunks_in_use: usize,
    sparse: SortedMap<RouteKey, EntryId>,
    len: usize,
}

impl Slots {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        8 * self.chunks.capacity() + (size_of::<Chunk>() + 24) * self.chunks_in_use + self.sparse.bytes()
    }

    /// Where a route is if there is a chunk for it.
    #[inline]
    fn slot(&self, key: RouteKey) -> Option<&Option<EntryId>> {
        let (chunk, slot) = key.place();
        Some(&self.chunks.get(chunk).filter(|_| key.path_id == 0)?.as_ref()?.slots[slot])
    }

    #[inline]
    pub fn get(&self, key: RouteKey) -> Option<EntryId> {
        if self.is_empty() { None } else { self.slot(key).copied().unwrap_or_else(|| self.sparse.get(key).copied()) }
    }

    #[inline]
    pub fn paths(&self, prefix: PrefixId) -> impl Iterator<Item = (RouteKey, EntryId)> {
        let first = RouteKey::first(prefix);
        let dense = self.slot(first).copied().flatten().map(|entry| (first, entry));
        dense.into_iter().chain(self.sparse.paths(prefix).map(|(key, entry)| (key, *entry)))
    }

    #[inline]
    pub fn has_path(&self, prefix: PrefixId) -> bool {
        !self.is_empty() && self.paths(prefix).next().is_some()
    }

    /// In no order that means anything.
    pub fn iter(&self) -> impl Iterator<Item = (RouteKey, EntryId)> {
        let chunks = self.chunks.iter().enumerate().filter_map(|(number, chunk)| Some(chunk.as_ref()?.iter(number)));
        chunks.flatten().chain(self.sparse.iter().map(|(key, entry)| (key, *entry)))
    }

    /// `prefixes` is how many there are in all tables together.
    #[inline]
    pub fn insert(&mut self, key: RouteKey, entry: EntryId, prefixes: usize) -> Option<EntryId> {
        let (number, slot) = key.place();
        let old = match self.chunks.get_mut(number) {
            Some(Some(chunk)) if key.path_id == 0 => {
                let chunk = own(chunk);
                let old = chunk.slots[slot].replace(entry);
                chunk.len += usize::from(old.is_none());
                old
            }
            _ => self.insert_sparse(key, entry, prefixes),
        };
        self.len += usize::from(old.is_none());
        old
    }

    #[inline(never)]
    fn insert_sparse(&mut self, key: RouteKey, entry: EntryId, prefixes: usize) -> Option<EntryId> {
        let old = self.sparse.insert(key, entry);
        if key.path_id != 0 || self.len < CHUNK / THINNEST {
            return old;
        }
        let (number, _) = key.place();
        let near = || self.sparse.iter_from(RouteKey::at(number, 0)).take_while(|(other, _)| other.place().0 == number);
        // A table that has many of all the prefixes will fill any chunk. Otherwise it takes a count, now and then.
        if self.len * THINNEST >= prefixes || (self.len.is_multiple_of(16) && near().nth(CHUNK / THINNEST).is_some()) {
            let mut chunk = Chunk { len: 0, slots: [None; CHUNK] };
            for key in near().map(|(key, _)| key).filter(|key| key.path_id == 0).collect::<Vec<_>>() {
                chunk.slots[key.place().1] = self.sparse.remove(key);
                chunk.len += 1;
            }
            self.chunks.resize(self.chunks.len().max(number + 1), None);
            self.chunks[number] = Some(Arc::new(chunk));
            self.chunks_in_use += 1;
        }
        old
    }

    #[inline]
    pub fn remove(&mut self, key: RouteKey) -> Option<EntryId> {
        let old = self.get(key)?;
        self.remove_present(key);
        Some(old)
    }

    fn remove_present(&mut self, key: RouteKey) {
        let (number, slot) = key.place();
        self.len -= 1;
        match self.chunks.get_mut(number) {
            _ if self.len == 0 => *self = Self::default(),
            Some(Some(chunk)) if key.path_id == 0 => {
                let chunk = own(chunk);
                chunk.slots[slot] = None;
                chunk.len -= 1;
                if chunk.len < CHUNK / THINNEST / 4 {
                    chunk.iter(number).for_each(|(key, entry)| _ = self.sparse.insert(key, entry));
                    self.chunks[number] = None;
                    self.chunks_in_use -= 1;
                }
            }
            _ => _ = self.sparse.remove(key),
        }
    }

    /// The routes that pass a test.
    pub fn filtered(&self, keeps: impl Fn(RouteKey) -> bool) -> Self {
        let mut kept = self.clone();
        self.iter().filter(|(key, _)| !keeps(*key)).for_each(|(key, _)| kept.remove_present(key));
        kept
    }
}

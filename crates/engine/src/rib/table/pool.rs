//! Shares equal values between the routes that have them.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

pub struct Pool<T> {
    /// Each with its hash, so that growing need not read them all again.
    shared: HashTable<(u64, Arc<T>)>,
    hasher: RandomState,
    /// The size at which unused values are next swept out. Doubling keeps the sweeps linear overall.
    sweep_at: usize,
    /// The routes of one UPDATE ask for the same value.
    last: Option<Arc<T>>,
}

impl<T> Default for Pool<T> {
    fn default() -> Self {
        Self { shared: HashTable::new(), hasher: RandomState::default(), sweep_at: 0, last: None }
    }
}

impl<T: Eq + Hash> Pool<T> {
    /// For values that are mostly the same as the one before.
    #[inline]
    pub fn share_repeated(&mut self, value: T) -> Arc<T> {
        let shared = self.last.take().filter(|last| **last == value).unwrap_or_else(|| self.share(value));
        Arc::clone(self.last.insert(shared))
    }

    pub fn share(&mut self, value: T) -> Arc<T> {
        let hash = self.hasher.hash_one(&value);
        if let Some((_, shared)) = self.shared.find(hash, |(known, shared)| *known == hash && **shared == value) {
            return Arc::clone(shared);
        }
        if self.shared.len() >= self.sweep_at {
            self.sweep();
        }
        let shared = Arc::new(value);
        self.shared.insert_unique(hash, (hash, Arc::clone(&shared)), |(hash, _)| *hash);
        shared
    }

    pub fn len(&self) -> usize {
        self.shared.len()
    }

    pub fn sweep(&mut self) {
        self.shared.retain(|(_, shared)| Arc::strong_count(shared) > 1);
        self.sweep_at = 2 * self.shared.len() + 1024;
        self.shared.shrink_to(self.sweep_at, |(hash, _)| *hash);
    }
}

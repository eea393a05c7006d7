//! Shares equal values between the routes that have them.

use std::hash::Hash;
use std::sync::Arc;

use foldhash::HashSet;

pub struct Pool<T> {
    shared: HashSet<Arc<T>>,
    /// The size at which unused values are next swept out. Doubling keeps the sweeps linear overall.
    sweep_at: usize,
    /// The routes of one UPDATE ask for the same value.
    last: Option<Arc<T>>,
}

impl<T> Default for Pool<T> {
    fn default() -> Self {
        Self { shared: HashSet::default(), sweep_at: 0, last: None }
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
        if let Some(shared) = self.shared.get(&value) {
            return Arc::clone(shared);
        }
        if self.shared.len() >= self.sweep_at {
            self.sweep();
        }
        let shared = Arc::new(value);
        self.shared.insert(Arc::clone(&shared));
        shared
    }

    pub fn len(&self) -> usize {
        self.shared.len()
    }

    pub fn sweep(&mut self) {
        self.shared.retain(|shared| Arc::strong_count(shared) > 1);
        self.sweep_at = 2 * self.shared.len() + 1024;
        self.shared.shrink_to(self.sweep_at);
    }
}

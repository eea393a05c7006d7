//! An ordered map that is cheap to copy: sorted leaves, which copies share until one is written to.

use triomphe::Arc;

/// The most pairs in a leaf.
const LEAF: usize = if cfg!(any(test, fuzzing)) { 4 } else { 128 };

#[derive(Clone, Debug)]
pub struct SortedMap<K, V> {
    /// No leaf is empty.
    leaves: Vec<Arc<Vec<(K, V)>>>,
    /// For each leaf but the first, a key that is above all before that leaf, and not above any in it.
    bounds: Vec<K>,
    len: usize,
}

impl<K, V> Default for SortedMap<K, V> {
    fn default() -> Self {
        Self { leaves: Vec::new(), bounds: Vec::new(), len: 0 }
    }
}

impl<K: Copy + Ord, V: Clone> SortedMap<K, V> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// An estimate, with leaves two thirds full.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.len * size_of::<(K, V)>() * 3 / 2 + self.leaves.len() * 80
    }

    /// A key's leaf, and where it is there, or else where it would go.
    #[inline]
    fn find(&self, key: K) -> (usize, Result<usize, usize>) {
        let leaf = self.bounds.partition_point(|bound| *bound <= key);
        (leaf, self.leaves.get(leaf).map_or(Err(0), |pairs| pairs.binary_search_by(|(other, _)| other.cmp(&key))))
    }

    #[inline]
    pub fn get(&self, key: K) -> Option<&V> {
        let (leaf, place) = self.find(key);
        place.ok().map(|place| &self.leaves[leaf][place].1)
    }

    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        let (leaf, place) = self.find(key);
        place.ok().map(|place| &mut Arc::make_mut(&mut self.leaves[leaf])[place].1)
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let (leaf, place) = self.find(key);
        if self.leaves.is_empty() {
            self.leaves = vec![Arc::default()];
        }
        let is_last = leaf + 1 == self.leaves.len();
        let pairs = Arc::make_mut(&mut self.leaves[leaf]);
        let place = match place {
            Ok(place) => return Some(std::mem::replace(&mut pairs[place].1, value)),
            Err(place) => place,
        };
        self.len += 1;
        if pairs.len() < LEAF {
            pairs.insert(place, (key, value));
            return None;
        }
        // Keys that come in order leave full leaves behind.
        let middle = if is_last && place == LEAF { LEAF } else { LEAF / 2 };
        let mut upper = Vec::with_capacity(LEAF);
        upper.extend(pairs.drain(middle..));
        match place.checked_sub(middle) {
            Some(place) => upper.insert(place, (key, value)),
            None => pairs.insert(place, (key, value)),
        }
        self.bounds.insert(leaf, upper[0].0);
        self.leaves.insert(leaf + 1, Arc::new(upper));
        None
    }

    #[inline]
    pub fn remove(&mut self, key: K) -> Option<V> {
        let (leaf, place) = self.find(key);
        place.ok().map(|place| self.remove_at(leaf, place))
    }

    fn remove_at(&mut self, leaf: usize, place: usize) -> V {
        let pairs = Arc::make_mut(&mut self.leaves[leaf]);
        let (_, value) = pairs.remove(place);
        self.len -= 1;
        if self.len == 0 {
            *self = Self::default();
        } else if pairs.is_empty() {
            self.leaves.remove(leaf);
            self.bounds.remove(leaf.saturating_sub(1));
        } else if pairs.len() <= pairs.capacity() / 4 {
            pairs.shrink_to(2 * pairs.len());
        }
        value
    }

    pub fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.leaves.iter().flat_map(|pairs| pairs.iter()).map(|(key, value)| (*key, value))
    }

    /// The pairs from a key on, whether that is there or not.
    #[inline]
    pub fn iter_from(&self, key: K) -> impl Iterator<Item = (K, &V)> {
        let (leaf, Ok(place) | Err(place)) = self.find(key);
        let mut leaves = self.leaves[leaf..].iter();
        let mut pairs = leaves.next().map_or(&[][..], |pairs| &pairs[place..]);
        std::iter::from_fn(move || {
            if pairs.is_empty() {
                pairs = leaves.next()?;
            }
            pairs.split_off_first().map(|(key, value)| (*key, value))
        })
    }
}

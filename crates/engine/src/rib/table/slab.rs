//! Values by number, each kept for as long as it has users.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use triomphe::Arc;

const PAGE: usize = 1024;

/// [`Arc::make_mut`], with the copying kept out of the caller's loop.
#[inline]
pub fn own<T: Clone>(shared: &mut Arc<T>) -> &mut T {
    #[cold]
    #[inline(never)]
    fn copy<T: Clone>(shared: &mut Arc<T>) {
        Arc::make_mut(shared);
    }
    if !shared.is_unique() {
        copy(shared);
    }
    Arc::get_mut(shared).expect("the only copy")
}

#[derive(Clone)]
struct Page<T> {
    free: Vec<u16>,
    /// Each value with its users.
    slots: [Option<(T, u32)>; PAGE],
}

/// A copy shares the pages, until one is written to. Low numbers are given out first, so pages empty and are freed.
#[derive(Clone)]
pub struct Slab<T> {
    pages: Vec<Option<Arc<Page<T>>>>,
    /// The pages that have a free slot, or have been freed.
    roomy: BinaryHeap<Reverse<usize>>,
    /// The values that had no user at some time since the last collection, and how many have none now.
    unused: Vec<u32>,
    still_unused: usize,
    len: usize,
    pages_in_use: usize,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self {
            pages: Vec::new(),
            roomy: BinaryHeap::new(),
            unused: Vec::new(),
            still_unused: 0,
            len: 0,
            pages_in_use: 0,
        }
    }
}

impl<T: Clone> std::ops::Index<u32> for Slab<T> {
    type Output = T;

    #[inline]
    fn index(&self, number: u32) -> &T {
        self.get(number).expect("a number in use")
    }
}

impl<T: Clone> Slab<T> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.pages_in_use * (size_of::<Page<T>>() + PAGE * size_of::<u16>())
    }

    #[inline]
    pub fn get(&self, number: u32) -> Option<&T> {
        let page = self.pages.get(number as usize / PAGE)?.as_ref()?;
        page.slots[number as usize % PAGE].as_ref().map(|(value, _)| value)
    }

    #[inline]
    fn slot(&mut self, number: u32) -> &mut (T, u32) {
        let page = self.pages[number as usize / PAGE].as_mut().map(own);
        page.and_then(|page| page.slots[number as usize % PAGE].as_mut()).expect("a number in use")
    }

    #[inline]
    pub fn get_mut(&mut self, number: u32) -> &mut T {
        &mut self.slot(number).0
    }

    /// The value has no user yet.
    #[inline]
    pub fn insert(&mut self, value: T) -> u32 {
        let place = match self.roomy.peek() {
            Some(&Reverse(place)) if self.pages[place].is_some() => place,
            _ => self.add_page(),
        };
        let page = own(self.pages[place].as_mut().expect("a page"));
        let slot = usize::from(page.free.pop().expect("a free slot"));
        page.slots[slot] = Some((value, 0));
        if page.free.is_empty() {
            self.roomy.pop();
        }
        let number = (place * PAGE + slot) as u32;
        self.len += 1;
        self.still_unused += 1;
        self.unused.push(number);
        number
    }

    #[cold]
    fn add_page(&mut self) -> usize {
        let place = self.roomy.pop().map_or(self.pages.len(), |Reverse(place)| place);
        self.pages.resize(self.pages.len().max(place + 1), None);
        self.pages[place] =
            Some(Arc::new(Page { free: (0..PAGE as u16).rev().collect(), slots: [const { None }; PAGE] }));
        self.roomy.push(Reverse(place));
        self.pages_in_use += 1;
        place
    }

    #[inline]
    pub fn hold(&mut self, number: u32, users: usize) {
        let (_, before) = self.slot(number);
        let is_first = *before == 0 && users != 0;
        *before += users as u32;
        self.still_unused -= usize::from(is_first);
    }

    /// A value that has no user left stays until [`Self::collect`], so its number is still good meanwhile.
    #[inline]
    pub fn release(&mut self, number: u32, users: usize) {
        let (_, left) = self.slot(number);
        *left -= users as u32;
        if *left == 0 {
            self.still_unused += 1;
            self.unused.push(number);
        }
    }

    /// Takes out each value that has no user.
    #[inline]
    pub fn collect(&mut self, removed: impl FnMut(u32, T)) {
        if std::mem::take(&mut self.still_unused) != 0 || self.unused.len() > 4 * PAGE {
            self.remove_unused(removed);
        }
        self.unused.clear();
    }

    fn remove_unused(&mut self, mut removed: impl FnMut(u32, T)) {
        while let Some(number) = self.unused.pop() {
            let (place, slot) = (number as usize / PAGE, number as usize % PAGE);
            let Some(page) = self.pages[place].as_mut().map(own) else { continue };
            let Some((value, _)) = page.slots[slot].take_if(|(_, users)| *users == 0) else { continue };
            page.free.push(slot as u16);
            if page.free.len() == 1 {
                self.roomy.push(Reverse(place));
            } else if page.free.len() == PAGE && place != 0 {
                // The first page stays, so that one route that comes and goes does not make a page each time.
                self.pages[place] = None;
                self.pages_in_use -= 1;
            }
            self.len -= 1;
            removed(number, value);
        }
        if self.unused.capacity() > 4 * PAGE {
            self.unused = Vec::new();
        }
    }
}

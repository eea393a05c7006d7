//! Memory for the backlog, which has pages only while it is in use.
//!
//! A slab's addresses are reserved once, because mapping takes a lock that would make threads wait for each other's pages.

use memmap2::{Advice, MmapMut, UncheckedAdvice};

const PAGE: usize = 4096;

pub struct Slab {
    memory: MmapMut,
    length: usize,
}

impl Slab {
    pub fn reserve(size: usize) -> std::io::Result<Self> {
        let memory = MmapMut::map_anon(size)?;
        // Small pages work too, only more slowly.
        let _ = memory.advise(Advice::HugePage);
        Ok(Self { memory, length: 0 })
    }

    /// Touching the pages can take milliseconds, as a hypervisor may have to find them first.
    pub fn take_pages(&mut self) {
        self.memory.iter_mut().step_by(PAGE).for_each(|byte| *byte = 1);
    }

    #[expect(unsafe_code, reason = "it changes what the memory holds")]
    pub fn give_pages_back(&mut self) {
        // SAFETY: the mapping is private and anonymous, so it only becomes zeroes, and nothing borrows from it.
        let _ = unsafe { self.memory.unchecked_advise(UncheckedAdvice::DontNeed) };
    }

    pub fn bytes(&self) -> &[u8] {
        &self.memory[..self.length]
    }

    pub fn room(&self) -> usize {
        self.memory.len() - self.length
    }

    /// `write` is given the room, and returns how much of it is used, which is passed on.
    pub fn append(&mut self, write: impl FnOnce(&mut [u8]) -> usize) -> usize {
        let written = write(&mut self.memory[self.length..]);
        self.length += written;
        written
    }

    pub fn clear(&mut self) {
        self.length = 0;
    }
}

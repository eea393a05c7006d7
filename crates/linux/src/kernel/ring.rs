//! The reading end of a BPF ring buffer. Unlike aya's, it can leave what it has read in the ring for a while.

#![expect(unsafe_code, reason = "the ring is memory that is shared with the kernel")]

use std::collections::VecDeque;
use std::ffi::c_void;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use aya::maps::MapData;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use nix::unistd::{SysconfVar, sysconf};

use crate::error::{Error, Result, refuse};

const RECORD_HEADER: usize = 8;
const BUSY: u32 = 1 << 31;
const DISCARDED: u32 = 1 << 30;
/// What was read stays only while it lies in the newest part of the ring, so a burst has all the room.
const KEPT_SHARE: usize = 4;
const MAX_KEPT: usize = bgp_inspect_capture::tcp::MAX_REPLAY as usize / 2;
/// The steps in which it is let go.
const STEP: usize = 4096;

struct Mapping(NonNull<c_void>, usize);

impl Mapping {
    fn new(map: &MapData, offset: usize, length: usize, access: ProtFlags) -> Result<Self> {
        let Some(size) = NonZeroUsize::new(length) else { refuse!("a ring has no size") };
        // SAFETY: the kernel chooses the address, so no memory of ours is replaced.
        let start = unsafe { mmap(None, size, access, MapFlags::MAP_SHARED, map.fd(), offset as i64) }
            .map_err(Error::system)?;
        Ok(Self(start, length))
    }

    /// The position that its first page begins with.
    #[inline]
    fn position(&self) -> &AtomicUsize {
        // SAFETY: the word is aligned and stays mapped, and the kernel reaches it only atomically.
        unsafe { self.0.cast().as_ref() }
    }
}

// SAFETY: a mapping belongs to the process, and this one is reached only through its owner.
unsafe impl Send for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is the one that was mapped, and nothing borrowed from it outlives `self`.
        let _ = unsafe { munmap(self.0, self.1) };
    }
}

/// How far a ring has been read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct RingPosition(usize);

impl RingPosition {
    pub fn after(self, bytes: usize) -> Self {
        Self(self.0.wrapping_add(bytes))
    }
}

fn padded(header: u32) -> usize {
    (RECORD_HEADER + (header & !DISCARDED) as usize).next_multiple_of(8)
}

/// Takes the first record off the records that were copied from a ring. One that the kernel discarded is empty.
#[inline]
pub fn next_record<'a>(records: &mut &'a [u8]) -> Option<&'a [u8]> {
    let header = u32::from_ne_bytes(*records.first_chunk()?);
    let (record, rest) = records.split_at_checked(padded(header))?;
    *records = rest;
    Some(record[RECORD_HEADER..].get(..header as usize).unwrap_or_default())
}

pub struct Ring {
    map: MapData,
    consumer: Mapping,
    /// A page, and then the data twice over, so that no record wraps.
    producer: Mapping,
    page: usize,
    size: usize,
    cursor: usize,
    /// How much that was read may stay, and the record boundaries at which it can be let go.
    kept: usize,
    steps: VecDeque<usize>,
}

impl Ring {
    pub fn new(map: MapData) -> Result<Self> {
        let page = sysconf(SysconfVar::PAGE_SIZE)
            .map_err(Error::system)?
            .ok_or_else(|| Error::system("the page size is unknown"))? as usize;
        let size = map.info()?.max_entries() as usize;
        let consumer = Mapping::new(&map, 0, page, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE)?;
        let producer = Mapping::new(&map, page, page + 2 * size, ProtFlags::PROT_READ)?;
        let cursor = consumer.position().load(Ordering::Acquire);
        Ok(Self { map, consumer, producer, page, size, cursor, kept: 0, steps: VecDeque::new() })
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// From now on records stay until they are [released](Self::release), and the next reader gets them again.
    pub fn keep_until_released(&mut self) {
        self.kept = (self.size / KEPT_SHARE).min(MAX_KEPT);
    }

    pub fn position(&self) -> RingPosition {
        RingPosition(self.cursor)
    }

    pub fn release(&mut self, RingPosition(position): RingPosition) {
        let is_past = |other: usize| position.wrapping_sub(other) as isize >= 0;
        while self.steps.pop_front_if(|step| is_past(*step)).is_some() {}
        if is_past(self.consumer.position().load(Ordering::Relaxed)) {
            self.consumer.position().store(position, Ordering::Release);
        }
    }

    /// How far the kernel has written.
    pub fn end(&self) -> RingPosition {
        RingPosition(self.producer.position().load(Ordering::Acquire))
    }

    pub fn unread(&self) -> usize {
        self.end().0.wrapping_sub(self.cursor)
    }

    /// Moves as many whole records as fit, with their headers, and returns their size.
    pub fn move_to(&mut self, room: &mut [u8]) -> usize {
        // SAFETY: the offset lies in the first copy of the data.
        let start = unsafe { self.producer.0.byte_add(self.page + (self.cursor & (self.size - 1))) };
        let end = self.end().0;
        let mut moved = 0;
        let available = end.wrapping_sub(self.cursor).min(self.size).min(room.len());
        while moved < available {
            // SAFETY: a record begins with an aligned length, which the kernel writes atomically.
            let header = unsafe { start.byte_add(moved).cast::<AtomicU32>().as_ref() }.load(Ordering::Acquire);
            if header & BUSY != 0 || moved + padded(header) > available {
                break;
            }
            // SAFETY: the record ends within the second copy. It is committed, so the kernel leaves it alone until
            // the consumer's position passes it, which happens only after the borrow ends.
            let record = unsafe { std::slice::from_raw_parts(start.byte_add(moved).cast().as_ptr(), padded(header)) };
            room[moved..moved + record.len()].copy_from_slice(record);
            moved += record.len();
            self.cursor = self.cursor.wrapping_add(record.len());
            if self.kept != 0 && self.steps.back().is_none_or(|last| self.cursor.wrapping_sub(*last) >= STEP) {
                self.steps.push_back(self.cursor);
            }
        }
        self.let_go(end);
        moved
    }

    /// Hands on the records that it holds now.
    pub fn read(&mut self, mut each: impl FnMut(&[u8])) {
        let mut room = vec![0; self.unread()];
        let moved = self.move_to(&mut room);
        let mut records = &room[..moved];
        while let Some(record) = next_record(&mut records) {
            each(record);
        }
    }

    fn let_go(&mut self, end: usize) {
        if self.kept == 0 {
            return self.consumer.position().store(self.cursor, Ordering::Release);
        }
        while let Some(step) = self.steps.pop_front_if(|step| end.wrapping_sub(*step) > self.kept) {
            self.consumer.position().store(step, Ordering::Release);
        }
    }
}

impl AsFd for Ring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.fd().as_fd()
    }
}

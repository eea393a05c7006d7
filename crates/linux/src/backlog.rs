//! Frees the bytes ring at the speed of copying, whatever the engine is doing.
//!
//! While the engine keeps up it takes its records from the ring itself. When the ring begins to fill, they are moved
//! into slabs of memory, which go back to the system once they have been judged.

use std::collections::VecDeque;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::Builder;
use std::time::Duration;

use bgp_inspect_ebpf::maps::{CHUNK, SegmentHeader};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use priority_inheriting_lock::PriorityInheritingLock;
use zerocopy::FromBytes;

use crate::error::{Result, Step};
use crate::kernel::ring::{Ring, RingPosition, next_record};
use crate::slab::Slab;

/// One huge page, which is far cheaper to take than as many small ones.
const SLAB: usize = 2 << 20;
const SPARE: usize = 4;
/// The bytes that are judged before anything else gets a turn.
const BATCH: usize = 256 << 10;
/// The size of the largest record, with its headers.
const LARGEST_RECORD: usize = CHUNK + size_of::<SegmentHeader>() + 16;
/// The ring is emptied when this share of it is unread. Fresh memory can come more slowly than data does, so at the
/// second share another thread joins in.
const TOLERATED_SHARE: usize = 16;
const ALARMING_SHARE: usize = 4;
/// How often the ring is looked at while records keep coming. At 40 Gbit/s that is 2.5 MB.
const PAUSE: Duration = Duration::from_micros(500);

/// An ordinary lock would leave the ring unread for as long as the engine, holding it, waited for a core.
type Shared = PriorityInheritingLock<Overflow>;

struct Overflow {
    ring: Ring,
    slabs: VecDeque<Slab>,
    /// Empty slabs: those that have their pages, and are kept while the burst lasts, and those that have none.
    spare: Vec<Slab>,
    vacant: Vec<Slab>,
    /// How many there are in all, and the most that have had pages at once.
    total: usize,
    peak: usize,
    closed: bool,
}

impl Overflow {
    fn is_crowded(&self, share: usize) -> bool {
        !self.closed && self.ring.unread() > self.ring.size() / share
    }

    /// Moves records to the newest slab, and returns whether there were any. `None` asks for another slab.
    fn fill(&mut self) -> Option<bool> {
        if self.slabs.back().is_none_or(|slab| slab.room() < LARGEST_RECORD) {
            self.slabs.push_back(self.spare.pop()?);
        }
        Some(self.slabs.back_mut()?.append(|room| self.ring.move_to(room)) != 0)
    }
}

/// Takes one step to empty a ring that is filling. Returns whether it could.
fn relieve(shared: &Shared, share: usize) -> bool {
    let mut queue = shared.lock();
    if !queue.is_crowded(share) {
        return false;
    }
    if let Some(moved) = queue.fill() {
        return moved;
    }
    let Some(mut slab) = queue.vacant.pop() else { return false };
    queue.peak = queue.peak.max(queue.total - queue.vacant.len());
    drop(queue);
    slab.take_pages();
    shared.lock().spare.push(slab);
    true
}

/// Keeps a ring within its share for as long as records keep coming.
fn keep_free(queue: &Shared, share: usize, on_crowding: impl Fn()) {
    let mut seen = None;
    loop {
        let state = queue.lock();
        let end = Some(state.ring.end());
        let crowded = state.is_crowded(share);
        drop(state);
        if crowded {
            on_crowding();
            if relieve(queue, share) {
                continue;
            }
        } else if std::mem::replace(&mut seen, end) == end {
            return;
        }
        std::thread::sleep(PAUSE);
    }
}

/// The first thread sleeps until the kernel announces records, and the second until the first has work.
fn start_threads(queue: &Arc<Shared>) -> std::io::Result<()> {
    let announcements = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
    announcements.add(queue.lock().ring.as_fd(), EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))?;
    let thread = || Builder::new().name("backlog".to_owned());
    let [first, second] = [queue, queue].map(Arc::clone);
    let reserve = thread().spawn(move || {
        loop {
            std::thread::park();
            keep_free(&second, ALARMING_SHARE, || {});
        }
    })?;
    thread().spawn(move || {
        loop {
            let _ = announcements.wait(&mut [EpollEvent::empty()], EpollTimeout::NONE);
            keep_free(&first, TOLERATED_SHARE, || reserve.thread().unpark());
        }
    })?;
    Ok(())
}

/// What one turn of reading came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intake {
    Nothing,
    /// There were records, and no more wait.
    All,
    Part,
}

pub struct Backlog {
    queue: Arc<Shared>,
    /// The slab that is being judged, and how far it has been.
    current: Option<(Slab, usize)>,
    batch: Box<[u8]>,
    judged: RingPosition,
    slab_size: usize,
    limit: u64,
}

impl Backlog {
    /// Starts the threads that free the ring. They have the caller's priority.
    /// With `keep`, the newest records stay in the ring until they are [released](Self::release).
    pub fn start(mut ring: Ring, limit: u64, keep: bool) -> Result<Self> {
        if keep {
            ring.keep_until_released();
        }
        let judged = ring.position();
        let bytes = usize::try_from(limit).unwrap_or(usize::MAX);
        let slab_size = if bytes < 4 * SLAB { BATCH } else { SLAB };
        let vacant = (0..bytes / slab_size).map(|_| Slab::reserve(slab_size)).collect::<std::io::Result<Vec<_>>>();
        let vacant = vacant.step("cannot reserve addresses for the backlog: try a smaller --backlog-size")?;

        let queue = Overflow {
            ring,
            slabs: VecDeque::new(),
            spare: Vec::new(),
            total: vacant.len(),
            vacant,
            peak: 0,
            closed: true,
        };
        let queue = Arc::new(Shared::new(queue));
        if limit != 0 {
            start_threads(&queue)?;
        }
        Ok(Self { queue, current: None, batch: vec![0; BATCH].into(), judged, slab_size, limit })
    }

    /// Hands on a batch of segments, the oldest first. No lock is held meanwhile.
    #[inline]
    pub fn read(&mut self, mut each: impl FnMut(&SegmentHeader, &[u8])) -> Intake {
        // Copying comes before judging: the engine may have the core that another thread is waiting for.
        while relieve(&self.queue, TOLERATED_SHARE) {}
        let mut queue = self.queue.lock();
        if let Some((mut slab, _)) = self.current.take_if(|(slab, at)| *at == slab.bytes().len()) {
            slab.clear();
            queue.spare.push(slab);
        }
        self.current = self.current.take().or_else(|| Some((queue.slabs.pop_front()?, 0)));
        let (mut records, complete) = if let Some((slab, at)) = &self.current {
            (&slab.bytes()[*at..], false)
        } else {
            let moved = queue.ring.move_to(&mut self.batch);
            (&self.batch[..moved], moved + LARGEST_RECORD <= BATCH)
        };
        let kept = if self.current.is_some() { SPARE.min(queue.spare.len()) } else { 0 };
        let unneeded = queue.spare.split_off(kept);
        drop(queue);
        for mut slab in unneeded {
            slab.give_pages_back();
            self.queue.lock().vacant.push(slab);
        }
        let size = records.len();
        while size - records.len() < BATCH
            && let Some(record) = next_record(&mut records)
        {
            if let Ok((header, payload)) = SegmentHeader::read_from_prefix(record) {
                each(&header, payload);
            }
        }
        let read = size - records.len();
        self.judged = self.judged.after(read);
        if let Some((_, at)) = &mut self.current {
            *at += read;
        }
        match (complete, read) {
            (false, _) => Intake::Part,
            (true, 0) => Intake::Nothing,
            (true, _) => Intake::All,
        }
    }

    /// The bytes that have left the ring and wait to be judged.
    pub fn waiting(&self) -> usize {
        let queued: usize = self.queue.lock().slabs.iter().map(|slab| slab.bytes().len()).sum();
        queued + self.current.as_ref().map_or(0, |(slab, at)| slab.bytes().len() - at)
    }

    /// Lets it take records. What it holds is lost if the process ends, so this waits until a start can no longer fail.
    pub fn open(&self) {
        self.queue.lock().closed = self.limit == 0;
    }

    /// From now on, what is not read stays in the ring.
    pub fn close(&self) {
        self.queue.lock().closed = true;
    }

    pub fn usage(&self) -> BacklogUsage {
        let bytes = self.waiting() as u64;
        let queue = self.queue.lock();
        BacklogUsage { bytes, peak: (queue.peak * self.slab_size) as u64, limit: self.limit }
    }

    /// A descriptor that becomes readable when the kernel announces records.
    pub fn descriptor(&self) -> std::io::Result<OwnedFd> {
        self.queue.lock().ring.as_fd().try_clone_to_owned()
    }

    /// How far the ring has been judged.
    pub fn position(&self) -> RingPosition {
        self.judged
    }

    pub fn release(&self, position: RingPosition) {
        self.queue.lock().ring.release(position);
    }
}

/// In bytes.
#[derive(Clone, Copy, Debug)]
pub struct BacklogUsage {
    /// What waits to be judged.
    pub bytes: u64,
    /// The most memory that the backlog has taken, and may take.
    pub peak: u64,
    pub limit: u64,
}

//! The threads and the memory that all open files share for working ahead of the engine.
//!
//! Such work is never needed for progress: a reader does for itself whatever no thread has begun.

use std::num::NonZero;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread;

/// About as many as it takes to decode bzip2 as fast as the engine judges it.
const MAX_THREADS: usize = 16;
/// The memory for working ahead, for each thread.
const BUDGET: usize = 8 << 20;

type PoolJob = Box<dyn FnOnce() + Send>;

pub static THREADS: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS));

static JOBS: LazyLock<Sender<PoolJob>> = LazyLock::new(|| {
    let (sender, receiver) = mpsc::channel::<PoolJob>();
    let receiver = Arc::new(Mutex::new(receiver));
    for _ in 0..*THREADS {
        let receiver = Arc::clone(&receiver);
        let jobs = std::iter::from_fn(move || lock(&receiver).recv().ok());
        let _ = thread::Builder::new().name("read-ahead".to_owned()).spawn(move || jobs.for_each(|job| job()));
    }
    sender
});

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The job is dropped if the system allows no threads.
pub fn spawn(job: impl FnOnce() + Send + 'static) {
    let _ = JOBS.send(Box::new(job));
}

/// A result that a thread may work out before it is asked for. Dropping it cancels work that has not begun.
pub struct Deferred<T> {
    work: Arc<dyn Fn() -> T + Send + Sync>,
    /// Locked while the work goes on.
    result: Arc<Mutex<Option<T>>>,
}

impl<T: Send + 'static> Deferred<T> {
    pub fn start(work: impl Fn() -> T + Send + Sync + 'static) -> Self {
        let task = Self { work: Arc::new(work), result: Arc::default() };
        let work = Arc::downgrade(&task.work);
        let result = Arc::clone(&task.result);
        spawn(move || {
            let mut result = lock(&result);
            *result = work.upgrade().map(|work| work());
        });
        task
    }

    pub fn finish(self) -> T {
        let mut result = lock(&self.result);
        let value = result.take().unwrap_or_else(|| (self.work)());
        // A thread that gets the lock next must find the work gone.
        drop(self.work);
        value
    }
}

static ALLOWANCES: AtomicUsize = AtomicUsize::new(0);
static SPENT: AtomicUsize = AtomicUsize::new(0);

/// One file's part of the budget, in bytes.
pub struct Allowance {
    held: usize,
}

impl Allowance {
    pub fn new() -> Self {
        ALLOWANCES.fetch_add(1, Relaxed);
        Self { held: 0 }
    }

    /// A file may go beyond an even share only with its first claim, or many files would each get too little to use.
    pub fn claim(&mut self, bytes: usize) -> bool {
        let budget = BUDGET * *THREADS;
        let granted = (self.held == 0 || self.held + bytes <= budget / ALLOWANCES.load(Relaxed))
            && SPENT.fetch_update(Relaxed, Relaxed, |spent| Some(spent + bytes).filter(|sum| *sum <= budget)).is_ok();
        self.held += if granted { bytes } else { 0 };
        granted
    }

    pub fn release(&mut self, bytes: usize) {
        self.held -= bytes;
        SPENT.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        self.release(self.held);
        ALLOWANCES.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_files_together_keep_within_the_budget() {
        let mut files: Vec<Allowance> = (0..500).map(|_| Allowance::new()).collect();
        for file in &mut files {
            while file.claim(1 << 20) {}
        }
        assert!(files.iter().map(|file| file.held).sum::<usize>() <= BUDGET * *THREADS);
    }

    #[test]
    fn work_is_done_once_whoever_does_it() {
        let runs = Arc::new(AtomicUsize::new(0));
        for number in 0..2000 {
            let runs = Arc::clone(&runs);
            assert_eq!(Deferred::start(move || runs.fetch_add(1, Relaxed)).finish(), number);
        }
    }
}

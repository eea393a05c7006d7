//! Work that follows the engine's, done in order on a second core where there is one.

use std::io;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Mutex, PoisonError};
use std::thread::{self, Scope, ScopedJoinHandle};

/// The items that may wait. Beyond them the engine waits, so a slow reader takes no memory.
const WAITING: usize = 4;

pub struct Stage<'scope, T, F> {
    work: &'scope Mutex<F>,
    thread: Option<(SyncSender<T>, ScopedJoinHandle<'scope, io::Result<()>>)>,
}

fn run<T>(work: &Mutex<impl FnMut(T) -> io::Result<()>>, item: T) -> io::Result<()> {
    work.lock().unwrap_or_else(PoisonError::into_inner)(item)
}

impl<'scope, T: Send + 'scope, F: FnMut(T) -> io::Result<()> + Send> Stage<'scope, T, F> {
    pub fn start(scope: &'scope Scope<'scope, '_>, work: &'scope Mutex<F>) -> Self {
        let (sender, items) = sync_channel(WAITING);
        let serve = move || items.into_iter().try_for_each(|item| run(work, item));
        let has_core = thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        let thread = has_core.then(|| thread::Builder::new().name("output".to_owned()).spawn_scoped(scope, serve).ok());
        Self { work, thread: thread.flatten().map(|thread| (sender, thread)) }
    }

    /// An error may be that of an earlier item.
    pub fn push(&mut self, item: T) -> io::Result<()> {
        match &self.thread {
            Some((sender, _)) => sender.send(item).or_else(|_| self.finish()),
            None => run(self.work, item),
        }
    }

    /// Waits until every item is done.
    pub fn finish(&mut self) -> io::Result<()> {
        let Some((sender, thread)) = self.thread.take() else { return Ok(()) };
        drop(sender);
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

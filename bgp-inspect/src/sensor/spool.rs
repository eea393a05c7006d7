//! A bounded buffer in front of a stream that may block, such as standard output.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

#[derive(Default)]
struct Unwritten {
    bytes: Vec<u8>,
    writing: bool,
    closed: bool,
    dropped_lines: u64,
}

#[derive(Clone)]
pub struct Spool {
    shared: Arc<(Mutex<Unwritten>, Condvar)>,
    capacity: usize,
}

fn lines(bytes: &[u8]) -> u64 {
    bytes.split(|&byte| byte == b'\n').count() as u64 - 1
}

impl Spool {
    pub fn start(name: &str, capacity: usize, stream: impl AsFd) -> std::io::Result<Self> {
        // A thread that waited inside the standard library's lock on the stream would keep the process from ending.
        let mut stream = File::from(stream.as_fd().try_clone_to_owned()?);
        let spool = Self { shared: Arc::default(), capacity };
        let worker = spool.clone();
        std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            loop {
                let waited = worker.shared.1.wait_while(worker.state(), |state| state.bytes.is_empty());
                let mut state = waited.unwrap_or_else(PoisonError::into_inner);
                let bytes = std::mem::take(&mut state.bytes);
                state.writing = true;
                drop(state);
                let result = stream.write_all(&bytes);
                let mut state = worker.state();
                state.writing = false;
                match result {
                    Ok(()) => {}
                    Err(error) if error.kind() == ErrorKind::BrokenPipe => state.closed = true,
                    Err(_) => state.dropped_lines += lines(&bytes),
                }
                worker.shared.1.notify_all();
            }
        })?;
        Ok(spool)
    }

    fn state(&self) -> MutexGuard<'_, Unwritten> {
        self.shared.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues whole lines, or counts them as dropped. Never waits for the stream.
    pub fn push(&self, bytes: &[u8]) {
        let mut state = self.state();
        if state.bytes.len() + bytes.len() > self.capacity {
            state.dropped_lines += lines(bytes);
        } else if !state.closed {
            state.bytes.extend(bytes);
            self.shared.1.notify_all();
        }
    }

    pub fn dropped_lines(&self) -> u64 {
        self.state().dropped_lines
    }

    /// Whether the reader has gone.
    pub fn is_closed(&self) -> bool {
        self.state().closed
    }

    /// Gives what is queued a little time to be written.
    pub fn drain(&self) {
        let busy = |state: &mut Unwritten| state.writing || !state.bytes.is_empty();
        drop(self.shared.1.wait_timeout_while(self.state(), Duration::from_secs(1), busy));
    }
}

//! One feed's connection to one station: its queue, and the thread that empties it.
//!
//! A feed with a hole in it is worthless. So when the connection fails or the queue is full, all that waits is dropped,
//! and the next connection begins with the tables as they are by then.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bgp_inspect_engine::export::Piece;
use bgp_inspect_linux::privileges;
use bgp_inspect_wire::bmp;
use bgp_inspect_wire::bmp::write::{self, Farewell};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, setsockopt, sockopt};
use tokio::sync::Notify;

use super::ledger::Ledger;

const CONNECT_TIME: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LAST_RETRY: Duration = Duration::from_secs(8);
/// A station that takes nothing for this long is failing, and for `GIVE_UP` is gone.
const STALL: Duration = Duration::from_secs(2);
const GIVE_UP: Duration = Duration::from_mins(1);
/// A connection works once it has lasted this long and has caught up. A station that turns us away accepts first.
const PROVEN: Duration = Duration::from_secs(1);
/// What a dump counts for in the queue. Its snapshot keeps the routes that change while it waits.
const DUMP_SIZE: usize = 256 << 10;
const TOO_SLOW: &str = "the station is slower than the routers. It gets the tables afresh: raise `export` in [limits]";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The queue follows on from what the station has, or from the feed's beginning.
    Following,
    Broken,
    /// The link is connected again, and waits for its greeting.
    Waiting,
}

struct State {
    phase: Phase,
    queue: VecDeque<Piece>,
    /// For ending a write that is stuck.
    stream: Option<TcpStream>,
    farewell: Option<Farewell>,
    is_over: bool,
}

/// Who is at the two ends.
pub struct Ends {
    pub station: String,
    pub sensor: String,
    pub feed: Arc<str>,
}

pub struct Link {
    ends: Ends,
    ledger: Arc<Ledger>,
    /// Wakes the sensor's loop when a greeting is wanted.
    wake: Arc<Notify>,
    state: Mutex<State>,
    signal: Condvar,
}

fn size(piece: &Piece) -> usize {
    match piece {
        Piece::Messages(bytes) => size_of::<Piece>() + bytes.len(),
        Piece::Tables(_) => DUMP_SIZE,
        Piece::End => 0,
    }
}

fn count(mut messages: &[u8]) -> u64 {
    std::iter::from_fn(|| messages.split_off(..bmp::length(messages).ok()??)).count() as u64
}

fn connect(station: &str) -> io::Result<TcpStream> {
    let mut result = Err(ErrorKind::NotFound.into());
    for address in station.to_socket_addrs()? {
        result = result.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIME));
    }
    let stream = result?;
    stream.set_nodelay(true)?;
    stream.set_write_timeout(Some(STALL))?;
    setsockopt(&stream, sockopt::TcpUserTimeout, &(GIVE_UP.as_millis() as u32))?;
    Ok(stream)
}

/// A station sends nothing, so all that can be read is the end of the connection.
fn check_open(stream: &TcpStream) -> io::Result<()> {
    match recv(stream.as_raw_fd(), &mut [0; 4096], MsgFlags::MSG_DONTWAIT) {
        Ok(0) => Err(io::Error::other("the station closed the connection: check that it allows this address")),
        Ok(_) | Err(Errno::EAGAIN | Errno::EINTR) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

impl Link {
    /// `from_start` says that the link will be offered all that its feed has ever had.
    pub fn start(ends: Ends, ledger: Arc<Ledger>, wake: Arc<Notify>, from_start: bool) -> io::Result<Arc<Self>> {
        let phase = if from_start { Phase::Following } else { Phase::Broken };
        let state = State { phase, queue: VecDeque::new(), stream: None, farewell: None, is_over: false };
        let link = Arc::new(Self { ends, ledger, wake, state: Mutex::new(state), signal: Condvar::new() });
        let worker = Arc::clone(&link);
        std::thread::Builder::new().name("export".to_owned()).spawn(move || worker.work())?;
        Ok(link)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait(&self, limit: Duration, is_idle: impl Fn(&State) -> bool) -> MutexGuard<'_, State> {
        let waited = self.signal.wait_timeout_while(self.state(), limit, |state| is_idle(state));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    fn discard(&self, piece: &Piece) {
        if let Piece::Messages(messages) = piece {
            self.ledger.count_dropped(count(messages));
        }
    }

    fn break_off(&self, state: &mut State) {
        state.phase = Phase::Broken;
        for piece in std::mem::take(&mut state.queue) {
            self.ledger.release(size(&piece));
            self.discard(&piece);
        }
        if let Some(stream) = state.stream.take() {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    /// Queues the feed's next pieces, and then its `greeting` if the link waits for one. This never waits.
    pub fn offer(&self, pieces: &[Piece], greeting: impl FnOnce() -> Vec<Piece>) {
        let mut state = self.state();
        for piece in pieces {
            self.queue(&mut state, piece.clone());
        }
        if state.phase == Phase::Waiting && state.farewell.is_none() {
            state.phase = Phase::Following;
            for piece in greeting() {
                self.queue(&mut state, piece);
            }
        } else if pieces.is_empty() {
            return;
        }
        drop(state);
        self.signal.notify_all();
    }

    fn queue(&self, state: &mut State, piece: Piece) {
        if matches!(piece, Piece::End) {
            state.farewell = Some(Farewell::ForGood);
        } else if state.phase != Phase::Following {
            self.discard(&piece);
        } else if self.ledger.reserve(size(&piece), false) {
            state.queue.push_back(piece);
        } else {
            self.ledger.note_loss(TOO_SLOW);
            self.discard(&piece);
            self.break_off(state);
        }
    }

    /// The link ends once its queue is empty, or at its next failure.
    pub fn close(&self, farewell: Farewell) {
        self.state().farewell.get_or_insert(farewell);
        self.signal.notify_all();
    }

    /// Gives a closed link until then to finish.
    pub fn drain(&self, deadline: Instant) {
        drop(self.wait(deadline - Instant::now(), |state| !state.is_over && state.phase == Phase::Following));
    }

    fn work(&self) {
        privileges::yield_priority();
        let mut delay = FIRST_RETRY;
        loop {
            let began = Instant::now();
            let Err(error) = connect(&self.ends.station).and_then(|stream| self.serve(&stream)) else { break };
            self.break_off(&mut self.state());
            self.ledger.note_failure(&self.ends.feed, &error.to_string());
            delay = if began.elapsed() > LAST_RETRY { FIRST_RETRY } else { (delay * 2).min(LAST_RETRY) };
            if self.wait(delay, |state| state.farewell.is_none()).farewell.is_some() {
                break;
            }
        }
        self.ledger.forget(&self.ends.feed);
        let mut state = self.state();
        self.break_off(&mut state);
        state.is_over = true;
        self.signal.notify_all();
    }

    fn send(&self, mut stream: &TcpStream, messages: &[u8]) -> io::Result<()> {
        let mut rest = messages;
        while !rest.is_empty() {
            match stream.write(rest) {
                Ok(written) => rest = &rest[written..],
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock && self.state().farewell.is_none() => {
                    self.ledger.note_failure(&self.ends.feed, "the station has stopped reading");
                }
                Err(error) => {
                    self.ledger.count_dropped(count(messages));
                    return Err(if self.state().phase == Phase::Broken { io::Error::other(TOO_SLOW) } else { error });
                }
            }
        }
        self.ledger.count_sent(count(messages));
        Ok(())
    }

    /// Returns when the link is closed.
    fn serve(&self, stream: &TcpStream) -> io::Result<()> {
        let connected = Instant::now();
        let mut bytes = Vec::new();
        let description = format!("{}{} on {}", bmp::SENSOR, env!("CARGO_PKG_VERSION"), self.ends.sensor);
        write::initiation(&mut bytes, &description, &self.ends.feed);
        self.send(stream, &std::mem::take(&mut bytes))?;
        let mut state = self.state();
        state.stream = Some(stream.try_clone()?);
        if state.phase == Phase::Broken {
            state.phase = Phase::Waiting;
            self.wake.notify_one();
        }
        drop(state);
        loop {
            let is_idle =
                |state: &State| state.queue.is_empty() && state.farewell.is_none() && state.phase != Phase::Broken;
            let mut state = self.wait(PROVEN / 2, is_idle);
            let (piece, phase, farewell) = (state.queue.pop_front(), state.phase, state.farewell);
            let has_caught_up = state.queue.is_empty() && phase == Phase::Following;
            drop(state);
            self.ledger.release(piece.as_ref().map_or(0, size));
            match (piece, farewell) {
                (Some(Piece::Messages(messages)), _) => self.send(stream, &messages)?,
                (Some(Piece::Tables(dump)), _) => dump.write(|messages| self.send(stream, messages))?,
                _ if phase == Phase::Broken => return Err(io::Error::other(TOO_SLOW)),
                (_, Some(farewell)) => {
                    write::termination(&mut bytes, farewell);
                    return self.send(stream, &bytes);
                }
                _ => check_open(stream)?,
            }
            if has_caught_up && connected.elapsed() >= PROVEN {
                self.ledger.note_working(&self.ends.feed);
            }
        }
    }
}

//! Keeps a connection to an RPKI cache, by the timers of RFC 8210 §6.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use bgp_inspect_rpki::rtr::{Client, Failure, NEWEST_VERSION, Step, Timers};

use super::Slot;
use crate::sensor::input::keep_alive;

/// How often a thread that waits looks at its timers.
const TICK: Duration = Duration::from_millis(500);
const CONNECT_TIME: Duration = Duration::from_secs(5);
/// How long a cache may pause in an answer.
const ANSWER_TIME: Duration = Duration::from_secs(30);
/// The longest wait for a cache that cannot be reached. Its retry timer is for queries, which cost it far more.
const RECONNECT_TIME: Duration = Duration::from_secs(10);

/// Why a connection has ended.
enum Ending {
    Downgrade(u8),
    Lost(String),
    Failed(String),
}

struct Cache<'a> {
    address: &'a str,
    slot: &'a Slot,
    /// As the cache last gave them.
    timers: Option<Timers>,
    expires: Option<Instant>,
    /// Since the cache last gave its data.
    failures: u32,
}

pub fn follow(address: &str, slot: &Slot) {
    let mut cache = Cache { address, slot, timers: None, expires: None, failures: 0 };
    let mut version = NEWEST_VERSION;
    while slot.is_wanted() {
        let (problem, longest) = match cache.converse(version) {
            Ending::Downgrade(older) => {
                version = older;
                continue;
            }
            Ending::Lost(problem) => (problem, RECONNECT_TIME),
            Ending::Failed(problem) => (problem, Duration::MAX),
        };
        version = NEWEST_VERSION;
        slot.fail(problem);
        let retry = Instant::now() + cache.retry_time().min(longest);
        while Instant::now() < retry && slot.is_wanted() {
            std::thread::sleep(TICK.min(retry - Instant::now().min(retry)));
            cache.check_expiry();
        }
    }
}

fn connect(address: &str) -> io::Result<TcpStream> {
    let mut result = Err(io::Error::other("the name has no address"));
    for address in address.to_socket_addrs()? {
        result = result.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIME));
    }
    let stream = result?;
    keep_alive(&stream)?;
    stream.set_read_timeout(Some(TICK))?;
    stream.set_write_timeout(Some(ANSWER_TIME))?;
    Ok(stream)
}

impl Cache<'_> {
    /// Until a cache has given its timers, the wait doubles up to the default, as it may only be starting.
    fn retry_time(&mut self) -> Duration {
        let doubling = Duration::from_secs(1 << self.failures.min(16)).min(Timers::DEFAULT.retry);
        self.failures = self.failures.saturating_add(1);
        self.timers.map_or(doubling, |timers| timers.retry)
    }

    fn check_expiry(&mut self) {
        if self.expires.take_if(|expires| *expires <= Instant::now()).is_some() {
            self.slot
                .replace(None, |source| _ = source.problem.get_or_insert_with(|| "its data has expired".to_owned()));
            self.slot.describe(|source| log::warn!("the data of {} has expired, and is no longer used", source.name));
        }
    }

    fn converse(&mut self, version: u8) -> Ending {
        let mut stream = match connect(self.address) {
            Ok(stream) => stream,
            Err(error) => return Ending::Lost(format!("it cannot be reached ({error})")),
        };
        let mut client = Client::new(version);
        match (self.exchange(&mut stream, &mut client), version.checked_sub(1)) {
            // A cache may hang up on a version that it does not know (RFC 8210 §7).
            (Err(error), Some(older)) if client.version().is_none() && error.kind() != ErrorKind::TimedOut => {
                Ending::Downgrade(older)
            }
            (Err(error), _) => Ending::Lost(format!("the connection is lost ({error})")),
            (Ok(Failure::Downgrade(older)), _) => Ending::Downgrade(older),
            (Ok(Failure::Reported(text)), _) => Ending::Failed(format!("it reports {text}")),
            (Ok(Failure::Faulty { text, report, flushes }), _) => {
                if flushes {
                    self.expires = None;
                    self.slot.replace(None, |_| {});
                }
                // The connection ends whether or not the report gets through.
                let _ = stream.write_all(&report).and_then(|()| stream.shutdown(Shutdown::Write));
                Ending::Failed(format!("it breaks the RTR protocol, as {text}"))
            }
        }
    }

    fn exchange(&mut self, stream: &mut TcpStream, client: &mut Client) -> io::Result<Failure> {
        let mut buffer = vec![0; 64 << 10];
        let mut next_query = Instant::now();
        let mut active = Instant::now();
        while self.slot.is_wanted() {
            self.check_expiry();
            if !client.is_waiting() && Instant::now() >= next_query {
                stream.write_all(&client.query())?;
                active = Instant::now();
            }
            match stream.read(&mut buffer) {
                Ok(0) => return Err(io::Error::other("the cache closed it")),
                Ok(count) => client.receive(&buffer[..count]),
                Err(error) if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                    return Err(error);
                }
                Err(_) if client.is_waiting() && active.elapsed() >= ANSWER_TIME => {
                    return Err(io::Error::new(ErrorKind::TimedOut, "the cache does not answer"));
                }
                Err(_) => continue,
            }
            active = Instant::now();
            loop {
                match client.step() {
                    Ok(None) => break,
                    Ok(Some(Step::Send(query))) => stream.write_all(&query)?,
                    Ok(Some(Step::NoData)) => {
                        self.slot.fail("it has no data yet");
                        next_query = active + self.retry_time();
                    }
                    Ok(Some(Step::Synced { records, serial, timers })) => {
                        self.timers = Some(timers);
                        self.expires = Some(active + timers.expire);
                        self.failures = 0;
                        next_query = active + timers.refresh;
                        self.slot.take(records);
                        self.slot.describe(|source| {
                            source.version = client.version();
                            source.serial = Some(serial);
                        });
                    }
                    Err(failure) => return Ok(failure),
                }
            }
        }
        Err(io::Error::other("the cache is no longer set"))
    }
}

//! One router's connection.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bgp_inspect_wire::bmp;
use bgp_inspect_wire::bmp::FramingFault;
use bytes::{BufMut, Bytes, BytesMut};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::links::{Dismissal, FeedNews, Reins, StationLinks};
use crate::sensor::input::keep_alive;

/// The most that one connection reads in its turn.
const TURN: usize = 64 << 10;
/// What a router is given for its first message, and to finish any that it has begun.
const MESSAGE_TIME: Duration = Duration::from_mins(2);
/// A sensor that has missed two rounds of statistics has hung, although its kernel still answers TCP keepalives.
const MISSED_HEARTBEATS: Duration = Duration::from_secs(150);

enum Ending {
    Termination,
    Fault(FramingFault),
}

/// How many of these bytes are whole messages, and whether the feed ends after those messages.
fn whole_messages(bytes: &[u8]) -> (usize, Option<Ending>) {
    let mut end = 0;
    loop {
        let rest = &bytes[end..];
        match bmp::length(rest) {
            Ok(Some(length)) if length <= rest.len() => end += length,
            Ok(_) => return (end, None),
            Err(fault) => return (end, Some(Ending::Fault(fault))),
        }
        if rest[bmp::COMMON_HEADER - 1] == bmp::TERMINATION {
            return (end, Some(Ending::Termination));
        }
    }
}

/// Gives back the room that an unfinished message does not need.
/// Only a `Vec` can shrink, and the conversions reuse the allocation.
fn shrink(buffer: &mut BytesMut) {
    let mut kept = Vec::from(std::mem::take(buffer));
    kept.shrink_to(kept.len() * 2);
    *buffer = Bytes::from(kept).into();
}

/// Adds what has come, and returns how much that was. An idle connection holds no buffer.
async fn receive(stream: &TcpStream, buffer: &mut BytesMut) -> io::Result<usize> {
    loop {
        stream.readable().await?;
        buffer.reserve(TURN);
        match stream.try_read_buf(&mut buffer.limit(TURN)) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => shrink(buffer),
            result => return result,
        }
    }
}

/// Returns why the connection ended, and the kind of dismissal if it was the station's doing.
async fn relay(
    stream: &TcpStream,
    connection: u64,
    source: IpAddr,
    proven: &AtomicBool,
    links: &mut StationLinks,
) -> (Option<Dismissal>, String) {
    let mut buffer = BytesMut::new();
    let mut since = Instant::now();
    let reins = Arc::<Reins>::default();
    loop {
        let is_quiet = since.elapsed() >= MISSED_HEARTBEATS;
        if is_quiet && reins.has_heartbeat.load(Relaxed) {
            return (Some(Dismissal::Idle), "its sensor has stopped sending, and may have hung".to_owned());
        }
        let idle_time = links.settings.borrow().idle_time;
        let is_between = buffer.is_empty() && proven.load(Relaxed);
        let patience = if is_between { idle_time } else { idle_time.min(MESSAGE_TIME) };
        let deadline = since.checked_add(patience).unwrap_or(since + Duration::from_hours(24 * 3650));
        let received = tokio::select! {
            received = timeout_at(deadline, receive(stream, &mut buffer)) => received,
            () = sleep_until(since + MISSED_HEARTBEATS), if !is_quiet => continue,
            () = reins.replaced.notified() => {
                return (Some(Dismissal::Replaced), "the router has connected again".to_owned());
            }
            Ok(()) = links.settings.changed() => {
                if links.settings.borrow().allows(source) {
                    continue;
                }
                return (Some(Dismissal::NotAllowed), "it is no longer in `bmp-allow`".to_owned());
            }
        };
        let seconds = patience.as_secs();
        match received {
            Err(_) if is_between => {
                return (
                    Some(Dismissal::Idle),
                    format!("it was silent for {seconds} s: have the router send statistics, or raise `bmp-idle-time`"),
                );
            }
            Err(_) => return (Some(Dismissal::Idle), format!("it sent no whole message in {seconds} s")),
            Ok(Err(error)) => return (None, format!("the connection failed ({})", error.kind())),
            Ok(Ok(0)) if buffer.is_empty() => return (None, "the router closed the connection".to_owned()),
            Ok(Ok(0)) => return (Some(Dismissal::Malformed), "it ended in the middle of a message".to_owned()),
            Ok(Ok(_)) => {}
        }
        let (end, ending) = whole_messages(&buffer);
        if end != 0 || is_between {
            proven.store(true, Relaxed);
            let bytes = buffer.split_to(end).freeze();
            let news = FeedNews::Messages {
                connection,
                source,
                bytes,
                unfinished: !buffer.is_empty(),
                reins: Arc::clone(&reins),
            };
            if links.news.send(news).await.is_err() {
                return (None, "the sensor is stopping".to_owned());
            }
            since = Instant::now();
        }
        match ending {
            Some(Ending::Termination) => return (None, "its sender ended it".to_owned()),
            Some(Ending::Fault(fault)) => return (Some(Dismissal::Malformed), fault.to_string()),
            None => tokio::task::yield_now().await,
        }
    }
}

pub(super) async fn read(
    stream: TcpStream,
    connection: u64,
    source: IpAddr,
    proven: Arc<AtomicBool>,
    mut links: StationLinks,
) {
    if let Err(error) = keep_alive(&stream) {
        log::warn!(
            "if {source} dies, that will show only after `bmp-idle-time`: cannot turn TCP keepalives on: {error}"
        );
    }
    let (dismissal, reason) = relay(&stream, connection, source, &proven, &mut links).await;
    if let Some(kind) = dismissal {
        links.dismissals.note(kind, source, &reason);
    }
    drop(stream);
    if proven.load(Relaxed) {
        // A sensor that is stopping needs no news.
        let _ = links.news.send(FeedNews::Closed { connection, reason }).await;
    }
}

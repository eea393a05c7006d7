//! Sinks that take one line or datagram for each alert: a file, syslog and journald.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use super::{TIMEOUT, host_name};
use crate::alerts::{Alert, AlertState};
use crate::config::Severity;
use crate::output::{Record, json_line};
use crate::time::Time;
use crate::words::join;

/// The size that every syslog receiver should take (RFC 5424 §6.1).
const MAX_SYSLOG: usize = 2047;
const DAEMON: u8 = 3;

/// The file is opened for each write, so a rotated one is let go of even without SIGHUP.
pub fn append(path: &Path, alerts: &[Alert]) -> io::Result<()> {
    let mut text = Vec::new();
    alerts.iter().try_for_each(|alert| json_line(&mut text, &Record::Alert(Box::new(alert.clone()))))?;
    let mut file =
        File::options().append(true).create(true).mode(0o640).custom_flags(nix::libc::O_NONBLOCK).open(path)?;
    let length = file.metadata()?.len();
    // A full disk must not leave half a line.
    file.write_all(&text).inspect_err(|_| _ = file.set_len(length))
}

fn priority(alert: &Alert) -> u8 {
    match (alert.state, alert.severity) {
        (AlertState::Resolved, _) => 5,
        (_, Severity::Error) => 3,
        (_, Severity::Warning) => 4,
        (_, Severity::Info) => 6,
    }
}

fn state(alert: &Alert) -> &'static str {
    if alert.state == AlertState::Firing { "firing" } else { "resolved" }
}

/// RFC 5424. The text is kept to ASCII, which needs no byte-order mark and survives every relay.
pub fn syslog(alert: &Alert) -> String {
    let (priority, process) = (DAEMON * 8 + priority(alert), std::process::id());
    let mut line = format!("<{priority}>1 {} {} bgp-inspect {process} {} - ", Time::now(), host_name(), state(alert));
    for character in alert.headline().replace('→', "->").chars() {
        match character {
            ' '..='~' => line.push(character),
            _ => line.extend(character.escape_unicode()),
        }
    }
    line.truncate(MAX_SYSLOG);
    line
}

/// journald's native protocol.
pub fn journal(alert: &Alert) -> String {
    let ends = alert
        .ends()
        .into_iter()
        .flat_map(|ends| [("BGP_SRC", ends.src.to_string()), ("BGP_DST", ends.dst.to_string())]);
    let fields = [
        ("MESSAGE", alert.headline()),
        ("PRIORITY", priority(alert).to_string()),
        ("SYSLOG_IDENTIFIER", "bgp-inspect".to_owned()),
        ("BGP_RULE", alert.rule.to_string()),
        ("BGP_STATE", state(alert).to_owned()),
    ];
    join(fields.into_iter().chain(ends).map(|(name, value)| format!("{name}={}\n", value.replace('\n', " "))), "")
}

fn each(batch: &mut VecDeque<Alert>, mut send: impl FnMut(&Alert) -> io::Result<()>) -> io::Result<()> {
    while let Some(alert) = batch.front() {
        send(alert)?;
        batch.pop_front();
    }
    Ok(())
}

pub fn local(path: &Path, batch: &mut VecDeque<Alert>, format: fn(&Alert) -> String) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    each(batch, |alert| socket.send_to(format(alert).as_bytes(), path).map(drop))
}

/// The first of a name's addresses that works.
fn connect<T>(address: &str, attempt: impl Fn(SocketAddr) -> io::Result<T>) -> io::Result<T> {
    let mut result = Err(io::Error::other("the name has no address"));
    for next in address.to_socket_addrs()? {
        result = result.or_else(|_| attempt(next));
    }
    result
}

pub fn udp(address: &str, batch: &mut VecDeque<Alert>) -> io::Result<()> {
    let socket = connect(address, |to| {
        let socket = if to.is_ipv4() {
            UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))
        } else {
            UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))
        }?;
        socket.connect(to).map(|()| socket)
    })?;
    each(batch, |alert| socket.send(syslog(alert).as_bytes()).map(drop))
}

/// Octet counting (RFC 6587 §3.4.1). A new connection each time, as the first write to a dead one seems to succeed.
pub fn tcp(address: &str, batch: &mut VecDeque<Alert>) -> io::Result<()> {
    let mut stream = connect(address, |to| TcpStream::connect_timeout(&to, TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    each(batch, |alert| {
        let line = syslog(alert);
        stream.write_all(format!("{} {line}\n", line.len() + 1).as_bytes())
    })
}

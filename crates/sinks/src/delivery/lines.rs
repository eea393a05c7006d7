//! Sinks that take one line or datagram for each alert: a file, syslog and journald.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::Path;
use std::time::Duration;

use bgp_inspect_capture::host_name;
use bgp_inspect_engine::records::{Alert, AlertState, Record, Severity};
use bgp_inspect_engine::rules::manual_entry;
use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::join;

use super::failure::TIMEOUT;

/// The size that every syslog receiver should take (RFC 5424 §6.1).
const MAX_SYSLOG: usize = 2047;
const DAEMON: u8 = 3;
/// Syslog has no acknowledgement. This is how long a refusal is waited for.
const REFUSAL_WAIT: Duration = Duration::from_millis(200);

/// The file is opened for each write, so a rotated one is let go of even without SIGHUP.
pub fn append(path: &Path, sensor: &str, alerts: &[Alert]) -> io::Result<()> {
    let mut text = Vec::new();
    for alert in alerts {
        let mut record = serde_json::to_value(Record::Alert(Box::new(alert.clone())))?;
        record["sensor"] = sensor.into();
        serde_json::to_writer(&mut text, &record)?;
        text.push(b'\n');
    }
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

/// RFC 5424.
fn syslog(alert: &Alert) -> String {
    let priority = DAEMON * 8 + priority(alert);
    let process = std::process::id();
    with_text(format!("<{priority}>1 {} {} bgp-inspect {process} {} - ", Time::now(), host_name(), state(alert)), alert)
}

/// What syslog(3) writes, which is all that rsyslog and journald understand on a local socket.
pub fn local_syslog(alert: &Alert) -> String {
    let priority = DAEMON * 8 + priority(alert);
    let time = jiff::Zoned::now().strftime("%b %e %H:%M:%S");
    with_text(format!("<{priority}>{time} bgp-inspect[{}]: ", std::process::id()), alert)
}

/// The text is kept to ASCII, which needs no byte-order mark and survives every relay.
fn with_text(mut line: String, alert: &Alert) -> String {
    let text = join([alert.headline()].into_iter().chain(alert.where_to_read()), ". ");
    for character in text.replace('→', "->").chars() {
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
        ("DOCUMENTATION", manual_entry(&alert.rule)),
    ];
    join(fields.into_iter().chain(ends).map(|(name, value)| format!("{name}={}\n", value.replace('\n', " "))), "")
}

/// Returns how many alerts were sent, and why no more were.
pub fn local(path: &Path, alerts: &[Alert], format: fn(&Alert) -> String) -> (usize, io::Result<()>) {
    let mut sent = 0;
    let result = alerts.iter().try_for_each(|alert| send_local(path, &format(alert)).map(|()| sent += 1));
    (sent, result)
}

fn send_local(path: &Path, line: &str) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    match socket.send_to(line.as_bytes(), path) {
        // syslog-ng can listen on a stream, where a zero ends each message.
        Err(error) if error.raw_os_error() == Some(nix::libc::EPROTOTYPE) => {
            let mut stream = UnixStream::connect(path)?;
            stream.set_write_timeout(Some(TIMEOUT))?;
            stream.write_all(format!("{line}\0").as_bytes())
        }
        result => result.map(drop),
    }
}

/// The first of a name's addresses that works.
fn with_any<T>(address: &str, attempt: impl Fn(SocketAddr) -> io::Result<T>) -> io::Result<T> {
    let mut result = Err(io::Error::other("the name has no address"));
    for next in address.to_socket_addrs()? {
        result = result.or_else(|_| attempt(next));
    }
    result
}

fn unless_refused(answer: io::Result<usize>) -> io::Result<()> {
    match answer {
        Err(error) if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Err(error),
        _ => Ok(()),
    }
}

/// One datagram for each alert (RFC 5426 §3.1).
pub fn udp(address: &str, alerts: &[Alert]) -> io::Result<()> {
    with_any(address, |to| {
        let socket = if to.is_ipv4() {
            UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))
        } else {
            UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))
        }?;
        socket.connect(to)?;
        for alert in alerts {
            socket.send(syslog(alert).as_bytes())?;
            // UDP has no flow control, and a receiver's buffer holds only a hundred or so.
            std::thread::sleep(Duration::from_millis(1));
        }
        socket.set_read_timeout(Some(REFUSAL_WAIT))?;
        unless_refused(socket.recv(&mut [0]))
    })
}

/// Octet counting (RFC 6587 §3.4.1). A new connection each time, as the first write to a dead one seems to succeed.
pub fn tcp(address: &str, alerts: &[Alert]) -> io::Result<()> {
    let mut stream = with_any(address, |to| TcpStream::connect_timeout(&to, TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let frames = alerts.iter().map(syslog).map(|line| format!("{} {line}\n", line.len() + 1));
    stream.write_all(join(frames, "").as_bytes())?;
    // A receiver that closes without having read it all sends a reset.
    stream.shutdown(Shutdown::Write)?;
    stream.set_read_timeout(Some(REFUSAL_WAIT * 5))?;
    unless_refused(stream.read(&mut [0]))
}

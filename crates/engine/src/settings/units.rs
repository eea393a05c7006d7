//! Values as people type them, in flags and in the file.

use std::fmt::Display;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::join;
use jiff::{SignedDuration, Span, SpanRelativeTo};

use crate::records::Severity;

/// `4096`, `512KiB`, `16M`. Every unit is a power of two.
pub fn size(text: &str) -> Result<u64, String> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let shift = match unit.trim().to_lowercase().trim_end_matches('b').trim_end_matches('i') {
        "" => Some(0),
        "k" => Some(10),
        "m" => Some(20),
        "g" => Some(30),
        _ => None,
    };
    let bytes = digits.parse::<u64>().ok().zip(shift).and_then(|(number, shift)| number.checked_mul(1 << shift));
    bytes.ok_or_else(|| format!("`{text}` is not a size: write one such as 16MiB"))
}

pub fn ring_size(text: &str) -> Result<u32, String> {
    match size(text)? {
        bytes @ 0x1_0000..=0x4000_0000 if bytes.is_power_of_two() => Ok(bytes as u32),
        _ => Err(format!("`{text}` cannot be a ring's size: choose a power of two from 64KiB to 1GiB")),
    }
}

pub fn backlog_size(text: &str) -> Result<u64, String> {
    match size(text)? {
        bytes @ (0 | 0x10_0000..=0x10_0000_0000) => Ok(bytes),
        _ => Err(format!("`{text}` cannot be a backlog's size: choose from 1MiB to 64GiB, or 0 for none")),
    }
}

pub fn store_size(text: &str) -> Result<u64, String> {
    Some(size(text)?)
        .filter(|bytes| *bytes >= 1 << 20)
        .ok_or_else(|| format!("`{text}` is too small: choose 1MiB or more"))
}

/// A time, or a duration back from now.
pub fn moment(text: &str) -> Result<Time, String> {
    let text = text.trim();
    let ago = || {
        duration(text.trim_start_matches('-').trim_end_matches("ago").trim_end()).map(|ago| Time::now().earlier_by(ago))
    };
    text.parse()
        .or_else(|_| ago())
        .map_err(|_| format!("`{text}` is not a time: write 2027-01-31T03:12:00Z, or 10m for ten minutes ago"))
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let span = text.parse::<Span>().and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    let span = span.or_else(|_| text.parse().map(SignedDuration::from_secs)).ok();
    span.and_then(|span| span.try_into().ok())
        .ok_or_else(|| format!("`{text}` is not a duration: write \"30s\" or \"4h\""))
}

pub fn idle_time(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|time| time.as_secs() != 0)
        .ok_or_else(|| format!("`{text}` is too short: make it a second or more"))
}

pub fn count(text: &str) -> Result<usize, String> {
    text.parse().ok().filter(|count| *count > 0).ok_or_else(|| format!("`{text}` is not a whole number above 0"))
}

pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.strip_prefix("localhost:").map_or_else(|| text.to_owned(), |port| format!("127.0.0.1:{port}"));
    text.parse().map_err(|_| format!("`{text}` is not an address and port: write 127.0.0.1:9179 or [::]:9179"))
}

pub fn host_name(text: &str) -> Result<String, String> {
    let name = text.trim().trim_end_matches('.').to_lowercase();
    let is_name = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    is_name
        .then_some(name)
        .ok_or_else(|| format!("`{text}` is not a host name: write one such as edge1.example.net, with no port"))
}

pub fn port(text: &str) -> Result<u16, String> {
    text.parse().ok().filter(|port| *port != 0).ok_or_else(|| format!("`{text}` is not a port: write 1 to 65535"))
}

pub fn string(text: &str) -> Result<String, String> {
    let usable = !text.is_empty() && !text.contains(char::is_control);
    usable.then(|| text.to_owned()).ok_or_else(|| "write some text, on one line".to_owned())
}

pub fn path(text: &str) -> Result<PathBuf, String> {
    string(text).map(PathBuf::from)
}

pub fn boolean(text: &str) -> Result<bool, String> {
    text.to_lowercase().parse().map_err(|_| format!("`{text}` is neither true nor false"))
}

/// One of these values, by its name in any case.
pub fn choice<T: Copy + Display>(text: &str, values: &[T]) -> Result<T, String> {
    let named = values.iter().copied().find(|value| value.to_string().eq_ignore_ascii_case(text));
    named.ok_or_else(|| format!("`{text}` is not one of {}", join(values, ", ")))
}

pub fn severity(text: &str) -> Result<Severity, String> {
    choice(text, &Severity::ALL)
}

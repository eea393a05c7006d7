//! Values as people type them, in flags and in the file.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use bgp_inspect_wire::words::{join, nearest};
use jiff::{SignedDuration, Span, SpanRelativeTo};

use crate::records::Severity;

pub fn duration(text: &str) -> Result<Duration, String> {
    let span = text.parse::<Span>().and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    let span = span.or_else(|_| text.parse().map(SignedDuration::from_secs)).ok();
    span.and_then(|span| span.try_into().ok())
        .ok_or_else(|| format!("`{text}` is not a duration: write \"30s\" or \"4h\""))
}

/// A second or more.
pub fn long_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|time| time.as_secs() != 0)
        .ok_or_else(|| format!("`{text}` is too short: make it a second or more"))
}

/// One of these ids.
pub fn rule(text: &str, ids: &[&'static str]) -> Result<&'static str, String> {
    ids.iter().copied().find(|id| id.eq_ignore_ascii_case(text)).ok_or_else(|| {
        match nearest(text, ids.iter().copied()) {
            Some(meant) => format!("there is no rule `{text}`: did you mean `{meant}`?"),
            None => format!("there is no rule `{text}`: `bgp-inspect rules` lists them"),
        }
    })
}

pub fn count(text: &str) -> Result<usize, String> {
    text.parse().ok().filter(|count| *count > 0).ok_or_else(|| format!("`{text}` is not a whole number above 0"))
}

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

pub fn store_size(text: &str) -> Result<u64, String> {
    Some(size(text)?)
        .filter(|bytes| *bytes >= 1 << 20)
        .ok_or_else(|| format!("`{text}` is too small: choose 1MiB or more"))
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

pub fn host_name(text: &str) -> Result<String, String> {
    let name = text.trim().trim_end_matches('.').to_lowercase();
    let is_name = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    is_name
        .then_some(name)
        .ok_or_else(|| format!("`{text}` is not a host name: write one such as edge1.example.net, with no port"))
}

/// Somewhere to connect to. A name is looked up each time. An error suggests the `usual` port.
pub fn host_and_port(text: &str, usual: u16) -> Result<String, String> {
    let (host, number) = text.rsplit_once(':').unwrap_or_default();
    let is_valid = port(number).is_ok() && (host_name(host).is_ok() || text.parse::<std::net::SocketAddr>().is_ok());
    is_valid.then(|| text.to_owned()).ok_or_else(|| {
        format!("`{text}` is not a host and port: write one such as 192.0.2.9:{usual}, [2001:db8::9]:{usual} or host.example.net:{usual}")
    })
}

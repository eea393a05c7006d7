//! Sizes, times and addresses as people type them, in flags and in the file.

use std::net::SocketAddr;

pub use bgp_inspect_engine::settings::units::{
    choice, count, duration, long_duration, path, port, rule, severity, size, store_size, string,
};
use bgp_inspect_wire::Time;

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

/// Somewhere to connect to. A name is looked up each time.
pub fn host_and_port(text: &str) -> Result<String, String> {
    let (host, number) = text.rsplit_once(':').unwrap_or_default();
    let is_valid = port(number).is_ok() && (host_name(host).is_ok() || text.parse::<SocketAddr>().is_ok());
    is_valid.then(|| text.to_owned()).ok_or_else(|| {
        format!("`{text}` is not a host and port: write one such as 192.0.2.9:323, [2001:db8::9]:323 or rpki.example.net:3323")
    })
}

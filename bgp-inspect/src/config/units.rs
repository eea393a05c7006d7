//! Sizes, times and addresses as people type them, in flags and in the file.

use std::net::SocketAddr;

pub use bgp_inspect_engine::settings::units::{
    choice, count, duration, host_and_port, host_name, long_duration, path, port, rule, severity, size, store_size,
    string,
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

/// The name goes into labels, Kafka keys and the sysName of BMP.
pub fn sensor_name(text: &str) -> Result<String, String> {
    let is_name = (1..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
    is_name.then(|| text.to_owned()).ok_or_else(|| {
        format!("{text:?} cannot name a sensor: write up to 64 ASCII characters with no spaces, such as edge1")
    })
}

pub fn rtr_cache(text: &str) -> Result<String, String> {
    host_and_port(text, 323)
}

pub fn bmp_station(text: &str) -> Result<String, String> {
    host_and_port(text, 11019)
}

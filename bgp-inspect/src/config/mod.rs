//! The settings, from the configuration file and the command line.

mod document;
mod file;
pub mod import;
pub mod units;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::message::Asn;
use crate::time::Time;
#[cfg(any(test, feature = "internals"))]
pub use document::decode;
pub use document::read_text;
pub use file::parse;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Info,
    Warning,
    Error,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["info", "warning", "error"][*self as usize])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Hook {
    /// Native XDP where attaching cannot disturb the link, otherwise TC
    Auto,
    /// Native XDP. Many drivers reset the link to attach it
    Xdp,
    /// Generic XDP. It turns GRO off
    XdpGeneric,
    Tc,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Router {
    pub name: Option<String>,
    pub addresses: Vec<IpNet>,
    pub asn: Option<Asn>,
    pub route_server: bool,
    pub cluster_id: Option<Ipv4Addr>,
    /// Its reflection clients, if they are listed.
    pub clients: Option<Vec<IpNet>>,
    pub four_octet_as: Option<bool>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Silence {
    pub rule: Option<&'static str>,
    /// Matches either end of a session.
    pub peer: Option<Vec<IpNet>>,
    /// Matches itself and anything more specific.
    pub prefix: Option<IpNet>,
    pub until: Time,
}

/// A URL, which may hold a secret. It shows only its host.
#[derive(Clone, PartialEq, Eq)]
pub struct Url(pub String);

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rest = self.0.split_once("://").map_or("", |(_, rest)| rest);
        let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
        f.write_str(authority.rsplit('@').next().unwrap_or_default())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Destination {
    File(PathBuf),
    SyslogLocal(PathBuf),
    SyslogUdp(String),
    SyslogTcp(String),
    Journald(PathBuf),
    Webhook(Url),
    Slack(Url),
    Alertmanager(Url),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sink {
    pub destination: Destination,
    pub min_severity: Severity,
}

/// When alerts are sent to sinks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Paging {
    pub group_wait: Duration,
    pub repeat_interval: Duration,
    pub resolve_wait: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub connections: usize,
    pub violations: usize,
    pub routes: usize,
    pub evidence: u64,
}

/// Settings of `run` that take effect only at a start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sensor {
    pub interfaces: Vec<String>,
    pub span: bool,
    pub hook: Hook,
    pub ring_size: u32,
    pub metrics: Option<SocketAddr>,
    pub socket: PathBuf,
    pub evidence: Option<PathBuf>,
    pub state_dir: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// Our AS as outsiders see it: the confederation identifier, if we are one.
    pub asn: Option<Asn>,
    pub members: Vec<Asn>,
    pub routers: Vec<Arc<Router>>,
    /// A rule's severity, or `None` for off.
    pub rules: Vec<(&'static str, Option<Severity>)>,
    pub silences: Vec<Silence>,
    pub min_severity: Severity,
    pub routes: bool,
    pub port: u16,
    pub sensor: Sensor,
    pub sinks: Vec<Sink>,
    pub paging: Paging,
    pub limits: Limits,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            asn: None,
            members: Vec::new(),
            routers: Vec::new(),
            rules: Vec::new(),
            silences: Vec::new(),
            min_severity: Severity::Warning,
            routes: false,
            port: 179,
            sensor: Sensor {
                interfaces: Vec::new(),
                span: false,
                hook: Hook::Auto,
                ring_size: 16 << 20,
                metrics: None,
                socket: "/run/bgp-inspect/control.sock".into(),
                evidence: None,
                state_dir: None,
            },
            sinks: Vec::new(),
            paging: Paging {
                group_wait: Duration::from_secs(2),
                repeat_interval: Duration::from_hours(4),
                resolve_wait: Duration::from_secs(10),
            },
            limits: Limits { connections: 65_536, violations: 2_000_000, routes: 20_000_000, evidence: 64 << 20 },
        }
    }
}

impl Config {
    pub fn is_member(&self, asn: Asn) -> bool {
        self.members.contains(&asn)
    }

    /// The entry with the most specific match for an address.
    pub fn router(&self, address: IpAddr) -> Option<&Arc<Router>> {
        let matches = self.routers.iter().flat_map(|router| {
            router.addresses.iter().filter(|net| net.contains(&address)).map(move |net| (net.prefix_len(), router))
        });
        matches.max_by_key(|(length, _)| *length).map(|(_, router)| router)
    }

    /// Checks what can only be checked once the flags have been applied to the file.
    pub fn validate(&self) -> anyhow::Result<()> {
        use bgp_inspect_ebpf::maps::{MAX_MEMBERS, MAX_ROUTERS};
        anyhow::ensure!(
            self.members.is_empty() || self.asn.is_some(),
            "`members` is set without `asn`: add the confederation identifier, with --asn or `asn` in the file"
        );
        anyhow::ensure!(self.members.len() <= MAX_MEMBERS as usize, "`members` can list {MAX_MEMBERS} numbers at most");
        anyhow::ensure!(
            self.routers.iter().map(|router| router.addresses.len()).sum::<usize>() <= MAX_ROUTERS as usize,
            "the routers can have {MAX_ROUTERS} addresses at most: cover neighbours with prefixes"
        );
        Ok(())
    }
}

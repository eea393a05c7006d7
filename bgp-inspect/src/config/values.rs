//! What runs a process: ports, paths and sinks, around the engine's own settings.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bgp_inspect_capture::{Ports, host_name};
use bgp_inspect_ebpf::hook::Hook;
use bgp_inspect_ebpf::maps::{MAX_MEMBERS, MAX_ROUTERS};
use bgp_inspect_engine::records::Severity;
use bgp_inspect_engine::settings::{Settings, Terms};
use bgp_inspect_sinks::settings::Sink;
use ipnet::IpNet;

use super::rpki::{RpkiSettings, read_vrps};

/// Settings of `run`. All but the interfaces take effect only at a start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SensorSettings {
    pub name: String,
    pub interfaces: Vec<String>,
    pub hook: Hook,
    pub ring_size: u32,
    pub backlog_size: u64,
    pub metrics: Option<SocketAddr>,
    pub bmp: Option<SocketAddr>,
    pub web: Option<SocketAddr>,
    pub web_token_file: Option<PathBuf>,
    pub web_hosts: Vec<String>,
    pub web_cert_file: Option<PathBuf>,
    pub web_key_file: Option<PathBuf>,
    pub socket: PathBuf,
    pub evidence: Option<PathBuf>,
    pub state_dir: Option<PathBuf>,
    pub pin: Option<PathBuf>,
    pub record: Option<PathBuf>,
    pub record_size: u64,
    pub history_size: u64,
}

/// Who may send BMP to `run`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StationSettings {
    /// Empty means anyone.
    pub allow: Vec<IpNet>,
    pub connections: usize,
    pub idle_time: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub engine: Settings,
    pub ports: Ports,
    pub station: StationSettings,
    pub sensor: SensorSettings,
    pub rpki: RpkiSettings,
    pub sinks: Vec<Sink>,
    /// The bytes that the evidence directory may hold.
    pub evidence_size: u64,
    /// The BMP stations to feed, each as `HOST:PORT`.
    pub stations: Vec<String>,
    /// The memory that may wait for each station, and for each Kafka sink.
    pub export_size: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            engine: Settings::default(),
            ports: Ports::default(),
            station: StationSettings { allow: Vec::new(), connections: 256, idle_time: Duration::from_hours(24) },
            sensor: SensorSettings {
                name: host_name(),
                interfaces: Vec::new(),
                hook: Hook::Auto,
                ring_size: 64 << 20,
                backlog_size: 512 << 20,
                metrics: None,
                bmp: None,
                web: None,
                web_token_file: None,
                web_hosts: Vec::new(),
                web_cert_file: None,
                web_key_file: None,
                socket: "/run/bgp-inspect/control.sock".into(),
                evidence: None,
                state_dir: None,
                pin: None,
                record: None,
                record_size: 1 << 30,
                history_size: 8 << 20,
            },
            rpki: RpkiSettings::default(),
            sinks: Vec::new(),
            evidence_size: 64 << 20,
            stations: Vec::new(),
            export_size: 128 << 20,
        }
    }
}

impl Config {
    /// Sets what follows from other settings. Call this after changing sinks, `name`, `evidence` or `web`.
    pub fn derive(&mut self) {
        for sink in &mut self.sinks {
            sink.sensor.clone_from(&self.sensor.name);
        }
        self.engine.alerting = self.sinks.iter().map(|sink| sink.min_severity).fold(Severity::Warning, Severity::min);
        self.engine.keeps_evidence = self.sensor.evidence.is_some() || self.sensor.web.is_some();
    }

    /// Reads `vrps`, for a command that judges files.
    pub fn with_vrps(mut self) -> anyhow::Result<Self> {
        self.engine.rpki = self.rpki.file.as_deref().map(read_vrps).transpose()?;
        Ok(self)
    }

    /// Checks what can be checked only once the flags have been laid over the file.
    pub fn validate(&self) -> anyhow::Result<()> {
        let engine = &self.engine;
        anyhow::ensure!(
            engine.members.is_empty() || engine.asn.is_some(),
            "`members` is set without `asn`: add the confederation identifier, with --asn or `asn` in the file"
        );
        let has_terms = engine.terms().any(|(_, terms)| terms != Terms::default());
        anyhow::ensure!(
            engine.asn.is_some() || (engine.routing.prefixes.is_none() && !has_terms),
            "`prefixes` and `relationship` need `asn`, to tell us from our neighbours: add it, with --asn or `asn` in the file"
        );
        if let Some(own) = engine.routing.neighbors.keys().find(|asn| engine.asn == Some(**asn)) {
            anyhow::bail!(
                "a [[neighbor]] has our own {own}: give it the neighbour's number, and list our own space in `prefixes` at the top"
            );
        }
        if let Some(own) = engine.member_as.filter(|own| !engine.is_member(*own)) {
            anyhow::bail!("`member-as` is {own}, which is not in `members`: add it there");
        }
        if let Some(web) =
            self.sensor.web.filter(|web| !web.ip().to_canonical().is_loopback() && self.sensor.web_token_file.is_none())
        {
            anyhow::bail!(
                "`web` is {web}, which others can reach, so it needs a token: make one with `openssl rand -hex 16 > FILE` and name it \
                 with --web-token-file, or serve on 127.0.0.1"
            );
        }
        anyhow::ensure!(
            self.sensor.web_cert_file.is_some() == self.sensor.web_key_file.is_some(),
            "TLS needs a certificate and its key: give both --web-cert-file and --web-key-file, or neither"
        );
        anyhow::ensure!(
            self.stations.is_empty() || self.sensor.bmp.is_none() || !self.sensor.interfaces.is_empty(),
            "`export-bmp` sends what is seen on the wire, and passes on no BMP: add an interface, or point the routers at that station too"
        );
        anyhow::ensure!(
            engine.members.len() <= MAX_MEMBERS as usize,
            "`members` can list {MAX_MEMBERS} numbers at most"
        );
        anyhow::ensure!(
            engine.routers.entries().iter().map(|router| router.addresses.len()).sum::<usize>() <= MAX_ROUTERS as usize,
            "the routers can have {MAX_ROUTERS} addresses at most: cover neighbours with prefixes"
        );
        Ok(())
    }
}

//! The flags that are configuration keys too, and how they are laid over the file.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use bgp_inspect_capture::text_file::read_text;
use bgp_inspect_ebpf::hook::Hook;
use bgp_inspect_engine::records::Severity;
use bgp_inspect_output::text::Format;
use bgp_inspect_wire::Asn;
use bgp_inspect_wire::address::parse_network;
use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use ipnet::IpNet;

use super::args::severity;
use crate::config::{self, Config, units};

#[derive(Args, Clone)]
#[command(next_help_heading = "Common options")]
pub struct Common {
    /// Our AS as outsiders see it: the confederation identifier, if we are one
    #[arg(long, global = true, value_name = "N")]
    pub asn: Option<Asn>,
    /// The member AS numbers of our confederation
    #[arg(long, global = true, value_name = "A,B", value_delimiter = ',')]
    pub members: Vec<Asn>,
    /// The member AS of the router that the sensor runs on [default: from its OPENs]
    #[arg(long, global = true, value_name = "N")]
    pub member_as: Option<Asn>,
    /// The configuration file. Flags override it
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Text for people, or one JSON object a line
    #[arg(long, global = true, default_value = "text")]
    pub format: Format,
    /// The least severity to show [default: warning]
    #[arg(long, global = true, value_name = "SEVERITY", value_parser = severity())]
    pub min_severity: Option<Severity>,
    /// Also alert on the rules that compare what a router sent with what it received. For files, this keeps route tables, as `run` does anyway
    #[arg(long, global = true)]
    pub routes: bool,
    /// Validate routes by this JSON of Routinator, rpki-client or StayRTR, compressed or not. `run` follows its changes
    #[arg(long, global = true, value_name = "FILE")]
    pub vrps: Option<PathBuf>,
    /// The TCP port that BGP runs on [default: 179]
    #[arg(long, global = true, value_name = "N", value_parser = units::port)]
    pub port: Option<u16>,
    /// Read BMP on this TCP port in captures
    #[arg(long, global = true, value_name = "N", value_parser = units::port)]
    pub bmp_port: Option<u16>,
    /// The sensor's control socket [default: /run/bgp-inspect/control.sock]
    #[arg(long, global = true, value_name = "PATH")]
    pub socket: Option<PathBuf>,
}

#[derive(Args, Clone, Default)]
pub struct Attach {
    /// The interfaces to watch: names, patterns such as 'swp*', or `any`
    #[arg(short, long = "interface", value_name = "IFACE", num_args = 1.., value_delimiter = ',')]
    interfaces: Vec<String>,
    /// The interfaces are span ports: turn promiscuous mode on, look inside tunnels, and watch only what arrives
    #[arg(long)]
    span: bool,
    /// Where to see arriving packets [default: auto]
    #[arg(long, value_parser = hook())]
    hook: Option<Hook>,
}

#[derive(Args, Clone, Default)]
pub struct Run {
    /// False where these settings only stand in, for another command.
    #[arg(skip = true)]
    is_run: bool,
    #[command(flatten)]
    pub attach: Attach,
    /// Keep only the faulty routes, to save memory. `table`, `diff`, `trace`, `impact`, `routes` and the cross-session rules then do not work
    #[arg(long)]
    no_routes: bool,
    /// Validate routes by this RPKI cache. Repeat it for more
    #[arg(long, value_name = "HOST:PORT", value_parser = units::rtr_cache, value_delimiter = ',')]
    rtr: Vec<String>,
    /// Send what is seen on the wire to this BMP station. Repeat it for more
    #[arg(long, value_name = "HOST:PORT", value_parser = units::bmp_station, value_delimiter = ',')]
    export_bmp: Vec<String>,
    /// What this sensor is called in records, alerts and BMP [default: the host name]
    #[arg(long, value_parser = units::sensor_name)]
    name: Option<String>,
    /// Take BMP from routers and sensors here. Without interfaces, that needs no privileges
    #[arg(long, value_name = "ADDR:PORT", value_parser = units::listen_address)]
    bmp: Option<SocketAddr>,
    /// The addresses and prefixes that may send BMP [default: any]
    #[arg(long, value_name = "PREFIX", value_parser = parse_network, value_delimiter = ',')]
    bmp_allow: Vec<IpNet>,
    /// The most BMP connections at once [default: 256]
    #[arg(long, value_name = "N", value_parser = units::count)]
    bmp_connections: Option<usize>,
    /// Close a BMP connection that has sent nothing for this long [default: 24h]
    #[arg(long, value_name = "TIME", value_parser = units::long_duration)]
    bmp_idle_time: Option<std::time::Duration>,
    /// The buffer between the kernel and the agent, a power of two [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = units::ring_size)]
    ring_size: Option<u32>,
    /// The most memory that a burst may take while it waits to be judged [default: 512MiB]
    #[arg(long, value_name = "SIZE", value_parser = units::backlog_size)]
    backlog_size: Option<u64>,
    /// Serve /metrics and /healthz here
    #[arg(long, value_name = "ADDR:PORT", value_parser = units::listen_address)]
    metrics: Option<SocketAddr>,
    /// Serve a live map, the alerts and a JSON API here
    #[arg(long, value_name = "ADDR:PORT", value_parser = units::listen_address)]
    web: Option<SocketAddr>,
    /// A file with the password for the page and the API. Any address but loopback requires one
    #[arg(long, value_name = "FILE")]
    web_token_file: Option<PathBuf>,
    /// The host names that browsers may use for the page, besides addresses and localhost
    #[arg(long, value_name = "NAME", value_parser = units::host_name, value_delimiter = ',')]
    web_hosts: Vec<String>,
    /// Serve the page and the API over TLS, with this PEM chain of certificates. A renewed file is taken up
    #[arg(long, value_name = "FILE")]
    web_cert_file: Option<PathBuf>,
    /// The private key of that certificate, as PEM
    #[arg(long, value_name = "FILE")]
    web_key_file: Option<PathBuf>,
    /// Save a small capture of each alert's cause here
    #[arg(long, value_name = "DIR")]
    evidence: Option<PathBuf>,
    /// Keep sessions, routes and alerts in this folder, so that a restart forgets nothing and pages nobody twice
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Keep the kernel programs attached between runs, so that a restart misses nothing. DIR must be on a BPF file system, as under /sys/fs/bpf
    #[arg(long, value_name = "DIR")]
    pin: Option<PathBuf>,
    /// Keep every message here, as compressed MRT
    #[arg(long, value_name = "DIR")]
    record: Option<PathBuf>,
    /// The most that the recording may hold. The oldest files make room [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = units::store_size)]
    record_size: Option<u64>,
    /// The memory for the latest messages [default: 8MiB]
    #[arg(long, value_name = "SIZE", value_parser = units::store_size)]
    history_size: Option<u64>,
}

fn overlay<T: Clone>(slot: &mut T, flag: Option<&T>) {
    if let Some(value) = flag {
        slot.clone_from(value);
    }
}

impl Common {
    /// The file, with the flags laid over it.
    pub fn load(&self, run: &Run) -> Result<Config> {
        anyhow::ensure!(
            !(self.routes && run.no_routes),
            "--routes and --no-routes contradict each other: give one of them"
        );
        let mut config = match &self.config {
            Some(path) => config::parse(&read_text(path)?).with_context(|| path.display().to_string())?,
            None => Config::default(),
        };
        config.engine.asn = self.asn.or(config.engine.asn);
        config.engine.member_as = self.member_as.or(config.engine.member_as);
        overlay(&mut config.engine.members, Some(&self.members).filter(|members| !members.is_empty()));
        overlay(&mut config.engine.min_severity, self.min_severity.as_ref());
        overlay(&mut config.ports.bgp, self.port.as_ref());
        config.engine.routes = (self.routes || run.no_routes).then_some(self.routes).or(config.engine.routes);
        config.engine.routes_by_default = run.is_run;
        config.ports.bmp = self.bmp_port.or(config.ports.bmp);
        overlay(&mut config.station.allow, Some(&run.bmp_allow).filter(|sources| !sources.is_empty()));
        overlay(&mut config.station.connections, run.bmp_connections.as_ref());
        overlay(&mut config.station.idle_time, run.bmp_idle_time.as_ref());
        overlay(&mut config.rpki.caches, Some(&run.rtr).filter(|caches| !caches.is_empty()));
        config.rpki.caches.sort();
        config.rpki.caches.dedup();
        overlay(&mut config.stations, Some(&run.export_bmp).filter(|stations| !stations.is_empty()));
        config.stations.sort();
        config.stations.dedup();
        config.rpki.file = self.vrps.clone().or(config.rpki.file);

        let sensor = &mut config.sensor;
        let attach = &run.attach;
        overlay(&mut sensor.socket, self.socket.as_ref());
        overlay(&mut sensor.interfaces, Some(&attach.interfaces).filter(|names| !names.is_empty()));
        overlay(&mut sensor.hook, attach.hook.as_ref());
        overlay(&mut sensor.ring_size, run.ring_size.as_ref());
        overlay(&mut sensor.backlog_size, run.backlog_size.as_ref());
        config.engine.span |= attach.span;
        sensor.metrics = run.metrics.or(sensor.metrics);
        sensor.bmp = run.bmp.or(sensor.bmp);
        sensor.web = run.web.or(sensor.web);
        sensor.web_token_file = run.web_token_file.clone().or(sensor.web_token_file.take());
        overlay(&mut sensor.web_hosts, Some(&run.web_hosts).filter(|names| !names.is_empty()));
        sensor.web_cert_file = run.web_cert_file.clone().or(sensor.web_cert_file.take());
        sensor.web_key_file = run.web_key_file.clone().or(sensor.web_key_file.take());
        overlay(&mut sensor.name, run.name.as_ref());
        sensor.evidence = run.evidence.clone().or(sensor.evidence.take());
        sensor.state_dir = run.state_dir.clone().or(sensor.state_dir.take());
        sensor.pin = run.pin.clone().or(sensor.pin.take());
        sensor.record = run.record.clone().or(sensor.record.take());
        overlay(&mut sensor.record_size, run.record_size.as_ref());
        overlay(&mut sensor.history_size, run.history_size.as_ref());
        sensor.interfaces.sort();
        sensor.interfaces.dedup();
        if sensor.socket == Config::default().sensor.socket && self.socket.is_none() {
            let is_station = run.is_run && sensor.bmp.is_some() && sensor.interfaces.is_empty();
            let own = (is_station || !run.is_run).then(|| super::socket::of_user(&sensor.socket, is_station)).flatten();
            overlay(&mut sensor.socket, own.as_ref());
        }
        config.derive();
        config.validate()?;
        Ok(config)
    }
}

impl From<Attach> for Run {
    fn from(attach: Attach) -> Self {
        Self { attach, ..Self::default() }
    }
}

fn hook() -> impl TypedValueParser<Value = Hook> {
    let value = |hook: Hook| PossibleValue::new(hook.name());
    PossibleValuesParser::new([
        value(Hook::Auto).help("Native XDP on a link that is only a span port, otherwise TC"),
        value(Hook::Xdp).help("Native XDP. Many drivers reset the link to attach it"),
        value(Hook::XdpGeneric).help("Generic XDP. It turns GRO off"),
        value(Hook::Tc).help("TC. It leaves the link as it is, and misses what another XDP program drops"),
    ])
    .try_map(|name| units::choice(&name, &Hook::ALL))
}

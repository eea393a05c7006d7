//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use bgp_inspect_capture::text_file::read_text;
use bgp_inspect_ebpf::hook::Hook;
use bgp_inspect_engine::records::{MessageKind, Severity};
use bgp_inspect_output::show::Peer;
use bgp_inspect_output::tables::{TableFilter, Way};
use bgp_inspect_output::text::Format;
use bgp_inspect_wire::address::parse_network;
use bgp_inspect_wire::describe::communities;
use bgp_inspect_wire::{Asn, Time};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};
use ipnet::IpNet;

use crate::config;
use crate::config::{Config, units};

/// A passive BGP sensor: finds route leaks, hijacks, confederation leaks, AS_SETs and other faults that routers keep quiet about
#[derive(Parser)]
#[command(name = "bgp-inspect", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub common: Common,
}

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
    /// Keep route tables, and alert on the cross-session rules. `run` keeps the tables without this too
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
    /// They are mirror ports: be promiscuous, open tunnels, and skip egress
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
    /// Keep only the faulty routes, which leaves out `impact`, `routes` and the cross-session rules
    #[arg(long)]
    no_routes: bool,
    /// Validate routes by this RPKI cache. Repeat it for more
    #[arg(long, value_name = "HOST:PORT", value_parser = units::host_and_port, value_delimiter = ',')]
    rtr: Vec<String>,
    /// Take BMP from routers here. Without interfaces, that needs no privileges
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
    /// A file that holds the token which the page asks for. It is required on anything but loopback
    #[arg(long, value_name = "FILE")]
    web_token_file: Option<PathBuf>,
    /// The names that the page may be asked for by, besides addresses and localhost
    #[arg(long, value_name = "NAME", value_parser = units::host_name, value_delimiter = ',')]
    web_hosts: Vec<String>,
    /// Save a small capture of each alert's cause here
    #[arg(long, value_name = "DIR")]
    evidence: Option<PathBuf>,
    /// Keep what was learned, and which alerts were sent, here across restarts
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Keep the programs attached between runs, so that a restart misses nothing. It must be on a BPF file system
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

/// What `show` and `events` look at.
#[derive(Args, Clone)]
pub struct Scope {
    /// Captures, MRT or BMP files, or the directory of `run --record`. Without any, the running sensor is asked
    #[arg(value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// Wait for new ones from the running sensor. With --since, the earlier ones come first
    #[arg(short, long)]
    pub follow: bool,
    /// From this time on: 2027-01-31T03:12:00Z, or 10m for ten minutes ago
    #[arg(long, value_name = "TIME", value_parser = units::moment)]
    pub since: Option<Time>,
    /// Up to this time
    #[arg(long, value_name = "TIME", value_parser = units::moment)]
    pub until: Option<Time>,
    /// To or from this address, prefix or name
    #[arg(long = "peer", value_name = "PEER", value_parser = Peer::parse, value_delimiter = ',')]
    pub peers: Vec<Peer>,
}

#[derive(Args, Clone)]
pub struct Show {
    #[command(flatten)]
    pub scope: Scope,
    /// Announcing or withdrawing this prefix, or a more specific one
    #[arg(long = "prefix", value_name = "PREFIX", value_parser = parse_network, value_delimiter = ',')]
    pub prefixes: Vec<IpNet>,
    /// With this AS in the path, or in an OPEN
    #[arg(long = "as", value_name = "N", value_delimiter = ',')]
    pub asns: Vec<Asn>,
    /// Of this kind
    #[arg(long = "kind", value_name = "KIND", value_delimiter = ',', ignore_case = true, value_parser = message_kind())]
    pub kinds: Vec<MessageKind>,
    /// With a finding of this rule
    #[arg(long = "rule", value_name = "RULE", value_delimiter = ',')]
    pub rules: Vec<String>,
    /// Print every field
    #[arg(short, long)]
    pub verbose: bool,
    /// Print the bytes, and mark the offending ones
    #[arg(long)]
    pub hex: bool,
    /// Save them instead: as MRT if the name ends in .mrt, and else as pcapng
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["verbose", "hex"])]
    pub write: Option<PathBuf>,
}

#[derive(Args, Clone)]
pub struct Sessions {
    /// An address, a prefix or a name, and any captures, MRT or BMP files. Without files, the running sensor is asked
    #[arg(value_name = "PEER|FILE")]
    pub words: Vec<PathBuf>,
    /// The same as PEER
    #[arg(long, value_parser = Peer::parse)]
    pub peer: Option<Peer>,
    /// Show each peering in full: its sessions, the rules that cannot run on them, its events and its alerts
    #[arg(short, long)]
    pub verbose: bool,
}

/// Which tables `table` and `diff` look at.
#[derive(Args, Clone)]
pub struct Whose {
    /// To or from this address, prefix or name
    #[arg(long = "peer", value_name = "PEER", value_parser = Peer::parse, value_delimiter = ',')]
    peers: Vec<Peer>,
    /// Only what we send
    #[arg(long, conflicts_with = "received")]
    sent: bool,
    /// Only what we receive, before import policy
    #[arg(long)]
    received: bool,
    /// Only what our import policy has let in, which takes BMP's post-policy view
    #[arg(long, conflicts_with_all = ["sent", "received"])]
    accepted: bool,
}

impl From<Whose> for TableFilter {
    fn from(Whose { peers, sent, received, accepted }: Whose) -> Self {
        let ways = [(sent, Way::Sent), (received, Way::Received), (accepted, Way::Accepted)];
        Self { peers, way: ways.into_iter().find_map(|(is_asked, way)| is_asked.then_some(way)), ..Self::default() }
    }
}

#[derive(Args, Clone)]
pub struct Table {
    /// Snapshots, captures, MRT or BMP files. Without any, the running sensor is asked
    #[arg(value_name = "FILE")]
    pub files: Vec<PathBuf>,
    #[command(flatten)]
    pub whose: Whose,
    /// For this prefix or a more specific one. An address gives the prefixes that hold it
    #[arg(long = "prefix", value_name = "PREFIX", value_parser = parse_network, value_delimiter = ',')]
    pub prefixes: Vec<IpNet>,
    /// With this AS in the path
    #[arg(long = "as", value_name = "N", value_delimiter = ',')]
    pub asns: Vec<Asn>,
    /// With this community: 64500:1, 64500:1:2, no-export or rt:64500:1
    #[arg(long = "community", value_name = "COMMUNITY", value_parser = communities::parse, value_delimiter = ',')]
    pub communities: Vec<String>,
    /// Save them instead, as a snapshot in MRT for `diff`
    #[arg(short, long, value_name = "FILE")]
    pub write: Option<PathBuf>,
}

#[derive(Args, Clone)]
pub struct Diff {
    /// A snapshot from `table --write`, a capture, or an MRT or BMP file
    pub before: PathBuf,
    /// The same. Without it, the running sensor is asked
    pub after: Option<PathBuf>,
    #[command(flatten)]
    pub whose: Whose,
    /// List every prefix, with its routes
    #[arg(short = 'v', long, alias = "verbose")]
    pub prefixes: bool,
    /// Exit with 1 if more prefixes than this were lost. With any limit, nothing else makes the exit code 1
    #[arg(long, value_name = "N")]
    pub max_lost: Option<u64>,
    /// The same for prefixes that were gained
    #[arg(long, value_name = "N")]
    pub max_gained: Option<u64>,
    /// The same for prefixes whose attributes changed
    #[arg(long, value_name = "N")]
    pub max_changed: Option<u64>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Watch interfaces, take BMP from routers, or both
    Run(Run),
    /// Remove the programs that `run --pin` left attached
    Detach {
        /// The directory that `run` was given [default: `pin` in the configuration file]
        #[arg(long, value_name = "DIR")]
        pin: Option<PathBuf>,
    },
    /// Judge pcap, pcapng, MRT or BMP files, or messages in hex. Exits 0 if clean, 1 with findings, 2 if it could not do the job
    Scan {
        /// Plain or compressed, `-` for standard input, or a message in hex. Several files are one timeline
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// The least severity that makes the exit code 1
        #[arg(long, value_name = "SEVERITY", default_value = "error", value_parser = severity())]
        fail_on: Severity,
    },
    /// Print messages, from files or from the running sensor
    Show(Show),
    /// List when peerings came up, went down or failed to connect, and why
    Events(Scope),
    /// Show the running sensor's counters
    Stats {
        /// Show them again every so many seconds
        #[arg(long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "1", value_parser = units::duration)]
        watch: Option<std::time::Duration>,
    },
    /// List the peerings, or show all that is known of one peer's sessions
    Sessions(Sessions),
    /// List the alerts that are firing
    Alerts {
        /// Add those that resolved lately
        #[arg(long)]
        all: bool,
        /// List every route that they are about, in their place
        #[arg(long, conflicts_with = "all")]
        prefixes: bool,
        /// Exit with 1 if an alert of this severity or worse is firing, and not silenced
        #[arg(long, value_name = "SEVERITY", value_parser = severity())]
        fail_on: Option<Severity>,
    },
    /// Mute alerts of the running sensor for a time
    #[command(subcommand)]
    Silence(SilenceCommand),
    /// Watch rates, peerings and alerts on one screen
    Top,
    /// Show what each router would lose by rejecting AS_SETs
    Impact {
        /// Captures, MRT or BMP files. Without any, the running sensor is asked
        #[arg(value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// Rank the routes that each router received for a prefix
    Routes {
        /// A prefix, or an address for its longest match
        #[arg(value_parser = parse_network)]
        prefix: IpNet,
        /// Captures, MRT or BMP files. Without any, the running sensor is asked
        #[arg(value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// List the routes that were sent and received, or save them as a snapshot
    Table(Table),
    /// Compare a snapshot with now, or with another. Exits 0 for no change, 1 for a change, 2 if it cannot tell
    Diff(Diff),
    /// Follow a prefix through every watched router, to where it stopped
    Trace {
        /// A prefix, or an address for its longest match
        #[arg(value_parser = parse_network)]
        prefix: IpNet,
        /// Captures, recordings, MRT or BMP files. Without any, the running sensor is asked
        #[arg(value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// Write the map, the alerts and their evidence as one HTML page, to standard output
    Report {
        /// Captures, MRT or BMP files, or the directory of `run --record`. Without any, the running sensor is asked
        #[arg(value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// List the rules
    Rules {
        /// Print the whole reference page
        #[arg(long, hide = true)]
        markdown: bool,
    },
    /// Say what a rule means, why it matters, and how to fix the fault
    Explain {
        /// A rule's id, as in a finding
        rule: String,
    },
    /// Check this machine, and say what `run` would do and why
    Doctor(Attach),
    /// Send a test alert through each sink of the running sensor, or of --config, and show its answer
    TestAlert,
    /// Check or write a configuration file
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Write the manual pages and shell completions
    #[command(hide = true)]
    Manuals { directory: PathBuf },
}

#[derive(Subcommand)]
pub enum SilenceCommand {
    /// Mute what matches all that is given. The silence outlasts a restart
    #[command(group = clap::ArgGroup::new("scope").args(["rule", "peer", "prefix"]).required(true).multiple(true))]
    Add {
        /// A rule or an alert, as `rules` lists them
        #[arg(long)]
        rule: Option<String>,
        /// Either end of a session: an address, a prefix or a name
        #[arg(long, value_parser = Peer::parse)]
        peer: Option<Peer>,
        /// This prefix, and anything more specific
        #[arg(long, value_parser = parse_network)]
        prefix: Option<IpNet>,
        /// How long it lasts: 30m, 2h or 7d
        #[arg(long = "for", value_name = "TIME", value_parser = units::long_duration, allow_hyphen_values = true)]
        lasts: std::time::Duration,
        /// For whoever reads the list
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
    },
    /// List the silences in force, with those of the configuration file
    List,
    /// End a silence now
    Remove {
        /// As `silence add` and `silence list` give it
        id: String,
    },
}

#[derive(Subcommand)]
pub enum ConfigCommand {
    /// Check a configuration file
    Check {
        /// [default: the one given with --config, else /etc/bgp-inspect/config.toml]
        file: Option<PathBuf>,
    },
    /// Write a configuration from a router's: FRR, BIRD, Junos, IOS, IOS XR, NX-OS or EOS
    ///
    /// Give it the output of `show running-config`, of Junos's `show configuration` with or without `| display set`,
    /// or of BIRD's `show protocols all`. Comments at the top of the result say what was left out.
    Import {
        /// That output, or `-` for standard input
        #[arg(default_value = "-")]
        file: PathBuf,
    },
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
        config.derive_engine_settings();
        config.validate()?;
        Ok(config)
    }
}

impl From<Attach> for Run {
    fn from(attach: Attach) -> Self {
        Self { attach, ..Self::default() }
    }
}

fn severity() -> impl TypedValueParser<Value = Severity> {
    PossibleValuesParser::new(Severity::ALL.map(Severity::name)).try_map(|name| units::severity(&name))
}

fn hook() -> impl TypedValueParser<Value = Hook> {
    let value = |hook: Hook| PossibleValue::new(hook.name());
    PossibleValuesParser::new([
        value(Hook::Auto).help("Native XDP on a link that is only a span port, otherwise TC"),
        value(Hook::Xdp).help("Native XDP. Many drivers reset the link to attach it"),
        value(Hook::XdpGeneric).help("Generic XDP. It turns GRO off"),
        value(Hook::Tc),
    ])
    .try_map(|name| units::choice(&name, &Hook::ALL))
}

fn message_kind() -> impl TypedValueParser<Value = MessageKind> {
    let value = |kind: MessageKind| match kind {
        MessageKind::Malformed => PossibleValue::new(kind.name()).help("A header that begins no message"),
        _ => PossibleValue::new(kind.name()),
    };
    PossibleValuesParser::new(MessageKind::ALL.map(value)).try_map(|name| units::choice(&name, &MessageKind::ALL))
}

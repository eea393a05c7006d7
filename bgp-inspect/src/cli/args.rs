//! The commands, and their arguments.

use std::path::PathBuf;

use bgp_inspect_engine::records::{MessageKind, Severity};
use bgp_inspect_output::show::Peer;
use bgp_inspect_wire::address::parse_network;
use bgp_inspect_wire::{Asn, Time};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};
use ipnet::IpNet;

use super::sessions::Sessions;
use super::settings::{Attach, Common, Run};
use super::silence::SilenceCommand;
use super::tables::{Diff, Table};
use crate::config::units;

const START_HERE: &str = "To begin, run `bgp-inspect scan FILE --asn N` or `sudo bgp-inspect run -i any --asn N`.
The packages put the manual, with a tutorial, in /usr/share/doc/bgp-inspect/docs.";

/// A passive BGP sensor: finds route leaks, hijacks, confederation leaks, AS_SETs and other faults that routers keep quiet about
#[derive(Parser)]
#[command(name = "bgp-inspect", version, after_help = START_HERE)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub common: Common,
}

/// What `show` and `events` look at.
#[derive(Args, Clone)]
pub struct Scope {
    /// Captures, MRT or BMP files, or the directory of `run --record`. Without any, the running sensor is asked
    #[arg(value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// Keep printing as the running sensor sees more. With --since, start from that time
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
    /// Save the messages instead of printing them: as MRT if the name ends in .mrt, and else as pcapng
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["verbose", "hex"])]
    pub write: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Watch interfaces, take BMP from routers, or both
    Run(Box<Run>),
    /// Have the running sensor read its configuration file again, and say whether that worked
    Reload,
    /// Remove the kernel programs that `run --pin` left attached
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
        /// Print the counters again at this interval [default: 1]
        #[arg(long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "1", value_parser = units::duration)]
        watch: Option<std::time::Duration>,
    },
    /// List the peerings, or show all that is known of one peer's sessions
    Sessions(Sessions),
    /// List the alerts that are firing
    Alerts {
        /// Also list the alerts that resolved lately
        #[arg(long)]
        all: bool,
        /// List the faulty routes instead of the alerts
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
    /// List the rules and the other alerts, with their severities
    Rules {
        /// Print the whole reference page
        #[arg(long, hide = true)]
        markdown: bool,
    },
    /// Say what an alert means, how to confirm it, and what to do
    Explain {
        /// The name of a rule or an alert, such as route-leak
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
pub enum ConfigCommand {
    /// Check a configuration file
    Check {
        /// The file to check [default: the one given with --config, else /etc/bgp-inspect/config.toml]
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

pub(super) fn severity() -> impl TypedValueParser<Value = Severity> {
    PossibleValuesParser::new(Severity::ALL.map(Severity::name)).try_map(|name| units::severity(&name))
}

fn message_kind() -> impl TypedValueParser<Value = MessageKind> {
    let value = |kind: MessageKind| match kind {
        MessageKind::Malformed => PossibleValue::new(kind.name()).help("A header that begins no message"),
        _ => PossibleValue::new(kind.name()),
    };
    PossibleValuesParser::new(MessageKind::ALL.map(value)).try_map(|name| units::choice(&name, &MessageKind::ALL))
}

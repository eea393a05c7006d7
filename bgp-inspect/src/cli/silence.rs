//! `silence`, for the running sensor.

use std::io::Write;

use anyhow::Result;
use bgp_inspect_engine::records::{Record, SilenceRecord};
use bgp_inspect_output::control::{Ask, Request, Socket};
use bgp_inspect_output::show::Peer;
use bgp_inspect_output::text::Format;
use bgp_inspect_wire::address::parse_network;
use clap::Subcommand;
use ipnet::IpNet;

use super::query::print;
use crate::config::{Config, units};

#[derive(Subcommand)]
pub enum SilenceCommand {
    /// Mute the alerts that match every option given. The silence outlasts a restart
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

pub fn run(out: &mut impl Write, config: &Config, command: SilenceCommand, format: Format) -> Result<()> {
    let socket = Socket(&config.sensor.socket);
    let request = match command {
        SilenceCommand::Add { rule, peer, prefix, lasts, reason } => {
            let is_seen = |peer: &Peer, record: &Record| matches!(record, Record::Peering(peering) if peer.is_among(&peering.ends, [None; 2]));
            if let Some(peer @ Peer::Network(..)) = &peer
                && !socket.all(&Request::Peerings)?.iter().any(|record| is_seen(peer, record))
            {
                log::warn!("no session with {peer} has been seen, so the silence mutes nothing yet");
            }
            let peer = peer.map(|peer| peer.to_string());
            Request::AddSilence {
                silence: SilenceRecord { rule, peer, prefix, reason, ..SilenceRecord::default() },
                lasts,
            }
        }
        SilenceCommand::List => Request::Silences,
        SilenceCommand::Remove { id } => Request::RemoveSilence { id },
    };
    let records = socket.all(&request)?;
    if format == Format::Text && matches!(request, Request::RemoveSilence { .. }) {
        write!(out, "removed ")?;
    }
    Ok(print(out, &records, format, "No silence is in force.")?)
}

//! `sessions`, for the running sensor or for files.

use std::io::Write;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bgp_inspect_engine::records::{Ends, PeeringReport, Record};
use bgp_inspect_output::control::{Ask, Request, Socket};
use bgp_inspect_output::show::Peer;
use bgp_inspect_output::text::{self, Format};
use clap::Args;
use foldhash::HashSet;

use super::query::{self, print};
use crate::config::Config;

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

/// Whether a word that names no file was meant to.
fn looks_like_a_file(word: &Path) -> bool {
    let endings = ["pcap", "pcapng", "cap", "mrt", "bmp", "gz", "bz2", "xz", "zst"];
    let is_name = word.to_str().is_none_or(|text| matches!(Peer::parse(text), Ok(Peer::Name(_))));
    let has_ending =
        word.extension().is_some_and(|ending| endings.iter().any(|known| ending.eq_ignore_ascii_case(known)));
    has_ending || word == "-" || (is_name && word.components().count() > 1)
}

pub fn run(
    out: &mut impl Write,
    config: Config,
    Sessions { words, peer, verbose }: Sessions,
    format: Format,
) -> Result<u8> {
    let (files, named): (Vec<PathBuf>, Vec<PathBuf>) =
        words.into_iter().partition(|word| word.exists() || looks_like_a_file(word));
    let named = named.iter().map(|word| Peer::parse(&word.to_string_lossy()).map_err(anyhow::Error::msg));
    let mut peers = named.chain(peer.map(Ok)).collect::<Result<Vec<_>>>()?;
    ensure!(peers.len() <= 1, "name one peer at most: `{}` is no file", peers[0]);
    if files.is_empty() {
        show(out, &Socket(&config.sensor.socket), peers.pop().as_ref(), verbose, format)?;
        return query::mention_doubts(out, &config, format).map(|()| 0);
    }
    let read = query::read_tables(config, &files, true)?;
    show(out, &read, peers.pop().as_ref(), verbose, format)?;
    Ok(read.exit_code())
}

/// In text, a table of peerings, and a named peer's sessions. In JSON, sessions, and the peerings that have none.
fn show(out: &mut impl Write, source: &impl Ask, peer: Option<&Peer>, verbose: bool, format: Format) -> Result<()> {
    let mut named = HashSet::default();
    let mut listed = HashSet::default();
    let mut records = Vec::new();
    let mut written = Ok(());
    if peer.is_some() || verbose || format == Format::Json {
        source.each(&Request::Sessions { explain: true }, &mut |record| {
            let Record::Session(session) = &record else { return ControlFlow::Continue(()) };
            let hosts = session.directions.each_ref().map(|half| half.host_name.as_deref());
            listed.insert(session.ends.place());
            if peer.is_none_or(|peer| peer.is_among(&session.ends, hosts)) {
                named.insert(session.ends.place());
                match format {
                    Format::Json => written = text::json_line(out, &record),
                    Format::Text => records.push(record),
                }
            }
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
    }
    written?;
    let answer = source.all(&Request::Peerings)?;
    let peerings =
        answer.iter().filter_map(|record| if let Record::Peering(peering) = record { Some(&**peering) } else { None });
    let is_named = |peering: &&PeeringReport| {
        named.contains(&peering.ends.place())
            || peer.is_none_or(|peer| peer.is_among(&peering.ends, [peering.host_name.as_deref(), None]))
    };
    let peerings: Vec<&PeeringReport> = peerings.filter(is_named).collect();
    if format == Format::Json {
        let bare = peerings.iter().filter(|peering| !listed.contains(&peering.ends.place()));
        records.extend(bare.map(|peering| Record::Peering(Box::new((*peering).clone()))));
    } else if !peerings.is_empty() {
        text::peerings::table(out, &peerings)?;
        if !records.is_empty() {
            writeln!(out)?;
        }
    }
    if verbose {
        let places: HashSet<_> = peerings.iter().map(|peering| peering.ends.place()).collect();
        let is_theirs = |ends: Option<&Ends>| ends.is_some_and(|ends| places.contains(&ends.place()));
        let more =
            [source.all(&Request::Alerts { all: false })?, source.all(&Request::Events { after: 0, latest: None })?];
        records.extend(more.into_iter().flatten().filter(|record| match record {
            Record::Alert(alert) => is_theirs(alert.ends()),
            Record::Event(change) => is_theirs(Some(&change.ends)),
            _ => false,
        }));
    }
    let none = match (peerings.is_empty(), peer) {
        (false, _) => "",
        (_, Some(_)) => "No session with that peer has been seen. `bgp-inspect sessions` lists them all.",
        (_, None) => "No session has been seen. A quiet one shows at its next keepalive.",
    };
    Ok(print(out, &records, format, none)?)
}

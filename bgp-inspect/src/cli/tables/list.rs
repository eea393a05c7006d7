//! `table`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bgp_inspect_output::tables::TableFilter;
use bgp_inspect_output::tables::snapshot::{self, Contents};
use bgp_inspect_output::text::{self, Format};
use bgp_inspect_wire::address::parse_network;
use bgp_inspect_wire::describe::communities;
use bgp_inspect_wire::words::{counted, grouped};
use bgp_inspect_wire::{Asn, Time};
use clap::Args;
use ipnet::IpNet;

use super::source::Source;
use super::{REFRESH, Unmatched, Whose};
use crate::cli::CANNOT;
use crate::cli::inspect::check_output;
use crate::config::Config;
use crate::replace::replace_file;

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
    /// Save the routes as a snapshot for `diff`, in MRT, instead of printing them
    #[arg(short, long, value_name = "FILE")]
    pub write: Option<PathBuf>,
}

/// The file takes its name only once it is whole.
fn save(path: &Path, parts: &[Vec<u8>]) -> io::Result<()> {
    let write =
        |file: &mut dyn Write| parts.iter().try_for_each(|part| file.write_all(part)).and_then(|()| file.flush());
    if path == Path::new("-") {
        return write(&mut io::stdout());
    }
    if path.exists() && !path.is_file() {
        return write(&mut std::fs::File::create(path)?);
    }
    replace_file(path, |file| write(file))
}

pub fn run(out: &mut impl Write, config: &Config, table: Table, format: Format) -> Result<u8> {
    let Table { files, whose, prefixes, asns, communities, write } = table;
    let filter = TableFilter { prefixes, asns, communities, ..whose.into() };
    write.iter().try_for_each(|path| check_output(path, &files))?;
    let Source { listings, mut filters, is_poor, .. } = Source::open(config, &files, filter.clone())?;
    let time = Time::now();
    let mut parts = Vec::new();
    let mut unmatched = Unmatched::new(&filter);
    let [mut tables, mut routes, mut incomplete] = [0; 3];
    for listing in listings {
        let listing = listing?;
        unmatched.note(&listing.table);
        tables += 1;
        routes += listing.table.routes;
        incomplete += u64::from(!listing.table.complete);
        if write.is_some() {
            parts.push(snapshot::table_bytes(&listing, time));
            if !listing.table.complete {
                log::warn!("{}", text::tables::standing(&listing.table));
            }
        } else if listing.table.routes != 0 || !listing.table.complete || !filter.is_of_routes() {
            text::tables::listing(out, listing, format)?;
        }
    }
    unmatched.check()?;
    let state = if incomplete == 0 {
        "all complete".to_owned()
    } else {
        format!("{} incomplete: {REFRESH}", grouped(incomplete))
    };
    let total = format!("{} in {}, {state}", counted(routes, "route"), counted(tables, "table"));
    match (write, format) {
        (Some(path), _) => {
            filters.push(filter);
            parts.insert(0, Contents { time, filters, tables: parts.len() }.bytes());
            save(&path, &parts).with_context(|| format!("cannot write {}", path.display()))?;
            log::info!("wrote {}: {total}", path.display());
        }
        (None, Format::Text) => writeln!(out, "{total}.")?,
        (None, Format::Json) if incomplete != 0 => log::warn!("{total}"),
        (None, Format::Json) => {}
    }
    Ok(if is_poor { CANNOT } else { 0 })
}

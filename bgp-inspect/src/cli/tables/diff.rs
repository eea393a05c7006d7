//! `diff`.

use std::io::Write;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use bgp_inspect_engine::records::{PeeringState, Record};
use bgp_inspect_engine::rib::Listing;
use bgp_inspect_output::control::{Ask, Request, Socket};
use bgp_inspect_output::tables::diff::{self, Comparison};
use bgp_inspect_output::tables::{TableFilter, Way};
use bgp_inspect_output::text::{self, Format};
use bgp_inspect_wire::words::{counted, grouped, join};
use clap::Args;

use super::source::Source;
use super::{REFRESH, Unmatched, Whose};
use crate::cli::CANNOT;
use crate::config::Config;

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

/// The peerings that the running sensor knows to be down. Any other table that it lacks may only be unseen.
fn peerings_down(config: &Config) -> Result<Vec<(IpAddr, IpAddr, String)>> {
    let down = |record: Record| match record {
        Record::Peering(peering) => {
            matches!(peering.standing.state, PeeringState::Down | PeeringState::Shutdown | PeeringState::Failing)
                .then(|| peering.ends.place())
        }
        _ => None,
    };
    Ok(Socket(&config.sensor.socket).all(&Request::Peerings)?.into_iter().filter_map(down).collect())
}

/// The filter that lets every table through, in the view that `diff` or a snapshot asks for.
fn whole(asked: &TableFilter, written: &[TableFilter]) -> TableFilter {
    let way = written.iter().chain([asked]).find_map(|filter| filter.way.filter(|way| *way == Way::Accepted));
    TableFilter { way, ..TableFilter::default() }
}

/// The filters that two snapshots were written with. Where they differ, no change would prove nothing.
fn written_with(before: &[TableFilter], after: &[TableFilter]) -> Result<Vec<TableFilter>> {
    let [before, after] = [before, after]
        .map(|filters| filters.iter().filter(|filter| **filter != TableFilter::default()).cloned().collect::<Vec<_>>());
    let is_of_routes = |filters: &[TableFilter]| filters.iter().any(TableFilter::is_of_routes);
    ensure!(
        before == after || !(is_of_routes(&before) && is_of_routes(&after)),
        "the snapshots were written with different filters ({}, and {}): write both with the same",
        join(&before, " "),
        join(&after, " ")
    );
    Ok(if before == after { before } else { [before, after].concat() })
}

pub fn run(out: &mut impl Write, config: &Config, diff: Diff, format: Format) -> Result<u8> {
    let Diff { before, after, whose, prefixes, max_lost, max_gained, max_changed } = diff;
    let filter = TableFilter::from(whose);
    let is_live = after.is_none();
    let old = Source::open(config, &[before], whole(&filter, &[]))?;
    let wanted = whole(&filter, &old.filters);
    // The sensor knows its names and its side, so it need not send the tables that will be passed over.
    let wanted = if is_live { TableFilter { way: wanted.way.or(filter.way), ..filter.clone() } } else { wanted };
    let new = Source::open(config, after.as_slice(), wanted)?;
    let down = is_live.then(|| peerings_down(config)).transpose()?;
    let is_cut = old.is_poor || old.is_truncated || new.is_poor || new.is_truncated;
    // What one snapshot was written without is left out of both sides.
    let written = written_with(&old.filters, &new.filters)?;
    let narrow = |read: Result<Listing>| {
        read.map(|listing| written.iter().fold(listing, |listing, filter| filter.narrow(listing)))
    };
    let mut totals = [0; 3];
    let mut unmatched = Unmatched::new(&filter);
    let [mut tables, mut doubtful] = [0; 2];
    for versions in diff::pair(old.listings.map(narrow), new.listings.map(narrow)) {
        let versions = versions?;
        // One version may know a name, or which side is ours, where the other does not.
        let heads = || versions.iter().flatten().map(|listing| &listing.table);
        if !written.iter().chain([&filter]).all(|filter| heads().any(|table| filter.admits(table))) {
            continue;
        }
        heads().for_each(|table| unmatched.note(table));
        let comparison = Comparison::new(versions);
        let Some(table) = comparison.table() else { continue };
        let is_unseen =
            comparison.versions[1].is_none() && down.as_ref().is_some_and(|down| !down.contains(&table.ends.place()));
        let doubts = if is_unseen {
            vec!["the sensor has no such table now, and has not seen its session end".to_owned()]
        } else {
            comparison.doubts()
        };
        tables += 1;
        if !doubts.is_empty() {
            doubtful += 1;
            log::warn!("cannot tell for {}: {}", table.ends, doubts.join("; "));
        }
        if !table.unlisted.is_empty() {
            log::warn!("not compared for {}: {} routes, which are not kept", table.ends, table.unlisted.join(" and "));
        }
        if !is_unseen {
            let counts = text::tables::comparison(out, &comparison, format, prefixes)?;
            totals = std::array::from_fn(|kind| totals[kind] + counts[kind]);
        }
    }
    let scope = if written.is_empty() { String::new() } else { format!(" ({})", join(&written, " ")) };
    ensure!(tables != 0 || written.is_empty(), "the snapshot has no such table, as it was written with filters{scope}");
    unmatched.check()?;
    let kinds = [("lost", max_lost), ("gained", max_gained), ("changed", max_changed)].into_iter().zip(totals);
    let is_limited = max_lost.or(max_gained).or(max_changed).is_some();
    let passed = kinds
        .clone()
        .filter_map(|((kind, limit), count)| Some(format!("--max-{kind} {}", limit.filter(|limit| count > *limit)?)));
    let passed = join(passed, " and ");
    let counts = join(kinds.map(|((kind, _), count)| format!("{} {kind}", grouped(count))), ", ");
    let tables = counted(tables, "table") + &scope;
    let (code, verdict) = match totals {
        _ if doubtful != 0 => {
            (CANNOT, format!("Cannot tell for {} of {tables}: {REFRESH}. Known so far: {counts}", grouped(doubtful)))
        }
        _ if is_cut => (CANNOT, format!("Cannot tell, as the input is not whole. Known so far: {counts}")),
        [0, 0, 0] => (0, format!("No change in {tables}")),
        _ if !is_limited => (1, format!("Prefixes in {tables}: {counts}")),
        _ if passed.is_empty() => (0, format!("Prefixes in {tables}: {counts}. That is within the limits")),
        _ => (1, format!("Prefixes in {tables}: {counts}. That is beyond {passed}")),
    };
    match format {
        Format::Text => writeln!(out, "{verdict}.")?,
        Format::Json if code != 0 => log::warn!("{verdict}"),
        Format::Json => {}
    }
    Ok(code)
}

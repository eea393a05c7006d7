//! `table` and `diff`, on the running sensor, on snapshots, or on any file that `scan` reads.

use std::io::{self, Read, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bgp_inspect_capture::open_decompressed;
use bgp_inspect_engine::records::{self, PeeringState, Record};
use bgp_inspect_engine::rib::Listing;
use bgp_inspect_output::control::{Ask, Request, Socket};
use bgp_inspect_output::tables::diff::{self, Comparison};
use bgp_inspect_output::tables::snapshot::{self, Contents};
use bgp_inspect_output::tables::{self, TableFilter, Way};
use bgp_inspect_output::text::{self, Format};
use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::{counted, grouped, join};

use super::args::{Diff, Table};
use super::{CANNOT, query};
use crate::config::Config;
use crate::replace::replace_file;

const REFRESH: &str = "on a session that is up and seen, a route refresh completes a table";

/// Some tables, in the order of their keys.
struct Source<'a> {
    listings: Box<dyn Iterator<Item = Result<Listing>> + 'a>,
    /// What a snapshot was narrowed by when it was written.
    filters: Vec<TableFilter>,
    /// The files were damaged or had no BGP, as a warning has said.
    is_poor: bool,
    is_truncated: bool,
}

/// `None` if the file is no snapshot. What is wrong with it is then for the other readers to say.
fn open_snapshot(path: &Path) -> Option<impl Read + use<>> {
    let mut file = open_decompressed(path.is_file().then_some(path)?).ok()?;
    let mut head = Vec::new();
    file.by_ref().take(snapshot::HEAD).read_to_end(&mut head).ok()?;
    snapshot::is_snapshot(&head).then(|| io::Cursor::new(head).chain(file))
}

impl<'a> Source<'a> {
    fn of_snapshot(bytes: impl Read + 'a, name: Option<&Path>, filter: TableFilter) -> Result<Self> {
        let name = name.map_or(String::new(), |name| format!("{}: ", name.display()));
        let explain = move |error: snapshot::Error| anyhow::anyhow!("{name}{error}");
        let reader = snapshot::Reader::new(bytes).map_err(&explain)?;
        let filters = reader.contents.filters.clone();
        let listings =
            reader.filter_map(move |read| read.map(|listing| filter.apply(listing)).map_err(&explain).transpose());
        Ok(Self { listings: Box::new(listings), filters, is_poor: false, is_truncated: false })
    }

    /// Without files, the running sensor is asked.
    fn open(config: &'a Config, files: &[PathBuf], filter: TableFilter) -> Result<Self> {
        if files.is_empty() {
            let source =
                Self::of_snapshot(Socket(&config.sensor.socket).snapshot(filter)?, None, TableFilter::default())?;
            return Ok(Self { filters: Vec::new(), ..source });
        }
        if let Some((path, bytes)) = files.iter().find_map(|path| Some((path, open_snapshot(path)?))) {
            ensure!(files.len() == 1, "{} is a snapshot, and is no part of a timeline: name it alone", path.display());
            return Self::of_snapshot(bytes, Some(path), filter);
        }
        let read = query::read_tables(config.clone(), files, false)?;
        let listings = Box::new(tables::listings(read.engine.tables()?, filter).map(Ok));
        let is_poor = read.exit_code() != 0;
        let is_truncated = read.summary.truncated;
        std::mem::forget(read.engine);
        Ok(Self { listings, filters: Vec::new(), is_poor, is_truncated })
    }
}

/// Makes sure that a filter has let some table through, and one for each peer that it names.
struct Unmatched(Vec<TableFilter>);

impl Unmatched {
    fn new(filter: &TableFilter) -> Self {
        let each = filter.peers.iter().map(|peer| TableFilter { peers: vec![peer.clone()], ..filter.clone() });
        Self(each.chain([filter.clone()]).collect())
    }

    fn note(&mut self, table: &records::Table) {
        self.0.retain(|filter| !filter.admits(table));
    }

    fn check(self) -> Result<()> {
        let Some(TableFilter { peers, way, .. }) = self.0.first() else { return Ok(()) };
        let with = peers.first().map_or(String::new(), |peer| format!(" with {peer}"));
        let Some(way) = way else {
            bail!("no session{with} is seen to be up: `bgp-inspect sessions` lists the peerings")
        };
        let hint = match way {
            Way::Sent => "A span port or a capture needs --asn for it, and many routers' BMP leaves out what they send",
            Way::Received => "A span port or a capture needs --asn for it",
            Way::Accepted => "It needs a router that reports its post-policy Adj-RIB-In by BMP",
        };
        bail!("no table{with} passes --{}. {hint}", way.name())
    }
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

pub fn table(out: &mut impl Write, config: &Config, table: Table, format: Format) -> Result<u8> {
    let Table { files, whose, prefixes, asns, communities, write } = table;
    let filter = TableFilter { prefixes, asns, communities, ..whose.into() };
    write.iter().try_for_each(|path| super::inspect::check_output(path, &files))?;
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

pub fn diff(out: &mut impl Write, config: &Config, diff: Diff, format: Format) -> Result<u8> {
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

//! The answers of `table`, `diff` and `trace`.

use std::io::{self, Write};

use bgp_inspect_engine::records::{Difference, Fate, Hop, Path, PrefixChange, Record, Table, TableEntry, View};
use bgp_inspect_engine::rib::Listing;
use bgp_inspect_wire::Prefix;
use bgp_inspect_wire::describe::words;
use bgp_inspect_wire::words::{counted, grouped, join};
use foldhash::HashMap;

use super::findings::some_of;
use super::{Format, json_line};
use crate::tables::diff::Comparison;

/// The kinds of change that are shown for one table, and the prefixes for each, unless all are asked for.
const SHOWN_GROUPS: usize = 20;
const SHOWN_PREFIXES: usize = 3;

fn path(Path { path_id, as_path, attributes }: &Path) -> String {
    let telling = attributes.iter().filter(|(name, value)| *name != "origin" || *value != "igp");
    let attributes = telling.map(|(name, value)| format!(" {} {}", name.replace('_', "-"), words(value)));
    let id = (*path_id != 0).then(|| format!(" path-id {path_id}"));
    format!("path {}{}", if as_path.is_empty() { "(empty)" } else { as_path }, join(attributes.chain(id), ""))
}

fn heading(table: &Table) -> String {
    let way = match (table.sent, table.received) {
        (true, false) => "sent  ",
        (false, true) if table.ends.view == Some(View::AdjRibInPostPolicy) => "accepted  ",
        (false, true) => "received  ",
        _ => "",
    };
    format!("{way}{}", table.ends)
}

/// A table's size, and whether it is complete.
pub fn standing(table: &Table) -> String {
    let state = table.doubt.as_ref().map_or("complete".to_owned(), |doubt| format!("INCOMPLETE, as {doubt}"));
    let unlisted = table.unlisted.iter().map(|family| format!("; {family} routes are not kept"));
    format!("{}: {}, {state}{}", heading(table), counted(table.routes, "route"), join(unlisted, ""))
}

pub fn listing(out: &mut impl Write, mut listing: Listing, format: Format) -> io::Result<()> {
    let table = &listing.table;
    match format {
        Format::Text => writeln!(out, "{}", standing(table))?,
        Format::Json => json_line(out, &Record::Table(Box::new(table.clone())))?,
    }
    listing.routes.sort_unstable();
    for run in listing.routes.chunk_by(|a, b| (a.1, a.0.path_id) == (b.1, b.0.path_id)) {
        let shared = &Path::of(run[0].0, &listing.attributes[run[0].1 as usize]);
        let text = (format == Format::Text).then(|| path(shared));
        for prefix in run.iter().map(|(route, _)| route.prefix) {
            match &text {
                Some(text) => writeln!(out, "  {:<19} {text}", named(prefix))?,
                None => json_line(
                    out,
                    &TableEntry {
                        ends: &table.ends,
                        destination: prefix.into(),
                        path: shared,
                        complete: table.complete,
                    },
                )?,
            }
        }
    }
    if format == Format::Text { writeln!(out) } else { Ok(()) }
}

fn named(prefix: Prefix) -> String {
    if prefix.family.is_unicast() || prefix.family.is_vpn() {
        prefix.to_string()
    } else {
        format!("{prefix} {}", prefix.family)
    }
}

/// `to AS64496`, `from 192.0.2.1`
fn with_whom(Table { ends, sent, received, .. }: &Table) -> String {
    let (word, address, asn) =
        if *received && !sent { ("from", ends.src, ends.src_as) } else { ("to", ends.dst, ends.dst_as) };
    asn.filter(|_| ends.src_as != ends.dst_as).map_or(format!("{word} {address}"), |asn| format!("{word} {asn}"))
}

/// Prints how one table has changed, and returns how many prefixes were lost, gained and changed.
/// In text, `lists_all` names every prefix.
pub fn comparison(
    out: &mut impl Write,
    comparison: &Comparison,
    format: Format,
    lists_all: bool,
) -> io::Result<[u64; 3]> {
    let mut totals = [0; 3];
    let Some(table) = comparison.table() else { return Ok(totals) };
    let mut groups: HashMap<_, (u64, Vec<String>)> = HashMap::default();
    for change in comparison.changes() {
        totals[change.difference as usize] += 1;
        if format == Format::Json {
            let [before, after] = change.paths();
            let destination = change.prefix.into();
            json_line(
                out,
                &PrefixChange {
                    change: change.difference,
                    ends: &table.ends,
                    destination,
                    before,
                    after,
                    what: &change.what,
                },
            )?;
            continue;
        }
        let (count, examples) = groups.entry((change.difference, change.what.clone())).or_default();
        *count += 1;
        if lists_all {
            let paths = change.paths().into_iter().flatten().map(|one| path(&one));
            examples.push(format!("{:<19} {}", named(change.prefix), join(paths, "  →  ")));
        } else if examples.len() < SHOWN_PREFIXES {
            examples.push(named(change.prefix));
        }
    }
    if groups.is_empty() {
        return Ok(totals);
    }
    let session = match &comparison.versions {
        [None, _] => ": a new session",
        [_, None] => ": the session is gone",
        _ => "",
    };
    writeln!(out, "{}{session}", heading(table))?;
    let mut groups: Vec<_> = groups.into_iter().collect();
    groups.sort_by(|((a, what_a), (count_a, _)), ((b, what_b), (count_b, _))| {
        (a, count_b, what_a).cmp(&(b, count_a, what_b))
    });
    let (shown, others) = groups.split_at(if lists_all { groups.len() } else { groups.len().min(SHOWN_GROUPS) });
    for ((difference, what), (count, examples)) in shown {
        let was = if *count == 1 { "was" } else { "were" };
        let what = match difference {
            Difference::Lost => format!("{was} lost"),
            Difference::Gained => format!("{was} gained"),
            Difference::Changed => what.to_string(),
        };
        let named = if lists_all {
            join(examples.iter().map(|line| format!("\n    {line}")), "")
        } else {
            format!(" {}", some_of(examples, *count))
        };
        writeln!(out, "  {} {} {what}:{named}", counted(*count, "prefix"), with_whom(table))?;
    }
    if !others.is_empty() {
        let prefixes = grouped(others.iter().map(|(_, (count, _))| count).sum());
        writeln!(out, "  {prefixes} more changed in other ways: --prefixes lists them")?;
    }
    writeln!(out).map(|()| totals)
}

pub fn hops(out: &mut impl Write, hops: &[Hop]) -> io::Result<()> {
    let key = |hop: &Hop| (hop.destination.to_string(), hop.destination.family.clone());
    for journey in hops.chunk_by(|a, b| key(a) == key(b)) {
        writeln!(out, "{}, {}", journey[0].destination, journey[0].destination.family)?;
        for hop in journey {
            let indent = "  ".repeat(hop.depth + 1);
            let outcome = match hop.outcome {
                Fate::PassedOn => "passed on",
                Fate::Rejected => "rejected",
                Fate::Stopped => "stopped",
                Fate::Unseen => "unseen",
            };
            writeln!(out, "{indent}{}\n{indent}| {}", hop.ends, path(&hop.path))?;
            if hop.faults.iter().any(|fault| hop.rule.as_ref() != Some(fault)) {
                writeln!(out, "{indent}| breaks {}", hop.faults.join(", "))?;
            }
            if !hop.changes.is_empty() {
                writeln!(out, "{indent}| at {} it {}", hop.src_router, hop.changes.join(", "))?;
            }
            writeln!(out, "{indent}| {outcome}: {}", hop.message)?;
        }
        writeln!(out)?;
    }
    Ok(())
}

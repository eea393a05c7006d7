//! A message in full: each field in wire order with its findings, and its bytes with the offending ones marked.

use std::io::{self, Write};
use std::ops::Range;

use bgp_inspect_engine::records::{Ends, MessageKind};
use bgp_inspect_engine::rules::range_in;
use bgp_inspect_wire::attribute::Attribute;
use bgp_inspect_wire::describe::attributes;
use bgp_inspect_wire::text::{address, raw};
use bgp_inspect_wire::words::counted;
use bgp_inspect_wire::{Block, HEADER_LEN, Update, attribute, describe};
use serde_json::Value;

use super::line::{Lines, routes};
use super::view::{Marked, MessageView};
use crate::text::severity_label;

const ROW: usize = 16;
const LABEL: usize = 22;

/// Some bytes of a message, and what they say.
struct FieldGroup {
    label: String,
    range: Range<usize>,
    lines: Vec<String>,
}

fn group(label: impl Into<String>, range: Range<usize>, lines: impl IntoIterator<Item = String>) -> FieldGroup {
    FieldGroup { label: label.into(), range, lines: lines.into_iter().collect() }
}

/// A list of things with fields takes a line for each.
fn lines_of(value: &Value) -> Vec<String> {
    match value {
        Value::Array(items) if items.iter().any(Value::is_object) => items.iter().map(describe::words).collect(),
        Value::String(text) if text.is_empty() => vec!["(empty)".to_owned()],
        value => vec![describe::words(value)],
    }
}

fn route_lines(block: Option<Block<'_>>, view: &MessageView<'_>) -> Vec<String> {
    let unread = block.map(|block| Block { bytes: block.unread(), ..block }).filter(|rest| !rest.bytes.is_empty());
    let (wanted, others): (Vec<_>, Vec<_>) =
        block.into_iter().flat_map(Block::singles).partition(|(route, _)| view.is_wanted(*route));
    let each = wanted.into_iter().map(|(_, own)| own).chain(unread);
    let line = |own: Block<'_>| {
        let mut text = Vec::new();
        let _ = routes(&mut text, own, view);
        String::from_utf8_lossy(&text).trim_start().to_owned()
    };
    each.map(line)
        .chain((!others.is_empty()).then(|| format!("(+{})", counted(others.len() as u64, "other prefix"))))
        .collect()
}

fn attribute_lines(found: &Attribute<'_>, repeated: bool, update: &Update<'_>, view: &MessageView<'_>) -> Vec<String> {
    let [_, unreached, _, reached] = view.blocks;
    match (found.code, update.reach) {
        (attribute::MP_REACH, Some(reach)) if !repeated => {
            let second = reach
                .next_hop
                .last_chunk::<16>()
                .filter(|_| reach.next_hop.len() >= 32)
                .and_then(|bytes| address(bytes));
            let hop = reach.address().map_or_else(|| raw(reach.next_hop), |hop| hop.to_string());
            let head = format!(
                "{}, next hop {hop}{}",
                reach.family,
                second.map_or(String::new(), |second| format!(" and {second}"))
            );
            [head]
                .into_iter()
                .chain(route_lines(reached.filter(|_| view.kind != MessageKind::RibEntry), view))
                .collect()
        }
        (attribute::MP_UNREACH, _) if !repeated && found.length_fits() => {
            let family = unreached.map(|block| block.family).or(update.end_of_rib());
            family.map(|family| family.to_string()).into_iter().chain(route_lines(unreached, view)).collect()
        }
        _ => attributes::decode(found, view.logged.reading.width.width())
            .map_or_else(|| vec![raw(found.value)], |(_, value)| lines_of(&value)),
    }
}

fn update_groups(update: &Update<'_>, view: &MessageView<'_>) -> Vec<FieldGroup> {
    let bytes = view.logged.bytes;
    let mut groups = Vec::new();
    let is_entry = view.kind == MessageKind::RibEntry;
    let mut at = if is_entry { 0 } else { HEADER_LEN };
    if !is_entry && (update.overrun.is_none() || !update.list().is_empty()) {
        at += 2 + update.withdrawn.len();
        groups.push(group("withdrawn", HEADER_LEN..at, route_lines(view.blocks[0], view)));
        groups.push(group(
            "attributes",
            at..at + 2,
            update.end_of_rib().map(|family| format!("End-of-RIB for {family}")),
        ));
        at += 2;
    }
    for (found, repeated) in update.attributes() {
        let start = at;
        let mut lines = attribute_lines(&found, repeated, update, view);
        at += found.header_length() + found.value.len();
        let of_path = view.path_validity().filter(|_| found.code == attribute::AS_PATH && !repeated);
        lines.extend(of_path.map(|validity| format!("aspa {validity}")));
        if found.form().is_none() || !found.flags_fit() || found.flags & attribute::PARTIAL != 0 {
            lines.push(format!("flags {:#04x}", found.flags));
        }
        groups.push(group(
            found.form().map_or_else(|| format!("attribute {}", found.code), |form| form.name.to_owned()),
            start..at,
            lines,
        ));
    }
    let nlri = view.blocks[if is_entry { 3 } else { 2 }];
    let end = nlri.map_or(bytes.len(), |block| range_in(bytes, block.bytes).start);
    groups.extend((at < end).then(|| group("malformed", at..end, [raw(&bytes[at..end])])));
    groups.extend(nlri.map(|_| group("announced", end..bytes.len(), route_lines(nlri, view))));
    groups
}

fn groups(view: &MessageView<'_>) -> Vec<FieldGroup> {
    let length = view.logged.bytes.len();
    let header =
        (view.kind != MessageKind::RibEntry).then(|| group("header", 0..HEADER_LEN, [format!("{length} bytes")]));
    let mut groups: Vec<FieldGroup> = header.into_iter().collect();
    if let Some(update) = view.update {
        groups.extend(update_groups(update, view));
    } else {
        let fields = describe::other(view.logged.bytes);
        groups.extend(fields.iter().map(|(name, value)| group(name.replace('_', " "), 0..0, lines_of(value))));
        groups.push(group("body", HEADER_LEN..length, []));
    }
    groups
}

fn hex_rows(out: &mut Vec<u8>, bytes: &[u8], range: Range<usize>, findings: &[Marked]) -> io::Result<()> {
    let is_marked = |at: usize| findings.iter().flat_map(|found| &found.marks).any(|mark| mark.contains(&at));
    for start in range.clone().step_by(ROW) {
        let row = start..range.end.min(start + ROW);
        write!(out, "    {start:04x} ")?;
        bytes[row.clone()].iter().try_for_each(|byte| write!(out, " {byte:02x}"))?;
        let marks: String = row.map(|at| if is_marked(at) { " ^^" } else { "   " }).collect();
        if marks.contains('^') {
            write!(out, "\n         {}", marks.trim_end())?;
        }
        writeln!(out)?;
    }
    Ok(())
}

/// What is shown of a message besides its line.
#[derive(Clone, Copy)]
pub struct Extras {
    pub verbose: bool,
    pub hex: bool,
}

pub fn write(
    lines: &mut Lines,
    view: &MessageView<'_>,
    findings: &[Marked],
    Extras { verbose, hex }: Extras,
    out: &mut Vec<u8>,
) -> io::Result<()> {
    if verbose {
        lines.heading(view, out)?;
        writeln!(out, "\n  {:<LABEL$} {}", "session", Ends::of_message(view.logged.direction, view.logged.bytes))?;
    } else {
        lines.write(view, findings, out)?;
    }
    let note = |out: &mut Vec<u8>, Marked { finding, .. }: &Marked| {
        writeln!(out, "    ! {} {}: {}", severity_label(finding.severity, lines.colour), finding.rule, finding.message)
    };
    let mut unplaced: Vec<&Marked> = findings.iter().collect();
    for FieldGroup { label, range, lines } in groups(view) {
        for (index, line) in lines.iter().filter(|_| verbose).enumerate() {
            writeln!(out, "  {:<LABEL$} {line}", if index == 0 { &label } else { "" })?;
        }
        if hex && !range.is_empty() {
            if !verbose || lines.is_empty() {
                writeln!(out, "  {label}")?;
            }
            hex_rows(out, view.logged.bytes, range.clone(), findings)?;
        }
        let is_here = |found: &mut &Marked| found.marks.first().is_some_and(|mark| range.contains(&mark.start));
        unplaced.extract_if(.., is_here).try_for_each(|found| note(out, found))?;
    }
    unplaced.into_iter().try_for_each(|found| note(out, found))?;
    writeln!(out)
}

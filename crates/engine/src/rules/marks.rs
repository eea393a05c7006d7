//! Which bytes of an UPDATE a finding is about.

use std::ops::Range;

use bgp_inspect_wire::attribute::{AS_PATH, CLUSTER_LIST, ORIGINATOR_ID};
use bgp_inspect_wire::{AsPath, HEADER_LEN, INDEXED, PathSegment};

use super::judge::Readable;
use super::triggers::on;
use super::{FindingDraft, Rule};

/// Where a part of a message lies in it.
pub fn range_in(message: &[u8], part: &[u8]) -> Range<usize> {
    let start = part.as_ptr().addr().wrapping_sub(message.as_ptr().addr());
    if part.is_empty() || start > message.len() { 0..0 } else { start..start + part.len() }
}

/// The ranges of the message that are at fault. There are none if the fault is that something is missing.
pub fn offending(rule: &Rule, draft: &FindingDraft, message: &[u8], readable: Readable<'_>) -> Vec<Range<usize>> {
    let Readable { update, blocks, .. } = readable;
    let width = readable.width.width();
    let traits = rule.triggers();
    let with_header = |part: &[u8], header: usize| {
        let range = range_in(message, part);
        range.start.saturating_sub(header)..range.end
    };
    let attributes = |is_meant: &dyn Fn(u8) -> bool| {
        let mut at = range_in(message, update.list()).start;
        let mut ranges = Vec::new();
        for (found, _) in update.attributes() {
            let start = at;
            at += found.header_length() + found.value.len();
            ranges.extend(is_meant(found.code).then_some(start..at));
        }
        ranges
    };
    let segments = |is_meant: fn(&PathSegment<'_>) -> bool| {
        let segments = update.as_path(width).into_iter().flatten().flat_map(AsPath::segments);
        segments.filter(is_meant).map(|segment| with_header(segment.numbers(), 2)).collect()
    };
    match (draft.attribute, traits) {
        (Some(code), _) => attributes(&|found| found == code),
        (_, on::SET) => segments(|segment| segment.kind.is_set()),
        _ if traits & on::OF_CONFED != 0 => segments(|segment| segment.kind.is_confed()),
        _ if traits & on::OF_PATH != 0 => attributes(&|found| found == AS_PATH),
        (_, on::UNPAIRED) => attributes(&|found| matches!(found, ORIGINATOR_ID | CLUSTER_LIST)),
        (_, on::OWN_ORIGINATOR) => attributes(&|found| found == ORIGINATOR_ID),
        (_, on::OWN_CLUSTER | on::SEVERAL_CLUSTERS) => attributes(&|found| found == CLUSTER_LIST),
        (_, on::OVERRUN) if update.list().is_empty() => vec![with_header(&message[HEADER_LEN..], 0)],
        (_, on::OVERRUN) => vec![with_header(update.overrunning(), 0)],
        (_, on::BAD_NLRI) => blocks
            .iter()
            .flatten()
            .filter(|block| block.malformed)
            .map(|block| with_header(block.unread(), 0))
            .collect(),
        _ => attributes(&|found| found < INDEXED && traits & on::attribute(found) != 0),
    }
}

//! The message behind an alert: decoded, with its path marked, and as a capture.

use std::io;

use bgp_inspect_engine::alerts::AlertMessage;
use bgp_inspect_engine::engine::log::MessageBlock;
use bgp_inspect_engine::records::{Alert, AlertEvidence, MarkedSegment};
use bgp_inspect_engine::rules::{Basis, Policy, Violation, range_in};
use bgp_inspect_wire::{PathSegment, SegmentType};

use super::details::Extras;
use super::line::Lines;
use super::pcapng::PcapngWriter;
use super::view::{Marked, MessageView};
use super::{details, json, view};

/// The messages that an alert's verdict rests on, as pcapng.
pub fn capture(alert: &Alert, violation: &Violation) -> io::Result<Vec<u8>> {
    let time = violation.finding.time;
    let messages = || [&violation.evidence].into_iter().chain(&violation.context);
    let comment = format!(", and an UPDATE may hold only one of its prefixes. {}", alert.headline());
    let mut file = PcapngWriter::new(&comment, messages().map(|evidence| &*evidence.direction))?;
    let mut bytes = Vec::new();
    for direction in messages().map(|evidence| &evidence.direction) {
        let first =
            if violation.basis == (Basis::Open { second: true }) { direction.side.other() } else { direction.side };
        file.introduce(direction, first, None, time)?;
    }
    for evidence in violation.context.iter().chain([&violation.evidence]) {
        file.send(&evidence.direction, &evidence.message, !violation.context.is_empty(), time)?;
    }
    file.move_to(&mut bytes);
    Ok(bytes)
}

fn marked_path(view: &MessageView<'_>, findings: &[Marked]) -> Option<Vec<MarkedSegment>> {
    let width = view.logged.reading.width.width();
    let mark = |segment: PathSegment<'_>| {
        let start = range_in(view.logged.bytes, segment.numbers()).start;
        let is_marked = |place: &usize| {
            findings.iter().flat_map(|found| &found.marks).any(|mark| mark.contains(&(start + place * width as usize)))
        };
        let kind = match segment.kind {
            SegmentType::Sequence => "sequence",
            SegmentType::Set => "set",
            SegmentType::ConfedSequence => "confed-sequence",
            SegmentType::ConfedSet => "confed-set",
        };
        MarkedSegment {
            kind: kind.to_owned(),
            asns: segment.asns().collect(),
            offending: (0..segment.asns().len()).filter(is_marked).collect(),
        }
    };
    Some(view.update?.as_path(width)?.ok()?.segments().map(mark).collect())
}

/// `None` if the message was not seen.
pub fn describe(
    AlertMessage { alert, violation, is_rebuilt }: &AlertMessage,
    policy: &Policy,
) -> Option<AlertEvidence> {
    let block = MessageBlock::of_violation(violation);
    let mut scratch = Vec::new();
    let mut text = Vec::new();
    let logged = block.iter().next()?;
    let update = view::update_of(&logged);
    let view = MessageView::new(logged, update.as_ref(), policy, &mut scratch);
    let findings = view.findings(&[alert.rule.to_string()]);
    details::write(&mut Lines::new(false), &view, &findings, Extras { verbose: true, hex: true }, &mut text).ok()?;
    Some(AlertEvidence {
        alert: alert.identity(),
        message: json::record(&view, &findings, true),
        text: String::from_utf8_lossy(&text).into_owned(),
        rebuilt: *is_rebuilt,
        path: marked_path(&view, &findings),
        evidence: capture(alert, violation).ok()?,
    })
}

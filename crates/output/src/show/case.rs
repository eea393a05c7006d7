//! The message behind an alert: decoded, with its path marked, and as a capture.

use std::io;

use bgp_inspect_engine::engine::log::MessageBlock;
use bgp_inspect_engine::records::{Alert, Case, MarkedSegment};
use bgp_inspect_engine::rules::{Basis, Offence, Policy, range_in};
use bgp_inspect_wire::Asn;
use bgp_inspect_wire::path::{PathSegment, SegmentType};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::line::Lines;
use super::pcapng::PcapngWriter;
use super::view::{Marked, MessageView};
use super::{details, json, view};

/// The messages that an alert's verdict rests on, as pcapng.
pub fn evidence(alert: &Alert, offence: &Offence) -> io::Result<Vec<u8>> {
    let (time, exhibits) = (offence.finding.time, || [&offence.exhibit].into_iter().chain(&offence.context));
    let comment = format!(", and an UPDATE may hold only one of its prefixes. {}", alert.headline());
    let (mut file, mut bytes) =
        (PcapngWriter::new(&comment, exhibits().map(|exhibit| &*exhibit.direction))?, Vec::new());
    for direction in exhibits().map(|exhibit| &exhibit.direction) {
        let first =
            if offence.basis == (Basis::Open { second: true }) { direction.side.other() } else { direction.side };
        file.introduce(direction, first, None, time)?;
    }
    for exhibit in offence.context.iter().chain([&offence.exhibit]) {
        file.send(&exhibit.direction, &exhibit.message, !offence.context.is_empty(), time)?;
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
pub fn case(alert: &Alert, offence: &Offence, policy: &Policy) -> Option<Case> {
    let (block, mut scratch, mut text) = (MessageBlock::of_offence(offence), Vec::new(), Vec::new());
    let logged = block.iter().next()?;
    let update = view::update_of(&logged);
    let view = MessageView::new(logged, update.as_ref(), &mut scratch);
    let findings = view.findings(policy, &[alert.rule.to_string()]);
    details::write(&mut Lines::new(false), &view, &findings, [true, true], &mut text).ok()?;
    Some(Case {
        alert: alert.identity(),
        message: serde_json::to_value(json::record(&view, &findings, true)).ok()?,
        text: String::from_utf8_lossy(&text).into_owned(),
        path: marked_path(&view, &findings),
        evidence: evidence(alert, offence).ok()?,
    })
}

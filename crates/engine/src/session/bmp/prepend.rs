//! FRR reports a received route as it would send it back, with its own AS in front. This takes that off again.

use bgp_inspect_wire::attribute::{AS_PATH, AS4_PATH, Attribute};
use bgp_inspect_wire::{Asn, HEADER_LEN, SegmentType, Update, Width, header, with_header};

use crate::records::View;
use crate::session::{Direction, Kind};

/// How many of a path's first numbers the receiver has added. `real` is the AS that it has without `local-as`.
fn added(path: &[Asn], direction: &Direction, real: Option<Asn>, width: Width) -> usize {
    let written = |asn: Asn| if width == Width::Two && asn.0 > 0xffff { Asn::TRANS } else { asn };
    let [own, neighbour] =
        [&direction.receiver, &direction.sender].map(|end| end.seen_as().map(|(asn, _)| written(asn)));
    let real = real.map(written).filter(|real| Some(*real) != own);
    let at = |place: usize| path.get(place).copied();
    if direction.kind == Kind::Internal || (at(0) == neighbour && own != neighbour) {
        return 0;
    }
    // With no Peer Up the router's own number is only presumed, and shows in standing before the neighbour's.
    let unannounced =
        direction.receiver.open.is_none() && direction.monitored.as_ref().is_some_and(|known| known.rebuilt);
    let sent = usize::from(at(0) == own || (unannounced && at(1) == neighbour));
    if real.is_none() || at(sent) != real || direction.kind != Kind::External {
        return sent;
    }
    // With `local-as` FRR adds that number on receipt too, and that one does count in its table.
    let on_receipt =
        at(sent + 1) == own && at(sent + 2) == neighbour && direction.view() == Some(View::AdjRibInPrePolicy);
    sent + 1 + usize::from(on_receipt)
}

/// A path attribute's value without the first numbers of its first segment, if that has so many.
fn shortened(value: &[u8], count: usize, width: Width) -> Option<Vec<u8>> {
    let (&[kind, length], numbers) = value.split_first_chunk()?;
    let left = length.checked_sub(count as u8)?;
    let rest = numbers.get(count * width as usize..)?;
    Some(if left == 0 { rest.to_vec() } else { [&[kind, left], rest].concat() })
}

/// The UPDATE as it was received, if the receiver has put its AS in front.
pub fn undo(
    message: &[u8],
    update: &Update<'_>,
    direction: &Direction,
    real: Option<Asn>,
    width: Width,
) -> Option<Vec<u8>> {
    let first = update.as_path(width)?.ok()?.segments().next()?;
    let count = added(&first.asns().take(4).collect::<Vec<_>>(), direction, real, width);
    if count == 0 || !matches!(first.kind, SegmentType::Sequence | SegmentType::ConfedSequence) {
        return None;
    }
    let path = shortened(update.get(AS_PATH)?, count, width)?;
    // AS4_PATH has no confederation segments.
    let wide = update.get(AS4_PATH).filter(|_| first.kind == SegmentType::Sequence && width == Width::Two);
    let wide = wide.and_then(|value| shortened(value, count, Width::Four));
    let mut list = Vec::new();
    for (found, _) in update.attributes().filter(|_| update.overrun.is_none()) {
        let value = match (found.code, &wide) {
            (AS_PATH, _) => &path,
            (AS4_PATH, Some(wide)) => wide,
            _ => found.value,
        };
        Attribute { value, ..found }.write(&mut list);
    }
    let withdrawn = message.get(HEADER_LEN..HEADER_LEN + 2 + update.withdrawn.len()).filter(|_| !list.is_empty())?;
    Some(with_header(header::UPDATE, &[withdrawn, &(list.len() as u16).to_be_bytes(), &list, update.nlri].concat()))
}

//! Peerings as a table, and their changes as lines.

use std::io::{self, Write};

use bgp_inspect_engine::records::{ChangeKind, PeeringChange, PeeringReport, PeeringStanding};
use bgp_inspect_wire::words::{counted, grouped, join};

pub const COLUMNS: [&str; 12] =
    ["PEER", "NAME", "AS", "WITH", "INTERFACE", "KIND", "STATE", "FOR", "FLAPS", "IN", "OUT", "LAST ERROR"];

/// `42s`, `3m05s`, `2h05m`, `12d03h`, after `>` if the beginning was not seen.
pub fn age(standing: &PeeringStanding) -> String {
    let seconds = standing.seconds;
    let bound = if standing.since_known { "" } else { ">" };
    match seconds {
        0..60 => format!("{bound}{seconds}s"),
        60..3600 => format!("{bound}{}m{:02}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{bound}{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{bound}{}d{:02}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

/// A cell for each of [`COLUMNS`].
pub fn cells(
    PeeringReport { ends, host_name, seen_on, standing, unjudged, src_prefixes, dst_prefixes, incomplete, .. }: &PeeringReport,
) -> [String; COLUMNS.len()] {
    let or_dash = |text: Option<String>| text.filter(|text| !text.is_empty()).unwrap_or_else(|| "-".to_owned());
    let routes = |count: &Option<u64>| or_dash(count.map(|count| grouped(count) + if *incomplete { "?" } else { "" }));
    let tags = ends.vlans.iter().map(|vlan| format!("vlan{vlan}")).chain(ends.vni.map(|vni| format!("vni{vni}")));
    let link = seen_on.clone().or_else(|| ends.interface.clone()).or(ends.feed.as_ref().map(|_| "BMP".to_owned()));
    let place: Vec<String> =
        link.into_iter().chain(tags).chain(ends.vrf.iter().map(|vrf| format!("vrf{vrf}"))).collect();
    [
        ends.src.to_string(),
        or_dash(ends.src_name.clone().or_else(|| host_name.clone())),
        or_dash(ends.src_as.map(|asn| asn.0.to_string())),
        ends.dst_name.clone().unwrap_or_else(|| ends.dst.to_string()),
        or_dash(Some(place.join(","))),
        ends.session_kind.to_string(),
        standing.state.name().to_owned(),
        age(standing),
        grouped(standing.flaps),
        routes(src_prefixes),
        routes(dst_prefixes),
        or_dash(Some(join(
            unjudged.then_some("not yet judged").into_iter().chain(standing.last_error.as_deref()),
            "; ",
        ))),
    ]
}

pub fn table(out: &mut impl Write, peerings: &[&PeeringReport]) -> io::Result<()> {
    let rows: Vec<_> =
        [COLUMNS.map(str::to_owned)].into_iter().chain(peerings.iter().map(|peering| cells(peering))).collect();
    let widths: [usize; COLUMNS.len()] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    rows.iter().try_for_each(|[cells @ .., last]| {
        cells.iter().zip(widths).try_for_each(|(cell, width)| write!(out, "{cell:<width$}  "))?;
        writeln!(out, "{last}")
    })
}

pub fn change(out: &mut impl Write, change: &PeeringChange) -> io::Result<()> {
    let kind = match change.event {
        ChangeKind::Up => "up",
        ChangeKind::Down => "down",
        ChangeKind::Failing => "failing",
        ChangeKind::Stalled => "stalled",
    };
    write!(out, "{:.3}  {kind:<7}  {}: {}", change.time, change.ends, change.message)?;
    match change.attempts.zip(change.last).filter(|(attempts, _)| *attempts > 1) {
        Some((attempts, last)) => writeln!(out, " ({} up to {last:.0})", counted(attempts, "attempt")),
        None => writeln!(out),
    }
}

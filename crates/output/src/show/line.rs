//! A message on one line. A table is millions of these, so the usual fields are written without `fmt`.

use std::io::{self, Write};
use std::net::IpAddr;

use bgp_inspect_engine::engine::log::Shape;
use bgp_inspect_engine::records::{MessageKind, View};
use bgp_inspect_wire::attribute::Attribute;
use bgp_inspect_wire::describe::{attributes, communities};
use bgp_inspect_wire::text::{Distinguisher, raw};
use bgp_inspect_wire::words::{counted, join};
use bgp_inspect_wire::{
    AsPath, Asn, Block, Family, HEADER_LEN, Parameter, Reader, Route, SegmentType, Time, Update, attribute, capability,
    describe, read_parameters,
};

use super::view::{Marked, MessageView};
use crate::text::severity_label;

#[inline]
fn text(out: &mut Vec<u8>, text: &str) {
    out.extend_from_slice(text.as_bytes());
}

/// Appends all of some bytes and keeps a part, which is quicker than a copy of varying length.
#[inline]
fn part<const N: usize>(out: &mut Vec<u8>, bytes: [u8; N], length: usize) {
    let end = out.len() + length;
    out.extend_from_slice(&bytes);
    out.truncate(end);
}

/// A separator, and a number.
#[inline]
fn number(out: &mut Vec<u8>, separator: u8, mut number: u32) {
    let mut word = 0_u128;
    let mut length = 1;
    loop {
        word = word << 8 | u128::from(b'0' + (number % 10) as u8);
        number /= 10;
        length += 1;
        if number == 0 {
            return part(out, (word << 8 | u128::from(separator)).to_le_bytes(), length);
        }
    }
}

/// Writes a separator and an octet in decimal, from a table.
#[inline]
fn octet(out: &mut Vec<u8>, separator: u8, octet: u8) {
    static DIGITS: [[u8; 4]; 256] = {
        let mut all = [[0; 4]; 256];
        let mut at = 0;
        while at < all.len() {
            let [a, b, c] = [b'0' + (at / 100) as u8, b'0' + (at / 10 % 10) as u8, b'0' + (at % 10) as u8];
            all[at] = match at {
                0..10 => [2, c, 0, 0],
                10..100 => [3, b, c, 0],
                _ => [4, a, b, c],
            };
            at += 1;
        }
        all
    };
    let [length, a, b, c] = DIGITS[usize::from(octet)];
    part(out, [separator, a, b, c], length.into());
}

/// After a space.
#[inline]
fn address(out: &mut Vec<u8>, address: IpAddr) -> io::Result<()> {
    match address {
        IpAddr::V4(address) => address.octets().into_iter().zip(*b" ...").for_each(|(part, dot)| octet(out, dot, part)),
        IpAddr::V6(address) => write!(out, " {address}")?,
    }
    Ok(())
}

#[inline]
fn route(out: &mut Vec<u8>, route: Route, own: Block<'_>) -> io::Result<()> {
    if let Some(word) = route.packed() {
        address(out, IpAddr::from(((word >> 32) as u32).to_be_bytes()))?;
        octet(out, b'/', route.prefix.length);
    } else if own.family.is_keyed() {
        own.keyed().try_for_each(|keyed| write!(out, " ({keyed})"))?;
    } else {
        write!(out, " {}", route.prefix)?;
        own.labels(route).try_for_each(|label| write!(out, " label {label}"))?;
    }
    if own.add_path {
        text(out, " path-id");
        number(out, b' ', route.path_id);
    }
    Ok(())
}

/// Writes each wanted route after a space, how many others there are, and then in hex what cannot be read.
#[inline]
pub fn routes(out: &mut Vec<u8>, block: Block<'_>, view: &MessageView<'_>) -> io::Result<()> {
    let mut read = 0;
    let mut others = 0;
    for (one, own) in block.singles() {
        read += own.bytes.len();
        if !view.is_wanted(one) {
            others += 1;
            continue;
        }
        route(out, one, own)?;
        if let Some(validity) = view.validity(one, own) {
            write!(out, " (rpki {validity})")?;
        }
    }
    if others != 0 {
        write!(out, " (+{})", counted(others, "other prefix"))?;
    }
    if read == block.bytes.len() { Ok(()) } else { write!(out, " {}", raw(&block.bytes[read..])) }
}

fn path(out: &mut Vec<u8>, path: AsPath<'_>) -> io::Result<()> {
    text(out, " path");
    if path.has_set() || path.has(SegmentType::ConfedSequence) {
        return write!(out, " {path}");
    }
    let before = out.len();
    path.segments().for_each(|segment| segment.asns().for_each(|asn| number(out, b' ', asn.0)));
    if out.len() == before {
        text(out, " (empty)");
    }
    Ok(())
}

fn attribute(out: &mut Vec<u8>, found: &Attribute<'_>, view: &MessageView<'_>) -> io::Result<()> {
    match (found.code, found.value) {
        (attribute::ORIGIN, [0]) => {}
        (attribute::ORIGIN, [2]) => text(out, " origin incomplete"),
        (attribute::NEXT_HOP, &[a, b, c, d]) => {
            text(out, " next-hop");
            address(out, IpAddr::from([a, b, c, d]))?;
        }
        (attribute::MED | attribute::LOCAL_PREF, &[a, b, c, d]) => {
            text(out, if found.code == attribute::MED { " med" } else { " local-pref" });
            number(out, b' ', u32::from_be_bytes([a, b, c, d]));
        }
        (attribute::ATOMIC_AGGREGATE, []) => text(out, " atomic-aggregate"),
        (attribute::AGGREGATOR, &[ref asn @ .., a, b, c, d]) if matches!(asn.len(), 2 | 4) => {
            text(out, " aggregator");
            number(out, b' ', Asn::from_wire(asn).0);
            address(out, IpAddr::from([a, b, c, d]))?;
        }
        (attribute::COMMUNITIES, value) if found.length_fits() => {
            text(out, " communities");
            for community in value.as_chunks().0.iter().copied().map(u32::from_be_bytes) {
                if let Some(name) = communities::well_known(community) {
                    write!(out, " {name}")?;
                } else {
                    number(out, b' ', community >> 16);
                    number(out, b':', community & 0xffff);
                }
            }
        }
        (attribute::LARGE_COMMUNITY, value) if found.length_fits() => {
            text(out, " large-communities");
            let parts = value.as_chunks().0.iter().zip(b" ::".iter().cycle());
            parts.for_each(|(part, separator)| number(out, *separator, u32::from_be_bytes(*part)));
        }
        _ => match attributes::decode(found, view.logged.reading.width.width()) {
            Some((name, value)) => write!(out, " {} {}", name.replace('_', "-"), describe::words(&value))?,
            None => write!(out, " attribute-{} {}", found.code, raw(found.value))?,
        },
    }
    Ok(())
}

fn update(out: &mut Vec<u8>, update: &Update<'_>, view: &MessageView<'_>) -> io::Result<()> {
    if let Some(family) = update.end_of_rib().filter(|_| view.kind == MessageKind::Update) {
        return write!(out, " end-of-rib {family}");
    }
    for block in view.runs() {
        text(out, if block.withdrawn { " withdraw" } else { " announce" });
        if !matches!(block.family, Family::IPV4 | Family::IPV6) {
            write!(out, " {}", block.family)?;
        }
        routes(out, block, view)?;
    }
    if let Some(merged) = view.path {
        path(out, merged)?;
    }
    if let Some(validity) = view.path_validity() {
        write!(out, " (aspa {validity})")?;
    }
    if let Some(reach) = update.reach.filter(|reach| update.has(attribute::MP_REACH) && !reach.next_hop.is_empty()) {
        text(out, " next-hop");
        match reach.address() {
            Some(hop) => address(out, hop)?,
            None => write!(out, " {}", raw(reach.next_hop))?,
        }
    }
    let mut rest = Reader(update.list());
    while let Some(found) = Attribute::read(&mut rest) {
        let is_shown = match found.code {
            attribute::AS_PATH => view.path.is_some(),
            attribute::MP_REACH => update.reach.is_some(),
            attribute::MP_UNREACH => found.length_fits(),
            _ => false,
        };
        if !is_shown || update.get(found.code).is_none_or(|first| !std::ptr::eq(first, found.value)) {
            attribute(out, &found, view)?;
        }
    }
    match update
        .overrun
        .map(|_| if update.list().is_empty() { &view.logged.bytes[HEADER_LEN..] } else { update.overrunning() })
    {
        Some(unread) => write!(out, " malformed {}", raw(unread)),
        None => Ok(()),
    }
}

fn other(out: &mut Vec<u8>, view: &MessageView<'_>) -> io::Result<()> {
    let fields = describe::other(view.logged.bytes);
    let field = |name: &str| fields.get(name).map(describe::words).unwrap_or_default();
    match view.kind {
        MessageKind::Open if fields.contains_key("asn") => {
            let mut offered = Vec::new();
            read_parameters(&mut Reader(&view.logged.bytes[HEADER_LEN + 9..]), |parameter| {
                if let Parameter::Capability(code, value) = parameter {
                    offered.push(capability::summary(code, value));
                }
            });
            write!(
                out,
                " AS{} id {} hold-time {} offers {}",
                field("asn"),
                field("bgp_id"),
                field("hold_time"),
                if offered.is_empty() { "nothing".to_owned() } else { join(offered, ", ") }
            )
        }
        MessageKind::Notification if fields.contains_key("error") => write!(out, " {}", field("error")),
        _ => write!(out, " {}", describe::words(&fields.into())),
    }
}

pub struct Lines {
    pub colour: bool,
    /// The latest time's second, and its text.
    second: (i64, String),
}

impl Lines {
    pub fn new(colour: bool) -> Self {
        Self { colour, second: (-1, String::new()) }
    }

    /// The time, the ends and the kind.
    #[inline]
    pub fn heading(&mut self, view: &MessageView<'_>, out: &mut Vec<u8>) -> io::Result<()> {
        let time = view.logged.time.0.max(0);
        let direction = view.logged.direction;
        if self.second.0 != time / 1_000_000 {
            self.second = (time / 1_000_000, format!("{:.0}", Time(time)).replace('Z', ""));
        }
        text(out, &self.second.1);
        // The leading 1 keeps the zeroes, and then makes way for the point.
        number(out, b'.', 1_000_000 + (time % 1_000_000) as u32);
        out.remove(out.len() - 7);
        out.push(b'Z');
        address(out, direction.sender.address)?;
        text(out, " →");
        address(out, direction.receiver.address)?;
        if let Some(interface) = &direction.zone.interface {
            write!(out, "%{}", interface.name())?;
        }
        out.push(b' ');
        text(out, view.kind.title());
        if view.logged.shape == Shape::Again {
            text(out, " (again)");
        }
        if let Some(seen_in) =
            direction.view().filter(|seen_in| view.update.is_some() || *seen_in == View::RouteMirroring)
        {
            text(out, " [");
            text(out, seen_in.name());
            if let Some(vrf) = &direction.zone.vrf {
                write!(out, " vrf {}", Distinguisher(*vrf))?;
            }
            out.push(b']');
        }
        Ok(())
    }

    #[inline]
    pub fn write(&mut self, view: &MessageView<'_>, findings: &[Marked], out: &mut Vec<u8>) -> io::Result<()> {
        self.heading(view, out)?;
        match view.update {
            Some(read) => update(out, read, view)?,
            None if view.kind == MessageKind::Keepalive => {}
            None => other(out, view)?,
        }
        for Marked { finding, .. } in findings {
            write!(out, "  [{} {}]", severity_label(finding.severity, self.colour), finding.rule)?;
        }
        out.push(b'\n');
        Ok(())
    }
}

//! An account of the frames that led to no BGP, and of what they may hide.

use std::collections::{BTreeMap, BTreeSet};

use bgp_inspect_ebpf::walk::{Layer, Walk};
use bgp_inspect_wire::words::{counted, join};
use bgp_inspect_wire::{bmp, header};

use crate::link;

/// The kinds of header that a warning names.
const NAMED: usize = 5;
const EPHEMERAL: u16 = 32_768;

/// Where a BGP header was seen in a frame that was not read as BGP.
#[derive(Clone, Copy)]
enum Hideout {
    /// At the start of a segment, on this port.
    Port(u16),
    /// Further into a segment or a datagram.
    Inside(&'static str, u16),
}

#[derive(Default)]
pub struct Unread {
    link_types: BTreeMap<u32, u64>,
    /// By the last EtherType on the way.
    headers: BTreeMap<u16, u64>,
    /// How many frames with an unknown header hold a BGP header.
    with_bgp: u64,
    encrypted: u64,
    hideout: Option<Hideout>,
    /// The ports that BMP was sent to, and not read on.
    bmp_ports: BTreeSet<u16>,
}

fn first_header(bytes: &[u8]) -> Option<usize> {
    let is_header = |at: &usize| bytes[*at..].first_chunk().and_then(header::parse).is_some();
    memchr::memchr_iter(0xff, bytes).find(is_header)
}

impl Unread {
    pub fn note_link_type(&mut self, link_type: u32) {
        *self.link_types.entry(link_type).or_default() += 1;
    }

    pub fn note_bmp(&mut self, port: u16) {
        if self.bmp_ports.len() < NAMED {
            self.bmp_ports.insert(port);
        }
    }

    pub fn holds_bmp(&self) -> bool {
        !self.bmp_ports.is_empty()
    }

    /// `last` is the last header that the walk read, and begins `at`. `searching` says that no BGP has been found so far.
    pub fn note(&mut self, walk: &Walk, last: Layer, at: u32, frame: &[u8], searching: bool) {
        let rest = frame.get(at as usize..).unwrap_or_default();
        match (walk.layer, last, rest) {
            (Layer::Unknown, ..) => {
                *self.headers.entry(walk.ethertype).or_default() += 1;
                self.with_bgp += u64::from(first_header(rest).is_some());
            }
            (Layer::Encrypted, ..) => self.encrypted += 1,
            (Layer::Other, Layer::Tcp, &[a, b, c, d, _, _, _, _, _, _, _, _, offset, ..])
                if rest.get(usize::from(offset >> 4) * 4..).is_some_and(bmp::is_likely_start) =>
            {
                // Either end may have connected. A station's port is seldom among the ephemeral ones.
                let source = u16::from_be_bytes([a, b]);
                let destination = u16::from_be_bytes([c, d]);
                self.note_bmp(if destination >= EPHEMERAL && source < destination { source } else { destination });
            }
            (Layer::Other, Layer::Tcp | Layer::Udp, &[a, b, c, d, ..]) if searching && self.hideout.is_none() => {
                let source = u16::from_be_bytes([a, b]);
                let destination = u16::from_be_bytes([c, d]);
                let payload = rest.get(12).map(|byte| usize::from(byte >> 4) * 4);
                self.hideout = first_header(rest).map(|found| match last {
                    Layer::Tcp if Some(found) == payload => Hideout::Port(source.min(destination)),
                    Layer::Tcp => Hideout::Inside("TCP", source.min(destination)),
                    _ => Hideout::Inside("UDP", destination),
                });
            }
            _ => {}
        }
    }

    /// Frames with a link type or a header that we do not know.
    pub fn unknown_frames(&self) -> u64 {
        self.link_types.values().chain(self.headers.values()).sum()
    }

    fn unknown_headers(&self) -> Option<String> {
        let named = self.headers.keys().take(NAMED).map(|kind| format!("{kind:#06x}"));
        let kinds = join(named.chain((self.headers.len() > NAMED).then(|| "others".to_owned())), ", ");
        let frames = counted(self.headers.values().sum(), "frame");
        (!self.headers.is_empty()).then(|| format!("{frames} had an unknown header, at or after EtherType {kinds}"))
    }

    pub fn bmp_hint(&self) -> Option<String> {
        let ports = join(&self.bmp_ports, ", ");
        let first = self.bmp_ports.first()?;
        Some(format!("the capture holds BMP on TCP port {ports}, which was not read: add --bmp-port {first}"))
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let links = (!self.link_types.is_empty()).then(|| {
            let types = join(self.link_types.keys(), ", ");
            format!("packets of link type {types} were not read: the known types are {}", link::SUPPORTED)
        });
        let hidden = self.unknown_headers().filter(|_| self.with_bgp != 0).map(|headers| {
            format!("{headers}, and {} of them held BGP that was not judged: mirror without that header", self.with_bgp)
        });
        links.into_iter().chain(hidden)
    }

    /// Why none of so many packets was read as BGP.
    pub fn reason(&self, packets: u64, port: u16) -> String {
        let elsewhere = self.hideout.map(|hideout| match hideout {
            Hideout::Port(other) => {
                format!("there are BGP messages on TCP port {other}, not {port}: use --port {other}")
            }
            Hideout::Inside(transport, other) => {
                format!("there are BGP messages inside a protocol on {transport} port {other} that is not known")
            }
        });
        let unlinked: u64 = self.link_types.values().sum();
        let links =
            (unlinked != 0).then(|| format!("{} had a link type that is not known", counted(unlinked, "packet")));
        let encrypted = (self.encrypted != 0)
            .then(|| format!("IPsec or MACsec hid {}: capture inside the tunnel", counted(self.encrypted, "packet")));
        let reasons = join([elsewhere, links, self.unknown_headers(), encrypted].into_iter().flatten(), "; ");
        if reasons.is_empty() {
            return format!(
                "none of {} is TCP port {port}; if BGP runs on another, use --port",
                counted(packets, "packet")
            );
        }
        reasons
    }
}

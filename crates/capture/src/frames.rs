//! From captured frames to TCP segments, with IP fragments put back together.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bgp_inspect_ebpf::maps::Key;
use bgp_inspect_ebpf::walk::{Fragment, Layer, Options, Walk};
use bgp_inspect_wire::{Side, Time, bmp};
use foldhash::{HashMap, HashSet};

use crate::bmp::BmpConnections;
use crate::link;
use crate::pcap::Packet;
use crate::record::Record;
use crate::tcp::{Segment, needs_interface};
use crate::unread::Unread;
use crate::zone::Interface;

const USUAL_PORT: u16 = 179;
const MAX_NOT_BGP: usize = 65_536;
const MAX_DATAGRAMS: usize = 256;
const MAX_FRAGMENTS: usize = 256;
const MAX_DATAGRAM: usize = 65_535;
/// After this an IP id may be in use again.
const FRAGMENT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Datagram {
    since: Time,
    parts: BTreeMap<u32, Box<[u8]>>,
    length: Option<u32>,
}

impl Datagram {
    fn whole(&self) -> Option<Vec<u8>> {
        let length = self.length? as usize;
        let mut bytes = Vec::new();
        for (&position, part) in &self.parts {
            let overlap = bytes.len().checked_sub(position as usize)?;
            bytes.extend(part.get(overlap..).unwrap_or_default());
        }
        (bytes.len() == length).then_some(bytes)
    }
}

type DatagramId = (Key, u8, u32);

pub struct Frames {
    options: Options,
    walk: Walk,
    datagrams: HashMap<DatagramId, Datagram>,
    arrival: VecDeque<DatagramId>,
    pub packets: u64,
    pub bgp_packets: u64,
    /// Packets that the capture cut short: BGP ones, and ones cut before we could tell. Then the shortest cut.
    pub cut_bgp: u64,
    pub cut_headers: u64,
    pub snap_length: usize,
    pub unread: Unread,
    /// How to find BMP, if a port was given for it.
    bmp_options: Option<Options>,
    pub bmp: BmpConnections,
    pub bmp_packets: u64,
    /// The connections on the BGP port that have shown themselves to be BMP.
    not_bgp: HashSet<Key>,
}

impl Frames {
    pub fn new(port: u16, bmp_port: Option<u16>) -> Self {
        Self {
            options: Options { port, tunnels: true },
            walk: Walk::default(),
            datagrams: HashMap::default(),
            arrival: VecDeque::new(),
            packets: 0,
            bgp_packets: 0,
            cut_bgp: 0,
            cut_headers: 0,
            snap_length: usize::MAX,
            unread: Unread::default(),
            bmp_options: bmp_port.map(|port| Options { port, tunnels: true }),
            bmp: BmpConnections::default(),
            bmp_packets: 0,
            not_bgp: HashSet::default(),
        }
    }

    pub fn port(&self) -> u16 {
        self.options.port
    }

    #[inline]
    pub fn feed(&mut self, packet: &Packet<'_>, time: Time, emit: &mut impl FnMut(Record<'_>)) {
        self.packets += 1;
        let frame = packet.bytes;
        let captured = packet.bytes.len() as u32;
        let Some((layer, offset)) = link::start(packet.link_type, frame, self.options) else {
            self.unread.note_link_type(packet.link_type);
            return;
        };
        self.walk.begin(layer, offset as u32, captured, packet.length.clamp(captured, 1 << 30));
        self.deliver(frame, packet, time, emit);
        let fragment = self.walk.fragment;
        let cut_bgp = self.walk.layer == Layer::Payload && self.walk.payload().1 != 0 && !fragment.present;
        let cut_header = self.walk.layer == Layer::Cut && packet.length > captured;
        if cut_bgp || cut_header {
            self.cut_bgp += u64::from(cut_bgp);
            self.cut_headers += u64::from(cut_header);
            self.snap_length = self.snap_length.min(frame.len());
        }
        // A first fragment was judged as far as it goes. The stream drops that part when the whole comes.
        if fragment.present
            && let Some(part) = frame.get(fragment.start as usize..fragment.end as usize)
            && let Some(whole) = self.reassemble(&fragment, part, time)
        {
            let length = whole.len() as u32;
            self.walk.begin(Layer::of_protocol(fragment.protocol, self.options), 0, length, length);
            self.walk.key = fragment.key;
            self.deliver(&whole, packet, time, emit);
        }
    }

    #[inline]
    fn deliver(&mut self, frame: &[u8], packet: &Packet<'_>, time: Time, emit: &mut impl FnMut(Record<'_>)) {
        let is_bmp = self.bmp_options.is_some_and(|options| {
            let mut walk = self.walk;
            walk.run(frame, options);
            (walk.layer == Layer::Payload).then(|| self.walk = walk).is_some()
        });
        let walk = &mut self.walk;
        if !is_bmp {
            let (last, at) = walk.run(frame, self.options);
            if walk.layer != Layer::Payload {
                return self.unread.note(walk, last, at, frame, self.bgp_packets == 0);
            }
        }
        while let Some(option) = walk.next_option().and_then(|at| frame.get(at as usize..)?.first_chunk()) {
            walk.read_option(*option);
        }
        let (present, missing) = walk.payload();
        let payload = frame.get(walk.offset as usize..(walk.offset + present) as usize).unwrap_or_default();
        let Walk { key, seq, ack, flags, side, .. } = *walk;
        // A FIN in a first fragment belongs after the last one.
        let flags = if walk.fragment.present { flags & !bgp_inspect_ebpf::maps::FIN } else { flags };
        let link_local = needs_interface(&key);
        let numbered =
            link_local.then(|| link::interface(packet.link_type, packet.bytes)).flatten().map(Interface::numbered);
        let interface = numbered.as_ref().or(packet.interface.filter(|_| link_local));
        let segment = Segment { time, key, interface, side: Side::from_index(side), seq, ack, flags, payload, missing };
        if is_bmp {
            self.bmp_packets += 1;
            self.bmp.push(&segment, emit);
        } else if self.options.port == USUAL_PORT || !self.is_misdirected(&segment) {
            self.bgp_packets += 1;
            emit(Record::Segment(&segment));
        }
    }

    /// Whether `--port` has named the port of a BMP connection, whose UPDATEs would pass for damaged BGP.
    fn is_misdirected(&mut self, segment: &Segment<'_>) -> bool {
        if bmp::is_likely_start(segment.payload) && self.not_bgp.len() < MAX_NOT_BGP {
            self.not_bgp.insert(segment.key);
            self.unread.note_bmp(self.options.port);
        }
        !self.not_bgp.is_empty() && self.not_bgp.contains(&segment.key)
    }

    fn reassemble(&mut self, fragment: &Fragment, part: &[u8], time: Time) -> Option<Vec<u8>> {
        let id = (Key { ports: [0; 2], ..fragment.key }, fragment.protocol, fragment.id);
        let end = fragment.position as usize + part.len();
        if !self.datagrams.contains_key(&id) {
            if self.arrival.len() == MAX_DATAGRAMS {
                self.datagrams.remove(&self.arrival.pop_front()?);
            }
            self.arrival.push_back(id);
        }
        let datagram = self.datagrams.entry(id).or_default();
        let held: usize = datagram.parts.values().map(|part| part.len()).sum();
        if time - datagram.since > FRAGMENT_TIMEOUT || datagram.parts.len() == MAX_FRAGMENTS || held > 2 * MAX_DATAGRAM
        {
            *datagram = Datagram { since: time, ..Datagram::default() };
        }
        if end > MAX_DATAGRAM {
            return None;
        }
        datagram.parts.insert(fragment.position, part.into());
        datagram.length = if fragment.more { datagram.length } else { Some(end as u32) };
        let whole = datagram.whole()?;
        *datagram = Datagram::default();
        Some(whole)
    }
}

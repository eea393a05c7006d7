//! Writes messages as pcapng, in rebuilt TCP segments. What a session's verdicts rest on comes before its messages.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use bgp_inspect_capture::{Background, Interface, LocalRouter, Zone};
use bgp_inspect_ebpf::maps::Key;
use bgp_inspect_engine::engine::log::{LogEntry, Shape};
use bgp_inspect_engine::session::{Direction, Reading, Speaker};
use bgp_inspect_wire::address::{is_link_local, octets};
use bgp_inspect_wire::words::join;
use bgp_inspect_wire::{Asn, HEADER_LEN, Side, Sides, Time, Width, header, with_header};
use etherparse::PacketBuilder;
use foldhash::HashMap;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::section_header::{SectionHeaderBlock, SectionHeaderOption};

const TTL: u8 = 255;
/// The families that a made-up OPEN offers.
#[rustfmt::skip]
const FAMILIES: [[u8; 3]; 17] = [
    [0, 1, 1], [0, 2, 1], [0, 1, 2], [0, 2, 2], [0, 1, 4], [0, 2, 4], [0, 1, 128], [0, 2, 128], [0, 1, 132],
    [0, 1, 133], [0, 2, 133], [0, 1, 134], [0, 2, 134], [0, 1, 5], [0, 25, 65], [0, 25, 70], [0x40, 4, 71],
];

#[derive(Clone, Copy, PartialEq)]
struct Encoding {
    width: Width,
    add_path: bool,
}

/// MRT seldom has the OPENs, and says in its headers what they settled.
fn made_up_open(end: &Speaker, Encoding { width, add_path }: Encoding) -> Vec<u8> {
    let asn = end.presented.unwrap_or(Asn::TRANS).0;
    let mut offers = vec![vec![6, 0], [5, 12, 0, 1, 0, 1, 0, 2, 0, 1, 0, 128, 0, 2].to_vec()];
    offers.extend(FAMILIES.map(|[high, low, safi]| vec![1, 4, high, low, 0, safi]));
    offers.extend((width == Width::Four).then(|| [65, 4].into_iter().chain(asn.to_be_bytes()).collect()));
    let modes = FAMILIES.into_iter().flat_map(|family| family.into_iter().chain([3]));
    offers.extend(add_path.then(|| [69, 4 * FAMILIES.len() as u8].into_iter().chain(modes).collect()));
    let offers = offers.concat();
    let short = u16::try_from(asn).unwrap_or(Asn::TRANS.0 as u16);
    let from_address = Ipv4Addr::from_bits((u128::from_be_bytes(octets(end.address)) as u32).max(1));
    let lengths = [offers.len() as u8 + 2, 2, offers.len() as u8];
    with_header(
        header::OPEN,
        &[&[4][..], &short.to_be_bytes(), &[0, 0], &end.id().unwrap_or(from_address).octets(), &lengths, &offers]
            .concat(),
    )
}

/// A session in the file.
struct Replay {
    ends: Sides<SocketAddr>,
    interface: u32,
    next: Sides<u32>,
    opens: Sides<Option<Box<[u8]>>>,
    inference_evidence: usize,
    /// The UPDATEs that the session's facts were inferred from, until the next packet quotes them.
    background: Vec<Background>,
    /// Messages that were written ahead of their turn.
    ahead: Vec<(Side, Vec<u8>)>,
    /// For a recorded session, what its OPENs were made to settle.
    encoding: Encoding,
}

impl Replay {
    fn send(&mut self, side: Side, message: &[u8], time: Time, file: &mut PcapNgWriter<Vec<u8>>) -> io::Result<()> {
        let from = self.ends[side];
        let to = self.ends[side.other()];
        self.background.retain(|earlier| earlier.src != from || earlier.update != message);
        for part in message.chunks(32 << 10) {
            let ip = match (from.ip(), to.ip()) {
                (IpAddr::V4(src), IpAddr::V4(dst)) => PacketBuilder::ipv4(src.octets(), dst.octets(), TTL),
                (src, dst) => PacketBuilder::ipv6(octets(src), octets(dst), TTL),
            };
            let tcp = ip.tcp(from.port(), to.port(), self.next[side], u16::MAX);
            let mut packet = Vec::new();
            tcp.ack(self.next[side.other()]).psh().write(&mut packet, part).map_err(io::Error::other)?;
            self.next[side] = self.next[side].wrapping_add(part.len() as u32);
            let timestamp = time - Time::default();
            let original_len = packet.len() as u32;
            let quote =
                |earlier: Background| EnhancedPacketOption::Common(CommonOption::Comment(earlier.to_string().into()));
            let block = EnhancedPacketBlock {
                interface_id: self.interface,
                timestamp,
                original_len,
                data: packet.into(),
                options: self.background.drain(..).map(quote).collect(),
            };
            file.write_pcapng_block(block).map_err(io::Error::other)?;
        }
        Ok(())
    }
}

pub struct PcapngWriter {
    file: PcapNgWriter<Vec<u8>>,
    replays: HashMap<(Key, Zone), Replay>,
    interfaces: HashMap<Option<Interface>, u32>,
    begun: u32,
}

impl PcapngWriter {
    /// The sessions say which router the sensor ran on.
    pub fn new<'a>(comment: &str, sessions: impl Iterator<Item = &'a Direction>) -> io::Result<Self> {
        let comment = format!(
            "Rebuilt by bgp-inspect: the TCP framing is not as seen{}",
            if comment.is_empty() { "." } else { comment }
        );
        let comments = [comment].into_iter().chain(local_comment(sessions)).map(|mut text| {
            text.truncate(text.floor_char_boundary(u16::MAX.into()));
            SectionHeaderOption::Common(CommonOption::Comment(text.into()))
        });
        let writer = SectionHeaderOption::UserApplication(concat!("bgp-inspect ", env!("CARGO_PKG_VERSION")).into());
        let section =
            SectionHeaderBlock { options: comments.chain([writer]).collect(), ..SectionHeaderBlock::default() };
        let file = PcapNgWriter::with_section_header(Vec::new(), section).map_err(io::Error::other)?;
        Ok(Self { file, replays: HashMap::default(), interfaces: HashMap::default(), begun: 0 })
    }

    /// Hands over what has been written so far.
    pub fn move_to(&mut self, out: &mut Vec<u8>) {
        out.append(self.file.get_mut());
    }

    fn begin(&mut self, facts: &Direction, encoding: Encoding, is_again: bool) -> io::Result<Replay> {
        let name = &facts.zone.interface;
        let count = self.interfaces.len() as u32;
        let interface = *self.interfaces.entry(name.clone()).or_insert(count);
        if interface == count {
            let mut description = InterfaceDescriptionBlock::new(DataLink::RAW, 0);
            description
                .options
                .extend(name.as_ref().map(|name| InterfaceDescriptionOption::IfName(name.name().into())));
            self.file.write_pcapng_block(description).map_err(io::Error::other)?;
        }
        self.begun = self.begun.wrapping_add(1);
        let mut ends = Sides::from_fn(|side| SocketAddr::new(facts.speaker(side).address, facts.speaker(side).port));
        if facts.is_recorded() || ends.iter().any(|end| end.port() == 0) {
            ends[Side::First].set_port(1024 + (self.begun % 64_000) as u16);
            ends[Side::Second].set_port(179);
        }
        // The tags are not written, so sequence numbers keep apart the sessions that only they did.
        let tagged = facts.zone.vlans != 0 || facts.zone.vni != 0;
        let first = if is_again || tagged { self.begun.wrapping_mul(0x9e37_79b9) } else { 1 };
        Ok(Replay {
            ends,
            interface,
            next: Sides([first; 2]),
            opens: Sides::default(),
            inference_evidence: 0,
            background: Vec::new(),
            ahead: Vec::new(),
            encoding,
        })
    }

    /// Writes what taught us a session's facts and has not been written: its OPENs, or as comments the UPDATEs
    /// that they were inferred from. `reading` is that of an UPDATE that is about to follow.
    pub fn introduce(
        &mut self,
        facts: &Direction,
        first: Side,
        reading: Option<Reading>,
        time: Time,
    ) -> io::Result<()> {
        let key = (facts.key(), facts.zone.clone());
        let recorded = facts.is_recorded();
        let encoding = reading
            .filter(|_| recorded)
            .map(|reading| Encoding { width: reading.width.width(), add_path: reading.path_ids.contains(&true) });
        let open = |side: Side| facts.speaker(side).open.as_ref().map(|open| &open.bytes);
        let is_same = |replay: &Replay| {
            let agrees = |side: Side| replay.opens[side].as_ref().zip(open(side)).is_none_or(|(old, new)| old == new);
            Side::BOTH.into_iter().all(agrees) && encoding.is_none_or(|encoding| encoding == replay.encoding)
        };
        let mut replay = match self.replays.remove(&key) {
            Some(replay) if is_same(&replay) => replay,
            earlier => self.begin(
                facts,
                encoding.unwrap_or(Encoding { width: Width::Four, add_path: false }),
                earlier.is_some(),
            )?,
        };
        for side in [first, first.other()] {
            let made_up = || recorded.then(|| made_up_open(facts.speaker(side), replay.encoding).into());
            let Some(bytes) = replay.opens[side].is_none().then(|| open(side).cloned().or_else(made_up)).flatten()
            else {
                continue;
            };
            replay.send(side, &bytes, time, &mut self.file)?;
            replay.ahead.push((side, bytes.to_vec()));
            replay.opens[side] = Some(bytes);
        }
        for evidence in facts.inference_evidence.iter().skip(replay.inference_evidence).filter(|_| !recorded) {
            let (side, message) = (evidence.side, evidence.message.clone());
            if message.get(HEADER_LEN - 1) == Some(&header::UPDATE) && message.len() <= Background::MAX_UPDATE {
                replay.background.push(Background {
                    src: replay.ends[side],
                    dst: replay.ends[side.other()],
                    update: message,
                });
            } else {
                replay.send(side, &message, time, &mut self.file)?;
                replay.ahead.push((side, message));
            }
        }
        replay.inference_evidence = replay.inference_evidence.max(facts.inference_evidence.len());
        self.replays.insert(key, replay);
        Ok(())
    }

    /// Writes a message of a session that has been introduced. Unless `again`, one that was written then is left out.
    pub fn send(&mut self, direction: &Direction, message: &[u8], again: bool, time: Time) -> io::Result<()> {
        let Some(replay) = self.replays.get_mut(&(direction.key(), direction.zone.clone())) else { return Ok(()) };
        if let Some(place) =
            replay.ahead.iter().position(|(side, sent)| *side == direction.side && sent == message && !again)
        {
            replay.ahead.swap_remove(place);
            return Ok(());
        }
        replay.send(direction.side, message, time, &mut self.file)
    }

    pub fn write(&mut self, &LogEntry { time, direction, bytes, shape, reading, .. }: &LogEntry<'_>) -> io::Result<()> {
        if matches!(shape, Shape::Entry(..)) {
            return Err(io::Error::other(
                "a table dump holds no packets: write it as MRT, to a name that ends in .mrt",
            ));
        }
        self.introduce(direction, direction.side, (bytes[HEADER_LEN - 1] == header::UPDATE).then_some(reading), time)?;
        self.send(direction, bytes, false, time)
    }
}

/// What the ends of these sessions say of the router that the sensor runs on, as a comment for a capture file.
fn local_comment<'a>(sessions: impl Iterator<Item = &'a Direction>) -> Option<String> {
    let mut words = BTreeSet::new();
    let mut asn = None;
    for facts in sessions {
        for end in [&facts.sender, &facts.receiver] {
            let Some(local) = end.reported.local else { continue };
            let interface = facts.zone.interface.as_ref().filter(|_| is_link_local(end.address));
            words.insert(format!("{}{}", end.address, join(interface.map(|name| format!("%{}", name.name())), "")));
            asn = asn.or(local.asn);
        }
    }
    words.extend(asn.map(|asn| asn.to_string()));
    (!words.is_empty()).then(|| format!("{}{}", LocalRouter::COMMENT, join(words, " ")))
}

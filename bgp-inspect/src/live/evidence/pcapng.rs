//! An alert's evidence as a small pcapng file: the messages that its verdict rests on, in rebuilt TCP segments.

use std::net::IpAddr;

use anyhow::Result;
use etherparse::PacketBuilder;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::section_header::{SectionHeaderBlock, SectionHeaderOption};

use crate::alerts::Alert;
use crate::peers::{Direction, LocalRouter, Speaker};
use crate::rules::{Basis, Offence};
use crate::side::{Side, Sides};
use crate::time::Time;
use crate::zone::octets;

const TTL: u8 = 255;

type CaptureFile = PcapNgWriter<Vec<u8>>;

fn packet(from: &Speaker, to: &Speaker, [seq, ack]: [u32; 2], payload: &[u8]) -> Result<Vec<u8>> {
    let ip = match (from.address, to.address) {
        (IpAddr::V4(src), IpAddr::V4(dst)) => PacketBuilder::ipv4(src.octets(), dst.octets(), TTL),
        (src, dst) => PacketBuilder::ipv6(octets(src), octets(dst), TTL),
    };
    let mut packet = Vec::new();
    ip.tcp(from.port, to.port, seq, u16::MAX).ack(ack).psh().write(&mut packet, payload)?;
    Ok(packet)
}

/// A session in the file. Each has an interface of its own, with its number.
struct Replay<'a> {
    facts: &'a Direction,
    number: u32,
    next: Sides<u32>,
}

impl<'a> Replay<'a> {
    fn is_of(&self, other: &Direction) -> bool {
        (self.facts.key(), &self.facts.zone) == (other.key(), &other.zone)
    }

    /// Writes what taught us the session's facts: its OPENs, or the messages that they were inferred from.
    fn begin(facts: &'a Direction, number: u32, opens_first: Side, time: Time, file: &mut CaptureFile) -> Result<Self> {
        let mut description = InterfaceDescriptionBlock::new(DataLink::RAW, 0);
        let name = facts.zone.interface.as_ref().map(|interface| interface.name().into());
        description.options.extend(name.map(InterfaceDescriptionOption::IfName));
        file.write_pcapng_block(description)?;
        let mut replay = Self { facts, number, next: Sides([1; 2]) };
        for side in [opens_first, opens_first.other()] {
            facts.speaker(side).open.iter().try_for_each(|open| replay.send(side, &open.bytes, time, file))?;
        }
        facts.witnesses.iter().try_for_each(|witness| replay.send(witness.side, &witness.message, time, file))?;
        Ok(replay)
    }

    fn has_sent(&self, side: Side, message: &[u8]) -> bool {
        self.facts.speaker(side).open.as_ref().is_some_and(|open| *open.bytes == *message)
            || self.facts.witnesses.iter().any(|witness| witness.side == side && witness.message == message)
    }

    fn send(&mut self, side: Side, message: &[u8], time: Time, file: &mut CaptureFile) -> Result<()> {
        for part in message.chunks(32 << 10) {
            let packet = packet(
                self.facts.speaker(side),
                self.facts.speaker(side.other()),
                [self.next[side], self.next[side.other()]],
                part,
            )?;
            self.next[side] += part.len() as u32;
            file.write_pcapng_block(EnhancedPacketBlock {
                interface_id: self.number,
                timestamp: time - Time::default(),
                original_len: packet.len() as u32,
                data: packet.into(),
                options: Vec::new(),
            })?;
        }
        Ok(())
    }
}

pub fn capture(alert: &Alert, offence: &Offence) -> Result<Vec<u8>> {
    let time = offence.finding.time;
    let comment =
        "Rebuilt by bgp-inspect: the TCP framing is not as seen, and an UPDATE may hold only one of its prefixes.";
    let exhibits = || [&offence.exhibit].into_iter().chain(&offence.context);
    let local = LocalRouter::comment(exhibits().map(|exhibit| &*exhibit.direction));
    let comments = [format!("{comment} {}", alert.headline())].into_iter().chain(local).map(|mut text| {
        text.truncate(text.floor_char_boundary(u16::MAX.into()));
        SectionHeaderOption::Common(CommonOption::Comment(text.into()))
    });
    let writer = SectionHeaderOption::UserApplication(concat!("bgp-inspect ", env!("CARGO_PKG_VERSION")).into());
    let section = SectionHeaderBlock { options: comments.chain([writer]).collect(), ..SectionHeaderBlock::default() };
    let mut file = PcapNgWriter::with_section_header(Vec::new(), section)?;

    let mut replays: Vec<Replay<'_>> = Vec::new();
    for exhibit in exhibits() {
        let direction = &exhibit.direction;
        if !replays.iter().any(|replay| replay.is_of(direction)) {
            let opens_first =
                if offence.basis == (Basis::Open { second: true }) { direction.side.other() } else { direction.side };
            replays.push(Replay::begin(direction, replays.len() as u32, opens_first, time, &mut file)?);
        }
    }
    for exhibit in offence.context.iter().chain([&offence.exhibit]) {
        let (side, replay) =
            (exhibit.direction.side, replays.iter_mut().find(|replay| replay.is_of(&exhibit.direction)));
        if let Some(replay) =
            replay.filter(|replay| !replay.has_sent(side, &exhibit.message) || !offence.context.is_empty())
        {
            replay.send(side, &exhibit.message, time, &mut file)?;
        }
    }
    Ok(file.into_inner())
}

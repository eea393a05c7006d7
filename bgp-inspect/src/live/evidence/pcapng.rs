//! An alert's evidence as a small pcapng file: the messages that its verdict rests on, in rebuilt TCP segments.

use std::net::IpAddr;

use bytes::BufMut;

use crate::alerts::Alert;
use crate::peers::{Direction, LocalRouter, Speaker};
use crate::rules::{Basis, Offence};
use crate::side::{Side, Sides};
use crate::time::Time;

const RAW_IP: u16 = 101;

fn block(file: &mut Vec<u8>, kind: u32, mut body: Vec<u8>) {
    body.resize(body.len().next_multiple_of(4), 0);
    file.put_u32(kind);
    file.put_u32(body.len() as u32 + 12);
    file.put_slice(&body);
    file.put_u32(body.len() as u32 + 12);
}

fn checksum(parts: &[&[u8]]) -> [u8; 2] {
    let words = parts
        .iter()
        .flat_map(|part| part.chunks(2))
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0)));
    let sum = words.fold(0, |sum, word| ((sum + word) & 0xffff) + ((sum + word) >> 16));
    (!(sum as u16)).to_be_bytes()
}

fn packet(from: &Speaker, to: &Speaker, [seq, ack]: [u32; 2], payload: &[u8]) -> Vec<u8> {
    let mut tcp = Vec::new();
    for port in [from.port, to.port] {
        tcp.put_u16(port);
    }
    for word in [seq, ack, 0x5018_ffff, 0] {
        tcp.put_u32(word);
    }
    tcp.put_slice(payload);
    let octets = |address: IpAddr| match address {
        IpAddr::V4(address) if from.address.is_ipv4() && to.address.is_ipv4() => address.octets().to_vec(),
        IpAddr::V4(address) => address.to_ipv6_mapped().octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let (addresses, length) = ([octets(from.address), octets(to.address)].concat(), tcp.len() as u16);
    let sum = checksum(&[&addresses, &[0, 6], &length.to_be_bytes(), &tcp]);
    tcp[16..18].copy_from_slice(&sum);
    let mut ip = Vec::new();
    if addresses.len() == 8 {
        for field in [0x4500, length + 20, 0, 0x4000, 0xff06] {
            ip.put_u16(field);
        }
        ip.put_slice(&checksum(&[&ip, &addresses]));
    } else {
        for field in [0x6000, 0, length, 0x06ff] {
            ip.put_u16(field);
        }
    }
    [ip, addresses, tcp].concat()
}

/// Options of one kind, and the end of the list.
fn options<'a>(body: &mut Vec<u8>, code: u16, values: impl IntoIterator<Item = &'a str>) {
    for value in values {
        let value = &value.as_bytes()[..value.floor_char_boundary(u16::MAX.into())];
        body.put_u16(code);
        body.put_u16(value.len() as u16);
        body.put_slice(value);
        body.resize(body.len().next_multiple_of(4), 0);
    }
    body.put_u32(0);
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
    fn begin(facts: &'a Direction, number: u32, opens_first: Side, time: Time, file: &mut Vec<u8>) -> Self {
        let mut description = [&RAW_IP.to_be_bytes()[..], &[0; 6]].concat();
        if let Some(interface) = &facts.zone.interface {
            options(&mut description, 2, [interface.name()]);
        }
        block(file, 1, description);
        let mut replay = Self { facts, number, next: Sides([1; 2]) };
        for side in [opens_first, opens_first.other()] {
            facts.speaker(side).open.iter().for_each(|open| replay.send(side, &open.bytes, time, file));
        }
        facts.witnesses.iter().for_each(|witness| replay.send(witness.side, &witness.message, time, file));
        replay
    }

    fn has_sent(&self, side: Side, message: &[u8]) -> bool {
        self.facts.speaker(side).open.as_ref().is_some_and(|open| *open.bytes == *message)
            || self.facts.witnesses.iter().any(|witness| witness.side == side && witness.message == message)
    }

    fn send(&mut self, side: Side, message: &[u8], time: Time, file: &mut Vec<u8>) {
        for part in message.chunks(32 << 10) {
            let packet = packet(
                self.facts.speaker(side),
                self.facts.speaker(side.other()),
                [self.next[side], self.next[side.other()]],
                part,
            );
            self.next[side] += part.len() as u32;
            let mut body = self.number.to_be_bytes().to_vec();
            body.put_i64(time.0);
            [packet.len() as u32; 2].into_iter().for_each(|length| body.put_u32(length));
            block(file, 6, [body, packet].concat());
        }
    }
}

pub fn capture(alert: &Alert, offence: &Offence) -> Vec<u8> {
    let (mut file, time) = (Vec::new(), offence.finding.time);
    let mut section = [&0x1a2b_3c4d_u32.to_be_bytes()[..], &[0, 1, 0, 0], &[0xff; 8]].concat();
    let comment =
        "Rebuilt by bgp-inspect: the TCP framing is not as seen, and an UPDATE may hold only one of its prefixes.";
    let exhibits = || [&offence.exhibit].into_iter().chain(&offence.context);
    let local = LocalRouter::comment(exhibits().map(|exhibit| &*exhibit.direction));
    options(&mut section, 1, [&*format!("{comment} {}", alert.headline())].into_iter().chain(local.as_deref()));
    block(&mut file, 0x0a0d_0d0a, section);

    let mut replays: Vec<Replay<'_>> = Vec::new();
    for exhibit in exhibits() {
        let direction = &exhibit.direction;
        if !replays.iter().any(|replay| replay.is_of(direction)) {
            let opens_first =
                if offence.basis == (Basis::Open { second: true }) { direction.side.other() } else { direction.side };
            replays.push(Replay::begin(direction, replays.len() as u32, opens_first, time, &mut file));
        }
    }
    for exhibit in offence.context.iter().chain([&offence.exhibit]) {
        let (side, replay) =
            (exhibit.direction.side, replays.iter_mut().find(|replay| replay.is_of(&exhibit.direction)));
        if let Some(replay) =
            replay.filter(|replay| !replay.has_sent(side, &exhibit.message) || !offence.context.is_empty())
        {
            replay.send(side, &exhibit.message, time, &mut file);
        }
    }
    file
}

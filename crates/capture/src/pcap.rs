//! The pcap and pcapng containers.

use std::io;

use bgp_inspect_wire::Time;

use crate::background::Background;
use crate::error::damaged;
use crate::input::{Head, Input};
use crate::local::LocalRouter;
use crate::record::Record;
use crate::zone::Interface;

pub struct Packet<'a> {
    pub link_type: u32,
    pub bytes: &'a [u8],
    /// The packet's length on the wire.
    pub length: u32,
    /// If the container says.
    pub interface: Option<&'a Interface>,
}

#[derive(Clone, Copy)]
struct Order {
    big: bool,
}

impl Order {
    #[inline]
    fn u32(self, bytes: &[u8], at: usize) -> u32 {
        let word = bytes.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or_default();
        if self.big { u32::from_be_bytes(word) } else { u32::from_le_bytes(word) }
    }

    fn u16(self, bytes: &[u8], at: usize) -> u16 {
        let word = bytes.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or_default();
        if self.big { u16::from_be_bytes(word) } else { u16::from_le_bytes(word) }
    }
}

pub struct Pcap {
    order: Order,
    nanoseconds: bool,
    /// One old variant has eight more bytes in each record's header.
    header: usize,
    link_type: u32,
}

impl Pcap {
    pub const FILE_HEADER: usize = 24;

    pub fn recognise(head: &[u8]) -> Option<Self> {
        [true, false].into_iter().map(|big| Order { big }).find_map(|order| {
            let (nanoseconds, header) = match order.u32(head, 0) {
                0xa1b2_c3d4 => (false, 16),
                0xa1b2_3c4d => (true, 16),
                0xa1b2_cd34 => (false, 24),
                _ => return None,
            };
            // The upper bits describe a frame check sequence, which the IP length cuts off anyway.
            Some(Self { order, nanoseconds, header, link_type: order.u32(head, 20) & 0xffff })
        })
    }

    #[inline]
    pub fn head(&self, input: &mut Input) -> io::Result<Head> {
        let head = input.record(self.header)?;
        let [seconds, fraction, captured, length] = [0, 4, 8, 12].map(|at| self.order.u32(head, at));
        if seconds == 0 && captured == 0 && length == 0 {
            return Err(damaged("a record is all zeroes"));
        }
        let time = Time::new(seconds, if self.nanoseconds { fraction / 1000 } else { fraction });
        Ok(Head { size: self.header + captured as usize, time: Some(time) })
    }

    #[inline]
    pub fn packet<'a>(&self, record: &'a [u8]) -> Packet<'a> {
        Packet {
            link_type: self.link_type,
            bytes: &record[self.header..],
            length: self.order.u32(record, 12),
            interface: None,
        }
    }
}

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const OLD_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;
const MAX_INTERFACES: usize = 65_536;

struct InterfaceBlock {
    /// The interface's name, or else its number.
    interface: Interface,
    named: bool,
    link_type: u32,
    snap_length: u32,
    ticks_per_second: u128,
    offset_seconds: i64,
}

pub struct Pcapng {
    order: Order,
    interfaces: Vec<InterfaceBlock>,
    /// The router that evidence was saved on, until that has been yielded.
    pub local: Option<LocalRouter>,
}

impl Pcapng {
    pub fn recognise(head: &[u8]) -> Option<Self> {
        Some(Self { order: Self::section_order(head)?, interfaces: Vec::new(), local: None })
    }

    fn section_order(head: &[u8]) -> Option<Order> {
        let orders = [Order { big: true }, Order { big: false }];
        orders.into_iter().find(|order| order.u32(head, 0) == SECTION && order.u32(head, 8) == 0x1a2b_3c4d)
    }

    fn interface(&self, block: &[u8]) -> io::Result<&InterfaceBlock> {
        let index = match self.order.u32(block, 0) {
            ENHANCED_PACKET => self.order.u32(block, 8),
            OLD_PACKET => self.order.u16(block, 8).into(),
            _ => 0,
        };
        self.interfaces.get(index as usize).ok_or_else(|| damaged("a packet names an interface that was not described"))
    }

    pub fn head(&self, input: &mut Input) -> io::Result<Head> {
        let head = input.record(12)?;
        let order = Self::section_order(head).unwrap_or(self.order);
        let kind = order.u32(head, 0);
        let size = order.u32(head, 4) as usize;
        let is_packet = matches!(kind, ENHANCED_PACKET | OLD_PACKET);
        if !size.is_multiple_of(4) || size < if is_packet { 32 } else { 12 } {
            return Err(damaged("a block has an impossible length"));
        }
        if !is_packet {
            return Ok(Head { size, time: None });
        }
        let head = input.record(20)?;
        let interface = self.interface(head)?;
        let ticks = u64::from(order.u32(head, 12)) << 32 | u64::from(order.u32(head, 16));
        let micros = match interface.ticks_per_second {
            1_000_000 => ticks,
            1_000_000_000 => ticks / 1000,
            other => (u128::from(ticks) * 1_000_000 / other) as u64,
        };
        let micros = (micros as i64).saturating_add(interface.offset_seconds.saturating_mul(1_000_000));
        Ok(Head { size, time: Some(Time(micros.clamp(0, i64::MAX / 4))) })
    }

    /// Takes a block, and returns its packet if it has one. The UPDATEs that the packet's comments quote are yielded first.
    pub fn block<'a>(
        &'a mut self,
        block: &'a [u8],
        emit: &mut impl FnMut(Record<'_>),
    ) -> io::Result<Option<Packet<'a>>> {
        if let Some(order) = Self::section_order(block) {
            let local = comments(order, block, 24).find_map(LocalRouter::from_comment);
            *self = Self { order, interfaces: Vec::new(), local };
        }
        let order = self.order;
        let body = &block[..block.len() - 4];
        if order.u32(block, body.len()) as usize != block.len() {
            return Err(damaged("the two lengths of a block differ"));
        }
        let (start, captured, length) = match order.u32(block, 0) {
            ENHANCED_PACKET | OLD_PACKET => (28, order.u32(body, 20), order.u32(body, 24)),
            SIMPLE_PACKET => {
                let length = order.u32(body, 8);
                let snap = self.interface(block)?.snap_length;
                (12, if snap == 0 { length } else { length.min(snap) }, length)
            }
            INTERFACE if self.interfaces.len() < MAX_INTERFACES => {
                self.interfaces.push(describe(order, body, self.interfaces.len()));
                return Ok(None);
            }
            _ => return Ok(None),
        };
        let bytes = body.get(start..start + captured as usize).ok_or_else(|| damaged("a packet overruns its block"))?;
        let end = start + bytes.len().next_multiple_of(4);
        for background in comments(order, body, end).filter_map(Background::from_comment) {
            emit(Record::Background(&background));
        }
        let described = self.interface(block)?;
        let interface = (described.named || self.interfaces.len() > 1).then_some(&described.interface);
        Ok(Some(Packet { link_type: described.link_type, bytes, length, interface }))
    }
}

/// The codes and values of a block's options.
fn options(order: Order, block: &[u8], mut at: usize) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let code = order.u16(block, at);
        let value = block.get(at + 4..at + 4 + usize::from(order.u16(block, at + 2)))?;
        at += 4 + value.len().next_multiple_of(4);
        (code != 0).then_some((code, value))
    })
}

fn comments(order: Order, block: &[u8], at: usize) -> impl Iterator<Item = &[u8]> {
    options(order, block, at).filter(|(code, _)| *code == 1).map(|(_, comment)| comment)
}

fn describe(order: Order, block: &[u8], number: usize) -> InterfaceBlock {
    let link_type = order.u16(block, 8).into();
    let snap_length = order.u32(block, 12);
    let mut interface = InterfaceBlock {
        interface: Interface::numbered(number as u32),
        named: false,
        link_type,
        snap_length,
        ticks_per_second: 1_000_000,
        offset_seconds: 0,
    };
    for (code, value) in options(order, block, 16) {
        match (code, value, value.first_chunk::<8>()) {
            // The pseudo-interface `any` is all of them.
            (2, [1..=0xff, ..], _) if !matches!(value, b"any" | b"any\0") => {
                interface.interface = Interface::new(value.strip_suffix(b"\0").unwrap_or(value));
                interface.named = true;
            }
            (9, &[exponent @ ..0x80], _) => interface.ticks_per_second = 10_u128.saturating_pow(exponent.into()),
            (9, &[exponent], _) => interface.ticks_per_second = 1 << (exponent & 0x7f),
            (14, _, Some(&bytes)) => {
                interface.offset_seconds =
                    if order.big { i64::from_be_bytes(bytes) } else { i64::from_le_bytes(bytes) };
            }
            _ => {}
        }
    }
    interface
}

//! Flow specifications (RFC 8955 §4, and RFC 8956 §3 for IPv6).

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use crate::Reader;
use crate::family::Family;
use crate::text::Distinguisher;

#[rustfmt::skip]
const NAMES: [&str; 13] = [
    "dst", "src", "protocol", "port", "dst-port", "src-port", "icmp-type", "icmp-code", "tcp-flags", "length", "dscp",
    "fragment", "flow-label",
];
const END_OF_LIST: u8 = 0x80;
const AND: u8 = 0x40;

/// A flow specification whose components are known, in order and whole.
#[derive(Clone, Copy, Debug)]
pub struct FlowSpec<'a> {
    ipv6: bool,
    rd: Option<u64>,
    components: &'a [u8],
}

/// The first bytes of an address, at the top.
fn bits(bytes: &[u8]) -> u128 {
    bytes.iter().zip((0..16).rev()).map(|(byte, at)| u128::from(*byte) << (8 * at)).sum()
}

/// An operator and its value.
fn term(rest: &mut Reader<'_>) -> Option<(u8, u64)> {
    let operator = rest.u8()?;
    let value = rest.take(1 << (operator >> 4 & 3))?;
    Some((operator, value.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))))
}

impl<'a> FlowSpec<'a> {
    pub fn parse(family: Family, bytes: &'a [u8]) -> Option<Self> {
        let mut rest = Reader(bytes);
        let rd = if family.safi == 134 { Some(u64::from_be_bytes(rest.array()?)) } else { None };
        let spec = Self { ipv6: family.afi == 2, rd, components: rest.0 };
        let mut previous = 0;
        while let Some(kind) = rest.u8() {
            if kind <= std::mem::replace(&mut previous, kind) {
                return None;
            }
            spec.value(kind, &mut rest)?;
        }
        (previous != 0).then_some(spec)
    }

    /// The prefix that the rule matches destinations by, unless it has none or one with an offset.
    pub fn destination(self) -> Option<IpNet> {
        match (self.ipv6, self.value(1, &mut Reader(self.components.strip_prefix(&[1])?))?) {
            (false, [length, rest @ ..]) => {
                IpNet::new(Ipv4Addr::from_bits((bits(rest) >> 96) as u32).into(), *length).ok()
            }
            (true, [length, 0, rest @ ..]) => IpNet::new(Ipv6Addr::from_bits(bits(rest)).into(), *length).ok(),
            _ => None,
        }
    }

    /// Takes a component's value.
    fn value(self, kind: u8, rest: &mut Reader<'a>) -> Option<&'a [u8]> {
        let all = rest.0;
        match kind {
            1 | 2 => {
                let length = rest.u8().filter(|length| *length <= if self.ipv6 { 128 } else { 32 })?;
                let offset = if self.ipv6 { rest.u8()? } else { 0 };
                rest.take(usize::from(length.checked_sub(offset)?).div_ceil(8))?;
            }
            3..=13 if kind < 13 || self.ipv6 => while term(rest)?.0 & END_OF_LIST == 0 {},
            _ => return None,
        }
        Some(&all[..all.len() - rest.0.len()])
    }

    fn write_prefix(self, f: &mut fmt::Formatter<'_>, value: &[u8]) -> fmt::Result {
        match (self.ipv6, value) {
            (false, [length, rest @ ..]) => write!(f, "{}/{length}", Ipv4Addr::from_bits((bits(rest) >> 96) as u32)),
            (true, [length, 0, rest @ ..]) => write!(f, "{}/{length}", Ipv6Addr::from_bits(bits(rest))),
            (true, [length, offset, rest @ ..]) => {
                write!(f, "{}/{offset}-{length}", Ipv6Addr::from_bits(bits(rest).unbounded_shr((*offset).into())))
            }
            _ => Ok(()),
        }
    }
}

fn write_terms(f: &mut fmt::Formatter<'_>, kind: u8, mut rest: Reader<'_>) -> fmt::Result {
    for (index, (operator, value)) in std::iter::from_fn(|| term(&mut rest)).enumerate() {
        f.write_str(if index == 0 {
            ""
        } else if operator & AND == 0 {
            ","
        } else {
            "&"
        })?;
        match (kind, usize::from(operator & 7)) {
            (9 | 12, test) => write!(f, "{}{value:#x}", ["any:", "all:", "none:", "not-all:"][test & 3])?,
            (_, 0) => f.write_str("false")?,
            (_, 7) => f.write_str("true")?,
            (_, test) => write!(f, "{}{value}", ["=", ">", ">=", "<", "<=", "!="][test - 1])?,
        }
    }
    Ok(())
}

/// `flow dst 192.0.2.0/24 protocol =6 dst-port >=137&<=139,=8080`
impl fmt::Display for FlowSpec<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("flow")?;
        self.rd.iter().try_for_each(|rd| write!(f, " rd {}", Distinguisher(*rd)))?;
        let mut rest = Reader(self.components);
        while let Some((kind, value)) = rest.u8().and_then(|kind| Some((kind, self.value(kind, &mut rest)?))) {
            write!(f, " {} ", NAMES[usize::from(kind) - 1])?;
            if kind <= 2 { self.write_prefix(f, value) } else { write_terms(f, kind, Reader(value)) }?;
        }
        Ok(())
    }
}

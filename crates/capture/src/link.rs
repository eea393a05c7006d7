//! Link-layer headers, up to where the shared header walk takes over.

use bgp_inspect_ebpf::walk::{Layer, Options};

pub const SUPPORTED: &str =
    "Ethernet, Linux cooked, NFLOG, raw IP, loopback, PPP, Cisco HDLC, Frame Relay and Juniper Ethernet";

const NFLOG: u32 = 239;
const NFLOG_IN_INTERFACE: u8 = 4;
const NFLOG_OUT_INTERFACE: u8 = 5;
const NFLOG_PAYLOAD: u8 = 9;

/// The first layer that the walk knows, and its offset. `None` if the link type is unknown.
#[inline]
pub fn start(link_type: u32, frame: &[u8], options: Options) -> Option<(Layer, usize)> {
    let ethertype = |at: usize, payload: usize| match frame.get(at..at + 2) {
        Some(&[high, low]) => (Layer::of_ethertype(u16::from_be_bytes([high, low]), options), payload),
        _ => (Layer::Cut, 0),
    };
    let cisco_hdlc = matches!(frame, [0x0f | 0x8f, 0, ..]);
    Some(match link_type {
        1 => (Layer::Ethernet, 0),
        113 => ethertype(14, 16),
        276 => ethertype(0, 20),
        12 | 14 | 101 | 228 | 229 => (Layer::Ip, 0),
        0 | 108 => (Layer::Ip, 4),
        104 => ethertype(2, 4),
        9 | 50 if cisco_hdlc => ethertype(2, 4),
        9 | 50 => {
            let at = if frame.starts_with(&[0xff, 0x03]) { 2 } else { 0 };
            match frame[at..] {
                // An odd first byte is a protocol number compressed to one byte.
                [low, ..] if low & 1 != 0 => (Layer::of_ppp(low.into()), at + 1),
                [high, low, ..] => (Layer::of_ppp(u16::from_be_bytes([high, low])), at + 2),
                _ => (Layer::Cut, 0),
            }
        }
        51 => (Layer::Pppoe, 0),
        107 => {
            let at = frame.iter().take(4).position(|byte| byte & 1 != 0).map_or(2, |last| last.max(1) + 1);
            match frame.get(at..).unwrap_or_default() {
                // RFC 2427: a control byte, perhaps a pad, and a protocol id or a SNAP header.
                [0x03, 0xcc | 0x8e, ..] => (Layer::Ip, at + 2),
                [0x03, 0, 0xcc | 0x8e, ..] => (Layer::Ip, at + 3),
                [0x03, 0, 0x80, 0, 0, 0, ..] => ethertype(at + 6, at + 8),
                [0x03, 0, 0x80, 0, 0x80, 0xc2, 0, 1 | 7, ..] => (Layer::Ethernet, at + 8),
                _ => ethertype(at, at + 2),
            }
        }
        178 => juniper(frame),
        NFLOG => nflog(frame, NFLOG_PAYLOAD).map_or((Layer::Other, 0), |at| (Layer::Ip, at)),
        _ => return None,
    })
}

/// The index of the interface that a frame was seen on, if its header says.
pub fn interface(link_type: u32, frame: &[u8]) -> Option<u32> {
    let at = match link_type {
        276 => 4,
        NFLOG => nflog(frame, NFLOG_IN_INTERFACE).or_else(|| nflog(frame, NFLOG_OUT_INTERFACE))?,
        _ => return None,
    };
    frame.get(at..)?.first_chunk().map(|index| u32::from_be_bytes(*index))
}

/// Where an attribute's value begins. Lengths and types are in the byte order of the machine that captured.
fn nflog(frame: &[u8], wanted: u8) -> Option<usize> {
    let mut at = 4;
    loop {
        let (length, kind) = match *frame.get(at..)?.first_chunk()? {
            // The top two bits of a type are flags.
            [high, low, 0 | 0x40 | 0x80, kind @ 1..0x40] => (u16::from_be_bytes([high, low]), kind),
            [low, high, kind, _] => (u16::from_le_bytes([low, high]), kind),
        };
        if kind == wanted {
            return Some(at + 4);
        }
        at += usize::from(length).max(4).next_multiple_of(4);
    }
}

fn juniper(frame: &[u8]) -> (Layer, usize) {
    let [b'M', b'G', b'C', flags, high, low, ..] = *frame else { return (Layer::Other, 0) };
    let at = if flags & 0x80 == 0 { 4 } else { 6 + usize::from(u16::from_be_bytes([high, low])) };
    // Received packets may have a protocol number, in either byte order, in place of their Ethernet header.
    match frame.get(at..at + 4) {
        _ if flags & 0x02 == 0 => (Layer::Ethernet, at),
        Some([4 | 5 | 8, 0, 0, 0] | [0, 0, 0, 4 | 5 | 8]) => (Layer::Mpls, at + 4),
        _ => (Layer::Ip, at + 4),
    }
}

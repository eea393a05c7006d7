//! Messages that were written as hex.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bgp_inspect_ebpf::maps::{Key, SYN};
use bgp_inspect_wire::address::octets;
use bgp_inspect_wire::{Side, Time};
use foldhash::HashMap;

use crate::error::Error;
use crate::hexdump;
use crate::hexdump::Logged;
use crate::input::{Input, MAX_RECORD};
use crate::local::LocalRouter;
use crate::record::Record;
use crate::tcp::Segment;

/// The bytes that must look like text.
const SAMPLE: usize = 24;

pub struct HexText {
    messages: Vec<Logged>,
    /// How many messages the text cuts short.
    pub cut: u64,
}

impl HexText {
    /// In any of the usual encodings, text has no control characters but white space, escapes and zeroes between.
    pub fn is_text(head: &[u8]) -> bool {
        let head = &head[..head.len().min(SAMPLE)];
        !head.windows(2).any(|pair| pair == [0, 0])
            && head
                .iter()
                .all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace() || matches!(byte, 0 | 0x1b))
    }

    /// Reads all of the input, and leaves it to be taken as one record.
    pub fn read(name: &str, input: &mut Input) -> Result<Self, Error> {
        let bytes = input.wait_for(MAX_RECORD + 1).map_err(|cause| Error::Damaged { name: name.to_owned(), cause })?;
        if bytes.len() > MAX_RECORD {
            return Err(Error::unusable(name, "is text of over 16 MiB: give only the lines around the hex"));
        }
        let text = crate::text_file::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into_owned());
        let messages = hexdump::messages(&text);
        if messages.is_empty() {
            return Err(Error::unusable(
                name,
                "is not a pcap, pcapng or MRT file, and has no BGP message in hex, which is sixteen bytes of ff \
                 and the rest, with two digits to each byte: copy all of it, or make a capture with `tcpdump -w FILE tcp port 179`",
            ));
        }
        let cut = messages.iter().filter(|message| message.bytes.len() < message.length).count() as u64;
        Ok(Self { messages, cut })
    }

    pub fn size(input: &mut Input) -> io::Result<usize> {
        input.peek(1).map(<[u8]>::len)
    }

    /// Each neighbour gets a connection, on which every message is known to begin where the last one ended.
    pub fn feed(&mut self, time: Time, emit: &mut impl FnMut(Record<'_>)) {
        // The router that wrote the log goes by no address.
        let own: [IpAddr; 2] = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        emit(Record::Local(&LocalRouter {
            addresses: own.map(|own| (own, Vec::new())).into_iter().collect(),
            asn: None,
        }));
        let mut next: HashMap<(IpAddr, IpAddr), u32> = HashMap::default();
        for Logged { src, dst, bytes, .. } in self.messages.drain(..).filter(|found| found.bytes.len() == found.length)
        {
            let side = if src >= dst { Side::First } else { Side::Second };
            let key = Key { addresses: [src.max(dst), src.min(dst)].map(octets), ports: [0, 1], ..Key::default() };
            let flags = if next.contains_key(&(src, dst)) { 0 } else { SYN };
            let seq = next.entry((src, dst)).or_default();
            emit(Record::Segment(&Segment {
                time,
                key,
                interface: None,
                side,
                seq: *seq,
                ack: 0,
                flags,
                payload: &bytes,
                missing: 0,
            }));
            *seq += bytes.len() as u32;
        }
    }
}

//! Cuts a contiguous run of bytes into messages, and finds the boundaries again after a gap.

use bgp_inspect_wire::header;
use bgp_inspect_wire::header::{HEADER_LEN, MARKER_LEN};

/// Headers that are checked before a boundary is believed, if that many are at hand. Two are the least.
const CHAIN: usize = 4;
/// Messages after a found boundary before a bad header is the sender's fault rather than our guess.
const PROBATION: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// A message, and the stream position after it.
    Message(&'a [u8], u64),
    BadHeader(&'a [u8; HEADER_LEN]),
    /// No message begins where one must, and there is no BGP header to show for it.
    Broken,
    /// Bytes that were seen but belong to no message that can be judged.
    Skipped(usize),
}

/// All that a [`Stream`](super::Stream) knows of the protocol that it carries.
pub trait Framer: Default {
    /// Whether segments may be forged. The stream then doubts a far jump, and goes back for bytes that it skipped.
    const IS_WARY: bool;

    /// The stream position after the last byte fed.
    fn position(&self) -> u64;

    fn buffered(&self) -> usize;

    /// Takes the bytes at `position`.
    fn feed(&mut self, position: u64, bytes: &[u8], emit: &mut impl FnMut(Frame<'_>));

    /// The next `gap` bytes are lost.
    fn lose(&mut self, gap: u64, emit: &mut impl FnMut(Frame<'_>));

    /// No more bytes are coming for now, so a lone message is believed.
    fn settle(&mut self, _emit: &mut impl FnMut(Frame<'_>)) {}

    /// Whether bytes that came again differ from the buffered start of a message. Then one copy is forged.
    fn is_contradicted_by(&self, _position: u64, _bytes: &[u8]) -> bool {
        false
    }

    /// Whether the next `gap` bytes can only be a message that says nothing.
    fn is_harmless(&self, _gap: u64) -> bool {
        false
    }

    /// Whether a message makes those before it late, if they come after it.
    fn changes_routes(_message: &[u8]) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Alignment {
    #[default]
    Hunting,
    /// The rest of a message that lost its middle.
    Skipping(usize),
    Synced {
        probation: u8,
    },
}

/// How a chain of headers ends.
enum Chain {
    Confirmed,
    Broken,
    /// One message, then nothing that could speak against it.
    Lone,
    Incomplete,
}

#[derive(Debug, Default)]
pub struct BgpFramer {
    state: Alignment,
    /// The start of a split message, or the bytes from the first candidate boundary on.
    buffer: Vec<u8>,
    position: u64,
}

impl BgpFramer {
    /// A framer whose first byte is known to begin a message.
    pub fn synced() -> Self {
        Self { state: Alignment::Synced { probation: 0 }, ..Self::default() }
    }

    /// A framer that has been fed up to `position`, and holds the start of a message.
    pub fn resumed(position: u64, partial: Vec<u8>) -> Self {
        let whole = partial.first_chunk().and_then(header::parse).map_or(HEADER_LEN, |(length, _)| length as usize);
        if partial.len() < whole { Self { buffer: partial, position, ..Self::synced() } } else { Self::default() }
    }

    /// The buffered start of a message, if the framer knows where messages begin.
    pub fn partial(&self) -> Option<&[u8]> {
        matches!(self.state, Alignment::Synced { .. }).then_some(&self.buffer)
    }

    /// Whether the buffer holds bytes that [`Framer::settle`] might make a message of.
    pub fn is_undecided(&self) -> bool {
        self.state == Alignment::Hunting && self.buffer.len() >= HEADER_LEN
    }

    fn consume_buffer(&mut self, lenient: bool, emit: &mut impl FnMut(Frame<'_>)) {
        let mut buffer = std::mem::take(&mut self.buffer);
        let consumed = buffer.len() - self.consume(&buffer, lenient, emit).len();
        buffer.drain(..consumed);
        self.buffer = buffer;
    }

    /// Frames bytes that end at `self.position`, and returns those that must wait for more.
    fn consume<'a>(&mut self, mut bytes: &'a [u8], lenient: bool, emit: &mut impl FnMut(Frame<'_>)) -> &'a [u8] {
        loop {
            let (skip, found) = match &mut self.state {
                Alignment::Synced { probation } => {
                    let Some(head) = bytes.first_chunk() else { return bytes };
                    if let Some((length, _)) = header::parse(head) {
                        let Some((message, rest)) = bytes.split_at_checked(length as usize) else { return bytes };
                        *probation = probation.saturating_sub(1);
                        emit(Frame::Message(message, self.position - rest.len() as u64));
                        bytes = rest;
                    } else {
                        if *probation == 0 {
                            emit(Frame::BadHeader(head));
                        }
                        self.state = Alignment::Hunting;
                    }
                    continue;
                }
                Alignment::Skipping(remaining) => {
                    let skip = bytes.len().min(*remaining);
                    *remaining -= skip;
                    (skip, *remaining == 0)
                }
                Alignment::Hunting => hunt(bytes, lenient),
            };
            if skip != 0 {
                emit(Frame::Skipped(skip));
            }
            bytes = &bytes[skip..];
            if !found {
                return bytes;
            }
            self.state = Alignment::Synced { probation: PROBATION };
        }
    }
}

impl Framer for BgpFramer {
    const IS_WARY: bool = true;

    fn position(&self) -> u64 {
        self.position
    }

    fn buffered(&self) -> usize {
        self.buffer.capacity()
    }

    fn is_contradicted_by(&self, position: u64, bytes: &[u8]) -> bool {
        let kept = position
            .checked_sub(self.position - self.buffer.len() as u64)
            .and_then(|at| self.buffer.get(at as usize..));
        // A single byte may be the filler of a keep-alive probe.
        bytes.len() > 1 && kept.is_some_and(|kept| kept.iter().zip(bytes).any(|(a, b)| a != b))
    }

    /// Only split messages are copied.
    fn feed(&mut self, position: u64, mut bytes: &[u8], emit: &mut impl FnMut(Frame<'_>)) {
        self.position = position;
        while !self.buffer.is_empty() && !bytes.is_empty() {
            let wanted = match (self.state, self.buffer.first_chunk().and_then(header::parse)) {
                (Alignment::Synced { .. }, Some((length, _))) => length as usize,
                (Alignment::Synced { .. }, None) => HEADER_LEN,
                _ => usize::MAX,
            };
            let (now, later) = bytes.split_at(bytes.len().min(wanted - self.buffer.len()));
            self.buffer.extend_from_slice(now);
            self.position += now.len() as u64;
            bytes = later;
            self.consume_buffer(false, emit);
        }
        if !bytes.is_empty() {
            self.position += bytes.len() as u64;
            let rest = self.consume(bytes, false, emit);
            self.buffer.extend_from_slice(rest);
        } else if self.buffer.is_empty() && self.buffer.capacity() > 4096 {
            self.buffer = Vec::new();
        }
    }

    fn settle(&mut self, emit: &mut impl FnMut(Frame<'_>)) {
        if self.is_undecided() {
            self.consume_buffer(true, emit);
        }
    }

    fn lose(&mut self, gap: u64, emit: &mut impl FnMut(Frame<'_>)) {
        self.settle(emit);
        let remaining = match (self.state, self.buffer.first_chunk().and_then(header::parse)) {
            (Alignment::Synced { .. }, Some((length, _))) => length as usize - self.buffer.len(),
            (Alignment::Skipping(remaining), _) => remaining,
            _ => 0,
        };
        self.state =
            (remaining as u64).checked_sub(gap).map_or(Alignment::Hunting, |left| Alignment::Skipping(left as usize));
        if !self.buffer.is_empty() {
            emit(Frame::Skipped(self.buffer.len()));
        }
        self.buffer = Vec::new();
    }

    /// Nothing but a KEEPALIVE is as short as a header.
    fn is_harmless(&self, gap: u64) -> bool {
        gap == HEADER_LEN as u64 && self.partial() == Some(&[])
    }

    #[inline]
    fn changes_routes(message: &[u8]) -> bool {
        matches!(message[HEADER_LEN - 1], header::UPDATE | header::ROUTE_REFRESH)
    }
}

/// The offset of the first boundary and true, or of the first place that may yet prove to be one and false.
fn hunt(bytes: &[u8], lenient: bool) -> (usize, bool) {
    let mut waiting = None;
    for at in (0..bytes.len()).filter(|&at| bytes[at] == 0xff) {
        match chain(&bytes[at..]) {
            Chain::Broken => {}
            Chain::Confirmed => return (at, true),
            Chain::Lone if lenient => return (at, true),
            Chain::Incomplete if lenient => _ = waiting.get_or_insert(at),
            Chain::Lone | Chain::Incomplete => return (at, false),
        }
    }
    (waiting.unwrap_or(bytes.len()), false)
}

fn chain(mut bytes: &[u8]) -> Chain {
    // In a longer run of ones the marker is the last sixteen.
    if bytes.get(MARKER_LEN) == Some(&0xff) {
        return Chain::Broken;
    }
    for headers in 0..CHAIN {
        let Some(head) = bytes.first_chunk() else {
            return match headers {
                _ if bytes.iter().take(MARKER_LEN).any(|&byte| byte != 0xff) => Chain::Broken,
                0 => Chain::Incomplete,
                1 => Chain::Lone,
                _ => Chain::Confirmed,
            };
        };
        let Some((length, _)) = header::parse(head) else { return Chain::Broken };
        let Some(rest) = bytes.get(length as usize..) else {
            return if headers == 0 { Chain::Incomplete } else { Chain::Confirmed };
        };
        bytes = rest;
    }
    Chain::Confirmed
}

#[cfg(test)]
mod tests {
    use bgp_inspect_testkit::{keepalive, update};

    use super::*;

    fn messages(framer: &mut BgpFramer, bytes: &[u8], settle: bool) -> Vec<Vec<u8>> {
        let mut found = Vec::new();
        let mut emit = |frame: Frame<'_>| match frame {
            Frame::Message(message, _) => found.push(message.to_vec()),
            Frame::BadHeader(_) | Frame::Broken => panic!("a peer was blamed"),
            Frame::Skipped(_) => {}
        };
        framer.feed(framer.position, bytes, &mut emit);
        if settle {
            framer.settle(&mut emit);
        }
        found
    }

    #[test]
    fn a_message_inside_an_attribute_is_not_a_boundary() {
        let decoy = [update("1 {2,3}").bytes(), keepalive()].concat();
        let carrier = update("1").attribute(0xc0, 200, &decoy).bytes();
        let stream = [&carrier[5..], &update("2").bytes(), &keepalive()].concat();
        assert_eq!(messages(&mut BgpFramer::default(), &stream, true), [update("2").bytes(), keepalive()]);
    }

    #[test]
    fn a_lone_message_counts_once_nothing_follows() {
        let (mut framer, lone) = (BgpFramer::default(), update("1").bytes());
        assert!(messages(&mut framer, &[&[0xff, 0xff][..], &lone].concat(), false).is_empty());
        assert_eq!(messages(&mut framer, &[], true), [lone]);
    }

    #[test]
    fn a_false_header_with_a_long_length_does_not_hide_what_follows() {
        let stream = [&[0xff; 16][..], &[0x7f, 0, 2], &keepalive()].concat();
        assert_eq!(messages(&mut BgpFramer::default(), &stream, true), [keepalive()]);
    }
}

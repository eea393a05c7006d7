//! Cuts a contiguous run of bytes into BMP messages, and finds the next message after a gap.

use bgp_inspect_wire::bmp;

use crate::tcp::{Frame, Framer};

#[derive(Debug, Default)]
pub struct BmpFramer {
    /// Bytes that make no whole message yet, and whether a message begins with them.
    partial: Vec<u8>,
    aligned: bool,
    position: u64,
}

impl BmpFramer {
    /// `aligned` says that the first byte is known to begin a message.
    pub fn new(aligned: bool) -> Self {
        Self { aligned, ..Self::default() }
    }

    pub fn is_inside_message(&self) -> bool {
        self.aligned && !self.partial.is_empty()
    }
}

impl Framer for BmpFramer {
    /// A feed's messages mean something only in their order.
    const IS_WARY: bool = false;

    fn position(&self) -> u64 {
        self.position
    }

    fn buffered(&self) -> usize {
        self.partial.len()
    }

    fn feed(&mut self, position: u64, bytes: &[u8], emit: &mut impl FnMut(Frame<'_>)) {
        self.position = position + bytes.len() as u64;
        self.partial.extend_from_slice(bytes);
        let mut rest = &self.partial[..];
        while !rest.is_empty() {
            let is_short =
                |length: usize| rest.len() < if self.aligned { length } else { length.min(bmp::TELLING_LENGTH) };
            match bmp::length(rest) {
                Ok(length) if length.is_none_or(is_short) => break,
                Ok(Some(length)) if self.aligned => {
                    let (message, after) = rest.split_at(length);
                    emit(Frame::Message(message, self.position - after.len() as u64));
                    rest = after;
                }
                Ok(_) if bmp::is_likely_start(rest) => self.aligned = true,
                _ => {
                    if std::mem::take(&mut self.aligned) {
                        emit(Frame::Broken);
                    }
                    emit(Frame::Skipped(1));
                    rest = &rest[1..];
                }
            }
        }
        self.partial.drain(..self.partial.len() - rest.len());
    }

    fn lose(&mut self, _gap: u64, emit: &mut impl FnMut(Frame<'_>)) {
        self.aligned = false;
        emit(Frame::Skipped(std::mem::take(&mut self.partial).len()));
    }
}

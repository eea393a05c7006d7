//! BMP in files: a raw stream, or the TCP connections of a capture.

mod connections;
mod framer;

use std::io;

use bgp_inspect_wire::{Time, bmp};
pub use connections::BmpConnections;

use crate::error::damaged;
use crate::input::{Head, Input};
use crate::record::{FeedEvent, FeedNumber, Record};

/// The bytes of one feed, as a station would have read them.
#[derive(Default)]
pub struct RawBmp {
    feed: Option<FeedNumber>,
}

impl RawBmp {
    /// No MRT file begins like this: its first record would be from 1971 or 1972.
    pub fn recognise(head: &[u8]) -> Option<Self> {
        matches!(bmp::length(head), Ok(Some(_))).then(Self::default)
    }

    #[inline]
    pub fn head(input: &mut Input) -> io::Result<Head> {
        let length = bmp::length(input.peek(bmp::COMMON_HEADER)?).map_err(|fault| damaged(&fault.to_string()))?;
        let size = length.ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(Head { size, time: bmp::time(input.record(size)?) })
    }

    #[inline]
    pub fn feed(
        &mut self,
        name: &str,
        message: &[u8],
        time: Time,
        feeds: &mut FeedNumber,
        emit: &mut impl FnMut(Record<'_>),
    ) {
        let feed = *self.feed.get_or_insert_with(|| feeds.open(name, emit));
        emit(Record::Feed(feed, FeedEvent::Message(message, time)));
    }

    /// `lossy` says that the file ended before its feed did.
    pub fn close(self, lossy: bool, emit: &mut impl FnMut(Record<'_>)) {
        if let Some(feed) = self.feed {
            if lossy {
                emit(Record::Feed(feed, FeedEvent::Gap));
            }
            emit(Record::Feed(feed, FeedEvent::Closed));
        }
    }
}

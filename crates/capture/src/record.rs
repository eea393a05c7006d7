//! What files yield.

use bgp_inspect_wire::{Time, mrt};

use crate::background::Background;
use crate::local::LocalRouter;
use crate::tcp::Segment;

/// One of a timeline's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId(pub usize);

/// One of a timeline's BMP feeds. They are numbered from 0, in the order in which they open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FeedNumber(pub usize);

impl FeedNumber {
    /// Opens the feed with this number, and moves on to the next number.
    pub(crate) fn open(&mut self, source: &str, emit: &mut impl FnMut(Record<'_>)) -> Self {
        let feed = *self;
        self.0 += 1;
        emit(Record::Feed(feed, FeedEvent::Opened { source }));
        feed
    }
}

/// One thing that a file holds. It borrows the reader's buffer, so it lasts only for the call that yields it.
#[derive(Clone, Copy, Debug)]
pub enum Record<'a> {
    /// The timeline has come to a record with this time. Whatever that record holds follows.
    Clock(Time),
    /// A TCP segment on the BGP port. [`Connections`](crate::tcp::Connections) finds the messages in them.
    Segment(&'a Segment<'a>),
    /// The router that the segments from here on were captured on.
    Local(&'a LocalRouter),
    /// What is known of a session from before its next segment.
    Background(&'a Background),
    Mrt {
        file: FileId,
        time: Time,
        record: &'a mrt::Record<'a>,
    },
    /// An MRT file has ended, at the time of its last record. `lossy` says that a part of it could not be read.
    MrtEnd {
        file: FileId,
        time: Time,
        lossy: bool,
    },
    Feed(FeedNumber, FeedEvent<'a>),
}

/// What happens on one BMP connection, or in one file of raw BMP.
#[derive(Clone, Copy, Debug)]
pub enum FeedEvent<'a> {
    /// `source` is the router's address, or the file's name.
    Opened {
        source: &'a str,
    },
    Message(&'a [u8], Time),
    /// Bytes were missed.
    Gap,
    Closed,
}

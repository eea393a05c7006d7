//! What this stage takes in, and what it tells the next.

use std::time::Duration;

use bgp_inspect_capture::tcp::Position;
use bgp_inspect_wire::mrt::MrtEncoding;
use bgp_inspect_wire::{
    Blocks, Family, HEADER_LEN, RefreshMarker, Side, Sides, Time, Update, Width, WidthReading, header,
};
use serde::{Deserialize, Serialize};

use super::facts::Direction;
use super::monitored::DownReason;

slotmap::new_key_type! {
    pub struct SessionId;
}

/// How a message reached us.
#[derive(Clone, Copy, Debug)]
pub enum Arrival {
    /// In order, ending at this place in its TCP stream.
    InOrder(Position),
    /// After messages that were sent later.
    Late(Position),
    Recorded(MrtEncoding),
    /// In a BMP message.
    Reported,
    /// An entry of a table dump. `outdated` says that its session has had UPDATEs since the dump was taken.
    Dumped {
        encoding: MrtEncoding,
        outdated: bool,
    },
}

impl Arrival {
    /// Whether a family's routes go into a table one by one. A dump's attributes have no place for a keyed route.
    #[inline]
    pub fn is_followed_in(self, family: Family) -> bool {
        family.has_prefixes() || (family.is_keyed() && !matches!(self, Self::Dumped { .. }))
    }

    #[inline]
    pub fn encoding(self) -> Option<MrtEncoding> {
        match self {
            Self::Recorded(encoding) | Self::Dumped { encoding, .. } => Some(encoding),
            Self::InOrder(_) | Self::Late(_) | Self::Reported => None,
        }
    }
}

/// A message with a valid header. A dump's entry has no bytes of its own.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub side: Side,
    pub bytes: &'a [u8],
    pub time: Time,
    pub arrival: Arrival,
}

impl Message<'_> {
    #[inline]
    pub fn kind(&self) -> u8 {
        self.bytes.get(HEADER_LEN - 1).copied().unwrap_or(header::UPDATE)
    }
}

/// An UPDATE, read as its session says that it must be.
#[derive(Clone, Copy)]
pub struct ReadUpdate<'a> {
    pub message: &'a Message<'a>,
    pub update: &'a Update<'a>,
    pub blocks: &'a Blocks<'a>,
    pub reading: WidthReading,
}

impl ReadUpdate<'_> {
    /// Whether nothing suggests which AS width is meant.
    #[inline]
    pub fn is_undecided(&self) -> bool {
        self.reading == WidthReading::Ambiguous(None)
    }

    #[inline]
    pub fn reading(&self) -> Reading {
        Reading { width: self.reading, path_ids: self.blocks.map(|block| block.is_some_and(|block| block.add_path)) }
    }
}

/// What it takes to read an UPDATE again as it was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reading {
    pub width: WidthReading,
    /// Whether each run of NLRI has path ids.
    pub path_ids: [bool; 4],
}

impl Reading {
    pub fn plain(width: Width) -> Self {
        Self { width: WidthReading::Stated(width), path_ids: [false; 4] }
    }

    #[inline]
    pub fn blocks<'a>(self, update: &Update<'a>, direction: &Direction) -> Blocks<'a> {
        let mut blocks = update.blocks();
        for (block, add_path) in blocks.iter_mut().zip(self.path_ids) {
            if let Some(block) = block {
                block.add_path = add_path;
                block.single_label = block.family.safi > 2 && direction.has_single_labels();
            }
        }
        blocks
    }
}

/// For how long a receiver keeps one family's routes after their session has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    pub family: Family,
    /// RFC 4724 §4.2.
    pub restart_time: Duration,
    /// RFC 9494 §4.2. It follows the restart time.
    pub long_lived_time: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EndCause {
    /// A FIN or RST from this side, or an MRT state change.
    Closed(Side),
    Notification {
        by: Side,
        hard_reset: bool,
    },
    /// Another connection between the same ends shows that this one is over.
    Replaced,
    /// The session was never seen to end, and has been silent for too long to be believed in.
    Forgotten,
    /// A router says so over BMP.
    Reported(DownReason),
}

#[derive(Clone, Copy)]
pub enum SessionEvent<'a> {
    /// Something that rules or tables depend on has changed: see the session's directions and routers.
    Facts,
    /// The session is established: for the first time, or after silence, or after an end that turned out to be false.
    Up,
    /// The hold time has passed with nothing seen. The session may have ended, or we may be blind to it.
    Silent,
    Down {
        cause: EndCause,
        retention: &'a Sides<Vec<Retention>>,
    },
    /// The session has ended before it took over the stale routes of this earlier one, so that is a second restart.
    Relapsed {
        earlier: SessionId,
        retention: &'a Sides<Vec<Retention>>,
    },
    /// The session is established while the routes of this earlier session are kept as stale.
    Reconnected(SessionId),
    /// The session now carries the routes of this earlier session, whose end may not have been seen.
    Succeeds {
        earlier: SessionId,
        seen: bool,
    },
    /// Bytes after this position went unjudged.
    Missed(Side, Position),
    Update(&'a ReadUpdate<'a>),
    /// An UPDATE that had to be judged at both AS widths, now that the width is known.
    Reread(&'a ReadUpdate<'a>),
    /// An OPEN, a NOTIFICATION, or any message that is longer than usual.
    Message(&'a Message<'a>),
    /// A message that is no UPDATE has been dealt with.
    Passed(&'a Message<'a>),
    BadHeader(Side, &'a [u8; HEADER_LEN], Time),
    Refresh(Side, RefreshMarker),
    /// A refresh that has no markers may be beginning, or is taken to be over.
    PlainRefresh(Side, RefreshMarker),
    /// ADD-PATH was turned on or off.
    PathIdsRevised,
    /// A direction's routes in a family are gone: the family was dropped, or a table dump replaces them.
    Cleared(Side, Family),
    /// The BMP feed is back after a break, so any of the session's routes may be gone.
    Resending,
    /// The routes that have not been sent again since `Resending` are gone.
    Resent,
    /// The reporting router may still be sending its first tables.
    Loading,
    /// The address that stood in for the router's was not that of the peering.
    Misplaced,
}

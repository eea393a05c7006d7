//! MRT files.

use std::io;

use bgp_inspect_wire::mrt::{Decoder, Error, Header};
use bgp_inspect_wire::{Reader, Time};

use crate::error::damaged;
use crate::input::{Head, Input, MAX_RECORD};
use crate::record::{FileId, Record};

/// How many records of each type were passed over.
pub type Skipped = std::collections::BTreeMap<Error, u64>;

#[derive(Default)]
pub struct Mrt {
    decoder: Decoder,
    /// The records that do not parse.
    pub broken: u64,
    /// The records of a table dump that came with no table of peers.
    pub unplaced: u64,
}

impl Mrt {
    /// MRT has no magic number, so this goes by a plausible first header.
    pub fn recognise(head: &[u8]) -> Option<Self> {
        let header = Header::parse(head)?;
        let is_deprecated = header.kind < 12;
        (header.is_known() && header.subtype < 32 && (header.length <= MAX_RECORD || !is_deprecated))
            .then(Self::default)
    }

    #[inline(always)]
    #[expect(clippy::inline_always, reason = "a call would return the head through memory for each record")]
    pub fn head(input: &mut Input) -> io::Result<Head> {
        let header = Header::parse(input.record(Header::LEN)?).unwrap_or_default();
        if header.seconds == 0 && header.kind == 0 {
            return Err(damaged("a record is all zeroes"));
        }
        let micros = if header.has_micros() && header.length >= 4 {
            Reader(&input.record(Header::LEN + 4)?[Header::LEN..]).u32()
        } else {
            None
        };
        let time = Time::new(header.seconds, micros.unwrap_or(0).min(999_999));
        Ok(Head { size: Header::LEN + header.length, time: Some(time) })
    }

    #[inline]
    pub fn read(
        &mut self,
        file: FileId,
        bytes: &[u8],
        time: Time,
        skipped: &mut Skipped,
        emit: &mut impl FnMut(Record<'_>),
    ) {
        match self.decoder.decode(
            bytes,
            #[inline(always)]
            |record| emit(Record::Mrt { file, time, record: &record }),
        ) {
            Ok(()) => {}
            Err(Error::Malformed) => self.broken += 1,
            Err(Error::NoPeerTable) => self.unplaced += 1,
            Err(unsupported) => *skipped.entry(unsupported).or_default() += 1,
        }
    }
}

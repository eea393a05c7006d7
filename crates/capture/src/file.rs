//! One open file, recognised by its content.

use std::io;

use bgp_inspect_wire::Time;

use crate::bmp::RawBmp;
use crate::error::{Error, damaged};
use crate::frames::Frames;
use crate::input::{Head, Input, MAX_RECORD};
use crate::mrt::{Mrt, Skipped};
use crate::pcap::{Pcap, Pcapng};
use crate::record::{FileId, Record};
use crate::text::HexText;

pub enum Container {
    Pcap(Pcap),
    Pcapng(Pcapng),
    Mrt(Mrt),
    Bmp(RawBmp),
    Text(HexText),
}

/// One open file.
pub struct Capture {
    pub id: FileId,
    pub name: String,
    pub input: Input,
    pub format: Container,
    /// The time of the next record, or of the last one that had a time.
    pub time: Time,
    /// The size of the next record, once it has been found.
    found: Option<usize>,
}

impl Capture {
    pub fn new(name: String, input: Input) -> Result<Self, Error> {
        let unusable = |problem| Error::unusable(&name, problem);
        let context = |cause: io::Error| match cause.kind() {
            io::ErrorKind::UnexpectedEof => unusable("is truncated before its first record: fetch it again"),
            _ => Error::Damaged { name: name.clone(), cause },
        };
        let mut input = input.decompressed().map_err(context)?;
        let head = input.wait_for(Pcap::FILE_HEADER).map_err(context)?;
        let format = if let Some(pcap) = Pcap::recognise(head) {
            if head.len() < Pcap::FILE_HEADER {
                return Err(unusable("is truncated inside its pcap header, so it holds no packets"));
            }
            input.take(Pcap::FILE_HEADER);
            Container::Pcap(pcap)
        } else if let Some(format) = Pcapng::recognise(head)
            .map(Container::Pcapng)
            .or_else(|| RawBmp::recognise(head).map(Container::Bmp))
            .or_else(|| Mrt::recognise(head).map(Container::Mrt))
        {
            format
        } else {
            match head {
                [] => return Err(unusable("is empty")),
                [b'P', b'K', 3, 4, ..] => return Err(unusable("is a zip archive: unpack it first")),
                _ if HexText::is_text(head) => Container::Text(HexText::read(&name, &mut input)?),
                _ => {
                    return Err(unusable(
                        "is not a pcap, pcapng or MRT file, nor a BMP stream: make one with `tcpdump -w FILE tcp port 179`",
                    ));
                }
            }
        };
        Ok(Self { id: FileId(0), name, input, format, time: Time::default(), found: None })
    }

    /// Reads up to the next record that holds traffic, and returns its size. `None` is the end of the file.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "it is asked of every open file for each record")]
    pub fn next(&mut self) -> io::Result<Option<usize>> {
        while self.found.is_none() {
            if self.input.peek(1)?.is_empty() {
                return Ok(None);
            }
            let Head { size, time } = match &self.format {
                Container::Pcap(pcap) => pcap.head(&mut self.input),
                Container::Pcapng(pcapng) => pcapng.head(&mut self.input),
                Container::Mrt(_) => Mrt::head(&mut self.input),
                Container::Bmp(_) => RawBmp::head(&mut self.input),
                // A log's times come in too many forms, and seldom with a year.
                Container::Text(_) => HexText::size(&mut self.input).map(|size| Head { size, time: Some(Time::now()) }),
            }?;
            if size > MAX_RECORD {
                return Err(damaged(&format!("a record claims {size} bytes, and the limit is 16 MiB")));
            }
            let record = self.input.record(size)?;
            if let (None, Container::Pcapng(pcapng)) = (time, &mut self.format)
                && pcapng.block(record, &mut |_| {})?.is_none()
            {
                self.input.take(size);
                continue;
            }
            self.time = time.unwrap_or(self.time);
            self.found = Some(size);
        }
        Ok(self.found)
    }

    /// Consumes the record that [`Self::next`] found.
    #[inline]
    pub fn read(
        &mut self,
        size: usize,
        frames: &mut Frames,
        skipped: &mut Skipped,
        emit: &mut impl FnMut(Record<'_>),
    ) -> io::Result<()> {
        self.found = None;
        let record = self.input.take(size);
        match &mut self.format {
            Container::Pcap(pcap) => frames.feed(&pcap.packet(record), self.time, emit),
            Container::Pcapng(pcapng) => {
                if let Some(router) = pcapng.local.take() {
                    emit(Record::Local(&router));
                }
                if let Some(packet) = pcapng.block(record, emit)? {
                    frames.feed(&packet, self.time, emit);
                }
            }
            Container::Mrt(mrt) => mrt.read(self.id, record, self.time, skipped, emit),
            Container::Bmp(raw) => raw.feed(&self.name, record, self.time, &mut frames.bmp.next_feed, emit),
            Container::Text(text) => text.feed(self.time, emit),
        }
        Ok(())
    }
}

//! Answers `show` on a thread of its own, so that neither a large answer nor a slow reader holds up inspection.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_capture::{Ports, Progress, Timeline, recording};
use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::engine::log::MessageBlock;
use bgp_inspect_engine::records::{HistorySummary, Record};
use bgp_inspect_engine::replay::Replay;
use bgp_inspect_engine::rules::Policy;
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_linux::privileges;
use bgp_inspect_output::control::ShowRequest;
use bgp_inspect_output::show::{Rendering, Shower};
use bgp_inspect_output::text::json_line;
use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::counted;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::sensor::storage::history::FeedReader;
use crate::sensor::storage::recorder::Recording;
use crate::sensor::storage::saver::DISK_WAIT;

pub const MAX_VIEWERS: usize = 16;
/// How often a follower with nothing to read is checked for having left.
const PATIENCE: Duration = Duration::from_millis(500);

pub struct Viewer {
    pub request: ShowRequest,
    pub stream: UnixStream,
    pub settings: Settings,
    pub blocks: Vec<Arc<MessageBlock>>,
    pub history: HistorySummary,
    pub recording: Option<Recording>,
    pub feed: Option<FeedReader>,
}

pub fn send(mut stream: &UnixStream, record: &Record) -> io::Result<()> {
    let mut line = Vec::new();
    json_line(&mut line, record)?;
    stream.write_all(&line)
}

impl Viewer {
    fn send_output(&self, bytes: Vec<u8>) -> io::Result<()> {
        match self.request.rendering {
            _ if bytes.is_empty() => Ok(()),
            Rendering::Pcapng | Rendering::Mrt => send(&self.stream, &Record::Bytes { bytes }),
            _ => send(&self.stream, &Record::Output { text: String::from_utf8_lossy(&bytes).into_owned() }),
        }
    }

    fn show(&self, shower: &mut Shower, block: &MessageBlock) -> io::Result<()> {
        let mut bytes = Vec::new();
        shower.show(block, &mut bytes)?;
        self.send_output(bytes)
    }

    fn has_left(&self) -> bool {
        poll(&mut [PollFd::new(self.stream.as_fd(), PollFlags::empty())], PollTimeout::ZERO) != Ok(0)
    }

    fn warn(&self, message: String) -> io::Result<()> {
        send(&self.stream, &Record::Warning { message })
    }

    /// Judges the recorded messages of the filter's period again, under today's settings.
    fn show_recorded(&self, shower: &mut Shower, recording: &Recording) -> Result<()> {
        recording.catch_up(DISK_WAIT);
        let files = recording::files(&recording.directory)?;
        let since = shower.filter.among.since;
        let until = shower.filter.among.until;
        if let Some((first, _)) = files.first().filter(|(first, _)| Some(*first) > since && self.history.forgotten != 0)
        {
            self.warn(format!("the recording begins at {first:.0}"))?;
        }
        let paths = recording::covering(&files, shower.filter.among.read_from(&self.settings), until);
        let mut replay = Replay::new(Timeline::new(&paths, Ports::default())?);
        let mut engine = Engine::new(Settings { routes: Some(false), ..self.settings.clone() }, Timeouts::FILE);
        engine.ignore_peerings();
        engine.log_messages();
        let mut done = false;
        while !done && !self.has_left() {
            done = replay.step(&mut engine)? == Progress::Done;
            if done {
                engine.finish();
            }
            engine.events().for_each(drop);
            engine.take_messages(done).iter().try_for_each(|block| self.show(shower, block))?;
        }
        replay.timeline.damage().try_for_each(|warning| self.warn(warning.to_owned()))?;
        Ok(())
    }

    fn show_past(&mut self, shower: &mut Shower) -> Result<()> {
        let asked = shower.filter.among.clone();
        let oldest = self.history.oldest.unwrap_or_else(Time::now);
        let goes_back = asked.since.is_none_or(|since| since <= oldest);
        match self.recording.clone().filter(|_| goes_back && (asked.since.is_some() || asked.until.is_some())) {
            Some(recording) => {
                // Memory may hold only some of the messages of its first moment.
                shower.filter.among.until = Some(asked.until.map_or(oldest, |until| until.min(oldest)));
                self.show_recorded(shower, &recording)?;
                shower.filter.among.until = asked.until;
                shower.filter.among.since = Some(oldest + Duration::from_micros(1));
            }
            None if goes_back && self.history.forgotten != 0 && self.request.latest.is_none() => {
                let remedy = if self.recording.is_some() {
                    "--since reads the recording"
                } else {
                    "`run --record DIR` keeps them all"
                };
                let gone = counted(self.history.forgotten, "message");
                self.warn(format!("the {gone} before {oldest:.0} are no longer in memory: {remedy}"))?;
            }
            None => {}
        }
        let blocks = std::mem::take(&mut self.blocks);
        let Some(latest) = self.request.latest else {
            return Ok(blocks.into_iter().try_for_each(|block| self.show(shower, &block))?);
        };
        let mut parts = Vec::new();
        let mut newest_first = blocks.iter().rev();
        while let Some(block) = newest_first.next().filter(|_| shower.shown < latest) {
            shower.show(block, parts.push_mut(Vec::new()))?;
        }
        Ok(parts.into_iter().rev().try_for_each(|part| self.send_output(part))?)
    }

    fn serve(&mut self) -> Result<()> {
        let filter = self.request.filter.clone();
        let policy = Policy::new(Arc::new(self.settings.clone()), Time::now());
        let until = filter.among.until;
        let mut shower = Shower::new(filter, self.request.rendering, policy);
        if self.feed.is_none() || shower.filter.among.since.is_some() {
            self.show_past(&mut shower)?;
        }
        self.blocks = Vec::new();
        while let Some((missed, block)) = self.feed.as_ref().and_then(|feed| feed.next(PATIENCE)) {
            if missed != 0 {
                send(&self.stream, &Record::Missed { count: missed })?;
            }
            if let Some(block) = &block {
                self.show(&mut shower, block)?;
            }
            let reached = block.and_then(|block| Some(block.iter().next()?.time)).unwrap_or_else(Time::now);
            if self.has_left() || until.is_some_and(|until| reached > until + PATIENCE) {
                break;
            }
        }
        let mut rest = Vec::new();
        shower.finish(&mut rest)?;
        Ok(self.send_output(rest)?)
    }

    pub fn run(mut self) {
        privileges::yield_priority();
        let last = self.serve().map_or_else(|error| Record::Error { message: format!("{error:#}") }, |()| Record::End);
        // A client that has left needs no answer.
        let _ = send(&self.stream, &last);
    }
}

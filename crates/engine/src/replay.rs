//! Plays files through an engine, and says what kept them from being judged whole.

use std::collections::BTreeMap;
use std::time::Duration;

use bgp_inspect_capture::{Account, Coverage, FeedEvent, FileId, Monotonic, Progress, Record, Timeline};
use bgp_inspect_wire::words::{counted, join};
use bgp_inspect_wire::{Time, mrt};

use crate::engine::Engine;
use crate::records::{Reporter, Summary};
use crate::session::{FeedId, MrtFile};

/// Records fed in one step, unless the engine has something to say sooner.
const BATCH: usize = 4096;
/// How far the clock moves for each wait on a dry pipe, while the engine is waiting for something too.
/// A file's patience then runs out after about two seconds of silence.
const IDLE_STEP: Duration = Duration::from_secs(4);

pub struct Replay {
    pub timeline: Timeline,
    /// Whether attempts that fail are worth having found, with no message.
    pub for_events: bool,
    inputs: Inputs,
    dry: bool,
}

/// What the engine calls the timeline's files and feeds.
#[derive(Default)]
struct Inputs {
    /// By [`FileId`] and by feed number.
    files: Vec<RecordedFile>,
    feeds: Vec<FeedId>,
    /// How far dry pipes have moved the clock beyond the records' own times.
    lead: Duration,
}

#[derive(Default)]
struct RecordedFile {
    collector: MrtFile,
    /// The routers whose BMP the file holds.
    feeds: BTreeMap<Reporter, FeedId>,
}

impl Inputs {
    #[inline]
    fn file(&mut self, FileId(index): FileId) -> &mut RecordedFile {
        if index >= self.files.len() {
            self.files.resize_with(index + 1, RecordedFile::default);
        }
        &mut self.files[index]
    }

    #[inline(always)]
    #[expect(clippy::inline_always, reason = "each caller knows its kind of record, so the match folds away")]
    fn feed(&mut self, record: Record<'_>, engine: &mut Engine) {
        match record {
            Record::Clock(time) => {
                engine.advance(Monotonic::from_recorded(if self.lead.is_zero() { time } else { time + self.lead }));
            }
            Record::Segment(segment) => engine.segment(segment),
            Record::Background(background) => engine.note_background(background.clone()),
            Record::Local(router) => engine.set_local(router.clone()),
            Record::Mrt { file, time, record: &mrt::Record::Bmp { source, name, fidelity, message } } => {
                let reporter = Reporter { source: source.to_owned(), name: name.to_owned() };
                let feeds = &mut self.file(file).feeds;
                let feed = *feeds.entry(reporter).or_insert_with_key(|new| engine.open_excerpt(new.clone(), fidelity));
                engine.bmp(feed, message, time);
            }
            Record::Mrt { file, time, record } => engine.mrt(&mut self.file(file).collector, record, time),
            Record::MrtEnd { file, time, lossy } => {
                let file = std::mem::take(self.file(file));
                for feed in file.feeds.into_values() {
                    engine.close_feed(feed, None);
                }
                if lossy {
                    engine.mrt_loss(&file.collector, time);
                }
            }
            Record::Feed(number, event) => match event {
                FeedEvent::Opened { source } => self.feeds.push(engine.open_feed(source.to_owned())),
                // The summary counts what was wrong.
                FeedEvent::Message(message, time) => _ = engine.bmp(self.feeds[number.0], message, time),
                FeedEvent::Gap => engine.feed_gap(self.feeds[number.0]),
                FeedEvent::Closed => engine.close_feed(self.feeds[number.0], None),
            },
        }
    }
}

impl Replay {
    pub fn new(timeline: Timeline) -> Self {
        Self { timeline, for_events: false, inputs: Inputs::default(), dry: false }
    }

    /// Feeds some records, the earliest first.
    pub fn step(&mut self, engine: &mut Engine) -> Result<Progress, bgp_inspect_capture::Error> {
        for _ in 0..BATCH {
            let progress = self.timeline.step(
                #[inline(always)]
                |record| self.inputs.feed(record, engine),
            )?;
            match progress {
                Progress::More => self.dry = false,
                Progress::Idle(since) => return Ok(self.idle(since, engine)),
                Progress::Done => return Ok(Progress::Done),
            }
            if engine.has_many_events() {
                break;
            }
        }
        Ok(Progress::More)
    }

    fn idle(&mut self, since: Time, engine: &mut Engine) -> Progress {
        if std::mem::replace(&mut self.dry, true) && engine.deadline().is_some() {
            self.inputs.lead += IDLE_STEP;
            engine.advance(Monotonic::from_recorded(since + self.inputs.lead));
        }
        Progress::Idle(since)
    }

    /// The summary of a finished engine, with all that kept the input from being judged whole.
    pub fn conclude(self, engine: &Engine) -> (Summary, Coverage) {
        let summary = engine.summary();
        let mut account = self.timeline.account();
        let has_peers = summary.bmp.as_ref().is_some_and(|bmp| bmp.peer_up + bmp.peer_down != 0);
        let nothing =
            summary.messages.total() == 0 && summary.rib_entries == 0 && summary.findings.is_empty() && !has_peers;
        if summary.one_way_sessions != 0 {
            let sessions = counted(summary.one_way_sessions, "session");
            let example =
                engine.one_way_example().map_or(String::new(), |(src, dst)| format!(", such as {src} → {dst}"));
            account.warnings.push(format!(
                "only one direction was seen of {sessions}{example}, so the other was not judged: capture both"
            ));
        }
        if !account.skipped_records.is_empty() {
            let kinds = join(account.skipped_records.iter().map(|(kind, count)| format!("{count} {kind}")), ", ");
            account.warnings.push(format!("MRT records of other types were not judged: {kinds}"));
        }
        warn_of_bmp(&mut account, &summary);
        account.warnings.extend(account.bmp_hint.take().filter(|_| !nothing));
        let gaps = summary.gaps - summary.bmp.as_ref().map_or(0, |bmp| bmp.losses + bmp.malformed);
        if gaps != 0 {
            let gaps = counted(gaps, "gap");
            let bytes = counted(summary.lost_bytes, "byte");
            account
                .warnings
                .push(format!("the capture lacks {bytes} in {gaps}, and the messages there were not judged"));
        }
        let reached = engine.limits().into_iter().filter(|(_, count)| *count != 0);
        account.warnings.extend(reached.map(|(limit, _)| limit.advice().to_owned()));
        // Attempts that fail are all that `events` needs, and all that some captures hold.
        if nothing && !(self.for_events && engine.peerings().changes.after(0).next().is_some()) {
            let reason = self.timeline.why_nothing(summary.skipped_bytes != 0, summary.bmp.is_some());
            account.warn(Coverage::Failed, format!("no BGP was found: {reason}"));
        }
        let Account { coverage, warnings, truncated, skipped_records, unknown_frames, skipped_bmp_bytes, .. } = account;
        let skipped_bytes = summary.skipped_bytes + skipped_bmp_bytes;
        (Summary { skipped_bytes, unknown_frames, warnings, truncated, skipped_records, ..summary }, coverage)
    }
}

fn warn_of_bmp(account: &mut Account, summary: &Summary) {
    if account.untracked_bmp_segments != 0 {
        let segments = counted(account.untracked_bmp_segments, "segment");
        account.warn(
            Coverage::Poor,
            format!("there are too many BMP connections, so {segments} went unread: filter the capture"),
        );
    }
    let Some(bmp) = &summary.bmp else { return };
    for (what, count) in &bmp.skipped {
        let messages = counted(*count, "BMP message");
        // RFC 7854 §4.1 has other types ignored, and Huawei sends one in each feed.
        match what.split_once(' ') {
            Some(("version", _)) => account.warn(
                Coverage::Poor,
                format!("{messages} of {what} went unread, as that is a draft: set the router to version 3"),
            ),
            Some(("peer", _)) => {
                account.warn(Coverage::Adequate, format!("{messages} of the unknown {what} went unread"));
            }
            _ => {}
        }
    }
    if bmp.malformed != 0 {
        account.warn(Coverage::Adequate, format!("{} could not be parsed", counted(bmp.malformed, "BMP message")));
    }
    if bmp.losses != 0 {
        account.warn(
            Coverage::Adequate,
            format!("BMP messages are missing in {}, and were not judged", counted(bmp.losses, "place")),
        );
    }
}

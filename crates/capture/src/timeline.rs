//! Several files as one timeline, and an account of what could not be read.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::counted;

use crate::error::Error;
use crate::file::{Capture, Container};
use crate::frames::Frames;
use crate::input::{Input, Pace};
use crate::mrt::Skipped;
use crate::pool::{Deferred, THREADS};
use crate::record::{FileId, Record};
use crate::recording;

/// The most files that are read before their turn. Each has a decoder, whose window the budget does not cover.
const FILES_AHEAD: usize = 4;

/// What [`Timeline::step`] came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    More,
    /// A pipe has had nothing since a record of this time.
    Idle(Time),
    Done,
}

/// How much of the job could be done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coverage {
    /// All that was there was read, though there may be warnings.
    #[default]
    Adequate,
    /// So much was missing that finding nothing would mean nothing.
    Poor,
    /// A file is damaged, or holds no BGP.
    Failed,
}

/// The TCP ports that are read in captures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    pub bgp: u16,
    pub bmp: Option<u16>,
}

impl Default for Ports {
    fn default() -> Self {
        Self { bgp: 179, bmp: None }
    }
}

/// What the files held that could not be read.
#[derive(Clone, Debug, Default)]
pub struct Account {
    pub coverage: Coverage,
    /// Damaged files, packets that were cut short, and frames that may hide BGP.
    pub warnings: Vec<String>,
    /// A file ends in the middle of a record.
    pub truncated: bool,
    /// MRT records that hold no BGP, by the name of their type.
    pub skipped_records: BTreeMap<String, u64>,
    pub unknown_frames: u64,
    /// Bytes of BMP connections that were part of no whole message, and segments of those that there was no room for.
    pub skipped_bmp_bytes: u64,
    pub untracked_bmp_segments: u64,
    /// What to do about BMP that was seen on a port that was not named for it.
    pub bmp_hint: Option<String>,
}

struct UpcomingFile {
    /// The time of the file's first record.
    first: Time,
    path: PathBuf,
    /// Present once the file is being read ahead.
    input: Option<Input>,
}

/// Reads files as one sequence of [`Record`]s, the earliest first.
pub struct Timeline {
    /// Files whose turn has not come, the latest first.
    upcoming: Vec<UpcomingFile>,
    open: Vec<Capture>,
    frames: Frames,
    read: Arc<AtomicU64>,
    /// The size of all the files, if none is a pipe.
    pub size: Option<u64>,
    opened: usize,
    skipped: Skipped,
    /// What has been wrong with the files so far.
    damage: Account,
}

/// Whether an argument holds a marker, and so is a message rather than the name of a file.
fn is_hex(argument: &str) -> bool {
    argument
        .to_lowercase()
        .replace("0x", "")
        .replace("\\x", "")
        .replace([' ', ':', ',', '-'], "")
        .contains(&"f".repeat(32))
}

fn open(path: &Path, pace: Pace, read: Arc<AtomicU64>) -> Result<Capture, Error> {
    if let Some(hex) = path.to_str().filter(|text| is_hex(text) && !path.exists()) {
        return Capture::new("the argument".to_owned(), Input::new(Box::new(io::Cursor::new(hex.to_owned()))));
    }
    let name = if path == Path::new("-") { "standard input".to_owned() } else { path.display().to_string() };
    if path.is_dir() {
        let problem = format!("is a directory: name the files in it, as in {}", path.join("*").display());
        return Err(Error::Unusable { name, problem });
    }
    let input = Input::open(path, pace, read).map_err(|source| Error::Open { name: name.clone(), source })?;
    Capture::new(name, input)
}

fn first_time(path: &Path) -> Result<Time, Error> {
    let mut capture = open(path, Pace::OnDemand, Arc::default())?;
    // Whatever is wrong with the first record is met again, and reported, in its turn.
    let _ = capture.next();
    Ok(capture.time)
}

impl Timeline {
    fn empty(ports: Ports) -> Self {
        Self {
            upcoming: Vec::new(),
            open: Vec::new(),
            frames: Frames::new(ports.bgp, ports.bmp),
            read: Arc::default(),
            size: Some(0),
            opened: 0,
            skipped: Skipped::new(),
            damage: Account::default(),
        }
    }

    /// Checks every file, and orders them by time, since neither a shell's order nor a ring of files is that.
    /// The path `-` is standard input.
    pub fn new(paths: &[PathBuf], ports: Ports) -> Result<Self, Error> {
        let mut timeline = Self::empty(ports);
        let check = |path: &PathBuf| {
            let metadata = path.metadata().ok().filter(|metadata| metadata.is_file() && path != Path::new("-"))?;
            let path = path.clone();
            Some((metadata.len(), (paths.len() > 1).then(|| Deferred::start(move || first_time(&path)))))
        };
        for (path, file) in paths.iter().zip(paths.iter().map(check).collect::<Vec<_>>()) {
            match file {
                Some((length, first)) => {
                    timeline.size = timeline.size.map(|size| size + length);
                    // A file on its own needs no place in an order, so its start need not be decoded twice.
                    if let Some(first) = first {
                        match first.finish() {
                            Ok(first) => {
                                timeline.upcoming.push(UpcomingFile { first, path: path.clone(), input: None });
                            }
                            Err(error) => timeline.skip(path, error)?,
                        }
                        continue;
                    }
                }
                None => timeline.size = None,
            }
            match open(path, Pace::Ahead, Arc::clone(&timeline.read)) {
                Ok(capture) => timeline.admit(capture),
                Err(error) => timeline.skip(path, error)?,
            }
        }
        timeline.upcoming.sort_by_key(|file| file.first);
        timeline.upcoming.reverse();
        Ok(timeline)
    }

    /// One file that is in memory.
    pub fn from_bytes(bytes: Vec<u8>, ports: Ports) -> Result<Self, Error> {
        let capture = Capture::new("input".to_owned(), Input::new(Box::new(io::Cursor::new(bytes))))?;
        let mut timeline = Self::empty(ports);
        timeline.admit(capture);
        Ok(timeline)
    }

    /// A file of a recording that cannot be read, as after a power cut or once it has made room, costs only itself.
    /// Any other file was chosen by somebody, who needs to hear at once that it is the wrong one.
    fn skip(&mut self, path: &Path, error: Error) -> Result<(), Error> {
        if recording::first_time(path).is_none() {
            return Err(error);
        }
        let why = match &error {
            Error::Open { source, .. } | Error::Read { source, .. } => source.to_string(),
            _ => "it is damaged".to_owned(),
        };
        self.damage
            .warn(Coverage::Failed, format!("{} cannot be read ({why}), so its messages are missing", path.display()));
        Ok(())
    }

    fn admit(&mut self, mut capture: Capture) {
        capture.id = FileId(self.opened);
        self.opened += 1;
        self.open.push(capture);
    }

    /// How much of the files has been read, before decompression.
    pub fn bytes_read(&self) -> u64 {
        self.read.load(Relaxed)
    }

    /// Reads the earliest record of any file, and yields what it holds.
    #[inline]
    pub fn step(&mut self, mut emit: impl FnMut(Record<'_>)) -> Result<Progress, Error> {
        let emit = &mut emit;
        loop {
            let mut earliest: Option<(Time, usize, usize)> = None;
            let mut index = 0;
            while let Some(capture) = self.open.get_mut(index) {
                match capture.next() {
                    Ok(Some(size)) => {
                        if earliest.is_none_or(|(time, ..)| capture.time < time) {
                            earliest = Some((capture.time, index, size));
                        }
                        index += 1;
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(Progress::Idle(capture.time)),
                    ending => self.close(index, ending.err(), emit),
                }
            }
            if let Some(file) = self.upcoming.pop_if(|file| earliest.is_none_or(|(time, ..)| file.first < time)) {
                self.begin(file)?;
                continue;
            }
            let Some((time, index, size)) = earliest else {
                self.frames.bmp.finish(emit);
                return Ok(Progress::Done);
            };
            emit(Record::Clock(time));
            if let Err(error) = self.open[index].read(size, &mut self.frames, &mut self.skipped, emit) {
                self.close(index, Some(error), emit);
            }
            return Ok(Progress::More);
        }
    }

    /// Opens a file whose turn has come, and sets the other threads to work on those that follow it.
    #[cold]
    fn begin(&mut self, UpcomingFile { path, input, .. }: UpcomingFile) -> Result<(), Error> {
        let opened = match input {
            Some(input) => Capture::new(path.display().to_string(), input),
            None => open(&path, Pace::Ahead, Arc::clone(&self.read)),
        };
        match opened {
            Ok(capture) => self.admit(capture),
            Err(error) => self.skip(&path, error)?,
        }
        let next = self.upcoming.iter_mut().rev().take((*THREADS - 1).min(FILES_AHEAD));
        for file in next.filter(|file| file.input.is_none()) {
            // A failure is met again in the file's turn.
            file.input =
                Input::open(&file.path, Pace::Ahead, Arc::clone(&self.read)).and_then(Input::decompressed).ok();
        }
        Ok(())
    }

    #[cold]
    fn close(&mut self, index: usize, error: Option<io::Error>, emit: &mut impl FnMut(Record<'_>)) {
        let Capture { id, name, input, format, time, .. } = self.open.remove(index);
        let offset = input.offset;
        let mut lossy = error.is_some();
        match error {
            None => {}
            Some(error) if error.kind() == ErrorKind::UnexpectedEof => {
                self.damage.truncated = true;
                self.damage.warn(
                    Coverage::Adequate,
                    format!("{name} is truncated after byte {offset}, and was judged up to the cut"),
                );
            }
            Some(error) => self.damage.warn(
                Coverage::Failed,
                format!("{name} is damaged at byte {offset}, and was judged only that far: {error}"),
            ),
        }
        if let Container::Text(text) = &format
            && text.cut != 0
        {
            let messages = counted(text.cut, "message");
            self.damage
                .warn(Coverage::Poor, format!("{name} holds only the start of {messages}, which cannot be judged"));
        }
        let mrt = match format {
            Container::Mrt(mrt) => mrt,
            Container::Bmp(raw) => return raw.close(lossy, emit),
            _ => return,
        };

        if mrt.unplaced != 0 {
            lossy = true;
            let records = counted(mrt.unplaced, "RIB record");
            self.damage.warn(Coverage::Poor, format!("{name}: no peer table (PEER_INDEX_TABLE) comes before {records}, so their senders are unknown: give the dump from its first record"));
        }
        if mrt.broken != 0 {
            lossy = true;
            self.damage
                .warn(Coverage::Adequate, format!("{name}: {} could not be parsed", counted(mrt.broken, "MRT record")));
        }
        emit(Record::MrtEnd { file: id, time, lossy });
    }

    /// What has been wrong with the files so far.
    pub fn damage(&self) -> impl Iterator<Item = &str> {
        self.damage.warnings.iter().map(String::as_str)
    }

    /// Why the packets held no whole message. `has_data` says whether any on the BGP port had a payload.
    pub fn why_nothing(&self, has_data: bool, has_bmp: bool) -> String {
        let Frames { packets, bgp_packets, bmp_packets, cut_bgp, cut_headers, ref unread, .. } = self.frames;
        let port = self.frames.port();
        let on_port = counted(bgp_packets, "packet");
        match (packets, bgp_packets) {
            _ if unread.holds_bmp() => unread.bmp_hint().unwrap_or_default(),
            _ if has_bmp => "the BMP that could be read tells of no peer".to_owned(),
            _ if bmp_packets != 0 => format!(
                "{} on the BMP port held no whole BMP message: check --bmp-port",
                counted(bmp_packets, "packet")
            ),
            (0, _) if self.damage.coverage == Coverage::Poor => "there is no whole message".to_owned(),
            (0, _) => "the input holds no packets or BGP records".to_owned(),
            (_, 0) if cut_headers != 0 => "the packets are cut short of their TCP headers".to_owned(),
            (_, 0) => unread.reason(packets, port),
            _ if cut_bgp != 0 => "the packets are cut short of any whole message".to_owned(),
            _ if has_data => {
                format!("{on_port} on port {port} held no whole message; if BGP runs on another, use --port")
            }
            _ => format!(
                "{on_port} on port {port} held no data, so no session came up: `bgp-inspect events` may say why"
            ),
        }
    }

    /// What could not be read, once the timeline is [done](Progress::Done).
    pub fn account(&self) -> Account {
        let Frames { bgp_packets, cut_bgp, cut_headers, snap_length, ref unread, ref bmp, .. } = self.frames;
        let mut account = Account {
            unknown_frames: unread.unknown_frames(),
            skipped_bmp_bytes: bmp.skipped_bytes,
            untracked_bmp_segments: bmp.untracked,
            bmp_hint: unread.bmp_hint(),
            ..self.damage.clone()
        };
        for (kind, count) in &self.skipped {
            *account.skipped_records.entry(kind.to_string()).or_default() += count;
        }
        let cut = cut_bgp + if bgp_packets == 0 { cut_headers } else { 0 };
        if cut != 0 {
            let packets = counted(cut, "packet");
            account.warn(
                Coverage::Poor,
                format!(
                    "a short snap length cut {packets} to as few as {snap_length} bytes: capture with `tcpdump -s 0`"
                ),
            );
        }
        account.warnings.extend(unread.warnings());
        account
    }
}

impl Account {
    pub fn warn(&mut self, coverage: Coverage, warning: String) {
        self.coverage = self.coverage.max(coverage);
        self.warnings.push(warning);
    }
}

//! `show` and `events`, for files or the running sensor.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_capture::{Ports, Progress, Timeline, recording};
use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::engine::peerings::changes::RETAINED;
use bgp_inspect_engine::records::{PeeringChange, Record, Severity};
use bgp_inspect_engine::replay::Replay;
use bgp_inspect_engine::rules::Policy;
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_output::control::{Ask, Request, ShowRequest, Socket};
use bgp_inspect_output::show::{Among, MessageFilter, Rendering, Shower};
use bgp_inspect_output::text::{Format, Printer, json_line, wants_colour};
use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::counted;

use super::args::{Scope, Show};
use super::{files, find_rule};
use crate::config::Config;

const POLL: Duration = Duration::from_millis(250);

impl Scope {
    fn among(&self) -> Result<Among> {
        if let Some((since, until)) = self.since.zip(self.until) {
            ensure!(since <= until, "--since ({since:.0}) is after --until ({until:.0}): swap them");
        }
        Ok(Among { since: self.since, until: self.until, peers: self.peers.clone() })
    }

    /// A recording stands for those of its files that are needed.
    fn paths(&self, settings: &Settings) -> Vec<PathBuf> {
        let since = Among { since: self.since, until: self.until, peers: self.peers.clone() }.read_from(settings);
        let expand = |path: &PathBuf| match recording::files(path) {
            Ok(files) if !files.is_empty() => recording::covering(&files, since, self.until),
            _ => vec![path.clone()],
        };
        self.files.iter().flat_map(expand).collect()
    }

    /// Reads the files, and returns the exit code.
    fn read(
        &self,
        engine: Engine,
        ports: Ports,
        for_events: bool,
        mut report: impl FnMut(&mut Engine, Progress) -> Result<()>,
    ) -> Result<u8> {
        let paths = self.paths(engine.settings());
        if paths.is_empty() {
            log::warn!("the recording holds nothing from that period");
            return Ok(0);
        }
        let mut replay = Replay::new(Timeline::new(&paths, ports)?);
        replay.for_events = for_events;
        let read = files::read(engine, replay, |engine, progress| {
            engine.events().for_each(drop);
            report(engine, progress)
        })?;
        let code = read.exit_code();
        std::mem::forget(read.engine);
        Ok(code)
    }
}

fn tell_missed(out: &mut impl Write, count: u64, noun: &str, format: Option<Format>) -> io::Result<()> {
    log::warn!("missed {}, as the sensor does not wait for a slow reader", counted(count, noun));
    if format == Some(Format::Json) { json_line(out, &Record::Missed { count }) } else { Ok(()) }
}

/// Refuses a name that would mislead, or that would destroy an input.
pub(super) fn check_output(path: &Path, inputs: &[PathBuf]) -> Result<()> {
    let name = path.to_string_lossy().to_lowercase();
    if [".gz", ".bz2", ".xz", ".zst"].iter().any(|suffix| name.ends_with(suffix)) {
        bail!("{} would not be compressed: write to a name without that ending, and compress the file", path.display());
    }
    let identity = |path: &Path| path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()));
    let is_input = identity(path).is_some() && inputs.iter().any(|input| identity(input) == identity(path));
    ensure!(!is_input, "{} is being read: write to another file", path.display());
    Ok(())
}

fn create(path: &Path, inputs: &[PathBuf]) -> Result<(Box<dyn Write>, Rendering)> {
    check_output(path, inputs)?;
    let rendering = if path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("mrt")) {
        Rendering::Mrt
    } else {
        Rendering::Pcapng
    };
    if path == Path::new("-") {
        return Ok((Box::new(io::stdout()), rendering));
    }
    // What the file holds stays until there is something to put in its place.
    let file = File::options().write(true).create(true).truncate(false).open(path);
    let file = file.with_context(|| format!("cannot write {}", path.display()))?;
    Ok((Box::new(Overwriter { stale: file.metadata().is_ok_and(|metadata| metadata.is_file()), file }), rendering))
}

/// Empties a file when it is first written to or flushed.
struct Overwriter {
    file: File,
    stale: bool,
}

impl Write for Overwriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.flush().and_then(|()| self.file.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.stale) { self.file.set_len(0) } else { Ok(()) }
    }
}

pub fn show(
    out: &mut impl Write,
    config: Config,
    show: Show,
    min_severity: Option<Severity>,
    format: Format,
) -> Result<u8> {
    let Show { scope, prefixes, asns, kinds, rules, verbose, hex, write } = show;
    let rules = rules.iter().map(|id| Ok(find_rule(id.trim())?.rule().id.to_owned())).collect::<Result<_>>()?;
    let filter = MessageFilter { among: scope.among()?, prefixes, asns, kinds, rules };
    let mut file = write.as_deref().map(|path| create(path, &scope.paths(&config.engine))).transpose()?;
    let printed = file.is_none().then_some(format);
    let (mut out, rendering): (&mut dyn Write, _) = match (&mut file, format) {
        (Some((file, rendering)), _) => (file, *rendering),
        (None, Format::Text) => (out, Rendering::Text { verbose, hex, colour: wants_colour() }),
        (None, Format::Json) => (out, Rendering::Json { hex }),
    };
    let failure = || format!("cannot write {}", write.as_deref().map_or("the output".into(), Path::to_string_lossy));
    if scope.files.is_empty() {
        let request = ShowRequest { filter, rendering, follow: scope.follow, latest: None, min_severity };
        let mut any = false;
        for record in Socket(&config.sensor.socket).stream(&Request::Show(Box::new(request)))? {
            let record = record?;
            any |= !matches!(&record, Record::Output { text } if text.is_empty());
            match record {
                Record::Output { text } => out.write_all(text.as_bytes()),
                Record::Bytes { bytes } => out.write_all(&bytes),
                Record::Missed { count } => tell_missed(&mut out, count, "message", printed),
                _ => Ok(()),
            }
            .and_then(|()| out.flush())
            .with_context(failure)?;
        }
        out.flush().with_context(failure)?;
        if !any {
            log::info!(
                "none of the messages that the sensor holds passes these filters: `bgp-inspect stats` says how far back they go"
            );
        }
        return Ok(0);
    }
    let mut shower = Shower::new(filter, rendering, Policy::new(Arc::new(config.engine.clone()), Time::default()));
    // Findings are put into words here, for the messages that are shown.
    let mut engine = Engine::new(Settings { min_severity: Severity::Error, ..config.engine }, Timeouts::FILE);
    let mut bytes = Vec::new();
    engine.log_messages();
    engine.count_repeats(true);
    let code = scope.read(engine, config.ports, false, |engine, progress| {
        for block in engine.take_messages(progress != Progress::More) {
            bytes.clear();
            shower.show(&block, &mut bytes).and_then(|()| out.write_all(&bytes)).with_context(failure)?;
        }
        if progress == Progress::More { Ok(()) } else { out.flush().with_context(failure) }
    })?;
    shower.finish(&mut out).and_then(|()| out.flush()).with_context(failure)?;
    match &write {
        Some(path) => log::info!("wrote {} to {}", counted(shower.shown, "message"), path.display()),
        None if shower.shown == 0 && code == 0 => log::info!("no message matches"),
        None => {}
    }
    Ok(code)
}

pub fn events(out: &mut impl Write, config: Config, scope: &Scope, format: Format) -> Result<u8> {
    let among = scope.among()?;
    let mut printer = Printer::new(format, true, false);
    let mut any = false;
    let mut print = |mut out: &mut dyn Write, mut changes: Vec<PeeringChange>| {
        changes.retain(|change| among.admits_change(change));
        changes.sort_by_key(|change| (change.time, change.id));
        any |= !changes.is_empty();
        changes.into_iter().try_for_each(|change| printer.print(&mut out, &Record::Event(Box::new(change))))?;
        out.flush()
    };
    let mut after = 0;
    let mut code = 0;
    if scope.files.is_empty() {
        for round in 0_u64.. {
            let asked = Time::now();
            let answer = Socket(&config.sensor.socket).all(&Request::Events { after, latest: None })?;
            let changes: Vec<_> = answer
                .into_iter()
                .filter_map(|record| if let Record::Event(change) = record { Some(*change) } else { None })
                .collect();
            let before = after;
            after = changes.last().map_or(before, |last| last.id);
            match after - before - changes.len() as u64 {
                0 => {}
                gone if round != 0 => tell_missed(out, gone, "event", Some(format))?,
                gone if !scope.follow => {
                    log::warn!("{} made room for newer ones, as the sensor keeps {RETAINED}", counted(gone, "event"));
                }
                _ => {}
            }
            if round != 0 || !scope.follow || scope.since.is_some() {
                print(out, changes)?;
            }
            if !scope.follow || scope.until.is_some_and(|until| asked > until) {
                break;
            }
            std::thread::sleep(POLL);
        }
    } else {
        // In a file each is printed at the end, when all its attempts have been counted. A pipe may have no end.
        code = scope.read(
            Engine::new(Settings { min_severity: Severity::Error, ..config.engine }, Timeouts::FILE),
            config.ports,
            true,
            |engine, progress| {
                if progress == Progress::Done || scope.follow {
                    let changes: Vec<_> = engine.peerings().changes.after(after).cloned().collect();
                    after = changes.last().map_or(after, |last| last.id);
                    print(out, changes)?;
                }
                Ok(())
            },
        )?;
    }
    if !any && format == Format::Text && code == 0 {
        let is_filtered = !scope.peers.is_empty() || scope.since.or(scope.until).is_some();
        writeln!(
            out,
            "{}",
            if is_filtered { "No event matches." } else { "No peering was seen to come up, go down or fail." }
        )?;
    }
    Ok(code)
}

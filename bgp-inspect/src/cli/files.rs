//! Reading files through the engine, and `scan`.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_capture::{Coverage, Progress, Timeline};
use bgp_inspect_engine::engine::{Engine, Event};
use bgp_inspect_engine::records::{Record, Severity, Summary};
use bgp_inspect_engine::replay::Replay;
use bgp_inspect_output::control::{Ask, Emit, Error, Request};
use bgp_inspect_output::text::{Format, Printer, wants_colour};
use indicatif::{ProgressBar, ProgressStyle};

use super::CANNOT;
use super::stage::Stage;
use crate::config::Config;

/// How often the repeats from a pipe are shown.
const GROUP_INTERVAL: Duration = Duration::from_secs(5);

pub struct FilesRead {
    pub engine: Engine,
    pub summary: Summary,
    pub coverage: Coverage,
}

impl FilesRead {
    /// For a command that answers a question: whether the files allow a whole answer.
    pub fn exit_code(&self) -> u8 {
        if self.coverage == Coverage::Adequate { 0 } else { CANNOT }
    }
}

impl Ask for FilesRead {
    fn each(&self, request: &Request, emit: &mut Emit<'_>) -> Result<(), Error> {
        match request {
            Request::Stats => _ = emit(Record::Summary(Box::new(self.summary.clone()))),
            _ => self.engine.each(request, emit)?,
        }
        Ok(())
    }
}

/// Feeds a whole timeline to a new engine. `report` is called on the way to take its events.
pub fn read(
    mut engine: Engine,
    mut replay: Replay,
    mut report: impl FnMut(&mut Engine, Progress) -> Result<()>,
) -> Result<FilesRead> {
    if !replay.for_events {
        engine.ignore_peerings();
    }
    // The bar draws itself only on a terminal.
    let bar = replay.timeline.size.map_or_else(ProgressBar::hidden, ProgressBar::new);
    bar.set_style(ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left")?);
    let mut shown = 0;
    loop {
        let progress = replay.step(&mut engine)?;
        if progress == Progress::Done {
            break;
        }
        if replay.timeline.bytes_read() != shown {
            shown = replay.timeline.bytes_read();
            bar.set_position(shown);
        }
        report(&mut engine, progress)?;
    }
    bar.finish_and_clear();
    engine.finish();
    report(&mut engine, Progress::Done)?;
    let (summary, coverage) = replay.conclude(&engine);
    for warning in &summary.warnings {
        log::warn!("{warning}");
    }
    Ok(FilesRead { engine, summary, coverage })
}

pub fn scan(
    out: &mut (impl Write + Send),
    config: Config,
    files: &[PathBuf],
    format: Format,
    fail_on: Severity,
) -> Result<u8> {
    let timeline = Timeline::new(files, config.ports)?;
    let piped = timeline.size.is_none();
    let mut printer = Printer::new(format, piped, wants_colour());
    let mut engine = Engine::new(config.engine, Timeouts::FILE);
    if format == Format::Text {
        engine.count_repeats(true);
    }
    let mut flushed = Instant::now();
    let print = Mutex::new(|(records, progress): (Vec<Record>, Progress)| {
        records.iter().try_for_each(|record| printer.print(out, record))?;
        if progress == Progress::Done || (piped && flushed.elapsed() > GROUP_INTERVAL) {
            flushed = Instant::now();
            printer.flush_groups(out)?;
        }
        if progress == Progress::More { Ok(()) } else { out.flush() }
    });
    let FilesRead { summary, coverage, engine } = std::thread::scope(|scope| {
        let mut output = Stage::start(scope, &print);
        read(engine, Replay::new(timeline), |engine, progress| {
            let findings = engine.events().filter(|event| matches!(event, Event::Finding(_) | Event::Series(_)));
            let records: Vec<Record> = findings.filter_map(Event::into_record).collect();
            let is_news = !records.is_empty() || piped || progress == Progress::Done;
            let pushed = if is_news { output.push((records, progress)) } else { Ok(()) };
            let finished = pushed.and_then(|()| if progress == Progress::Done { output.finish() } else { Ok(()) });
            finished.context("cannot write the output")
        })
    })?;
    // The process is about to end, which frees large tables far sooner than dropping them would.
    std::mem::forget(engine);
    let failed = summary.severities.range(fail_on..).any(|(_, count)| *count != 0);
    printer.print(out, &Record::Summary(Box::new(summary)))?;
    Ok(match coverage {
        Coverage::Failed => CANNOT,
        Coverage::Poor if !failed => CANNOT,
        _ => failed.into(),
    })
}

//! Questions for the running sensor, or for files.

use std::io::{self, IsTerminal, Write};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use bgp_inspect_capture::Timeline;
use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::records::{Fate, Record, Severity, Summary};
use bgp_inspect_engine::replay::Replay;
use bgp_inspect_engine::rules;
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_output::control::{Ask, Emit, Request, Socket};
use bgp_inspect_output::text;
use bgp_inspect_output::text::{Format, Printer, wants_colour};
use bgp_inspect_rpki::Rpki;
use ipnet::IpNet;

use super::CANNOT;
use super::files::{self, FilesRead};
use crate::config::Config;

/// Prints records, or in text a sentence if there are none.
pub(super) fn print(out: &mut impl Write, records: &[Record], format: Format, otherwise: &str) -> io::Result<()> {
    if format == Format::Text
        && records.iter().all(|record| matches!(record, Record::Tables(_)))
        && !otherwise.is_empty()
    {
        writeln!(out, "{otherwise}")?;
    }
    let mut printer = Printer::new(format, false, wants_colour());
    records.iter().try_for_each(|record| match record {
        // In JSON each answer carries its own completeness, and a script sees only the type that it asked for.
        Record::Tables(overview) if format == Format::Json => {
            if overview.only_in_loc_rib != 0 {
                log::warn!("not counted: {}", bgp_inspect_output::text::only_in_loc_rib(overview));
            }
            if overview.incomplete != 0 {
                log::warn!(
                    "{} of {} route tables are incomplete, so routes may be missing",
                    overview.incomplete,
                    overview.tables
                );
            }
            Ok(())
        }
        _ => printer.print(out, record),
    })
}

fn summary(config: &Config) -> Result<Summary> {
    match Socket(&config.sensor.socket).all(&Request::Stats)?.pop() {
        Some(Record::Summary(summary)) => Ok(*summary),
        _ => Ok(Summary::default()),
    }
}

/// What the running sensor has to say of the sessions that it has not judged.
#[cfg(feature = "live")]
pub fn unjudged(config: &Config) -> Result<Option<bgp_inspect_engine::records::Unjudged>> {
    Ok(summary(config)?.sensor.and_then(|sensor| sensor.unjudged))
}

/// An answer that finds nothing wrong says what it keeps quiet about, and what it has not looked at.
/// JSON holds only the records that were asked for.
pub(super) fn mention_doubts(out: &mut impl Write, config: &Config, format: Format) -> Result<()> {
    let summary = summary(config)?;
    match text::status::silenced(&summary) {
        Some(text) if format == Format::Text => writeln!(out, "{text}: see `bgp-inspect silence list`.")?,
        Some(text) => log::info!("{text}"),
        None => {}
    }
    match summary.sensor.and_then(|sensor| sensor.unjudged) {
        Some(doubt) if format == Format::Text => {
            writeln!(out, "\n{}", text::status::unjudged_lines(&doubt).join("\n"))?;
        }
        Some(doubt) => log::warn!("{}: see `bgp-inspect stats`", doubt.message),
        None => {}
    }
    Ok(())
}

pub fn stats(out: &mut impl Write, config: &Config, watch: Option<Duration>, format: Format) -> Result<()> {
    loop {
        let records = Socket(&config.sensor.socket).all(&Request::Stats)?;
        if watch.is_some() && format == Format::Text {
            out.write_all(if io::stdout().is_terminal() { b"\x1b[H\x1b[2J" } else { b"\n" })?;
        }
        print(out, &records, format, "")?;
        out.flush()?;
        let Some(interval) = watch else { return Ok(()) };
        std::thread::sleep(interval.max(Duration::from_millis(100)));
    }
}

/// The running sensor sends the test, with its own user and environment, unless a file is to be tried.
pub fn test_alert(out: &mut impl Write, config: &Config, from_file: bool, format: Format) -> Result<u8> {
    let records = match from_file {
        #[cfg(feature = "live")]
        true => bgp_inspect_sinks::test(config.sinks.iter()).into_iter().map(Record::SinkTest).collect(),
        _ => Socket(&config.sensor.socket)
            .all(&Request::TestAlert)
            .context("a running sensor sends the test, unless --config names a file to try")?,
    };
    anyhow::ensure!(!records.is_empty(), "there is no sink to test: add a [[sink]] to the configuration file");
    print(out, &records, format, "")?;
    let delivered = |record: &Record| matches!(record, Record::SinkTest(answer) if answer.delivered);
    Ok(if records.iter().all(delivered) { 0 } else { CANNOT })
}

pub fn violations(out: &mut impl Write, config: &Config, format: Format) -> Result<()> {
    let mut printer = Printer::new(format, false, wants_colour());
    let mut any = false;
    // A sensor of an earlier version gives the list a page at a time.
    let mut page = Some(None);
    while let Some(from) = page.take() {
        for record in Socket(&config.sensor.socket).stream(&Request::Violations { from, search: None })? {
            match record? {
                Record::More { from } => page = Some(Some(from)),
                Record::Violation(violation) if violation.severity < config.engine.min_severity => {}
                record => {
                    any = true;
                    printer.print(out, &record)?;
                }
            }
        }
    }
    if !any {
        print(out, &[], format, "No route is announced with a fault.")?;
    }
    for record in Socket(&config.sensor.socket).all(&Request::Alerts { all: false })? {
        if let Record::Alert(alert) = record
            && let Some(ends) = alert.ends().filter(|_| !alert.exact)
        {
            log::warn!(
                "the list for {} on {} → {} is uncertain, as not every route was seen or kept",
                alert.rule,
                ends.src,
                ends.dst
            );
        }
    }
    mention_doubts(out, config, format)
}

/// The exit code of `alerts --fail-on`.
pub fn gate(config: &Config, fail_on: Severity) -> Result<u8> {
    let fails = |record: &Record| matches!(record, Record::Alert(alert) if alert.severity >= fail_on);
    Ok(Socket(&config.sensor.socket).all(&Request::Alerts { all: false })?.iter().any(fails).into())
}

pub fn alerts(out: &mut impl Write, config: &Config, request: &Request, format: Format) -> Result<()> {
    let mut records = Socket(&config.sensor.socket).all(request)?;
    records.retain(|record| matches!(record, Record::Alert(alert) if alert.severity >= config.engine.min_severity));
    print(out, &records, format, "No alerts are firing.")?;
    if let (Format::Text, Some(Record::Alert(first))) = (format, records.first())
        && let Some(advice) = first.where_to_read()
    {
        writeln!(out, "{advice}")?;
    }
    mention_doubts(out, config, format)
}

/// Keeps route tables. The cross-session rules take time and memory, so they run only if `routes` was asked for.
pub(super) fn with_tables(settings: Settings) -> Settings {
    let unasked = rules::ALL.iter().filter(|rule| !settings.keeps_routes() && rule.is_cross_session());
    let rules = unasked.map(|rule| (rule.id, None)).chain(settings.rules.iter().copied()).collect();
    Settings { routes: Some(true), rules, ..settings }
}

/// Builds the route tables of some files, and with `for_events` their peerings too.
pub(super) fn read_tables(config: Config, files: &[PathBuf], for_events: bool) -> Result<FilesRead> {
    let mut replay = Replay::new(Timeline::new(files, config.ports)?);
    replay.for_events = for_events;
    let settings = with_tables(Settings { routes: None, ..config.engine });
    files::read(Engine::new(settings, Timeouts::FILE), replay, |engine, _| {
        engine.events().for_each(drop);
        Ok(())
    })
}

/// Asks the files if there are any, else the sensor, and returns the exit code.
fn ask_tables(config: Config, files: &[PathBuf], requests: &[Request], emit: &mut Emit<'_>) -> Result<u8> {
    if files.is_empty() {
        requests.iter().try_for_each(|request| Socket(&config.sensor.socket).each(request, emit))?;
        return Ok(0);
    }
    let read = read_tables(config, files, false)?;
    requests.iter().try_for_each(|request| read.each(request, emit))?;
    let code = if read.summary.faults_only_tables == 0 { read.exit_code() } else { CANNOT };
    // The process is about to end, which frees large tables far sooner than dropping them would.
    std::mem::forget(read.engine);
    Ok(code)
}

/// `rpki` is for the answer of a running sensor, in place of its own data.
pub fn impact(
    out: &mut impl Write,
    config: Config,
    files: &[PathBuf],
    rpki: Option<&Rpki>,
    format: Format,
) -> Result<u8> {
    let mut impacts = Vec::new();
    let mut rest = Vec::new();
    let mut written = Ok(());
    let code = ask_tables(config, files, &[Request::Impact], &mut |mut record| {
        if let (Some(rpki), Record::Impact(impact)) = (rpki, &mut record) {
            impact.validate(rpki);
        }
        match record {
            Record::Impact(_) if format == Format::Json => written = text::json_line(out, &record),
            Record::Impact(impact) => impacts.push(impact),
            _ => rest.push(record),
        }
        if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    written?;
    if format == Format::Text {
        text::routes::impacts(out, &impacts.iter().collect::<Vec<_>>())?;
    }
    print(out, &rest, format, "")?;
    Ok(code)
}

pub fn routes(
    out: &mut impl Write,
    config: Config,
    files: &[PathBuf],
    prefix: IpNet,
    rpki: Option<&Rpki>,
    format: Format,
) -> Result<u8> {
    let mut records = Vec::new();
    let mut rejections = Vec::new();
    let code =
        ask_tables(config, files, &[Request::Routes { prefix }, Request::Trace { prefix }], &mut |mut record| {
            if let (Some(rpki), Record::Route(ranking)) = (rpki, &mut record) {
                ranking.validate(rpki);
            }
            match record {
                Record::Hop(hop) => {
                    rejections.extend((hop.outcome == Fate::Rejected && hop.rule.is_none()).then_some(hop));
                }
                Record::Tables(_) if matches!(records.last(), Some(Record::Tables(_))) => {}
                _ => records.push(record),
            }
            ControlFlow::Continue(())
        })?;
    for hop in rejections {
        match format {
            Format::Text => writeln!(out, "{}: {}.\n", hop.destination, hop.message)?,
            Format::Json => log::info!("{}: {}", hop.destination, hop.message),
        }
    }
    print(out, &records, format, &format!("No router was seen to hold {prefix}."))?;
    Ok(code)
}

pub fn trace(out: &mut impl Write, config: Config, files: &[PathBuf], prefix: IpNet, format: Format) -> Result<u8> {
    let mut hops = Vec::new();
    let mut records = Vec::new();
    let code = ask_tables(config, files, &[Request::Trace { prefix }], &mut |record| {
        match record {
            Record::Hop(hop) if format == Format::Text => hops.push(*hop),
            _ => records.push(record),
        }
        ControlFlow::Continue(())
    })?;
    text::tables::hops(out, &hops)?;
    let none = format!("No session was seen to carry {prefix}. `table --prefix {prefix}` lists more specific routes.");
    print(out, &records, format, if hops.is_empty() { &none } else { "" })?;
    Ok(code)
}

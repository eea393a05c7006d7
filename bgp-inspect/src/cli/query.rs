//! Questions for the running sensor, or for files.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_capture::{Coverage, Timeline};
use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::records::{PeeringReport, Record};
use bgp_inspect_engine::replay::Replay;
use bgp_inspect_engine::rib::Vrps;
use bgp_inspect_engine::rules;
use bgp_inspect_engine::rules::Check;
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_output::control::{MAX_SESSIONS, Request};
use bgp_inspect_output::show::Peer;
use bgp_inspect_output::text::{Format, Printer, wants_colour};
use bgp_inspect_output::{control, text};
use foldhash::HashSet;
use ipnet::IpNet;

use super::{CANNOT, files};
use crate::config::Config;

/// Prints records, or in text a sentence if there are none.
fn print(out: &mut impl Write, records: &[Record], format: Format, otherwise: &str) -> io::Result<()> {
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

pub fn stats(out: &mut impl Write, config: &Config, watch: Option<Duration>, format: Format) -> Result<()> {
    loop {
        let records = control::ask(&config.sensor.socket, &Request::Stats)?;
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
        _ => control::ask(&config.sensor.socket, &Request::TestAlert)
            .context("a running sensor sends the test, unless --config names a file to try")?,
    };
    anyhow::ensure!(!records.is_empty(), "there is no sink to test: add a [[sink]] to the configuration file");
    print(out, &records, format, "")?;
    let delivered = |record: &Record| matches!(record, Record::SinkTest(answer) if answer.delivered);
    Ok(if records.iter().all(delivered) { 0 } else { CANNOT })
}

/// In text, a table of peerings, and a named peer's sessions in full. In JSON, sessions, and the peerings that have none.
pub fn sessions(out: &mut impl Write, config: &Config, peer: Option<&Peer>, format: Format) -> Result<()> {
    let socket = &config.sensor.socket;
    let detailed = peer.is_some() || format == Format::Json;
    let mut records = if detailed { control::ask(socket, &Request::Sessions { explain: true })? } else { Vec::new() };
    if records.len() >= MAX_SESSIONS {
        log::warn!("only the first {MAX_SESSIONS} sessions are listed, established ones first");
    }
    let mut named = HashSet::default();
    let mut listed = HashSet::default();
    records.retain(|record| {
        let Record::Session(session) = record else { return false };
        let is_named = peer.is_none_or(|peer| {
            peer.is_among(&session.ends, session.directions.each_ref().map(|half| half.host_name.as_deref()))
        });
        named.extend(is_named.then(|| session.ends.place()));
        listed.insert(session.ends.place());
        is_named
    });
    let answer = control::ask(socket, &Request::Peerings)?;
    let peerings =
        answer.iter().filter_map(|record| if let Record::Peering(peering) = record { Some(&**peering) } else { None });
    let is_named = |peering: &&PeeringReport| {
        named.contains(&peering.ends.place())
            || peer.is_none_or(|peer| peer.is_among(&peering.ends, [peering.host_name.as_deref(), None]))
    };
    let peerings: Vec<&PeeringReport> = peerings.filter(is_named).collect();
    if format == Format::Json {
        let bare = peerings.iter().filter(|peering| !listed.contains(&peering.ends.place()));
        records.extend(bare.map(|peering| Record::Peering(Box::new((*peering).clone()))));
    } else if !peerings.is_empty() {
        text::peerings::table(out, &peerings)?;
        if !records.is_empty() {
            writeln!(out)?;
        }
    }
    let none = match (peerings.is_empty(), peer) {
        (false, _) => "",
        (_, Some(_)) => "No session with that peer has been seen. `bgp-inspect sessions` lists them all.",
        (_, None) => "No session has been seen. A quiet one shows at its next keepalive.",
    };
    Ok(print(out, &records, format, none)?)
}

/// The list is asked for a page at a time, so a route that comes or goes meanwhile may or may not be listed.
pub fn violations(out: &mut impl Write, config: &Config, format: Format) -> Result<()> {
    let mut from = None;
    let mut any = false;
    loop {
        let mut page = control::ask(&config.sensor.socket, &Request::Violations { from: from.take(), search: None })?;
        if let Some(Record::More { from: next }) = page.pop_if(|last| matches!(last, Record::More { .. })) {
            from = Some(next);
        }
        page.retain(
            |record| matches!(record, Record::Violation(violation) if violation.severity >= config.engine.min_severity),
        );
        any |= !page.is_empty();
        print(out, &page, format, if any || from.is_some() { "" } else { "No route is announced with a fault." })?;
        if from.is_none() {
            break;
        }
    }
    for record in control::ask(&config.sensor.socket, &Request::Alerts { all: false })? {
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
    Ok(())
}

pub fn alerts(out: &mut impl Write, config: &Config, request: &Request, format: Format) -> Result<()> {
    let mut records = control::ask(&config.sensor.socket, request)?;
    records.retain(|record| matches!(record, Record::Alert(alert) if alert.severity >= config.engine.min_severity));
    Ok(print(out, &records, format, "No alerts are firing.")?)
}

/// Keeps route tables. The cross-session rules take time and memory, so they run only if `routes` was asked for.
pub(super) fn with_tables(settings: Settings) -> Settings {
    let cross_session =
        rules::ALL.iter().filter(|rule| !settings.routes && matches!(rule.check, Check::Sent(_) | Check::Change(_)));
    let rules = cross_session.map(|rule| (rule.id, None)).chain(settings.rules.iter().copied()).collect();
    Settings { routes: true, rules, ..settings }
}

/// The answer from the files if there are any, else from the sensor, and the exit code.
fn route_answer(config: Config, files: &[PathBuf], request: &Request) -> Result<(Vec<Record>, u8)> {
    if files.is_empty() {
        return Ok((control::ask(&config.sensor.socket, request)?, 0));
    }
    let replay = Replay::new(Timeline::new(files, config.ports)?);
    let reading = files::read(
        Engine::new(with_tables(Settings { routes: false, ..config.engine }), Timeouts::FILE),
        replay,
        |engine, _| {
            engine.events().for_each(drop);
            Ok(())
        },
    )?;
    let records = control::answer(&reading.engine, request)?;
    Ok((records, if reading.coverage == Coverage::Adequate { 0 } else { CANNOT }))
}

fn read_vrps(path: &Path) -> Result<Vrps> {
    let mut file = BufReader::new(File::open(path).with_context(|| format!("cannot open {}", path.display()))?);
    if file.fill_buf()?.starts_with("\u{feff}".as_bytes()) {
        file.consume(3);
    }
    Vrps::read(file).with_context(|| path.display().to_string())
}

pub fn impact(
    out: &mut impl Write,
    config: Config,
    files: &[PathBuf],
    vrps: Option<&Path>,
    format: Format,
) -> Result<u8> {
    let vrps = vrps.map(read_vrps).transpose()?;
    let (mut records, code) = route_answer(config, files, &Request::Impact)?;
    let mut impacts = Vec::new();
    for record in &mut records {
        if let Record::Impact(impact) = record {
            if let Some(vrps) = &vrps {
                vrps.annotate(impact);
            }
            impacts.push(&*impact);
        }
    }
    if format == Format::Text {
        text::routes::impacts(out, &impacts)?;
    }
    print(out, &records, format, "")?;
    Ok(code)
}

pub fn routes(out: &mut impl Write, config: Config, files: &[PathBuf], prefix: IpNet, format: Format) -> Result<u8> {
    let (records, code) = route_answer(config, files, &Request::Routes { prefix })?;
    print(out, &records, format, &format!("No router was seen to hold {prefix}."))?;
    Ok(code)
}

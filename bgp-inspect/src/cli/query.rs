//! Questions for the running sensor, or for files.

use std::io::{self, IsTerminal, Write};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use bgp_inspect_capture::Timeline;
use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::records::{PeeringReport, Record, Unjudged};
use bgp_inspect_engine::replay::Replay;
use bgp_inspect_engine::rules;
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_output::control::{Ask, Emit, Request, Socket};
use bgp_inspect_output::show::Peer;
use bgp_inspect_output::text;
use bgp_inspect_output::text::{Format, Printer, wants_colour};
use bgp_inspect_rpki::Rpki;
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

/// What the running sensor has to say of the sessions that it has not judged.
pub fn unjudged(config: &Config) -> Result<Option<Unjudged>> {
    let Some(Record::Summary(summary)) = Socket(&config.sensor.socket).all(&Request::Stats)?.pop() else {
        return Ok(None);
    };
    Ok(summary.sensor.and_then(|sensor| sensor.unjudged))
}

/// An answer that finds nothing wrong says what it has not looked at. JSON holds only the records that were asked for.
fn mention_unjudged(out: &mut impl Write, config: &Config, format: Format) -> Result<()> {
    match unjudged(config)? {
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

/// In text, a table of peerings, and a named peer's sessions in full. In JSON, sessions, and the peerings that have none.
pub fn sessions(out: &mut impl Write, config: &Config, peer: Option<&Peer>, format: Format) -> Result<()> {
    let socket = Socket(&config.sensor.socket);
    let detailed = peer.is_some() || format == Format::Json;
    let mut named = HashSet::default();
    let mut listed = HashSet::default();
    let mut records = Vec::new();
    for record in
        detailed.then(|| socket.stream(&Request::Sessions { explain: true })).transpose()?.into_iter().flatten()
    {
        let record = record?;
        let Record::Session(session) = &record else { continue };
        let hosts = session.directions.each_ref().map(|half| half.host_name.as_deref());
        listed.insert(session.ends.place());
        if peer.is_none_or(|peer| peer.is_among(&session.ends, hosts)) {
            named.insert(session.ends.place());
            match format {
                Format::Json => text::json_line(out, &record)?,
                Format::Text => records.push(record),
            }
        }
    }
    let answer = socket.all(&Request::Peerings)?;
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
    print(out, &records, format, none)?;
    mention_unjudged(out, config, format)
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
    mention_unjudged(out, config, format)
}

pub fn alerts(out: &mut impl Write, config: &Config, request: &Request, format: Format) -> Result<()> {
    let mut records = Socket(&config.sensor.socket).all(request)?;
    records.retain(|record| matches!(record, Record::Alert(alert) if alert.severity >= config.engine.min_severity));
    print(out, &records, format, "No alerts are firing.")?;
    mention_unjudged(out, config, format)
}

/// Keeps route tables. The cross-session rules take time and memory, so they run only if `routes` was asked for.
pub(super) fn with_tables(settings: Settings) -> Settings {
    let unasked = rules::ALL.iter().filter(|rule| !settings.keeps_routes() && rule.is_cross_session());
    let rules = unasked.map(|rule| (rule.id, None)).chain(settings.rules.iter().copied()).collect();
    Settings { routes: Some(true), rules, ..settings }
}

/// Asks the files if there are any, else the sensor, and returns the exit code.
fn ask_tables(config: Config, files: &[PathBuf], request: &Request, emit: &mut Emit<'_>) -> Result<u8> {
    if files.is_empty() {
        Socket(&config.sensor.socket).each(request, emit)?;
        return Ok(0);
    }
    let replay = Replay::new(Timeline::new(files, config.ports)?);
    let settings = with_tables(Settings { routes: None, ..config.engine });
    let read = files::read(Engine::new(settings, Timeouts::FILE), replay, |engine, _| {
        engine.events().for_each(drop);
        Ok(())
    })?;
    read.each(request, emit)?;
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
    let code = ask_tables(config, files, &Request::Impact, &mut |mut record| {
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
    let code = ask_tables(config, files, &Request::Routes { prefix }, &mut |mut record| {
        if let (Some(rpki), Record::Route(ranking)) = (rpki, &mut record) {
            ranking.validate(rpki);
        }
        records.push(record);
        ControlFlow::Continue(())
    })?;
    print(out, &records, format, &format!("No router was seen to hold {prefix}."))?;
    Ok(code)
}

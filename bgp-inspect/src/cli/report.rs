//! `report`, of files or of the running sensor.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_capture::{Timeline, recording};
use bgp_inspect_engine::engine::{Engine, Event};
use bgp_inspect_engine::records::Severity;
use bgp_inspect_engine::replay::Replay;
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_output::control::Socket;
use bgp_inspect_output::page::report;
use bgp_inspect_output::page::report::PastFaults;

use super::{files, query};
use crate::config::Config;

pub fn run(out: &mut impl Write, config: Config, files: &[PathBuf]) -> Result<u8> {
    ensure!(!io::stdout().is_terminal(), "a report is a web page: save it with `bgp-inspect report > report.html`");
    if files.is_empty() {
        if config.engine.min_severity == Severity::Info {
            log::warn!(
                "a running sensor's report has only its alerts: `show --min-severity info` prints the findings at info"
            );
        }
        report::gather(&config.engine, None, &Socket(&config.sensor.socket))?.write(out)?;
        return Ok(0);
    }
    let expand = |path: &PathBuf| match recording::files(path) {
        Ok(files) if !files.is_empty() => recording::covering(&files, None, None),
        _ => vec![path.clone()],
    };
    let inputs: Vec<PathBuf> = files.iter().flat_map(expand).collect();
    let mut replay = Replay::new(Timeline::new(&inputs, config.ports)?);
    replay.for_events = true;
    // The page lists alerts, so whatever it is asked to show must raise one.
    let least = config.engine.min_severity.min(Severity::Warning);
    let alerting = least.min(config.engine.alerting);
    let settings =
        query::with_tables(Settings { keeps_evidence: true, min_severity: least, alerting, ..config.engine });
    let mut past = PastFaults::new(files, inputs);
    let read = files::read(Engine::new(settings.clone(), Timeouts::FILE), replay, |engine, _| {
        for event in engine.events() {
            match event {
                Event::Finding(finding) => past.note_finding(&finding),
                Event::Alert(alert, _) => past.note_alert(&alert),
                Event::Series(_) | Event::Hint(..) => {}
            }
        }
        Ok(())
    })?;
    report::gather(&settings, Some(past), &read)?.write(out)?;
    let code = read.exit_code();
    // The process is about to end, which frees large tables far sooner than dropping them would.
    std::mem::forget(read.engine);
    Ok(code)
}

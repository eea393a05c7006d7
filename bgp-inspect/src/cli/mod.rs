//! The commands.

mod args;
mod files;
mod help;
mod inspect;
mod names;
mod query;
mod report;
mod sessions;
mod settings;
mod silence;
mod socket;
mod stage;
mod tables;
mod top;

use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use args::{Cli, Command, ConfigCommand, Scope, Show};
use bgp_inspect_capture::text_file::read_router_text;
use bgp_inspect_engine::rules::{Condition, RuleIndex};
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_engine::{records, rules};
use bgp_inspect_output::control::{self, Ask, Request, Socket};
use bgp_inspect_output::text;
use bgp_inspect_output::text::Format;
use bgp_inspect_sinks::settings::HttpTarget;
use bgp_inspect_wire::words::{counted, join};
use clap::FromArgMatches;
use clap_complete::Shell;
use settings::{Common, Run};

use crate::config::{Config, read_vrps, units};

const CANNOT: u8 = 2;
const PACKAGED_CONFIG: &str = "/etc/bgp-inspect/config.toml";

/// Runs the `bgp-inspect` command with this process's arguments.
pub fn main() -> ExitCode {
    names::keep_to_built_in_sources();
    text::log::start();
    let cli = Cli::from_arg_matches(&help::command().get_matches()).unwrap_or_else(|error| error.exit());
    // A gate that was cut short has not shown that all is well.
    let is_gate =
        matches!(cli.command, Command::Scan { .. } | Command::Diff(_) | Command::Alerts { fail_on: Some(_), .. });
    let unfinished = if is_gate { CANNOT } else { 0 };
    let mut out = BufWriter::with_capacity(64 << 10, io::stdout());
    let result = dispatch(cli, &mut out).and_then(|code| out.flush().map(|()| code).context("cannot write the output"));
    ExitCode::from(result.unwrap_or_else(|error| {
        if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
            return unfinished;
        }
        log::error!("{error:#}");
        CANNOT
    }))
}

fn dispatch(Cli { command, common }: Cli, out: &mut (impl Write + Send)) -> Result<u8> {
    let format = common.format;
    let config = || common.load(&Run::default());
    // Files are judged here, and otherwise the running sensor has judged by its own data.
    let judging = |files: &[PathBuf]| if files.is_empty() { config() } else { config()?.with_vrps() };
    let own_vrps = |files: &[PathBuf]| common.vrps.as_deref().filter(|_| files.is_empty()).map(read_vrps).transpose();
    match command {
        Command::Scan { files, fail_on } => return files::scan(out, judging(&files)?, &files, format, fail_on),
        Command::Impact { files } => {
            return query::impact(out, judging(&files)?, &files, own_vrps(&files)?.as_ref(), format);
        }
        Command::Routes { prefix, files } => {
            return query::routes(out, judging(&files)?, &files, prefix, own_vrps(&files)?.as_ref(), format);
        }
        Command::Trace { prefix, files } => return query::trace(out, config()?, &files, prefix, format),
        Command::Table(table) => return tables::list::run(out, &config()?, table, format),
        Command::Diff(diff) => return tables::diff::run(out, &config()?, diff, format),
        Command::Report { files } | Command::Show(Show { scope: Scope { files, .. }, .. })
            if files.is_empty() && common.vrps.is_some() =>
        {
            anyhow::bail!(
                "the running sensor judges by its own RPKI data: give --vrps to `run`, or name a file to read"
            )
        }
        Command::Report { files } => return report::run(out, judging(&files)?, &files),
        Command::Show(show) => {
            return inspect::show(out, judging(&show.scope.files)?, show, common.min_severity, format);
        }
        Command::Events(scope) => return inspect::events(out, config()?, &scope, format),
        Command::Stats { watch } => query::stats(out, &config()?, watch, format)?,
        Command::Sessions(sessions) => return sessions::run(out, config()?, sessions, format),
        Command::Alerts { all, prefixes, fail_on } => {
            let config = &config()?;
            let code = fail_on.map_or(Ok(0), |severity| query::gate(config, severity))?;
            if prefixes {
                query::violations(out, config, format)
            } else {
                query::alerts(out, config, &Request::Alerts { all }, format)
            }?;
            return Ok(code);
        }
        Command::Silence(command) => silence::run(out, &config()?, command, format)?,
        Command::TestAlert => return query::test_alert(out, &config()?, common.config.is_some(), format),
        Command::Reload => reload(&common)?,
        Command::Top => top::run(&config()?.sensor.socket)?,
        Command::Rules { markdown: true } => text::rules::markdown(out)?,
        Command::Rules { markdown: false } => text::rules::list(out, &config()?.engine, format)?,
        Command::Explain { rule } => explain(out, &rule, &config()?.engine, format)?,
        Command::Config(ConfigCommand::Check { file }) => {
            let path = file.or(common.config.clone()).unwrap_or(PACKAGED_CONFIG.into());
            check(out, &path, &Common { config: Some(path.clone()), ..common }.load(&Run::default())?, format)?;
        }
        Command::Config(ConfigCommand::Import { file }) => {
            out.write_all(
                bgp_inspect_import::import(&read_router_text(&file)?, common.asn, &common.members)?.as_bytes(),
            )?;
        }
        Command::Manuals { directory } => manuals(&directory)?,
        #[cfg(feature = "live")]
        Command::Run(run) => return crate::sensor::run(move || common.load(&run), format),
        #[cfg(feature = "live")]
        Command::Detach { pin } => {
            let pin = if pin.is_some() { pin } else { config()?.sensor.pin };
            let directory = pin.context("no directory was given: name the one that `run` used, with --pin DIR")?;
            let programs = crate::sensor::detach(&directory)?;
            match format {
                Format::Json => text::json_line(out, &records::Detached { programs })?,
                Format::Text => writeln!(out, "detached {}", counted(programs as u64, "program"))?,
            }
        }
        #[cfg(feature = "live")]
        Command::Doctor(attach) => {
            let config = common.load(&attach.into())?;
            return crate::sensor::doctor::run(out, &config, query::unjudged(&config), format);
        }
        #[cfg(not(feature = "live"))]
        Command::Run(_) | Command::Detach { .. } | Command::Doctor(_) => {
            anyhow::bail!(
                "this build has no live capture: build it without --no-default-features, or use `tcpdump -U -w - | bgp-inspect scan -`"
            )
        }
    }
    Ok(0)
}

/// `--config` only names the socket. If that file is bad the sensor is still asked, so that it counts the failure.
fn reload(common: &Common) -> Result<()> {
    let ask = |config: &Config| Socket(&config.sensor.socket).all(&Request::Reload).map(drop);
    match common.load(&Run::default()) {
        Ok(config) => Ok(ask(&config).inspect(|()| log::info!("the sensor has taken the new settings"))?),
        Err(error) => {
            let _ = Common { config: None, ..common.clone() }.load(&Run::default()).map(|config| ask(&config));
            Err(control::Error::Reload(format!("{error:#}")).into())
        }
    }
}

fn explain(out: &mut impl Write, id: &str, settings: &Settings, format: Format) -> Result<()> {
    if let Some(condition) = Condition::all().find(|condition| condition.id.eq_ignore_ascii_case(id)) {
        return Ok(text::rules::explain_condition(out, condition, settings, format)?);
    }
    Ok(text::rules::explain(out, find_rule(id)?.rule(), settings, format)?)
}

fn find_rule(id: &str) -> Result<RuleIndex> {
    let id = units::rule(id, &rules::ids()).map_err(anyhow::Error::msg)?;
    RuleIndex::named(id).with_context(|| {
        format!("`{id}` is not raised by a message, so there is none to show: see `bgp-inspect alerts --all`")
    })
}

fn check(out: &mut impl Write, path: &Path, config: &Config, format: Format) -> Result<()> {
    if config.engine.asn.is_none() {
        log::warn!("`asn` is not set, so the kind of a session between two ASes can only be inferred");
    }
    let expired =
        config.engine.silences.iter().filter(|silence| silence.until <= bgp_inspect_wire::Time::now()).count();
    if expired != 0 {
        log::warn!("{} ended already and can be removed", counted(expired as u64, "silence"));
    }
    for sink in &config.sinks {
        if let Err(error) = sink.check_files() {
            log::warn!("{:#}", anyhow::Error::from(error));
        } else if sink.destination.http().is_some_and(HttpTarget::is_unclear) {
            log::warn!("the sink {}: check its port, and percent-encode any / ? # or @ in its password", sink.name);
        }
    }
    #[cfg(feature = "live")]
    if let Err(error) = crate::sensor::tls::acceptor(&config.sensor) {
        log::warn!("{error:#}");
    }
    if let Some(Err(error)) = config.rpki.file.as_deref().map(read_vrps) {
        log::warn!("{error:#}");
    }
    let without_relationship: Vec<_> = config.engine.without_relationship().into_iter().collect();
    if !without_relationship.is_empty() {
        let named = join(&without_relationship, ", ");
        log::warn!("route leaks cannot be found for {named}: give each a [[neighbor]] entry with its `relationship`");
    }
    let neighbors = config.engine.routing.neighbors.len();
    let sizes = [
        ("member", config.engine.members.len()),
        ("router", config.engine.routers.entries().len()),
        ("silence", config.engine.silences.len()),
        ("sink", config.sinks.len()),
    ];
    if format == Format::Json {
        let [_, routers, silences, sinks] = sizes.map(|(_, size)| size);
        let members = config.engine.members.clone();
        let value = records::ConfigSummary {
            asn: config.engine.asn,
            members,
            routers,
            neighbors,
            without_relationship,
            silences,
            sinks,
        };
        return Ok(text::json_line(out, &value)?);
    }
    let asn = config.engine.asn.map_or("no AS".to_owned(), |asn| asn.to_string());
    let sizes = sizes.into_iter().chain((neighbors != 0).then_some(("neighbour", neighbors)));
    let sizes = join(sizes.map(|(noun, size)| counted(size as u64, noun)), ", ");
    Ok(writeln!(out, "{} is valid: {asn}, {sizes}", path.display())?)
}

fn manuals(directory: &Path) -> Result<()> {
    std::fs::create_dir_all(directory)?;
    clap_mangen::generate_to(help::command(), directory)?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut help::command(), "bgp-inspect", directory)?;
    }
    Ok(())
}

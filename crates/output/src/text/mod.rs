//! Results as text for people, and as JSON lines for programs.

mod distinct;
mod findings;
mod layout;
pub mod log;
pub mod peerings;
pub mod routes;
pub mod rules;
pub mod status;
pub mod tables;

use std::io::{self, IsTerminal, Write};

use bgp_inspect_engine::records::{Record, SinkAnswer};
use clap::ValueEnum;
use findings::Groups;
pub use findings::label as severity_label;
pub use routes::only_in_loc_rib;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

pub fn json_line(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    out.write_all(b"\n")
}

pub fn wants_colour() -> bool {
    io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

pub struct Printer {
    format: Format,
    colour: bool,
    groups: Groups,
}

impl Printer {
    /// With `prompt`, the first finding of a group is shown at once. Otherwise it waits for its count.
    pub fn new(format: Format, prompt: bool, colour: bool) -> Self {
        Self { format, colour, groups: Groups::new(prompt, colour) }
    }

    pub fn print(&mut self, out: &mut impl Write, record: &Record) -> io::Result<()> {
        match record {
            _ if self.format == Format::Json => json_line(out, record),
            Record::Finding(finding) => self.groups.add(out, finding),
            Record::Series(series) => self.groups.add_series(out, series),
            Record::Alert(alert) => findings::alert(out, alert, self.colour),
            Record::SinkTest(SinkAnswer { sink, delivered, answer }) => {
                writeln!(out, "{:<5} {sink}: {answer}", if *delivered { "ok" } else { "FAIL" })
            }
            Record::Summary(summary) => status::summary(out, summary),
            Record::Session(session) => status::session(out, session),
            Record::Event(change) => peerings::change(out, change),
            Record::Violation(violation) => findings::violation(out, violation),
            Record::Silence(silence) => writeln!(out, "{}", status::silence(silence)),
            Record::Route(ranking) => routes::ranking(out, ranking),
            Record::Tables(overview) => routes::overview(out, overview),
            // The text for impacts and for peerings is about all of them together, and the rest only frame an answer.
            _ => Ok(()),
        }
    }

    /// Shows the repeats that have gathered since the last call.
    pub fn flush_groups(&mut self, out: &mut impl Write) -> io::Result<()> {
        self.groups.flush(out)
    }
}

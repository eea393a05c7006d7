//! Findings and alerts as text. Repeats of one rule on one session are grouped.

use std::borrow::Cow;
use std::io::{self, Write};
use std::net::IpAddr;

use foldhash::HashMap;

use super::field;
use crate::alerts::{Alert, Finding, State};
use crate::config::Severity;
use crate::message::aggregate::Aggregation;
use crate::rules::Action;
use crate::time::Time;
use crate::words::{counted, grouped, join};

const SHOWN_PREFIXES: usize = 4;
const MAX_GROUPS: usize = 4096;

struct Group {
    first: Finding,
    /// Whether `first` has been shown. The counts are of what has not.
    shown: bool,
    messages: u64,
    prefixes: u64,
    examples: Vec<String>,
    last: Time,
}

type GroupKey = (Cow<'static, str>, Severity, IpAddr, IpAddr, Vec<u16>, Option<u32>);

pub struct Groups {
    prompt: bool,
    colour: bool,
    groups: HashMap<GroupKey, Group>,
}

fn label(severity: Severity, colour: bool) -> String {
    if colour { format!("\x1b[1;{}m{severity}\x1b[0m", [36, 33, 31][severity as usize]) } else { severity.to_string() }
}

/// `a, b and 7 more`
fn some_of(examples: &[String], total: u64) -> String {
    match total.saturating_sub(examples.len() as u64) {
        0 => examples.join(", "),
        more => format!("{} and {} more", examples.join(", "), grouped(more)),
    }
}

fn path(out: &mut impl Write, path: Option<&str>) -> io::Result<()> {
    path.map_or(Ok(()), |path| field(out, "path", if path.is_empty() { "(empty)" } else { path }))
}

fn effect(out: &mut impl Write, receiver: IpAddr, action: Action, reference: &str) -> io::Result<()> {
    field(out, "effect", format_args!("{receiver} {} ({reference})", action.effect()))
}

fn advice(out: &mut impl Write, aggregation: &Aggregation) -> io::Result<()> {
    if !aggregation.oddities.is_empty() {
        field(out, "the set", aggregation.oddities.join("; "))?;
    }
    match aggregation.aggregator_as.zip(aggregation.aggregator_id) {
        Some((asn, id)) => field(out, "made by", format_args!("{id} ({asn})"))?,
        None => field(out, "made by", "unknown, as there is no AGGREGATOR")?,
    }
    let origin = aggregation.brief_origin.map_or(String::new(), |asn| format!(", origin {asn}"));
    field(out, "instead", format_args!("send \"{}\"{origin} (RFC 9774 §5.2)", aggregation.brief_path))
}

impl Group {
    fn add(&mut self, finding: &Finding) {
        self.messages += 1;
        self.prefixes += finding.prefixes.len() as u64;
        self.last = self.last.max(finding.time);
        for (index, prefix) in finding.prefixes.iter().enumerate().take(SHOWN_PREFIXES - self.examples.len()) {
            let rd = finding.route_distinguishers.get(index).and_then(Option::as_ref);
            let example = rd.map_or_else(|| prefix.to_string(), |rd| format!("{prefix} rd {rd}"));
            if self.examples.contains(&example) {
                self.prefixes -= 1;
            } else {
                self.examples.push(example);
            }
        }
    }

    fn show(&mut self, out: &mut impl Write, colour: bool) -> io::Result<()> {
        let Finding { severity, rule, ends, time, .. } = &self.first;
        writeln!(out, "{}  {rule}  {ends}", label(*severity, colour))?;
        if !self.shown {
            path(out, self.first.as_path.as_deref())?;
        }
        if !self.examples.is_empty() {
            field(out, "prefixes", some_of(&self.examples, self.prefixes))?;
        }
        if self.shown {
            field(
                out,
                "repeated",
                format_args!("in {} more, up to {:.0}", counted(self.messages, "message"), self.last),
            )?;
        } else {
            if self.first.families.iter().any(|family| !family.ends_with("-unicast")) {
                field(out, "family", self.first.families.join(", "))?;
            }
            let closer = if rule == "notification" { ends.src } else { ends.dst };
            effect(out, closer, self.first.action, &self.first.reference)?;
            field(out, "fault", &self.first.message)?;
            self.first.aggregation.iter().try_for_each(|aggregation| advice(out, aggregation))?;
            match self.messages {
                1 => field(out, "seen", format_args!("{time:.0}"))?,
                count => {
                    field(out, "seen", format_args!("{} times, from {time:.0} to {:.0}", grouped(count), self.last))?;
                }
            }
        }
        (self.shown, self.messages, self.prefixes) = (true, 0, 0);
        self.examples.clear();
        writeln!(out)
    }
}

impl Groups {
    pub fn new(prompt: bool, colour: bool) -> Self {
        Self { prompt, colour, groups: HashMap::default() }
    }

    pub fn add(&mut self, out: &mut impl Write, finding: &Finding) -> io::Result<()> {
        if self.groups.len() >= MAX_GROUPS {
            self.flush(out)?;
            self.groups.clear();
        }
        let ends = &finding.ends;
        let key = (finding.rule.clone(), finding.severity, ends.src, ends.dst, ends.vlans.clone(), ends.vni);
        let blank = || Group {
            first: finding.clone(),
            shown: false,
            messages: 0,
            prefixes: 0,
            examples: Vec::new(),
            last: finding.time,
        };
        let group = self.groups.entry(key).or_insert_with(blank);
        group.add(finding);
        if self.prompt && !group.shown { group.show(out, self.colour) } else { Ok(()) }
    }

    /// Shows what has gathered, the worst first, and forgets the groups that have been quiet since last time.
    pub fn flush(&mut self, out: &mut impl Write) -> io::Result<()> {
        self.groups.retain(|_, group| group.messages != 0);
        let mut groups: Vec<_> = self.groups.iter_mut().collect();
        groups.sort_by(|(a, x), (b, y)| (b.1, x.first.time, a).cmp(&(a.1, y.first.time, b)));
        groups.into_iter().try_for_each(|(_, group)| group.show(out, self.colour))
    }
}

pub fn alert(out: &mut impl Write, alert: &Alert, colour: bool) -> io::Result<()> {
    let state = if alert.state == State::Firing { label(alert.severity, colour) } else { "resolved".to_owned() };
    let place = alert.ends.as_ref().map(ToString::to_string).or(alert.interface.clone());
    writeln!(out, "{state}  {}", join([&*alert.rule].into_iter().chain(place.as_deref()), "  "))?;
    if alert.state == State::Firing {
        path(out, alert.as_path.as_deref())?;
        if alert.prefixes != 0 {
            let examples: Vec<String> = alert.examples.iter().map(ToString::to_string).collect();
            let doubt = if alert.exact { "" } else { " (uncertain: some messages were missed)" };
            field(out, "prefixes", format_args!("{}{doubt}", some_of(&examples, alert.prefixes)))?;
        }
        alert.ends.iter().try_for_each(|ends| effect(out, ends.dst, alert.action, &alert.reference))?;
    }
    field(out, "fault", &alert.message)?;
    let until = alert.resolved.map_or(String::new(), |time| format!(", resolved {time:.0}"));
    field(out, "seen", format_args!("first {:.0}, last {:.0}{until}", alert.first, alert.last))?;
    writeln!(out)
}

//! Findings and alerts as text. Repeats of one cause on one session are grouped.

use std::hash::{BuildHasher, Hash};
use std::io::{self, Write};

use bgp_inspect_engine::records::{Action, Alert, AlertState, Ends, Finding, Series, Severity, Violation};
use bgp_inspect_engine::rules::RuleIndex;
use bgp_inspect_wire::words::{counted, grouped, join};
use bgp_inspect_wire::{Aggregation, Time};
use foldhash::HashMap;
use ipnet::IpNet;

use super::distinct::DistinctPrefixes;
use super::layout::field;

const SHOWN_PREFIXES: usize = 4;
/// At either of these, what has gathered is shown and the groups begin again.
const MAX_GROUPS: usize = 65_536;
const MAX_PREFIXES: usize = 16 << 20;

struct Group {
    first: Finding,
    /// Whether `first` has been shown. The counts are of what has not.
    shown: bool,
    messages: u64,
    prefixes: DistinctPrefixes,
    examples: Vec<String>,
    last: Time,
}

fn is_example(finding: &Finding) -> bool {
    RuleIndex::named(&finding.rule).is_some_and(|rule| rule.rule().is_told_by_example(finding.severity))
}

/// What the findings of a group share: the session, the fault, and who made it.
fn cause(finding: &Finding) -> impl Ord + Hash + '_ {
    let made_by = finding.aggregation.as_deref().map(Aggregation::maker);
    let Ends { src, dst, src_as, dst_as, vlans, vni, interface, vrf, feed, view, .. } = &finding.ends;
    (
        &finding.rule,
        finding.severity,
        (src, dst, src_as, dst_as),
        (vlans, vni, interface, vrf, feed, view),
        if is_example(finding) { "" } else { &*finding.message },
        made_by,
    )
}

pub struct Groups {
    prompt: bool,
    colour: bool,
    /// By the hash of their cause, which saves copying it for each finding.
    groups: HashMap<u64, Vec<Group>>,
    prefixes: usize,
}

pub fn label(severity: Severity, colour: bool) -> String {
    if colour { format!("\x1b[1;{}m{severity}\x1b[0m", [36, 33, 31][severity as usize]) } else { severity.to_string() }
}

/// `a, b and 7 more`
pub(super) fn some_of(examples: &[String], total: u64) -> String {
    match total.saturating_sub(examples.len() as u64) {
        0 => examples.join(", "),
        more => format!("{} and {} more", examples.join(", "), grouped(more)),
    }
}

fn path(out: &mut impl Write, path: Option<&str>) -> io::Result<()> {
    path.map_or(Ok(()), |path| field(out, "path", if path.is_empty() { "(empty)" } else { path }))
}

fn effect(out: &mut impl Write, rule: &str, ends: &Ends, action: Action, reference: &str) -> io::Result<()> {
    if reference.is_empty() {
        return Ok(());
    }
    let effect = match RuleIndex::named(rule).map_or("", |rule| rule.rule().harm) {
        "" if rule == "notification" => format!("{} closes the session", ends.src),
        harm if action == Action::None && !harm.is_empty() => harm.to_owned(),
        _ => action.effect(ends.dst),
    };
    field(out, "effect", format_args!("{effect} ({reference})"))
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
    let path = match &*aggregation.brief_path {
        "" => "it as the aggregating AS's own route, with no set".to_owned(),
        path => format!("\"{path}\""),
    };
    field(out, "instead", format_args!("send {path}{origin} (RFC 9774 §5.2)"))
}

impl Group {
    fn add(&mut self, finding: &Finding) {
        self.messages += 1;
        self.last = self.last.max(finding.time);
        for (index, prefix) in finding.prefixes.iter().enumerate() {
            self.add_prefix(*prefix, finding.route_distinguishers.get(index).and_then(Option::as_deref));
        }
        for route in &finding.routes {
            self.prefixes.add(IpNet::default(), Some(route));
            if self.examples.len() < SHOWN_PREFIXES && !self.examples.contains(route) {
                self.examples.push(route.clone());
            }
        }
    }

    fn add_repeats(&mut self, series: &Series) {
        self.messages += series.repeats;
        self.last = self.last.max(series.last);
        for route in &series.routes {
            if self.examples.len() < SHOWN_PREFIXES || !self.prefixes.add_usual(*route) {
                self.add_prefix(route.prefix.net(), route.prefix.distinguisher().as_deref());
            }
        }
    }

    fn add_prefix(&mut self, prefix: IpNet, rd: Option<&str>) {
        self.prefixes.add(prefix, rd);
        if self.examples.len() < SHOWN_PREFIXES {
            let example = rd.map_or_else(|| prefix.to_string(), |rd| format!("{prefix} rd {rd}"));
            self.examples.extend(Some(example).filter(|example| !self.examples.contains(example)));
        }
    }

    fn show(&mut self, out: &mut impl Write, colour: bool) -> io::Result<()> {
        let Finding { severity, rule, ends, time, .. } = &self.first;
        writeln!(out, "{}  {rule}  {ends}", label(*severity, colour))?;
        if !self.shown {
            path(out, self.first.as_path.as_deref())?;
        }
        if !self.examples.is_empty() {
            field(out, "prefixes", some_of(&self.examples, self.prefixes.count()))?;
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
            effect(out, rule, ends, self.first.action, &self.first.reference)?;
            field(out, "fault", &self.first.message)?;
            if self.messages > 1 && is_example(&self.first) {
                field(out, "", "that is the first; `--format json` explains each")?;
            }
            if let Some(aggregation) = &self.first.aggregation {
                advice(out, aggregation)?;
            }
            match self.messages {
                1 => field(out, "seen", format_args!("{time:.0}"))?,
                count => {
                    field(out, "seen", format_args!("{} times, from {time:.0} to {:.0}", grouped(count), self.last))?;
                }
            }
        }
        self.shown = true;
        self.messages = 0;
        self.prefixes = DistinctPrefixes::default();
        self.examples.clear();
        writeln!(out)
    }
}

impl Groups {
    pub fn new(prompt: bool, colour: bool) -> Self {
        Self { prompt, colour, groups: HashMap::default(), prefixes: 0 }
    }

    pub fn add(&mut self, out: &mut impl Write, finding: &Finding) -> io::Result<()> {
        self.add_with(out, finding, |_| {})
    }

    pub fn add_series(&mut self, out: &mut impl Write, series: &Series) -> io::Result<()> {
        self.add_with(out, &series.first, |group| group.add_repeats(series))
    }

    fn add_with(&mut self, out: &mut impl Write, finding: &Finding, then: impl FnOnce(&mut Group)) -> io::Result<()> {
        if self.groups.len() >= MAX_GROUPS || self.prefixes >= MAX_PREFIXES {
            self.flush(out)?;
            self.groups.clear();
        }
        let alike = self.groups.entry(self.groups.hasher().hash_one(cause(finding))).or_default();
        let place = alike.iter().position(|group| cause(&group.first) == cause(finding)).unwrap_or_else(|| {
            let first = Finding { prefixes: Vec::new(), route_distinguishers: Vec::new(), ..finding.clone() };
            alike.reserve_exact(1);
            alike.push(Group {
                first,
                shown: false,
                messages: 0,
                prefixes: DistinctPrefixes::default(),
                examples: Vec::new(),
                last: finding.time,
            });
            alike.len() - 1
        });
        let before = alike[place].prefixes.kept();
        let group = &mut alike[place];
        group.add(finding);
        let shown = if self.prompt && !group.shown { group.show(out, self.colour) } else { Ok(()) };
        then(group);
        self.prefixes = self.prefixes + group.prefixes.kept() - before;
        shown
    }

    /// Shows what has gathered, the worst first, and forgets the groups that have been quiet since last time.
    pub fn flush(&mut self, out: &mut impl Write) -> io::Result<()> {
        self.prefixes = 0;
        self.groups.retain(|_, alike| {
            alike.retain(|group| group.messages != 0);
            !alike.is_empty()
        });
        let mut groups: Vec<&mut Group> = self.groups.values_mut().flatten().collect();
        groups.sort_by(|Group { first: a, .. }, Group { first: b, .. }| {
            (b.severity, a.time, cause(a)).cmp(&(a.severity, b.time, cause(b)))
        });
        groups.into_iter().try_for_each(|group| group.show(out, self.colour))
    }
}

pub fn alert(out: &mut impl Write, alert: &Alert, colour: bool) -> io::Result<()> {
    let firing = alert.state == AlertState::Firing;
    let state = if firing { label(alert.severity, colour) } else { alert.label() };
    let place = alert.ends().map(ToString::to_string).or(alert.interface().map(str::to_owned));
    writeln!(out, "{state}  {}", join([&*alert.rule].into_iter().chain(place.as_deref()), "  "))?;
    if firing {
        standing(out, alert)?;
    }
    field(out, "fault", &alert.message)?;
    if let Some(cause) = &alert.resolved_by {
        field(out, "because", cause.explain())?;
    }
    let until = alert.resolved.map_or(String::new(), |time| format!(", resolved {time:.0}"));
    field(out, "seen", format_args!("first {:.0}, last {:.0}{until}", alert.first, alert.last))?;
    writeln!(out)
}

pub fn violation(out: &mut impl Write, violation: &Violation) -> io::Result<()> {
    let Violation { rule, ends, prefix, route, route_distinguisher, path_id, as_path, .. } = violation;
    let name = prefix.map(|prefix| prefix.to_string()).or_else(|| route.clone()).unwrap_or_default();
    let rd = route_distinguisher.as_ref().map_or(String::new(), |rd| format!(" rd {rd}"));
    let id = if *path_id == 0 { String::new() } else { format!(" path-id {path_id}") };
    let scope =
        Some(ends.scope()).filter(|scope| !scope.is_empty()).map_or(String::new(), |scope| format!(" ({scope})"));
    writeln!(out, "{name}{rd}{id}  {rule}  {} → {}{scope}  path {as_path}", ends.src, ends.dst)
}

fn standing(out: &mut impl Write, alert: &Alert) -> io::Result<()> {
    path(out, alert.as_path.as_deref())?;
    if alert.prefixes != 0 && alert.baseline.is_none() {
        let examples: Vec<String> = alert.example_texts().collect();
        let doubt = if alert.exact { "" } else { " (uncertain: not every message was seen)" };
        field(out, "prefixes", format_args!("{}{doubt}", some_of(&examples, alert.prefixes)))?;
    }
    if alert.unseen {
        field(out, "session", "the sensor has yet to hear it again, so this is what stood when it last did")?;
    }
    alert.derived_from.iter().try_for_each(|ends| field(out, "came in", ends))?;
    if alert.passed_on_to != 0 {
        field(out, "passed on", format_args!("in {}", counted(alert.passed_on_to, "other session")))?;
    }
    if alert.same_cause != 0 {
        field(out, "also on", alert.related_text())?;
    }
    if let Some(cause) = alert.cause.as_ref().filter(|cause| **cause != alert.name() && !alert.is_derived()) {
        let cause = match cause.splitn(3, ' ').collect::<Vec<_>>()[..] {
            [rule, src, rest] => format!("{rule} on {src} → {rest}"),
            _ => cause.clone(),
        };
        field(out, "cause", format_args!("it follows from {cause}"))?;
    }
    if let Some(ends) = alert.ends() {
        effect(out, &alert.rule, ends, alert.action, &alert.reference)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use bgp_inspect_engine::engine::testing::*;

    use crate::text::{Format, Printer};

    #[test]
    fn others_invalid_routes_are_one_group_and_each_of_our_own_is_explained() {
        for counted in [false, true] {
            let (mut bench, mut tcp) = to_outsider().start();
            bench.validate_with(Some(r#"{"roas":[{"asn":7,"prefix":"11.0.0.0/8"}]}"#));
            if counted {
                bench.engine.count_repeats(true);
            }
            let sent = |number| {
                let path = if number < 2 { "64500".to_owned() } else { format!("64500 {}", 100 + number) };
                update(&path).prefixes(&[&format!("11.{number}.0.0/16")]).bytes()
            };
            bench.feed([tcp.send(0, &(0..30).flat_map(sent).collect::<Vec<u8>>())]);
            let (mut printer, mut out) = (Printer::new(Format::Text, false, false), Vec::new());
            for record in bench.engine.events().filter_map(bgp_inspect_engine::engine::Event::into_record) {
                if !matches!(record, bgp_inspect_engine::records::Record::Alert(_)) {
                    printer.print(&mut out, &record).unwrap();
                }
            }
            printer.flush_groups(&mut out).unwrap();
            let text = String::from_utf8(out).unwrap();
            let counts = ["error  rpki-invalid", "warning  rpki-invalid", "and 24 more", "that is the first"];
            assert_eq!(counts.map(|words| text.matches(words).count()), [2, 1, 1, 1], "{text}");
        }
    }

    #[test]
    fn repeats_that_the_engine_counts_read_the_same_as_findings_one_by_one() {
        let text = |seed: u64, counted: bool, prompt: bool| {
            let ((mut bench, mut tcp), rng) = (to_outsider().start(), &mut fastrand::Rng::with_seed(seed));
            let (mut printer, mut out, mut records) = (Printer::new(Format::Text, prompt, false), Vec::new(), 0);
            if counted {
                bench.engine.count_repeats(true);
            }
            for round in 0..6 {
                bench.feed([tcp.send(0, &random_messages(rng, 40, 4, true).concat())]);
                for record in bench.engine.events().filter_map(bgp_inspect_engine::engine::Event::into_record) {
                    records += 1;
                    printer.print(&mut out, &record).unwrap();
                }
                if round % 2 == 1 {
                    printer.flush_groups(&mut out).unwrap();
                }
            }
            (String::from_utf8(out).unwrap(), records)
        };
        for seed in 0..20 {
            let [(plain, findings), (counted, series)] =
                [false, true].map(|counted| text(seed, counted, seed % 2 == 0));
            assert_eq!(plain, counted, "seed {seed}");
            assert!(series < findings);
        }
    }
}

//! Counters and sessions as text.

use std::collections::BTreeMap;
use std::io::{self, Write};

use bgp_inspect_engine::records::{
    BmpSummary, Counts, DirectionReport, FamilyReport, FeedSummary, KernelSummary, RecordingSummary, RefreshCommand,
    RpkiSource, SensorSummary, SessionReport, SilenceRecord, SinkSummary, Source, Summary, Unjudged,
};
use bgp_inspect_wire::words::{counted, grouped, join};

use super::layout::field;

fn tally(counts: &Counts) -> String {
    if counts.is_empty() {
        return "none".to_owned();
    }
    join(counts.iter().map(|(name, count)| format!("{} {name}", grouped(*count))), ", ")
}

/// The counts that are not zero, or a phrase for all of them being so.
fn notable(counts: &[(u64, &str, &str)], otherwise: &str) -> String {
    let phrases =
        counts.iter().filter(|(count, ..)| *count != 0).map(|(count, noun, rest)| counted(*count, noun) + rest);
    Some(join(phrases, ", ")).filter(|text| !text.is_empty()).unwrap_or_else(|| otherwise.to_owned())
}

pub fn summary(out: &mut impl Write, summary: &Summary) -> io::Result<()> {
    let messages = summary.messages;
    writeln!(out, "{}", if summary.sensor.is_some() { "agent" } else { "summary" })?;
    let read = [
        (messages.open, "OPEN", ""),
        (messages.update, "UPDATE", ""),
        (messages.notification, "NOTIFICATION", ""),
        (messages.keepalive, "KEEPALIVE", ""),
        (messages.route_refresh, "ROUTE-REFRESH message", ""),
        (summary.rib_entries, "RIB entry", ""),
    ];
    field(out, "read", format_args!("{} on {}", notable(&read, "no messages"), counted(summary.sessions, "session")))?;
    let severities = summary.severities.iter().rev().filter(|(_, count)| **count != 0);
    let severities = join(severities.map(|(severity, count)| format!("{} {severity}", grouped(*count))), ", ");
    let none = if summary.warnings.is_empty() { "none" } else { "none in what could be read" };
    field(out, "findings", if severities.is_empty() { none } else { &severities })?;
    for (rule, count) in &summary.findings {
        writeln!(out, "  {:>9} {rule}", grouped(*count))?;
    }
    if !summary.silenced.is_empty() {
        field(out, "silenced", tally(&summary.silenced))?;
    }
    silenced(summary).iter().try_for_each(|text| field(out, "silences", text))?;
    if summary.standing_violations != 0 {
        field(
            out,
            "standing",
            format_args!("{} still announced with a fault", counted(summary.standing_violations, "route")),
        )?;
    }
    let unjudged = if summary.sensor.is_some() { " not yet judged" } else { " not seen whole" };
    let missed = [
        (summary.gaps, "gap", ""),
        (summary.lost_bytes, "byte", " lost"),
        (summary.skipped_bytes, "byte", " outside any whole message"),
        (summary.undecided, "UPDATE", " of unknown AS width"),
        (summary.held, "message", " held"),
        (summary.unapplied, "late UPDATE", " not applied"),
        (summary.silent_sessions, "session", " no longer seen"),
        (summary.unjudged_sessions, "session", unjudged),
        (summary.one_way_sessions, "session", " seen in one direction only"),
        (summary.sensor.as_ref().map_or(0, |sensor| sensor.unwatched), "local connection", " not watched"),
        (summary.unknown_frames, "frame", " with an unknown header"),
        (summary.faults_only_tables, "table", " with room only for faults"),
        (summary.unchecked, "route", " not checked across sessions"),
    ];
    field(
        out,
        "coverage",
        notable(&missed, if summary.warnings.is_empty() { "no gaps" } else { "incomplete: see the warnings" }),
    )?;
    if let Some(routes) = &summary.routes {
        let memory = summary.sensor.as_ref().and_then(|sensor| sensor.routes_memory);
        let memory = memory.map(|memory| {
            format!(", in {:.1} of {} MiB", memory.bytes as f64 / 1_048_576.0, grouped(memory.limit >> 20))
        });
        field(out, "routes", grouped(*routes) + &memory.unwrap_or_default())?;
    }
    if summary.stale_routes != 0 {
        field(
            out,
            "stale",
            format_args!("{} kept through a graceful restart", counted(summary.stale_routes, "route")),
        )?;
    }
    if !summary.limits.is_empty() {
        field(out, "at limit", tally(&summary.limits))?;
    }
    summary.advice.iter().try_for_each(|advice| field(out, "note", advice))?;
    if let Some(counters) = &summary.bmp {
        bmp(out, counters)?;
    }
    if let Some(counters) = &summary.kernel {
        kernel(out, counters)?;
    }
    if let Some(state) = &summary.sensor {
        sensor(out, state, summary.kernel.is_some())?;
        state.unjudged.iter().try_for_each(|doubt| writeln!(out, "\n{}", unjudged_lines(doubt).join("\n")))?;
    }
    Ok(())
}

/// `2 alerts silenced, with 1 silence in force`, if any silence is in force.
pub fn silenced(summary: &Summary) -> Option<String> {
    let alerts = counted(summary.silenced_alerts, "alert");
    (summary.silences != 0)
        .then(|| format!("{alerts} silenced, with {} in force", counted(summary.silences, "silence")))
}

pub fn silence(SilenceRecord { id, rule, peer, prefix, until, reason, .. }: &SilenceRecord) -> String {
    let scope = [("rule", rule.clone()), ("peer", peer.clone()), ("prefix", prefix.map(|prefix| prefix.to_string()))];
    let scope = join(scope.into_iter().filter_map(|(name, value)| Some(format!("{name} {}", value?))), ", ");
    let until = until.map_or("with no end".to_owned(), |until| format!("until {until:.0}"));
    format!("{id}  {scope}, {until}{}", reason.as_ref().map_or(String::new(), |reason| format!(": {reason}")))
}

/// Which sessions are not judged, and what to type to mend that.
pub fn unjudged_lines(Unjudged { message, unanswered, commands }: &Unjudged) -> Vec<String> {
    let commands = commands.iter().map(|RefreshCommand { router, command, tested }| {
        format!("  {router:<11} {command}{}", if *tested { "" } else { " (not tried on a device)" })
    });
    let sentences = [message].into_iter().chain(unanswered).map(|sentence| format!("{sentence}."));
    sentences
        .chain(["To judge a session without a reset, refresh it in both directions:".to_owned()])
        .chain(commands)
        .collect()
}

fn bmp(out: &mut impl Write, bmp: &BmpSummary) -> io::Result<()> {
    writeln!(out, "BMP")?;
    let read = [
        (bmp.route_monitoring, "Route Monitoring message", ""),
        (bmp.route_mirroring, "Route Mirroring message", ""),
        (bmp.peer_up, "Peer Up", ""),
        (bmp.peer_down, "Peer Down", ""),
    ];
    field(out, "read", notable(&read, "no routes or peers"))?;
    if !bmp.views.is_empty() {
        field(
            out,
            "views",
            join(bmp.views.iter().map(|(view, count)| format!("{} {}", grouped(*count), view.title())), ", "),
        )?;
    }
    if bmp.repeats != 0 {
        field(
            out,
            "repeats",
            format_args!("{} left out, as another view had made them", counted(bmp.repeats, "finding")),
        )?;
    }
    let missed = [(bmp.malformed, "message", " malformed"), (bmp.losses, "place", " with messages missing")];
    if bmp.malformed + bmp.losses != 0 {
        field(out, "coverage", notable(&missed, ""))?;
    }
    for (name, counts) in [("skipped", &bmp.skipped), ("dropped", &bmp.dropped_connections)] {
        let counts = join(
            counts.iter().filter(|(_, count)| **count != 0).map(|(what, count)| format!("{what}: {}", grouped(*count))),
            ", ",
        );
        if !counts.is_empty() {
            field(out, name, counts)?;
        }
    }
    bmp.feeds.iter().try_for_each(|FeedSummary { reporter, peers, messages, problem, .. }| {
        let problem = problem.as_ref().map_or(String::new(), |problem| format!("; BLIND: {problem}"));
        field(
            out,
            "feed",
            format_args!("{reporter}: {} up, {}{problem}", counted(*peers, "peer"), counted(*messages, "message")),
        )
    })
}

fn kernel(out: &mut impl Write, kernel: &KernelSummary) -> io::Result<()> {
    writeln!(out, "kernel")?;
    let packets = counted(kernel.packets, "packet");
    let updates = counted(kernel.updates, "UPDATE");
    field(out, "read", format_args!("{packets}, {} of them BGP, with {updates}", grouped(kernel.bgp_packets)))?;
    field(out, "findings", tally(&kernel.findings))?;
    let missed = [
        (kernel.ring_drops, "ring drop", ""),
        (kernel.flag_drops, "flag", " dropped"),
        (kernel.unscanned_bytes, "byte", " not scanned"),
        (kernel.fragments, "fragmented packet", ""),
        (kernel.undecided, "UPDATE", " of unknown AS width"),
        (kernel.untracked, "segment", " with no flow state"),
        (kernel.evicted, "connection", " forgotten for lack of room"),
        (kernel.unknown_frames, "frame", " with an unknown header"),
    ];
    field(out, "coverage", notable(&missed, "no drops, every byte scanned"))
}

fn sensor(out: &mut impl Write, sensor: &SensorSummary, attaches: bool) -> io::Result<()> {
    writeln!(out, "sensor")?;
    field(out, "running", format_args!("version {}, since {:.0}", sensor.version, sensor.started))?;
    if !sensor.blind.is_empty() {
        field(out, "blind", format_args!("{}: see `bgp-inspect alerts`", tally(&sensor.blind)))?;
    }
    if let Some(error) = &sensor.reload_error {
        field(out, "reload", format_args!("FAILED, so the old settings stay: {error}"))?;
    }
    let [bytes, peak, limit] =
        [sensor.backlog.bytes, sensor.backlog.peak, sensor.backlog.limit].map(|bytes| grouped(bytes.div_ceil(1 << 20)));
    if attaches {
        field(out, "backlog", format_args!("{bytes} MiB to be judged, {peak} MiB at its peak, {limit} MiB allowed"))?;
    }
    let since = sensor.history.oldest.map_or(String::new(), |oldest| format!(", since {oldest:.0}"));
    field(out, "history", format_args!("the latest {}{since}", counted(sensor.history.messages, "message")))?;
    if let Some(RecordingSummary { directory, bytes, limit, messages, lost }) = &sensor.record {
        let [bytes, limit] = [bytes, limit].map(|bytes| grouped(bytes.div_ceil(1 << 20)));
        let messages = counted(*messages, "message");
        let lost = grouped(*lost);
        field(
            out,
            "record",
            format_args!("{}: {bytes} of {limit} MiB, {messages} written, {lost} lost", directory.display()),
        )?;
    }
    if let Some(directory) = &sensor.pin {
        field(out, "pinned", directory.display())?;
    }
    for interface in &sensor.interfaces {
        field(
            out,
            "interface",
            format_args!("{}: {}", interface.name, interface.hook.as_deref().unwrap_or("DETACHED")),
        )?;
    }
    for RpkiSource { name, vrps, aspas, updated, version, problem, .. } in &sensor.rpki {
        let held =
            updated.map(|time| format!("{} and {}, as of {time:.0}", counted(*vrps, "VRP"), counted(*aspas, "ASPA")));
        let version = version.map(|version| format!("RTR version {version}"));
        let problem = problem.as_ref().map(|problem| format!("BLIND: {problem}"));
        field(out, "RPKI", format_args!("{name}: {}", join([held, version, problem].into_iter().flatten(), ", ")))?;
    }
    let sinks = sensor.sinks.iter().map(|sink| ("sink", sink));
    for (label, sink) in sinks.chain(sensor.exports.iter().map(|station| ("export", station))) {
        let SinkSummary { name, sent, failures, dropped, queued_bytes } = sink;
        let queued = queued_bytes
            .filter(|bytes| *bytes != 0)
            .map(|bytes| format!(", {:.1} MiB waiting", bytes as f64 / 1_048_576.0));
        let queued = queued.unwrap_or_default();
        field(out, label, format_args!("{name}: {sent} sent, {failures} failed tries, {dropped} dropped{queued}"))?;
    }
    if sensor.output_drops != 0 {
        field(out, "output", format_args!("{} dropped", counted(sensor.output_drops, "line")))?;
    }
    Ok(())
}

fn sourced(fact: Option<impl std::fmt::Display>, source: Option<Source>) -> String {
    fact.zip(source).map_or_else(|| "unknown".to_owned(), |(fact, source)| format!("{fact}, {}", source.describe()))
}

pub fn session(out: &mut impl Write, session: &SessionReport) -> io::Result<()> {
    writeln!(out, "{}  {}", session.state, session.ends.to_string().replace('→', "↔"))?;
    field(out, "kind", sourced(Some(&session.ends.session_kind), session.ends.kind_source))?;
    field(
        out,
        "AS width",
        sourced(session.as_width.map(|octets| format!("{octets} octets")), session.as_width_source),
    )?;
    field(out, "seen", format_args!("{:.0} to {:.0}", session.first, session.last))?;
    if session.held != 0 {
        field(out, "held", format_args!("{}, until more is known", counted(session.held, "message")))?;
    }
    session.directions.iter().try_for_each(|half| direction(out, half))?;
    writeln!(out)
}

fn family(report: &FamilyReport) -> String {
    let add_path = sourced(report.add_path.map(|on| if on { "on" } else { "off" }), report.add_path_source);
    let table = report.complete.map_or("", |complete| if complete { "; table complete" } else { "; table incomplete" });
    format!("{}: ADD-PATH {add_path}{table}", report.family)
}

fn direction(out: &mut impl Write, half: &DirectionReport) -> io::Result<()> {
    writeln!(out, "  from {} port {}", half.src, half.port)?;
    let mut line = |name: &str, value: String| writeln!(out, "    {name:<9} {value}");
    line("AS", sourced(half.asn, half.asn_source))?;
    let about = [
        ("identifier", half.bgp_id.map(|id| id.to_string())),
        ("host", half.host_name.clone()),
        ("role", half.role.clone()),
    ];
    let about = join(about.into_iter().filter_map(|(name, value)| Some(format!("{name} {}", value?))), ", ");
    line("OPEN", if half.open_seen { about } else { "not seen".to_owned() })?;
    half.families.iter().try_for_each(|report| line("family", family(report)))?;
    let routes = half.routes.map_or(String::new(), |routes| format!(", {} now", counted(routes, "route")));
    let room = if half.faults_only { ", with room only for faults" } else { "" };
    line("sent", format!("{}, {}{routes}{room}", counted(half.messages.update, "UPDATE"), counted(half.gaps, "gap")))?;
    if half.unjudged {
        line("judged", "not yet: routes that were sent earlier have not been seen".to_owned())?;
    }
    line("findings", tally(&half.findings))?;
    if let Some(kernel) = &half.kernel {
        line("kernel", format!("{}; findings: {}", counted(kernel.updates, "UPDATE"), tally(&kernel.findings)))?;
    }
    let mut by_reason: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for (rule, reason) in &half.inactive_rules {
        by_reason.entry(reason).or_default().push(rule);
    }
    for (reason, rules) in by_reason {
        let options = textwrap::Options::new(100).word_splitter(textwrap::WordSplitter::NoHyphenation);
        let options = options.initial_indent("    inactive  ").subsequent_indent("                ");
        writeln!(out, "{}", textwrap::fill(&format!("{reason} — {}", rules.join(", ")), options))?;
    }
    Ok(())
}

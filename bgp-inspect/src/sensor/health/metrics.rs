//! Prometheus metrics. No label holds a prefix or text from the wire, and the number of series is bounded.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use bgp_inspect_ebpf::session::RULES;
use bgp_inspect_engine::limit::Limit;
use bgp_inspect_engine::records::{
    Alert, Counts, FeedSummary, PeeringReport, PeeringState, RpkiSource, SessionReport, SinkSummary, Summary,
};
use bgp_inspect_engine::rules::ALL;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

/// Sessions that get series of their own. The totals cover all of them.
pub const MAX_SESSIONS: usize = 1000;

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
struct MetricFamily {
    name: &'static str,
    help: &'static str,
    samples: BTreeMap<Labels, u64>,
}

#[derive(Debug, Default)]
struct Exposition(Vec<MetricFamily>);

impl Collector for Exposition {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for MetricFamily { name, help, samples } in &self.0 {
            let counter = name.strip_suffix("_total");
            let kind = if counter.is_some() { MetricType::Counter } else { MetricType::Gauge };
            let mut family = encoder.encode_descriptor(counter.unwrap_or(name), help, None, kind)?;
            for (labels, value) in samples {
                let mut series = family.encode_family(labels)?;
                match counter {
                    Some(_) => series.encode_counter::<NoLabelSet, _, u64>(value, None)?,
                    None => series.encode_gauge(value)?,
                }
            }
        }
        Ok(())
    }
}

impl Exposition {
    /// A name that ends in `_total` is a counter. Samples with the same labels are added up.
    fn family(&mut self, name: &'static str, help: &'static str, samples: impl IntoIterator<Item = (Labels, u64)>) {
        let mut merged: BTreeMap<Labels, u64> = BTreeMap::new();
        for (mut labels, value) in samples {
            labels.retain(|(_, value)| !value.is_empty());
            *merged.entry(labels).or_default() += value;
        }
        self.0.push(MetricFamily { name, help, samples: merged });
    }

    fn single(&mut self, name: &'static str, help: &'static str, value: u64) {
        self.family(name, help, [(Labels::new(), value)]);
    }

    /// One series for each name, from zero, so that `increase()` sees the first count.
    fn by<'a>(
        &mut self,
        name: &'static str,
        help: &'static str,
        label: &'static str,
        names: impl IntoIterator<Item = &'a str>,
        counts: &Counts,
    ) {
        self.family(
            name,
            help,
            names.into_iter().map(|key| (vec![(label, key.to_owned())], counts.get(key).copied().unwrap_or(0))),
        );
    }
}

pub fn render(summary: &Summary, sessions: &[SessionReport], peerings: &[PeeringReport], alerts: &[Alert]) -> String {
    let mut page = Exposition::default();
    agent(&mut page, summary);
    bmp(&mut page, summary);
    kernel(&mut page, summary);
    sensor(&mut page, summary);
    per_session(&mut page, sessions);
    per_peering(&mut page, peerings);
    let labels = |(index, alert): (usize, &Alert)| {
        let ends = alert.ends().into_iter().filter(|_| index < MAX_SESSIONS);
        let ends = ends
            .flat_map(|ends| [("src", ends.src.to_string()), ("dst", ends.dst.to_string()), ("scope", ends.scope())]);
        let derived = if alert.is_derived() { "true" } else { "" };
        [("rule", alert.rule.to_string()), ("severity", alert.severity.to_string()), ("derived", derived.to_owned())]
            .into_iter()
            .chain(ends)
            .collect::<Labels>()
    };
    page.family("alerts_firing", "Alerts that are firing.", alerts.iter().enumerate().map(|alert| (labels(alert), 1)));
    let prefixes = alerts.iter().enumerate().map(|alert| (labels(alert), alert.1.prefixes));
    page.family("alert_prefixes", "Prefixes that are announced with the fault now.", prefixes);
    let mut registry = Registry::with_prefix("bgp_inspect");
    let mut text = String::new();
    registry.register_collector(Box::new(page));
    // Writing to memory cannot fail.
    let _ = prometheus_text::encode(&mut text, &registry);
    text
}

fn agent(page: &mut Exposition, summary: &Summary) {
    let rules = || ALL.iter().map(|rule| rule.id);
    let messages = summary.messages.by_type().map(|(kind, count)| (vec![("type", kind.to_owned())], count));
    page.family("messages_total", "BGP messages that the agent read.", messages);
    page.by("findings_total", "Findings of every severity.", "rule", rules(), &summary.findings);
    page.by("silenced_total", "Findings that a silence muted.", "rule", rules(), &summary.silenced);
    page.by(
        "limit_reached_total",
        "Times that a limit was reached.",
        "limit",
        Limit::ALL.map(Limit::name),
        &summary.limits,
    );
    page.single("silences", "Silences in force.", summary.silences);
    page.single("alerts_silenced", "Alerts that would fire but for a silence.", summary.silenced_alerts);
    page.single("sessions_total", "Sessions seen.", summary.sessions);
    page.single("gaps_total", "Gaps in TCP streams that were given up on.", summary.gaps);
    page.single("lost_bytes_total", "Bytes that were lost in gaps.", summary.lost_bytes);
    page.single("skipped_bytes_total", "Bytes that were part of no whole message.", summary.skipped_bytes);
    page.single("undecided_total", "UPDATEs judged without knowing the AS width.", summary.undecided);
    page.single("held_messages", "Messages waiting for facts about their session.", summary.held);
    page.single("standing_violations", "Routes that are announced with any fault.", summary.standing_violations);
    page.single("stale_routes", "Routes that are kept through a graceful restart.", summary.stale_routes);
    page.single(
        "silent_sessions",
        "Sessions that were established and can no longer be seen.",
        summary.silent_sessions,
    );
    page.single("unjudged_sessions", "Sessions that may hold routes which were never seen.", summary.unjudged_sessions);
    page.single("one_way_sessions", "Sessions that were seen in one direction only.", summary.one_way_sessions);
    page.single("unapplied_total", "Late UPDATEs that were judged and changed no route.", summary.unapplied);
    page.single(
        "unchecked_total",
        "Routes that the cross-session rules or route-leak could not check.",
        summary.unchecked,
    );
    page.family("routes", "Routes in the tables.", summary.routes.map(|routes| (Labels::new(), routes)));
    page.single(
        "faults_only_tables",
        "Tables that found no room, and keep only their faults.",
        summary.faults_only_tables,
    );
}

fn bmp(page: &mut Exposition, summary: &Summary) {
    let Some(bmp) = &summary.bmp else { return };
    let by_type = [
        ("route_monitoring", bmp.route_monitoring),
        ("route_mirroring", bmp.route_mirroring),
        ("peer_up", bmp.peer_up),
        ("peer_down", bmp.peer_down),
        ("statistics", bmp.statistics),
        ("skipped", bmp.skipped.values().sum()),
    ];
    page.family(
        "bmp_messages_total",
        "BMP messages.",
        by_type.map(|(kind, count)| (vec![("type", kind.to_owned())], count)),
    );
    page.single("bmp_malformed_total", "BMP messages that could not be parsed.", bmp.malformed);
    page.single(
        "bmp_losses_total",
        "Times that a router said it had left messages out, or had parallel sessions that BMP cannot tell apart.",
        bmp.losses,
    );
    page.single("bmp_repeats_total", "Findings that another view had made already.", bmp.repeats);
    let reasons = bmp.dropped_connections.keys().map(String::as_str);
    let help = "BMP connections that were turned away or closed.";
    page.by("bmp_dropped_connections_total", help, "reason", reasons, &bmp.dropped_connections);
    let each = |value: fn(&FeedSummary) -> u64| {
        bmp.feeds
            .iter()
            .take(MAX_SESSIONS)
            .map(move |feed| (vec![("source", feed.reporter.source.clone())], value(feed)))
    };
    page.family(
        "bmp_feed_up",
        "Routers at this address whose feed is seen in full.",
        each(|feed| feed.problem.is_none().into()),
    );
    page.family("bmp_feed_peers", "Peers that the routers at this address report as up.", each(|feed| feed.peers));
    page.family(
        "bmp_feed_messages_total",
        "BMP messages from the routers at this address.",
        each(|feed| feed.messages),
    );
}

fn kernel(page: &mut Exposition, summary: &Summary) {
    let Some(kernel) = &summary.kernel else { return };
    page.by("kernel_findings_total", "UPDATEs that the kernel found to break a rule.", "rule", RULES, &kernel.findings);
    page.single("kernel_packets_total", "Packets that the kernel programs saw.", kernel.packets);
    page.single("kernel_bgp_packets_total", "Packets to or from the BGP port.", kernel.bgp_packets);
    page.single("kernel_updates_total", "UPDATEs that the kernel scanned.", kernel.updates);
    page.single("kernel_ring_drops_total", "Records that the bytes ring had no room for.", kernel.ring_drops);
    page.single("kernel_flag_drops_total", "Records that the flags ring had no room for.", kernel.flag_drops);
    page.single(
        "kernel_unscanned_bytes",
        "Bytes not scanned. It falls when late segments fill a gap.",
        kernel.unscanned_bytes,
    );
    page.single("kernel_fragments_total", "BGP packets of which only a first IP fragment was read.", kernel.fragments);
    page.single("kernel_undecided_total", "UPDATEs whose verdict needed an unknown AS width.", kernel.undecided);
    page.single("kernel_untracked_total", "Segments copied but not scanned, for want of flow state.", kernel.untracked);
    page.single("kernel_evicted_total", "Live connections whose kernel state made room for another.", kernel.evicted);
    page.single("kernel_unknown_frames_total", "Frames with a header that is not known.", kernel.unknown_frames);
}

fn sensor(page: &mut Exposition, summary: &Summary) {
    let Some(sensor) = &summary.sensor else { return };
    page.family("build_info", "The running version.", [(vec![("version", sensor.version.clone())], 1)]);
    page.single("start_time_seconds", "When the sensor started.", sensor.started.0 as u64 / 1_000_000);
    page.single("output_drops_total", "Lines that standard output had no room for.", sensor.output_drops);
    page.single("backlog_bytes", "BGP data that has left the ring and waits to be judged.", sensor.backlog.bytes);
    page.single("backlog_peak_bytes", "The most memory that the backlog has taken.", sensor.backlog.peak);
    page.single("backlog_limit_bytes", "The most memory that the backlog may take.", sensor.backlog.limit);
    page.single("history_messages", "Messages that are kept in memory.", sensor.history.messages);
    let mut by_source = |name, help, value: fn(&RpkiSource) -> u64| {
        page.family(
            name,
            help,
            sensor.rpki.iter().map(|source| (vec![("source", source.name.clone())], value(source))),
        );
    };
    by_source("rpki_source_up", "Whether a source of RPKI data is sound.", |source| source.problem.is_none().into());
    by_source("rpki_vrps", "The VRPs that are in use from a source.", |source| source.vrps);
    by_source("rpki_aspas", "The ASPAs that are in use from a source.", |source| source.aspas);
    if let Some(memory) = sensor.routes_memory {
        page.single("routes_memory_bytes", "The memory that the route tables take.", memory.bytes);
        page.single("routes_memory_limit_bytes", "The most memory that the route tables may take.", memory.limit);
    }
    if let Some(record) = &sensor.record {
        page.single("record_bytes", "The size of the recording.", record.bytes);
        page.single("record_messages_total", "Messages that were recorded.", record.messages);
        page.single("record_lost_total", "Messages that the disk was too slow or too full for.", record.lost);
    }
    page.single("unwatched_connections", "BGP connections of this machine that are not seen.", sensor.unwatched);
    page.single("reload_failures_total", "Reloads that were refused.", sensor.reload_failures);
    page.single(
        "last_reload_successful",
        "Whether the latest reload was applied.",
        sensor.reload_error.is_none().into(),
    );
    let attached =
        sensor.interfaces.iter().map(|link| (vec![("interface", link.name.clone())], link.hook.is_some().into()));
    page.family("interface_attached", "Whether the programs are attached.", attached);
    let sinks = |value| each_destination("sink", &sensor.sinks, value);
    page.family("sink_sent_total", "Alerts delivered, or records to Kafka.", sinks(|sink| Some(sink.sent)));
    page.family("sink_failures_total", "Deliveries to a sink that failed.", sinks(|sink| Some(sink.failures)));
    page.family("sink_dropped_total", "Alerts or records that were given up on.", sinks(|sink| Some(sink.dropped)));
    page.family("sink_queued_bytes", "The memory that waits for Kafka.", sinks(|sink| sink.queued_bytes));
    let exports = |value| each_destination("export", &sensor.exports, value);
    page.family("export_sent_total", "BMP messages sent to a station.", exports(|station| Some(station.sent)));
    page.family(
        "export_failures_total",
        "Connections to a BMP station that failed or stalled.",
        exports(|station| Some(station.failures)),
    );
    page.family(
        "export_dropped_total",
        "BMP messages that a station missed.",
        exports(|station| Some(station.dropped)),
    );
    page.family("export_queued_bytes", "The memory that waits for a station.", exports(|station| station.queued_bytes));
}

fn each_destination(
    label: &'static str,
    all: &[SinkSummary],
    value: fn(&SinkSummary) -> Option<u64>,
) -> Vec<(Labels, u64)> {
    all.iter().filter_map(|one| Some((vec![(label, one.name.clone())], value(one)?))).collect()
}

/// Addresses that have never had a session get no series of their own, as anyone can make those.
fn per_peering(page: &mut Exposition, peerings: &[PeeringReport]) {
    let states = [
        PeeringState::Up,
        PeeringState::Down,
        PeeringState::Shutdown,
        PeeringState::Failing,
        PeeringState::Unseen,
        PeeringState::Stalled,
    ];
    let count = |state: PeeringState| peerings.iter().filter(|peering| peering.standing.state == state).count() as u64;
    page.family(
        "peerings",
        "Peerings by state.",
        states.map(|state| (vec![("state", state.name().to_owned())], count(state))),
    );
    let is_known = |peering: &&PeeringReport| !peering.standing.is_stranger() || peering.ends.src_name.is_some();
    let place = |PeeringReport { ends, .. }: &PeeringReport| {
        vec![("src", ends.src.to_string()), ("dst", ends.dst.to_string()), ("scope", ends.scope())]
    };
    let each = |value: fn(&PeeringReport) -> u64, more: fn(&PeeringReport) -> Labels| {
        let known = peerings.iter().filter(is_known).take(MAX_SESSIONS);
        known.map(move |peering| ([place(peering), more(peering)].concat(), value(peering)))
    };
    let about = |PeeringReport { ends, seen_on, standing, .. }: &PeeringReport| {
        vec![
            ("name", ends.src_name.clone().unwrap_or_default()),
            ("asn", ends.src_as.map(|asn| asn.0.to_string()).unwrap_or_default()),
            ("interface", seen_on.clone().unwrap_or_default()),
            ("kind", ends.session_kind.to_string()),
            ("state", standing.state.name().to_owned()),
            ("last_cause", standing.last_cause.map(|cause| cause.name().to_owned()).unwrap_or_default()),
        ]
    };
    let plain = |_: &PeeringReport| Labels::new();
    page.family("peering_info", "What is known of the neighbour src, and the peering's state.", each(|_| 1, about));
    page.family(
        "peering_up",
        "Whether the peering is seen to be established.",
        each(|peering| (peering.standing.state == PeeringState::Up).into(), plain),
    );
    let routes = peerings.iter().filter(is_known).take(MAX_SESSIONS).flat_map(|peering| {
        let sizes = [("in", peering.src_prefixes), ("out", peering.dst_prefixes)].into_iter();
        sizes.filter_map(|(way, size)| Some(([place(peering), vec![("direction", way.to_owned())]].concat(), size?)))
    });
    page.family("peering_prefixes", "Routes that stand: in from the neighbour src, and out to it.", routes);
    page.family(
        "peering_flaps_total",
        "Times that the peering went down.",
        each(|peering| peering.standing.flaps, plain),
    );
    page.family(
        "peering_state_since_seconds",
        "When the peering's state began.",
        each(|peering| peering.standing.since.0 as u64 / 1_000_000, plain),
    );
}

/// Only the foremost connection between two addresses counts, so that a new one looks like a counter reset.
fn per_session(page: &mut Exposition, sessions: &[SessionReport]) {
    let mut seen = BTreeSet::new();
    let sessions: Vec<_> = sessions.iter().filter(|session| seen.insert(session.ends.place())).collect();
    let halves = || {
        sessions.iter().flat_map(|session| {
            let labels = |src: String, dst: String| vec![("src", src), ("dst", dst), ("scope", session.ends.scope())];
            session.directions.iter().map(move |half| (labels(half.src.to_string(), half.dst.to_string()), half))
        })
    };
    let by_rule = |labels: Labels, counts: &Counts| -> Vec<(Labels, u64)> {
        counts.iter().map(|(rule, count)| ([labels.clone(), vec![("rule", rule.clone())]].concat(), *count)).collect()
    };
    let kernel = || halves().filter_map(|(labels, half)| Some((labels, half.kernel.as_ref()?)));
    let states =
        sessions.iter().map(|s| (vec![("kind", s.ends.session_kind.to_string()), ("state", s.state.clone())], 1));
    page.family("current_sessions", "Sessions by kind and state.", states);
    page.family(
        "session_updates_total",
        "UPDATEs from src to dst.",
        halves().map(|(labels, half)| (labels, half.messages.update)),
    );
    page.family("session_gaps_total", "Gaps from src to dst.", halves().map(|(labels, half)| (labels, half.gaps)));
    page.family(
        "session_findings_total",
        "Findings from src to dst.",
        halves().flat_map(|(labels, half)| by_rule(labels, &half.findings)),
    );
    page.family(
        "kernel_session_updates_total",
        "UPDATEs that the kernel scanned from src to dst.",
        kernel().map(|(labels, flow)| (labels, flow.updates)),
    );
    page.family(
        "kernel_session_findings_total",
        "The kernel's findings from src to dst.",
        kernel().flat_map(|(labels, flow)| by_rule(labels, &flow.findings)),
    );
}

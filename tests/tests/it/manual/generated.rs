//! The pages that come from the code. `cargo xtask docs` writes them.

use std::collections::BTreeSet;
use std::fmt::Write as _;
use std::net::TcpStream;

use crate::prelude::*;

const NOTICE: &str = "<!-- Written by `cargo xtask docs`. -->";

fn publish(name: &str, text: &str) {
    if std::env::var("INSTA_UPDATE").is_ok_and(|value| value == "always") {
        fs::write(workspace().join("docs").join(name), text).unwrap();
    }
    assert!(super::page(name) == text, "docs/{name} is stale: run `cargo xtask docs`");
}

#[test]
fn the_published_alerts_are_current() {
    publish("alerts.md", &inspect("rules --markdown", &[]).out);
}

/// The lines under a heading of `--help`.
fn section<'a>(help: &'a str, heading: &str) -> impl Iterator<Item = &'a str> {
    help.split_once(&format!("\n{heading}:\n")).map_or("", |(_, rest)| rest).lines().take_while(|line| !line.is_empty())
}

fn describe(command: &str, page: &mut String) {
    use std::os::unix::process::CommandExt;
    let help = run(Command::new(binary())
        .arg0("bgp-inspect")
        .env("COLUMNS", "100")
        .args(command.split_whitespace())
        .arg("-h"));
    let inner = section(&help, "Commands").filter(|line| !line.starts_with("   "));
    let inner: Vec<&str> =
        inner.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help").collect();
    if command.is_empty() {
        writeln!(page, "\n```text\n{}\n```", help.trim_end()).unwrap();
    } else if inner.is_empty() {
        let common =
            section(&help, "Common options").filter_map(|line| line.strip_prefix("      --")?.split(' ').next());
        let common: Vec<String> = common.map(|flag| format!("`--{flag}`")).collect();
        let own = help.split("\nCommon options:").next().unwrap().lines().filter(|line| !line.contains("-h, --help"));
        let own = own.collect::<Vec<_>>().join("\n");
        let own = own.trim_end().trim_end_matches("Options:").trim_end();
        writeln!(page, "\n## {command}\n\n```text\n{own}\n```\n\nCommon options: {}.", common.join(", ")).unwrap();
    }
    for name in inner {
        describe(format!("{command} {name}").trim(), page);
    }
}

#[test]
fn the_published_commands_are_current() {
    let mut page = format!(
        "# Commands\n\n{NOTICE}\n\nThis page is the text of `--help`. [Records](records.md) has the exit codes and the JSON output.\n"
    );
    describe("", &mut page);
    publish("reference/commands.md", &page);
}

const METRICS: &str = "\
`--metrics ADDR:PORT` serves `/metrics` for Prometheus, and `/healthz`, which answers 503 while the sensor is [blind](../alerts.md#when-the-sensor-is-blind).
Neither asks for a password. [Paging](../guides/paging.md#prometheus-and-grafana) has the alert rules and the dashboard.

- Every name begins with `bgp_inspect_`. A name that ends in `_total` is a counter, and the others are gauges.
- A sensor leaves out the metrics of what it does not use, such as BMP or a recording.
- For a peering, `src` is the neighbour. For a session or an alert, `src` is the sender.
- A label with no value is left out. Where they apply, `scope` gives the VLAN, interface, link or VRF beside `src` and `dst`, and
  `peering_info` has `name` and `last_cause`. An alert whose fault is only passed on has `derived=\"true\"`.
- The first 1,000 sessions, peerings and alerts get series of their own. No label holds a prefix or text from the wire.
";

#[test]
fn the_published_metrics_are_current() {
    needs_root!();
    let (pair, files) = (Pair::create(), folder());
    let arguments = format!(
        "-i eth0 --metrics 127.0.0.1:9179 --bmp 127.0.0.1:11019 --export-bmp 127.0.0.1:1 --rtr 127.0.0.1:1 --record {}",
        files.path().display()
    );
    let kafka = "[[sink]]\ntype = 'kafka'\nbrokers = ['127.0.0.1:1']\ntopic = 'bgp'";
    let sensor = Sensor::start(&pair.near, &arguments, &format!("{CONFEDERATION}{kafka}"));
    let ends = pair.session(OUTWARD);
    leak(&ends);
    sensor.firing(LEAK);
    let [mut router, mut stranger] =
        [(); 2].map(|()| pair.near.enter(|| TcpStream::connect("127.0.0.1:11019")).unwrap());
    router.write_all(&initiation("a router", "r1")).unwrap();
    stranger.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    let text = wait_for("every kind of series", || {
        let text = pair.near.get(9179, "/metrics")?.1;
        ["bmp_feed_up{", "bmp_dropped_connections_total{", "kernel_session_findings_total{"]
            .iter()
            .all(|series| text.contains(series))
            .then_some(text)
    });
    let row = |line: &str| {
        let (name, help) = line.strip_prefix("# HELP bgp_inspect_")?.split_once(' ')?;
        let series =
            text.lines().filter_map(|line| line.strip_prefix("bgp_inspect_")?.strip_prefix(name)?.strip_prefix('{'));
        let labels = series.flat_map(|series| series.split("\",")).filter_map(|pair| pair.split_once("=\""));
        let labels: BTreeSet<String> = labels.map(|(label, _)| format!("`{label}`")).collect();
        Some(format!("| `{name}` | {} | {help} |\n", Vec::from_iter(labels).join(", ")))
    };
    let rows: BTreeSet<String> = text.lines().filter_map(row).collect();
    let table = format!("| Metric | Labels | Meaning |\n| --- | --- | --- |\n{}", String::from_iter(rows));
    publish("reference/metrics.md", &format!("# Metrics\n\n{NOTICE}\n\n{METRICS}\n{table}"));
}

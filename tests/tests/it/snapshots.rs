//! The text and JSON that users read, compared with files in `snapshots/`. `INSTA_UPDATE=always` rewrites them.

use std::fmt::Write as _;

use crate::prelude::*;

const OURS: &str = "--asn 64500";
const MEMBERS: &str = "--asn 64500 --members 65001,65002,65003";

fn both_formats(arguments: &str, run: impl Fn(&str) -> Outcome) -> String {
    let mut text = String::new();
    for format in ["text", "json"] {
        let Outcome { code, out, log } = run(&format!("{arguments} --format {format}"));
        writeln!(text, "$ bgp-inspect {arguments} --format {format}\n{log}{out}[exit {code}]\n").unwrap();
    }
    text
}

fn on_fixture(command: &str, file: &str, options: &str) -> String {
    both_formats(&format!("{command} {file} {options}"), |arguments| {
        let fixtures = workspace().join("tests/fixtures");
        Outcome::of(Command::new(binary()).current_dir(fixtures).args(arguments.split_whitespace()))
    })
}

fn name(command: &str, file: &str) -> String {
    format!("{command}-{}", file.rsplit('/').next().unwrap().split('.').next().unwrap())
}

#[test]
fn scan() {
    for (file, options) in [
        ("rs-client-leak.pcap", MEMBERS),
        ("lab/as-set.pcap", "--asn 64500 --routes"),
        ("lab/as2-session.pcap", "--asn 64500 --min-severity info"),
        ("lab/confed-leak.pcap", ""),
        ("lab/confed-leak-bad-peer-as.pcap", MEMBERS),
        ("lab/confed-set-injected.pcap", MEMBERS),
        ("lab/route-server.pcap", "--asn 64500 --routes"),
        ("lab/rr-modifies.pcap", "--asn 64500 --routes"),
        ("field/c15-same-link-local.pcap", OURS),
        ("field/hold-timer-after-a-set.pcap.gz", MEMBERS),
        ("field/three-aggregators.pcap", OURS),
    ] {
        insta::assert_snapshot!(name("scan", file), on_fixture("scan", file, options));
    }
}

#[test]
fn impact_and_routes() {
    for file in [
        "field/dump-local-pref.mrt",
        "field/graceful-restart.pcap",
        "field/link-local-peers-dump.mrt",
        "field/same-id-two-ases.pcap",
        "field/two-local-addresses.mrt",
    ] {
        let answers = ["impact", "routes 198.51.100.0/24"].map(|command| on_fixture(command, file, OURS));
        insta::assert_snapshot!(name("tables", file), answers.concat());
    }
}

#[test]
fn a_running_sensor() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0 --span --hook tc --routes --name edge1", CONFEDERATION);
    let (mirror, mut tcp) = (pair.far.injector("eth0"), Tcp::new("198.51.100.1:2000", "198.51.100.2:179"));
    let mut packets = tcp.establish(OUTWARD);
    let messages = [
        update("(65002)").prefixes(&["10.1.0.0/16"]),
        update("64500 {1,2}").prefixes(&["10.2.0.0/16"]),
        update("64500").prefixes(&["10.2.0.0/16"]),
    ];
    packets.extend(messages.map(|message| tcp.send(0, &message.bytes())));
    for packet in &packets {
        mirror.send(&packet.frame());
    }
    sensor.stats_after(3);
    let answers = ["alerts --all", "sessions", "sessions 198.51.100.1", "stats"]
        .map(|question| both_formats(question, |arguments| Outcome::of(&mut sensor.command(arguments))));
    let varying = vec![
        (r"\d{4}-\d\d-\d\dT[\d:.]+Z", "TIME"),
        (r"\b\d+s\b *", "AGE "),
        (r#""seconds":\d+"#, r#""seconds":N"#),
        (r#""routes_memory":\{"bytes":\d+"#, r#""routes_memory":{"bytes":N"#),
        (r", in [\d.]+ of", ", in N of"),
        (concat!(r"\b", env!("CARGO_PKG_VERSION"), r#"([,"])"#), "VERSION$1"),
        (r"\d+ packets,", "N packets,"),
        (r#""packets":\d+"#, r#""packets":N"#),
    ];
    insta::with_settings!({filters => varying}, { insta::assert_snapshot!("sensor", answers.concat()) });
}

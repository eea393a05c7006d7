//! `scan` beside tshark and bgpkit-parser, and the cost of route tables.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;

use bgp_inspect_tests::build::{Tcp, bgp4mp, pcap, table};
use bgp_inspect_tests::lab::{binary, folder, json_lines, tool};
use serde_json::{Value, json};

use crate::{Score, median, row};

pub struct Cost {
    pub seconds: f64,
    pub mebibytes: f64,
    pub out: String,
}

/// The median CPU time, user and system, and the peak memory.
pub fn cost(rounds: usize, command: &Command) -> Cost {
    let (scratch, mut samples) = (folder(), Vec::new());
    let [memory, out] = ["memory", "out"].map(|name| scratch.path().join(name));
    let used = || {
        let usage = nix::sys::resource::getrusage(nix::sys::resource::UsageWho::RUSAGE_CHILDREN).expect("the usage");
        let total = usage.user_time() + usage.system_time();
        total.tv_sec() as f64 + total.tv_usec() as f64 / 1e6
    };
    for _ in 0..rounds {
        // A child inherits its parent's peak, so a small program in between takes that reading.
        let (mut timed, before) = (tool("time"), used());
        timed
            .args(["--quiet", "--format=%M", "--output"])
            .arg(&memory)
            .arg(command.get_program())
            .args(command.get_args());
        let output = timed.stdout(File::create(&out).expect("a file")).output().expect("to run");
        assert!(matches!(output.status.code(), Some(0 | 1)), "{}", String::from_utf8_lossy(&output.stderr));
        samples.push(used() - before);
    }
    let [memory, out] = [memory, out].map(|path| fs::read_to_string(path).expect("a result"));
    Cost { seconds: median(samples), mebibytes: memory.trim().parse::<f64>().expect("a size") / 1024.0, out }
}

fn scan(rounds: usize, file: &Path, options: &[&str]) -> (Cost, Value) {
    let cost = cost(
        rounds,
        Command::new(binary()).args(["scan", "--format", "json", "--asn", "64500"]).args(options).arg(file),
    );
    let summary = json_lines(&cost.out).pop().expect("a summary");
    (cost, summary)
}

fn updates(count: u32) -> Vec<Vec<u8>> {
    table(64496, count, 6, |n| (n % 1000 == 0).then_some("64496 {1,2}"))
}

pub fn run() -> Vec<Score> {
    let (scratch, mut tcp) = (folder(), Tcp::v4(40000));
    let (capture, dump) = (scratch.path().join("updates.pcap"), scratch.path().join("updates.mrt"));
    fs::write(
        &capture,
        pcap(&[tcp.establish([64496, 64500]), tcp.stream(0, &updates(500_000).concat(), || 1448)].concat()),
    )
    .expect("a file");
    let (ours, summary) = scan(15, &capture, &[]);
    assert_eq!((&summary["findings"], &summary["messages"]["update"]), (&json!({"as-set": 500}), &json!(500_000)));
    let filter = ["-o", "bgp.asn_len:4 octet", "-Y", "bgp.update.path_attribute.as_path_segment.type == 1", "-r"];
    let tshark = cost(3, tool("tshark").args(filter).arg(&capture));
    assert_eq!(tshark.out.lines().count(), 500);
    let pcap_ratio = tshark.seconds / ours.seconds;
    let result = format!("{:.0} ms and {:.0} MiB, {pcap_ratio:.0}× as fast", ours.seconds * 1e3, ours.mebibytes);
    row(
        "`scan` of a pcap with 500,000 UPDATEs",
        &result,
        &format!("tshark: {:.1} s and {:.0} MiB", tshark.seconds, tshark.mebibytes),
    );

    // Twenty peers take turns, as at a collector.
    let records =
        updates(448_000).into_iter().zip((1..=20).cycle()).flat_map(|(message, peer)| bgp4mp(peer, 64496, &message));
    fs::write(&dump, records.collect::<Vec<u8>>()).expect("a file");
    let (ours, summary) = scan(15, &dump, &[]);
    assert_eq!((&summary["findings"], &summary["messages"]["update"]), (&json!({"as-set": 448}), &json!(448_000)));
    let bgpkit = cost(5, tool("bgpkit-parser").arg("-r").arg(&dump));
    assert!(bgpkit.out.contains("448000"), "{}", bgpkit.out);
    let mrt_ratio = bgpkit.seconds / ours.seconds;
    let result = format!("{:.0} ms, {mrt_ratio:.1}× as fast", ours.seconds * 1e3);
    row("`scan` of MRT with 448,000 UPDATEs", &result, &format!("`bgpkit-parser -r`: {:.2} s", bgpkit.seconds));
    vec![
        Score {
            name: "scan of a pcap",
            text: format!("{pcap_ratio:.0}× tshark; target 30×"),
            margin: pcap_ratio / 30.0,
        },
        Score {
            name: "scan of MRT",
            text: format!("{mrt_ratio:.1}× bgpkit-parser; target 10×"),
            margin: mrt_ratio / 10.0,
        },
    ]
}

/// Ten peers with the same prefixes. Each has a path of its own, and new attributes for every five prefixes.
pub fn routes() -> Vec<Score> {
    let (scratch, mut scores) = (folder(), Vec::new());
    for millions in [1, 10] {
        let path = scratch.path().join("tables.mrt");
        let mut file = BufWriter::new(File::create(&path).expect("a file"));
        for peer in 1..=10 {
            let asn = 700 + u32::from(peer);
            for message in table(asn, millions * 20_000, 5, |_| None) {
                file.write_all(&bgp4mp(peer, asn, &message)).expect("to write");
            }
        }
        drop(file);
        let ((bare, _), (cost, summary)) = (scan(1, &path, &[]), scan(3, &path, &["--routes"]));
        let routes = f64::from(millions) * 1e6;
        assert_eq!((&summary["routes"], &summary["findings"]), (&json!(millions * 1_000_000), &json!({})));
        let bytes = (cost.mebibytes - bare.mebibytes) * 1_048_576.0 / routes;
        let result =
            format!("{:.2} s, {:.0} ns and {bytes:.0} bytes a route", cost.seconds, cost.seconds * 1e9 / routes);
        row(&format!("`--routes` with {millions} million routes"), &result, "the budget: 100 bytes");
        scores = vec![Score {
            name: "10 million routes",
            text: format!("{bytes:.0} bytes a route; target 100"),
            margin: 100.0 / bytes,
        }];
    }
    scores
}

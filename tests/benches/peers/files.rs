//! `scan` and `show` beside tshark, bgpkit-parser, bgpdump, bgpgrep and lbzip2.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use bgp_inspect_testkit::{Tcp, bgp4mp, pcap};
use bgp_inspect_tests::lab::{binary, count, find_tool, folder, json_lines, tool};
use serde_json::{Value, json};

use crate::table::Table;
use crate::{Score, median, row};

pub struct Cost {
    pub seconds: f64,
    /// By the clock.
    pub elapsed: f64,
    pub mebibytes: f64,
    pub out: String,
}

/// The median CPU time, user and system, and the peak memory.
pub fn cost(rounds: usize, command: &Command) -> Cost {
    let (scratch, mut samples, mut clocked) = (folder(), Vec::new(), Vec::new());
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
        timed.stdout(File::create(&out).expect("a file"));
        let start = Instant::now();
        let output = timed.output().expect("to run");
        clocked.push(start.elapsed().as_secs_f64());
        assert!(matches!(output.status.code(), Some(0 | 1)), "{}", String::from_utf8_lossy(&output.stderr));
        samples.push(used() - before);
    }
    let [memory, out] = [memory, out].map(|path| fs::read_to_string(path).expect("a result"));
    Cost {
        seconds: median(samples),
        elapsed: median(clocked),
        mebibytes: memory.trim().parse::<f64>().expect("a size") / 1024.0,
        out,
    }
}

fn scan(rounds: usize, file: &Path, options: &[&str]) -> (Cost, Value) {
    let cost = cost(
        rounds,
        Command::new(binary()).args(["scan", "--format", "json", "--asn", "64500"]).args(options).arg(file),
    );
    let summary = json_lines(&cost.out).pop().expect("a summary");
    (cost, summary)
}

/// The table is in each file this many times.
const COPIES: u64 = 5;
/// The AS of the collector's peers.
const NEIGHBOUR: u32 = 64496;

/// Scans a file of the table, and checks the verdicts.
fn scan_table(rounds: usize, file: &Path, table: &Table) -> Cost {
    let (cost, summary) = scan(rounds, file, &[]);
    let found = (&summary["findings"]["as-set"], &summary["messages"]["update"]);
    // Any other finding must be as rare, or this would be measuring a faulty table.
    let findings: u64 = ["error", "warning", "info"].iter().map(|level| count(&summary["severities"][level])).sum();
    assert!(findings < table.count() / 10, "{summary}");
    assert_eq!(found, (&json!(COPIES * table.sets()), &json!(COPIES * table.count())));
    cost
}

fn capture(table: &Table, file: &Path) -> Score {
    let session = |port: u16| {
        let mut tcp = Tcp::v4(port);
        [tcp.establish([64500, 64496]), tcp.stream(0, &table.bytes(), || 1448)].concat()
    };
    fs::write(file, pcap(&(40_000..).take(COPIES as usize).flat_map(session).collect::<Vec<_>>())).expect("a file");
    let ours = scan_table(15, file, table);
    let filter = ["-o", "bgp.asn_len:4 octet", "-Y", "bgp.update.path_attribute.as_path_segment.type == 1", "-r"];
    let tshark = cost(3, tool("tshark").args(filter).arg(file));
    // It prints a line for a segment, which may hold several.
    assert!((1..=COPIES * table.sets()).contains(&(tshark.out.lines().count() as u64)));
    let ratio = tshark.elapsed / ours.elapsed;
    row(
        "`scan` of a pcap",
        &format!("{ratio:.0}× as fast ({:.0} ms, {:.0} MiB)", ours.elapsed * 1e3, ours.mebibytes),
        &format!("tshark: {:.1} s, {:.0} MiB", tshark.elapsed, tshark.mebibytes),
    );
    Score::at_least("scan of a pcap", ratio, "× tshark", 100.0)
}

/// The peers take turns, as at a collector. Each is at another place in the table.
fn updates(table: &Table, file: &Path) -> Score {
    let (length, copies) = (table.updates.len(), COPIES as usize);
    let record = |index: usize| {
        let peer = index % copies;
        bgp4mp(peer as u8 + 1, NEIGHBOUR, &table.updates[(index / copies + peer * length / copies) % length])
    };
    fs::write(file, (0..copies * length).flat_map(record).collect::<Vec<u8>>()).expect("a file");
    let (ours, bgpkit) = (scan_table(15, file, table), cost(5, tool("bgpkit-parser").arg("-r").arg(file)));
    assert!(bgpkit.out.contains(&(copies * length).to_string()), "{}", bgpkit.out);
    let ratio = bgpkit.elapsed / ours.elapsed;
    row(
        "`scan` of plain MRT",
        &format!("{ratio:.1}× as fast ({:.0} ms)", ours.elapsed * 1e3),
        &format!("`bgpkit-parser -r`: {:.2} s", bgpkit.elapsed),
    );
    beside_bgpgrep(table, file, &ours);
    Score::at_least("scan of plain MRT", ratio, "× bgpkit-parser", 20.0)
}

/// No package has bgpgrep, so it is measured only where it has been built.
fn beside_bgpgrep(table: &Table, file: &Path, ours: &Cost) {
    let what = "`scan` of plain MRT";
    if find_tool("bgpgrep").is_none() {
        return row(what, "not measured", "bgpgrep, which is not on the PATH");
    }
    let bgpgrep = cost(5, tool("bgpgrep").arg(file).args(["-aspath", "0"]));
    assert!((bgpgrep.out.lines().count() as u64) < table.count());
    let beside = format!("bgpgrep: {:.0} ms", bgpgrep.elapsed * 1e3);
    row(what, &format!("{:.1}× as fast", bgpgrep.elapsed / ours.elapsed), &beside);
}

fn shown(table: &Table, file: &Path) -> Score {
    let ours = cost(5, Command::new(binary()).args(["show", "--asn", "64500"]).arg(file));
    let bgpdump = cost(3, tool("bgpdump").args(["-q", "-m"]).arg(file));
    let prefixes = |text: &str| text.matches('/').count();
    assert_eq!(
        (ours.out.lines().count() as u64, prefixes(&ours.out)),
        (COPIES * table.count(), prefixes(&bgpdump.out))
    );
    let ratio = bgpdump.elapsed / ours.elapsed;
    let result = format!("{ratio:.1}× as fast ({:.0} ms)", ours.elapsed * 1e3);
    row("`show` of plain MRT", &result, &format!("`bgpdump -m`: {:.2} s", bgpdump.elapsed));
    Score::at_least("show of plain MRT", ratio, "× bgpdump", 5.0)
}

fn compressed(table: &Table, plain: &Path) -> Score {
    assert!(tool("lbzip2").arg(plain).status().expect("to run").success());
    let file = plain.with_added_extension("bz2");
    let round = |_| {
        let impact = cost(1, Command::new(binary()).args(["impact", "--asn", "64500"]).arg(&file));
        assert!(!impact.out.is_empty());
        [scan_table(1, &file, table), impact, cost(1, tool("lbzip2").arg("-t").arg(&file))].map(|cost| cost.elapsed)
    };
    let rounds: Vec<[f64; 3]> = (0..5).map(round).collect();
    let [scan, impact, lbzip2] = [0, 1, 2].map(|column| median(rounds.iter().map(|round| round[column]).collect()));
    for (command, seconds) in [("scan", scan), ("impact", impact)] {
        let result = format!("{:.2}× its time ({seconds:.2} s)", seconds / lbzip2);
        row(&format!("`{command}` of bzip2 MRT"), &result, &format!("`lbzip2 -t`: {lbzip2:.2} s"));
    }
    Score::at_most("scan of bzip2 MRT", scan / lbzip2, "× lbzip2", 1.3)
}

pub fn run(table: &Table) -> Vec<Score> {
    let scratch = folder();
    let [pcap, mrt] = ["updates.pcap", "updates.mrt"].map(|name| scratch.path().join(name));
    let received = &table.sent_by(NEIGHBOUR);
    vec![capture(table, &pcap), updates(received, &mrt), shown(received, &mrt), compressed(received, &mrt)]
}

//! What a snapshot and a comparison of a million routes take, on the running sensor and between files.

use std::process::Stdio;

use bgp_inspect_testkit::ends_of_rib;
use bgp_inspect_tests::lab::{CONFEDERATION, Pair, Sensor, binary, folder, transfer};

use crate::files::cost;
use crate::table::Table;
use crate::{Score, row};

const ROUNDS: usize = 5;

pub fn run(table: &Table) -> Vec<Score> {
    let (pair, scratch) = (Pair::create(), folder());
    let [before, after] = ["before", "after"].map(|name| scratch.path().join(name).display().to_string());
    let sensor = Sensor::launch(&pair.near, binary(), "-i eth0", CONFEDERATION, Some(Stdio::null()));
    let [far, near] = pair.session([64496, 64500]);
    transfer(&near, &far, &ends_of_rib());
    transfer(&far, &near, &[table.sent_by(64496).bytes(), ends_of_rib()].concat());
    sensor.stats_after(table.count() + 4);
    let plain = cost(ROUNDS, &sensor.command(&format!("table --write {before}")));
    let millions = table.routes() as f64 / 1e6;
    let size = std::fs::metadata(&before).expect("a snapshot").len() >> 20;
    row(
        "`table --write`",
        &format!("{:.2} s a million routes ({:.0} MiB)", plain.elapsed / millions, plain.mebibytes),
        &format!("the snapshot: {size} MiB"),
    );
    let compare = |what: &'static str, files: &str, expected: &str| {
        let diff = cost(ROUNDS, &sensor.command(&format!("diff {files}")));
        assert!(diff.out.contains(expected), "{}", diff.out);
        let beside = format!("{:.1}× `table --write`", diff.elapsed / plain.elapsed);
        row(what, &format!("{:.2} s a million routes ({:.0} MiB)", diff.elapsed / millions, diff.mebibytes), &beside);
        Score::at_most(what, diff.elapsed / millions, " s a million routes", 1.0)
    };
    let same = compare("`diff` with the sensor, no change", &before, "No change");
    transfer(&far, &near, &table.sent_by(64497).bytes());
    sensor.stats_after(2 * table.count() + 4);
    sensor.text(&format!("table --write {after}"));
    let moved = "went through AS64497 in place of AS64496";
    vec![
        same,
        compare("The same, with every path changed", &before, moved),
        compare("The same, between snapshots", &format!("{before} {after}"), moved),
    ]
}

//! What the route tables add to a stop and to the next start.

use std::process::Stdio;
use std::time::Instant;

use bgp_inspect_tests::lab::{CONFEDERATION, Pair, Sensor, binary, count, folder, transfer};
use nix::sys::signal::Signal;

use crate::table::Table;
use crate::{Score, median, row};

const ROUNDS: usize = 5;

/// The seconds for a stop and for a start, with this many neighbours that each send the table with their own paths.
fn restart(table: &Table, neighbours: u8) -> [f64; 2] {
    let (pair, state) = (Pair::create(), folder());
    let arguments = format!("-i any --state-dir {}", state.path().display());
    (1..=neighbours).for_each(|number| pair.add_link(&format!("swp{number}"), number));
    let start = || Sensor::launch(&pair.near, binary(), &arguments, CONFEDERATION, Some(Stdio::null()));
    let mut sensor = start();
    let send = |number: u8| {
        let asn = 64495 + u32::from(number);
        let session = pair.session_on(number, [asn, 64500]);
        transfer(&session[0], &session[1], &table.sent_by(asn).bytes());
        sensor.stats_after(u64::from(number) * table.count());
        session
    };
    let _sessions: Vec<_> = (1..=neighbours).map(send).collect();
    let round = |_| {
        let began = Instant::now();
        sensor.process.signal(Signal::SIGTERM);
        assert!(sensor.process.child.wait().expect("a child").success());
        let stopped = began.elapsed();
        sensor = start();
        let times = [stopped, began.elapsed().saturating_sub(stopped)].map(|time| time.as_secs_f64());
        assert_eq!(count(&sensor.stats()["routes"]), u64::from(neighbours) * table.routes());
        times
    };
    let rounds: Vec<[f64; 2]> = (0..ROUNDS).map(round).collect();
    [0, 1].map(|column| median(rounds.iter().map(|round| round[column]).collect()))
}

pub fn run(table: &Table) -> Vec<Score> {
    let [bare_stop, bare_start] = restart(table, 0);
    for neighbours in [1, 14] {
        let ([stop, start], millions) =
            (restart(table, neighbours), f64::from(neighbours) * table.routes() as f64 / 1e6);
        row(
            &format!("A restart with {millions:.1} million routes"),
            &format!(
                "a million routes add {:.2} s to the stop and {:.2} s to the start",
                (stop - bare_stop) / millions,
                (start - bare_start) / millions
            ),
            &format!("no routes: {bare_stop:.2} s and {bare_start:.2} s"),
        );
    }
    Vec::new()
}

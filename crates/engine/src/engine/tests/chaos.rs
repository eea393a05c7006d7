//! Random events in any order, under tight limits. Whatever happens, nothing is left once the sessions are gone.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::engine::testing::*;
use crate::records::AlertState;

const PREFIXES: [&str; 5] = ["10.0.0.0/8", "10.1.0.0/16", "10.2.0.0/16", "2001:db8::/32", "2001:db8:1::/48"];
const PATHS: [&str; 8] =
    ["", "700", "64500 700", "700 {1}", "64500 700 {1}", "(65001) 700", "64500", "197000 197378 200000"];

fn random_settings(rng: &mut Rng, routes: bool) -> String {
    let members = ["[65001]", "[65001, 65002]"][rng.usize(..2)];
    let silence = ["", "[[silence]]\nprefix = '10.1.0.0/16'", "[[silence]]\npeer = '192.0.2.1'"][rng.usize(..3)];
    let entry = ["", "[[router]]\naddresses = ['192.0.2.1', '192.0.2.3']\nclients = ['192.0.2.9']"][rng.usize(..2)];
    let [connections, violations, most, history] =
        [6, 6, 25, 8].map(|tight| if rng.u8(..4) == 0 { tight } else { 1000 });
    format!(
        "asn = 64500\nmembers = {members}\nroutes = {routes}\n{silence}\n{entry}\n[alerts]\nforget-after = '2h'\n\
         [limits]\nconnections = {connections}\nviolations = {violations}\nroutes = {most}\nhistory = {history}"
    )
}

pub fn random_open(rng: &mut Rng, tcp: &Tcp, side: usize) -> Vec<u8> {
    let offers = [GRACEFUL, GRACEFUL, LONG_LIVED, ENHANCED_REFRESH, ENHANCED_REFRESH, &[1, 4, 0, 2, 0, 1], &[9, 1, 0]];
    let capabilities = offers.into_iter().filter(|_| rng.u8(..3) != 0).collect::<Vec<_>>().concat();
    let asn = if side == 1 { 64500 } else { [700, 700, 64500, 65002][rng.usize(..4)] };
    Open { capabilities, ..open(asn, &tcp.ends[side].ip().to_string()) }.bytes()
}

pub fn random_message(rng: &mut Rng, tcp: &Tcp, side: usize) -> Vec<u8> {
    let prefixes: Vec<&str> = PREFIXES.into_iter().filter(|_| rng.bool()).collect();
    let route = update(PATHS[rng.usize(..PATHS.len())]).prefixes(&prefixes).med(rng.u32(..2));
    match rng.u8(..24) {
        0 => random_open(rng, tcp, side),
        1 => message(3, [&[6, 7][..], &[6, 9, 6, 2], &[3, 11]][rng.usize(..3)]),
        2 => message(6, &[&[rng.u8(..2)], [ADD_PATH, &[1, 4, 0, 1, 0, 1]][rng.usize(..2)]].concat()),
        3 => begin_refresh(),
        4 => end_refresh(),
        5 | 6 => end_of_rib().bytes(),
        7 | 8 => keepalive(),
        9..12 => end_of_rib().withdraw(&prefixes).bytes(),
        12 | 13 => route.community(0xffff_ff01 + 6 * rng.u32(..2)).bytes(),
        14 | 15 => route.aggregator(64500).bytes(),
        16 => route.reach(25, 70, &[192, 0, 2, 1], &[3, 1, 0]).bytes(),
        _ => route.bytes(),
    }
}

fn play(seed: u64) {
    let (mut rng, routes) = (Rng::with_seed(seed), !seed.is_multiple_of(3));
    let (mut bench, mut connections, mut late) =
        (Bench::new(&random_settings(&mut rng, routes)), Vec::<Tcp>::new(), Vec::new());
    // With many neighbours, the router's tables are indexed.
    let (neighbours, mut reported) = (if seed.is_multiple_of(4) { 12 } else { 3 }, BTreeSet::new());
    for port in 1024..1424 {
        let (choice, side, which) = (rng.u8(..40), rng.usize(..2), rng.usize(..=connections.len()));
        match (choice, connections.get_mut(which)) {
            (0..3, _) | (_, None) => {
                let mut tcp = Tcp::new(&format!("192.0.2.{}:{port}", rng.u8(1..=neighbours)), "192.0.2.100:179");
                let greeting = tcp.greet([0, 1].map(|side| random_open(&mut rng, &tcp, side)));
                bench.feed(greeting.into_iter().skip(if choice == 0 { 4 } else { 0 }));
                connections.push(tcp);
                connections.drain(..connections.len().saturating_sub(2 * usize::from(neighbours)));
            }
            (3..5, Some(tcp)) => bench.feed([tcp.segment(side, [FIN | ACK, RST][rng.usize(..2)], &[])]),
            (5, Some(tcp)) => late.push(tcp.send(side, &random_message(&mut rng, tcp, side))),
            (6, _) => bench.feed(late.pop()),
            (7..10, _) => bench.idle([1, 3, 3, 130, 400][rng.usize(..5)]),
            (10, _) => bench.reload(&random_settings(&mut rng, routes)),
            (11, _) if rng.u8(..3) == 0 => {
                bench.restart(&random_settings(&mut rng, routes));
                reported.clear();
            }
            (11 | 12, _) => _ = bench.save(),
            (_, Some(tcp)) => bench.feed([tcp.send(side, &random_message(&mut rng, tcp, side))]),
        }
        for alert in bench.alerts() {
            _ = if alert.state == AlertState::Firing {
                reported.insert(alert.identity())
            } else {
                reported.remove(&alert.identity())
            };
        }
        let firing: BTreeSet<String> = bench.engine.firing().iter().map(crate::records::Alert::identity).collect();
        assert_eq!(firing, reported, "seed {seed}, port {port}: what fires is what was told");
        if let Ok(tables) = bench.engine.tables() {
            assert!(tables.impact().all(|impact| !tables.rank(impact.prefix).is_empty()));
        }
    }
    bench.idle(100_000);
    bench.save();
    assert_eq!(
        (bench.counts(), bench.engine.sessions.peers.sessions().count(), bench.stored_routes()),
        (vec![], 0, 0),
        "seed {seed}"
    );
    assert!(bench.engine.sessions.pipeline.rib.is_empty(), "seed {seed}");
    bench.restart("");
    assert_eq!((bench.changes(), bench.sessions().len()), (vec![], 0), "seed {seed}");
}

#[test]
fn nothing_panics_and_nothing_is_left_behind() {
    (0..seeds(40)).for_each(play);
}

//! Surges, collapses and flaps.

use std::ops::Range;

use crate::engine::testing::*;
use crate::records::Resolution;

const SETTINGS: &str = "asn = 64500\nroutes = true\nneighbor = { asn = 900, relationship = 'customer' }\n";

/// A session on which we are side 0.
struct Counted {
    bench: Bench,
    tcp: Tcp,
    ended: Vec<Resolution>,
}

fn prefixes(numbers: Range<u32>) -> Vec<String> {
    numbers.map(|number| format!("11.{}.{}.0/24", number >> 8, number & 255)).collect()
}

impl Counted {
    /// The table has so many routes at its End-of-RIB.
    fn new(settings: &str, neighbor: u32, side: usize, size: u32) -> Self {
        let (bench, tcp) = Wire::new(&format!("{SETTINGS}{settings}"), 64500, neighbor).start();
        let mut counted = Self { bench, tcp, ended: Vec::new() };
        counted.after(1);
        counted.announce(side, 0..size, if side == 0 { "64500" } else { "700" });
        counted.send(side, &end_of_rib().bytes());
        counted
    }

    fn send(&mut self, side: usize, message: &[u8]) {
        self.bench.feed([self.tcp.send(side, message)]);
    }

    fn announce(&mut self, side: usize, numbers: Range<u32>, path: &str) {
        for prefix in prefixes(numbers) {
            self.send(side, &update(path).prefixes(&[&prefix]).bytes());
        }
    }

    fn withdraw(&mut self, side: usize, numbers: Range<u32>) {
        for prefix in prefixes(numbers) {
            self.send(side, &end_of_rib().withdraw(&[&prefix]).bytes());
        }
    }

    /// What fires after so many seconds.
    fn after(&mut self, seconds: u32) -> Vec<String> {
        let tick = |_| {
            self.bench.wait(1000);
            let alerts = self.bench.engine.check_counts();
            self.ended.extend(alerts.ended.iter().map(|(_, cause)| *cause));
            alerts.firing.iter().map(|alert| format!("{} {}", alert.rule, alert.prefixes)).collect()
        };
        (0..seconds).map(tick).fold(Vec::new(), |_, last| last)
    }
}

const QUIET: [&str; 0] = [];

#[test]
fn each_threshold_is_exact() {
    for (settings, side, before, after, expected) in [
        ("", 0, 50, 150, "prefix-surge 100"),
        ("", 0, 50, 149, ""),
        ("", 1, 200, 400, "prefix-surge 200"),
        ("", 1, 200, 399, ""),
        ("", 1, 21, 10, "prefix-collapse 11"),
        ("", 1, 20, 10, ""),
        ("", 1, 9, 0, ""),
        ("", 0, 1, 0, "prefix-collapse 1"),
        ("counts = { surge-percent = 10, surge-prefixes = 2 }", 1, 20, 22, "prefix-surge 2"),
        ("counts = { collapse-percent = 10, collapse-prefixes = 2 }", 1, 19, 17, "prefix-collapse 2"),
    ] {
        let mut table = Counted::new(settings, 700, side, before);
        table.announce(side, before..after, if side == 0 { "64500" } else { "700" });
        table.withdraw(side, after..before);
        assert_eq!(table.after(10).concat(), expected, "{before} to {after}");
    }
}

#[test]
fn the_way_back_is_no_alert_and_a_new_size_becomes_the_usual() {
    let mut table = Counted::new("", 700, 0, 50);
    table.announce(0, 50..500, "64500");
    assert_eq!(table.after(10), ["prefix-surge 450"]);
    for part in [140..500, 50..140] {
        table.withdraw(0, part);
        assert_eq!(table.after(10), QUIET);
    }
    table.withdraw(0, 0..50);
    assert_eq!(table.after(3000), ["prefix-collapse 50"]);
    assert_eq!((table.after(700), table.ended), (vec![], vec![Resolution::Settled]));
}

#[test]
fn slow_growth_a_first_transfer_a_refresh_and_an_end_raise_nothing() {
    let mut table = Counted::new("", 700, 0, 300);
    for step in 3..7 {
        assert_eq!(table.after(200), QUIET);
        table.announce(0, step * 100..step * 100 + 100, "64500");
    }
    let ipv6: Vec<String> = (0..900).map(|number| format!("2a00:{number:x}::/32")).collect();
    for prefix in &ipv6 {
        table.send(0, &update("64500").prefixes(&[prefix]).bytes());
    }
    table.send(0, &ends_of_rib());
    table.send(0, &begin_refresh());
    assert_eq!(table.after(10), QUIET);
    table.announce(0, 0..700, "64500");
    table.send(0, &end_refresh());
    table.withdraw(0, 0..700);
    for prefix in &ipv6 {
        table.send(0, &end_of_rib().withdraw(&[prefix]).bytes());
    }
    assert_eq!(table.after(2), QUIET);
    table.send(0, &message(3, &[6, 2]));
    assert_eq!(table.after(20), QUIET);

    // A router that has restarted sends End-of-RIB before it has its routes back.
    table.tcp = table.bench.link([(1, 64500), (2, 700)]);
    table.after(2);
    table.announce(0, 0..700, "64500");
    assert_eq!(table.after(20), QUIET);
}

#[test]
fn a_table_that_is_incomplete_or_internal_is_not_watched() {
    for wire in [Wire::new(SETTINGS, 64500, 700).joined_late(), Wire::new(SETTINGS, 64500, 64500)] {
        let (bench, tcp) = wire.start();
        let mut table = Counted { bench, tcp, ended: Vec::new() };
        table.send(0, &end_of_rib().bytes());
        table.after(10);
        table.announce(0, 0..500, "64500");
        assert_eq!(table.after(10), QUIET);
    }
}

#[test]
fn a_collapse_outlasts_a_restart_and_a_reset() {
    let mut table = Counted::new("", 700, 0, 50);
    table.withdraw(0, 0..50);
    table.after(10);
    let alert = table.bench.engine.check_counts().firing.remove(0);
    table.bench.pinned = true;
    table.bench.stop_and_start(SETTINGS);
    let now = bgp_inspect_capture::Monotonic::from_recorded(table.bench.now);
    table.bench.engine.resume_count(&alert, bgp_inspect_capture::Clocks { time: table.bench.now, now });
    assert_eq!(table.after(2), ["prefix-collapse 50"]);
    table.send(0, &message(3, &[6, 4]));
    assert_eq!((table.after(2), &table.ended), (vec![], &vec![Resolution::SessionEnd]));
    table.tcp = table.bench.link([(1, 64500), (2, 700)]);
    assert_eq!(table.after(2), ["prefix-collapse 50"]);
    table.announce(0, 0..50, "64500");
    assert_eq!(table.after(2), QUIET);
}

#[test]
fn a_collapse_outlasts_its_feed() {
    let (bench, tcp) = Wire::new(SETTINGS, 64500, 700).joined_late().start();
    let mut table = Counted { bench, tcp, ended: Vec::new() };
    let peer = bmp_peer(700, 64500);
    let report = |size| {
        let routes = prefixes(0..size).into_iter().map(|prefix| peer.routes(&update("700").prefixes(&[&prefix])));
        [peer.up()].into_iter().chain(routes).chain([peer.routes(&end_of_rib())]).collect::<Vec<_>>()
    };
    let feed = table.bench.connect_router("Junos", &report(30));
    table.after(1);
    table.bench.report(
        feed,
        &prefixes(5..30).iter().map(|prefix| peer.routes(&end_of_rib().withdraw(&[prefix]))).collect::<Vec<_>>(),
    );
    assert_eq!(table.after(10), ["prefix-collapse 25"]);
    table.bench.lose(feed);
    assert_eq!(table.after(10), ["prefix-collapse 25"]);
    table.bench.connect_router("Junos", &report(5));
    assert_eq!((table.after(10), table.ended), (vec!["prefix-collapse 25".to_owned()], vec![]));
}

#[test]
fn only_our_and_our_customers_routes_flap() {
    for (settings, neighbor, side, path, fires) in [
        ("", 700, 0, "64500", true),
        ("", 700, 0, "64500 900 5", true),
        ("", 900, 1, "900", true),
        ("", 700, 1, "700", false),
        ("", 900, 0, "64500 700", false),
        ("silence = { prefix = '11.0.0.0/8' }", 700, 0, "64500", false),
    ] {
        let mut table = Counted::new(settings, neighbor, side, 0);
        table.announce(side, 0..2, path);
        for round in 1..=10 {
            table.withdraw(side, 0..1);
            assert_eq!(table.after(10), QUIET);
            table.announce(side, 0..1, path);
            assert_eq!(table.after(1) == ["route-flapping 1"], fires && round == 10, "{path} {round}");
        }
        assert_eq!(table.after(600), QUIET);
    }
}

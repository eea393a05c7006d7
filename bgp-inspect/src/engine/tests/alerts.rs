//! Standing violations and silences.

use crate::alerts::LINGER;
use crate::engine::testing::*;

const THREE: [&str; 3] = ["10.1.0.0/16", "10.2.0.0/16", "2001:db8::/32"];

fn counts(bench: &Bench) -> Vec<u64> {
    bench.engine.alerts().firing().iter().map(|alert| alert.prefixes).collect()
}

fn leaking(wire: &Wire) -> (Bench, Tcp) {
    let (mut bench, mut tcp) = wire.start();
    bench.feed([tcp.send(0, &update("64496 {1}").prefixes(&THREE).bytes())]);
    (bench, tcp)
}

#[test]
fn a_withdrawal_a_clean_route_or_the_end_of_the_session_clears_a_violation() {
    let (mut bench, mut tcp) = leaking(&from_outsider());
    assert_eq!(counts(&bench), [3]);
    bench.feed([tcp.send(0, &update("64496 {2}").prefixes(&THREE[..1]).bytes())]);
    assert_eq!(counts(&bench), [3]);
    bench.feed([tcp.send(0, &end_of_rib().withdraw(&THREE[2..]).bytes())]);
    bench.feed([tcp.send(0, &update("64496").prefixes(&THREE[..1]).bytes())]);
    assert_eq!(format!("{:?}", bench.engine.alerts().firing()[0].examples), "[10.2.0.0/16]");
    bench.feed([tcp.segment(1, FIN | ACK, &[])]);
    assert_eq!((counts(&bench), bench.engine.alerts().recently_resolved().count()), (vec![], 1));
    assert_eq!(bench.engine.alerts().violations(), 0);
}

#[test]
fn each_path_id_stands_by_itself() {
    let (mut bench, mut tcp) = from_outsider().add_path().start();
    bench.feed([update("64496 {1}").path_id(1), update("64496").path_id(2)].map(|update| tcp.send(0, &update.bytes())));
    assert_eq!(counts(&bench), [1]);
}

#[test]
fn a_session_that_dies_in_silence_resolves_after_its_hold_time() {
    let (mut bench, _) = leaking(&from_outsider());
    for (wait, expected) in [(100_000, 1), (30_000, 0)] {
        bench.wait(wait);
        bench.engine.reap();
        assert_eq!(counts(&bench).len(), expected);
    }
}

#[test]
fn a_session_that_never_comes_up_alerts_until_it_stops_trying() {
    let (mut bench, mut tcp) = confederation(65001, 64496).start();
    bench.feed([tcp.segment(1, RST, &[])]);
    assert_eq!(counts(&bench), [0]);
    bench.wait(LINGER.as_millis() as u64 + 1000);
    assert!(counts(&bench).is_empty());
}

#[test]
fn a_silence_mutes_what_it_names_and_is_counted() {
    let silenced = |silence: &str| {
        let (mut bench, _) = leaking(&from_outsider().with(&format!("[[silence]]\n{silence}")));
        let shown: usize = bench.findings().iter().map(|finding| finding.prefixes.len()).sum();
        (shown, bench.engine.summary().silenced.get("as-set").copied(), counts(&bench))
    };
    assert_eq!(silenced("rule = 'as-set'\npeer = '192.0.2.1'"), (0, Some(1), vec![]));
    assert_eq!(silenced("rule = 'as-set'\npeer = '192.0.2.9'"), (3, None, vec![3]));
    assert_eq!(silenced("prefix = '10.0.0.0/8'"), (1, None, vec![1]));
    assert_eq!(silenced("rule = 'as-set'\nuntil = 2025-12-31"), (3, None, vec![3]));
}

#[test]
fn a_standing_fault_alerts_when_its_silence_ends_and_resolves_when_one_begins() {
    let (mut bench, _) = leaking(&from_outsider().with("[[silence]]\nrule = 'as-set'\nuntil = '2026-01-01T00:00:10Z'"));
    assert!(counts(&bench).is_empty());
    bench.wait(10_000);
    bench.engine.set_time(bench.now);
    assert_eq!(counts(&bench), [3]);
    bench.engine.reconfigure(settings("[rules]\nas-set = 'off'"));
    assert!(counts(&bench).is_empty());
}

#[test]
fn the_configuration_changes_a_severity() {
    assert_eq!(
        from_outsider().with("[rules]\nas-set = 'info'").finding(update("64496 {1}")).severity.to_string(),
        "info"
    );
}

#[test]
fn an_alert_rises_with_the_worst_case_of_its_rule() {
    let (mut bench, mut tcp) = from_outsider().start();
    bench.feed(
        [update("64496").aggregator(0), update("64496 0").prefixes(&THREE)].map(|update| tcp.send(0, &update.bytes())),
    );
    let alert = &bench.engine.alerts().firing()[0];
    assert_eq!((&*alert.severity.to_string(), alert.prefixes), ("error", 4));
}

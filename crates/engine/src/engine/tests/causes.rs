//! Which alerts have one cause.

use crate::engine::testing::*;

const SETTINGS: &str = "asn = 64500\nroutes = true
    neighbor = [{ asn = 900, relationship = 'customer' }, { asn = 700, relationship = 'provider' }]";

/// Each alert's sender and receiver, those of its cause, and how many follow from it.
fn causes(bench: &Bench) -> Vec<String> {
    let each = bench
        .engine
        .firing()
        .into_iter()
        .map(|alert| format!("{} < {} +{}", alert.name(), alert.cause.unwrap(), alert.same_cause));
    let mut all: Vec<String> = each.map(|text| text.replace("192.0.2.", "")).collect();
    all.sort();
    all
}

#[test]
fn a_fault_that_one_router_sends_in_several_sessions_has_one_cause() {
    let mut bench = Bench::new(SETTINGS);
    for (ends, prefix) in
        [([2, 11], "11.0.0.0/8"), ([2, 12], "11.0.0.0/8"), ([2, 13], "12.0.0.0/8"), ([3, 14], "11.0.0.0/8")]
    {
        let mut tcp = bench.link([(ends[0], 64500), (ends[1], 800)]);
        bench.feed([tcp.send(0, &update("64500 {1,2}").prefixes(&[prefix]).bytes())]);
    }
    let expected = ["2 11 < as-set 2 11 +1", "2 12 < as-set 2 11 +0", "2 13 < as-set 2 13 +0", "3 14 < as-set 3 14 +0"];
    assert_eq!(causes(&bench), expected.map(|text| format!("as-set {text}")));
    assert!(bench.engine.firing()[0].headline().ends_with("it began here, and shows also on 192.0.2.2 → 192.0.2.12"));
}

#[test]
fn a_customers_route_is_the_cause_wherever_it_goes() {
    let mut bench = Bench::new(SETTINGS);
    let [mut customer, mut provider, mut other] =
        [(4, 900), (1, 700), (5, 700)].map(|end| bench.link([(2, 64500), end]));
    let bogon = |path| update(path).next_hop("203.0.113.1").prefixes(&["10.0.0.0/8"]).bytes();
    bench.feed([
        provider.send(0, &bogon("64500 900")),
        other.send(0, &bogon("64500 900")),
        customer.send(1, &bogon("900")),
    ]);
    let expected = ["2 1 < bogon-prefix 4 2 +0", "2 5 < bogon-prefix 4 2 +0", "4 2 < bogon-prefix 4 2 +2"];
    assert_eq!(causes(&bench), expected.map(|text| format!("bogon-prefix {text}")));

    // The same prefix from another origin is another route.
    bench.feed([other.send(0, &bogon("64500"))]);
    assert_eq!(causes(&bench)[1], "bogon-prefix 2 5 < bogon-prefix 2 5 +0");
}

#[test]
fn a_silenced_alert_is_counted() {
    let (mut bench, mut tcp) = to_outsider().start();
    bench.feed([tcp.send(0, &update("(65002)").bytes())]);
    let counts = |bench: &Bench| (bench.engine.firing().len(), bench.engine.summary().silenced_alerts);
    for (silences, expected) in [("silence = { peer = '192.0.2.2' }", (0, 1)), ("", (1, 0))] {
        bench.engine.set_silences(settings(silences).silences);
        assert_eq!(counts(&bench), expected);
    }
    let (mut bench, mut tcp) = to_outsider().with("silence = { prefix = '198.51.0.0/16' }").start();
    bench.feed([tcp.send(0, &update("(65002)").bytes())]);
    assert_eq!(counts(&bench), (0, 1));
}

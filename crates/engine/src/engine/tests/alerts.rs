//! When alerts fire and resolve, and why.

use crate::alerts::LINGER;
use crate::engine::testing::*;
use crate::records::Resolution::{Configuration, Fixed, SessionEnd, Silence, Timeout};

const THREE: [&str; 3] = ["10.1.0.0/16", "10.2.0.0/16", "2001:db8::/32"];

fn leaking(wire: &Wire) -> (Bench, Tcp) {
    let (mut bench, mut tcp) = wire.start();
    bench.feed([tcp.send(0, &update("64496 {1}").prefixes(&THREE).bytes())]);
    (bench, tcp)
}

#[test]
fn a_withdrawal_a_clean_route_or_the_end_of_the_session_clears_a_violation() {
    let (mut bench, mut tcp) = leaking(&from_outsider());
    assert_eq!(bench.counts(), [3]);
    bench.feed([tcp.send(0, &update("64496 {2}").prefixes(&THREE[..1]).bytes())]);
    assert_eq!(bench.counts(), [3]);
    bench.feed([tcp.send(0, &end_of_rib().withdraw(&THREE[2..]).bytes())]);
    bench.feed([tcp.send(0, &update("64496").prefixes(&THREE[..1]).bytes())]);
    assert_eq!(format!("{:?}", bench.engine.firing()[0].examples), "[10.2.0.0/16]");
    bench.feed([tcp.segment(1, FIN | ACK, &[])]);
    assert_eq!((bench.counts(), bench.engine.recently_resolved().count()), (vec![], 1));
    assert_eq!(bench.engine.summary().standing_violations, 0);
}

#[test]
fn each_path_id_stands_by_itself() {
    let (mut bench, mut tcp) = from_outsider().add_path().start();
    bench.feed([update("64496 {1}").path_id(1), update("64496").path_id(2)].map(|update| tcp.send(0, &update.bytes())));
    assert_eq!(bench.counts(), [1]);
}

#[test]
fn several_paths_to_one_prefix_count_once() {
    let (mut bench, mut tcp) = from_outsider().add_path().start();
    bench.feed([1, 2, u32::MAX].map(|id| tcp.send(0, &update("64496 {1}").path_id(id).bytes())));
    for id in [1, u32::MAX, 2] {
        assert_eq!(bench.counts(), [1]);
        bench.feed([tcp.send(0, &update("64496").path_id(id).bytes())]);
    }
    assert_eq!(bench.changes(), [None, Some(Fixed)]);
}

#[test]
fn an_unplugged_mirror_resolves_nothing_and_the_alert_is_still_followed_afterwards() {
    let (mut bench, mut tcp) = leaking(&from_outsider());
    bench.idle(7200);
    let alert = &bench.engine.firing()[0];
    assert_eq!(
        (alert.prefixes, alert.exact, alert.unseen, bench.engine.summary().silent_sessions),
        (3, false, true, 1)
    );
    tcp.next = tcp.next.map(|next| next + 19 * 240);
    bench.feed([tcp.send(0, &keepalive()), tcp.send(1, &keepalive())]);
    bench.idle(5);
    assert!(!bench.engine.firing()[0].unseen);
    bench.feed([tcp.send(0, &end_of_rib().withdraw(&THREE).bytes())]);
    assert_eq!(bench.changes(), [None, Some(Fixed)]);
}

#[test]
fn a_silent_session_gives_way_to_its_successor_or_is_given_up_on() {
    let (mut bench, _) = leaking(&from_outsider());
    bench.idle(600);
    from_outsider().connect(&mut bench, 40001);
    assert_eq!(bench.changes(), [None, Some(SessionEnd)]);

    let (mut bench, _) = leaking(&from_outsider());
    bench.idle(600);
    let mut unseen_start = from_outsider().joined_late().connect(&mut bench, 40001);
    bench.feed([unseen_start.send(0, &keepalive())]);
    bench.idle(5);
    assert_eq!(bench.counts(), [3]);
    bench.feed([unseen_start.send(0, &end_of_rib().withdraw(&THREE).bytes())]);
    assert_eq!(bench.changes(), [None, Some(Fixed)]);

    let (mut bench, _) = leaking(&from_outsider().with("[alerts]\nforget-after = '1h'"));
    bench.idle(4000);
    assert_eq!(bench.changes(), [None, Some(Timeout)]);
}

#[test]
fn a_forged_reset_does_not_lose_the_faults() {
    let (mut bench, mut tcp) = leaking(&from_outsider());
    bench.feed([tcp.segment(0, RST, &[]), tcp.send(0, &keepalive())]);
    assert_eq!((bench.changes(), bench.counts()), (vec![None, Some(SessionEnd), None], vec![3]));
}

#[test]
fn correcting_the_members_resolves_and_undoing_that_fires_again() {
    for routes in ["", "routes = true"] {
        let (wrong, right) =
            (format!("{routes}\nasn = 64500\nmembers = [65001]"), format!("{routes}\n{CONFEDERATION}"));
        let (mut bench, mut tcp) = Wire::new(&wrong, 65001, 65002).start();
        bench.feed([tcp.send(0, &update("(65001) 700").bytes())]);
        assert_eq!(bench.changes(), [None, None]);
        bench.reload(&right);
        assert_eq!((bench.changes(), bench.engine.summary().standing_violations), (vec![Some(Configuration); 2], 0));
        bench.reload(&wrong);
        assert_eq!(bench.changes(), [None, None]);
    }
}

#[test]
fn a_reload_finds_a_leak_that_was_clean_before_and_says_if_it_cannot_count_it() {
    for (routes, counted, exact) in [("", 64, false), ("routes = true", 500, true)] {
        let (mut bench, mut tcp) = between_members().with(routes).start();
        bench.feed(table(0, 500, 1, |_| Some("(65001) 700")).iter().map(|message| tcp.send(0, message)));
        let widened = bench.engine.reconfigure(settings(&format!("{routes}\nasn = 64500\nmembers = [65001]")));
        let alert = &bench.engine.firing()[0];
        assert_eq!(bench.engine.firing()[1].rule, "confed-open-mismatch");
        assert_eq!((alert.prefixes, alert.exact, widened), (counted, exact, usize::from(!exact)));
    }
}

#[test]
fn correcting_the_width_resolves_a_malformed_path() {
    let width = |four: bool| format!("[[router]]\naddresses = '192.0.2.0/24'\nfour-octet-as = {four}");
    let (mut bench, mut tcp) = Wire::new(&width(false), 0, 0).joined_late().start();
    bench.feed([tcp.send(0, &update("200000").bytes())]);
    bench.idle(3);
    bench.reload(&width(true));
    assert_eq!(bench.changes(), [None, Some(Configuration)]);
}

#[test]
fn a_fault_in_an_open_is_fixed_by_a_session_that_comes_up() {
    let (mut bench, mut tcp) = confederation(65001, 64496).start();
    bench.feed([tcp.segment(1, RST, &[])]);
    to_outsider().connect(&mut bench, 40001);
    assert_eq!(bench.changes(), [None, Some(Fixed)]);
}

#[test]
fn an_alert_is_described_by_a_route_that_still_stands() {
    let (mut bench, mut tcp) = leaking(&from_outsider());
    bench.feed([update("64496 {2}"), end_of_rib().withdraw(&THREE)].map(|update| tcp.send(0, &update.bytes())));
    assert_eq!(bench.engine.firing()[0].as_path.as_deref(), Some("64496 {2}"));
}

#[test]
fn a_fault_in_a_family_without_prefixes_stands_until_the_family_is_sent_without_it() {
    let (mut bench, mut tcp) = from_outsider().offering(ENHANCED_REFRESH).offering(&[1, 4, 0, 25, 0, 65]).start();
    let (route, markers) = (
        update("64496 {1}").reach(25, 65, &[192, 0, 2, 1], &[3, 1, 0]),
        [1, 2].map(|subtype| message(5, &[0, 25, subtype, 65])),
    );
    bench.feed([&route.bytes(), &markers[0], &route.bytes(), &markers[1]].map(|message| tcp.send(0, message)));
    bench.restart(CONFEDERATION);
    bench.reload("[rules]\nas-set = 'off'");
    bench.reload(CONFEDERATION);
    assert_eq!(bench.changes(), [None, Some(Configuration), None]);
    bench.feed(markers.map(|marker| tcp.send(0, &marker)));
    bench.idle(1);
    assert_eq!(bench.changes(), [Some(Fixed)]);
}

#[test]
fn evpn_routes_and_flow_specifications_are_followed_one_by_one() {
    let multicast = |tag: u8| [3, 17, 0, 0, 0xfb, 0xf4, 0, 0, 0, 1, 0, 0, 0, tag, 32, 192, 0, 2, 1].to_vec();
    let flow = |network: u8| vec![3, 1, 8, network];
    for (afi, safi, [first, second], name) in
        [(25, 70, [1, 2].map(multicast), "tag 2"), (1, 133, [1, 2].map(flow), "dst 2.0.0.0/8")]
    {
        for settings in [CONFEDERATION.to_owned(), format!("{CONFEDERATION}routes = true")] {
            let (mut bench, mut tcp) = Wire::new(&settings, 64496, 64500).family(afi, safi).start();
            let announce =
                |path: &str, nlri: &[u8]| update(path).reach(afi.into(), safi, &[192, 0, 2, 1], nlri).bytes();
            bench.feed([tcp.send(0, &announce("64496 {1}", &[&first[..], &second].concat()))]);
            assert_eq!(bench.counts(), [2]);
            bench.stop_and_start(&settings);
            bench.feed([
                tcp.send(0, &end_of_rib().attribute(0x80, 15, &[&[0, afi, safi][..], &first].concat()).bytes())
            ]);
            let (alert, listed) = (bench.engine.firing().remove(0), bench.violations());
            assert!(alert.examples.is_empty() && alert.routes[0].contains(name), "{alert:?}");
            assert_eq!((alert.prefixes, listed.len(), listed[0].route.as_ref()), (1, 1, alert.routes.first()));
            bench.feed([tcp.send(0, &announce("64496", &second))]);
            assert_eq!(bench.changes().last(), Some(&Some(Fixed)));
        }
    }
}

#[test]
fn a_session_that_never_comes_up_alerts_until_it_stops_trying() {
    let (mut bench, mut tcp) = confederation(65001, 64496).start();
    bench.feed([tcp.segment(1, RST, &[])]);
    assert_eq!(bench.counts(), [0]);
    bench.wait(LINGER.as_millis() as u64 + 1000);
    assert!(bench.counts().is_empty());
}

#[test]
fn a_silence_mutes_what_it_names_and_is_counted() {
    let silenced = |silence: &str| {
        let (mut bench, _) = leaking(&from_outsider().with(&format!("[[silence]]\n{silence}")));
        let shown: usize = bench.findings().iter().map(|finding| finding.prefixes.len()).sum();
        (shown, bench.engine.summary().silenced.get("as-set").copied(), bench.counts())
    };
    assert_eq!(silenced("rule = 'as-set'\npeer = '192.0.2.1'"), (0, Some(1), vec![]));
    assert_eq!(silenced("rule = 'as-set'\npeer = '192.0.2.9'"), (3, None, vec![3]));
    assert_eq!(silenced("prefix = '10.0.0.0/8'"), (1, None, vec![1]));
    assert_eq!(silenced("rule = 'as-set'\nuntil = 2025-12-31"), (3, None, vec![3]));
}

#[test]
fn a_standing_fault_alerts_when_its_silence_ends_and_resolves_when_one_begins() {
    let (mut bench, _) = leaking(&from_outsider().with("[[silence]]\nrule = 'as-set'\nuntil = '2026-01-01T00:00:10Z'"));
    assert!(bench.counts().is_empty());
    bench.wait(10_000);
    bench.engine.set_time(bench.now);
    assert_eq!(bench.counts(), [3]);
    for text in ["[[silence]]\nprefix = '10.0.0.0/8'", "[[silence]]\nrule = 'as-set'", "", "[rules]\nas-set = 'off'"] {
        bench.reload(&format!("{CONFEDERATION}{text}"));
    }
    let alerts = bench.alerts();
    assert_eq!(
        alerts.iter().map(|alert| alert.resolved_by).collect::<Vec<_>>(),
        [None, Some(Silence), None, Some(Configuration)]
    );
    assert!(alerts[1].headline().starts_with("silenced as-set") && alerts[1].headline().contains("still stands"));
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
    let alert = &bench.engine.firing()[0];
    assert_eq!((&*alert.severity.to_string(), alert.prefixes), ("error", 4));
}

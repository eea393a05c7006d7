//! BMP's views: the rules that hold for each, what real routers do to them, and one fault seen in several.

use std::collections::BTreeSet;

use crate::engine::testing::*;
use crate::records::{Outcome, Resolution, Source, View};

const A: &str = "198.51.100.0/24";
const B: &str = "203.0.113.0/24";

fn outsider() -> BmpPeer {
    bmp_peer(64496, 64500)
}

fn set(prefixes: &[&str]) -> Update {
    update("64496 {1,2}").prefixes(prefixes)
}

/// The rules that these messages raise above info, after a Peer Up.
fn raised(vendor: &str, peer: &BmpPeer, messages: &[Vec<u8>]) -> Vec<String> {
    let mut bench = Bench::new(CONFEDERATION);
    bench.connect_router(vendor, &[&[peer.up()], messages].concat());
    let findings: Vec<_> =
        bench.finish().into_iter().filter(|finding| finding.severity > crate::records::Severity::Info).collect();
    assert_eq!(bench.engine.summary().bmp.unwrap().malformed, 0);
    rules(&findings)
}

#[test]
fn each_view_is_judged_by_the_rules_that_hold_for_it() {
    let peer = outsider();
    let faulty = update("(65002) 64496 {1,2}").local_pref(100).next_hop("0.0.0.0");
    let judged = |view: &BmpPeer| raised("Junos", &peer, &[view.routes(&faulty)]);
    let (leak, preference) = ("confed-segment-external", "local-pref-external");
    assert_eq!(judged(&peer), [leak, "as-set", preference]);
    assert_eq!(judged(&peer.post_policy()), [leak, "as-set"]);
    assert_eq!(judged(&peer.outbound().post_policy()), [leak, "as-set", preference]);
    assert!(judged(&peer.outbound()).is_empty());
    assert_eq!(judged(&peer.loc_rib()), ["as-set"]);
    assert_eq!(
        raised("Junos", &peer, &[peer.mirror(&faulty.bytes())]),
        [leak, "as-set", preference, "next-hop-invalid"]
    );
}

#[test]
fn a_finding_names_its_view_and_blames_the_end_that_sent_the_route() {
    let (mut bench, peer) = (Bench::new(CONFEDERATION), outsider());
    let sent = peer.outbound().post_policy().routes(&update("64500 {1,2}"));
    bench.connect_router("Junos", &[peer.up(), peer.post_policy().routes(&set(&[A])), sent]);
    let said: Vec<_> = bench
        .findings()
        .iter()
        .map(|found| (found.ends.src.to_string(), found.ends.view, found.ends.feed.clone()))
        .collect();
    let feed = Some("edge (192.0.2.2)".to_owned());
    let expected = [("192.0.2.1", View::AdjRibInPostPolicy), ("192.0.2.2", View::AdjRibOutPostPolicy)];
    assert_eq!(said, expected.map(|(src, view)| (src.to_owned(), Some(view), feed.clone())));
}

#[test]
fn what_frr_adds_to_a_route_raises_nothing_and_is_not_shown() {
    let (member, inner) = (bmp_peer(65002, 65001), bmp_peer(65001, 65001));
    let prepended = update("(65001 65002) 700").local_pref(100);
    assert!(
        raised(
            "FRRouting 8.4",
            &member,
            &[member.routes(&prepended), member.post_policy().routes(&prepended.clone().without(3))]
        )
        .is_empty()
    );
    assert_eq!(raised("Junos", &member, &[member.routes(&prepended)]), ["confed-first-as-mismatch"]);
    let reflected = update("700").local_pref(100).originator("192.0.2.1").clusters(&["192.0.2.2", "192.0.2.2"]);
    assert!(raised("FRRouting 8.4", &inner, &[inner.routes(&reflected)]).is_empty());

    let mut bench = Bench::new(CONFEDERATION);
    bench.connect_router("FRRouting 8.4", &[outsider().up(), outsider().routes(&update("64500 64496 {1,2}"))]);
    let paths: Vec<_> = bench.findings().into_iter().map(|finding| finding.as_path.unwrap()).collect();
    assert_eq!(paths, ["64496 {1,2}"]);
}

#[test]
fn a_wrong_width_flag_or_add_path_capability_changes_no_verdict() {
    let plain = outsider();
    let mut offering = outsider();
    offering.opens.iter_mut().for_each(|open| open.capabilities.extend(ADD_PATH));
    for (peer, flag, width, path_id) in [&plain, &offering]
        .into_iter()
        .flat_map(|peer| [0, 0x20].map(|flag| (peer, flag)))
        .flat_map(|(peer, flag)| [2, 4].map(|width| (peer, flag, width)))
        .flat_map(|(peer, flag, width)| [None, Some(0), Some(1), Some(300)].map(|id| (peer, flag, width, id)))
    {
        let sent = |update: Update| {
            let update = path_id.into_iter().fold(update.width(width), Update::path_id);
            peer.flagged(flag).routes(&update)
        };
        let mut bench = Bench::new(CONFEDERATION);
        let messages = [
            peer.up(),
            // Two prefixes read as a path id and one, so a router must first show that it sends no ids.
            sent(update("64496 700").prefixes(&["10.0.0.0/8"])),
            sent(set(&[A, B])),
            sent(end_of_rib().withdraw(&[B])),
        ];
        bench.connect_router("IOS XR", &messages);
        let findings = bench.finish();
        let case = format!("flag {flag}, width {width}, path id {path_id:?}");
        assert_eq!(rules(&findings), ["as-set"], "{case}");
        assert_eq!((findings[0].prefixes.len(), bench.counts()), (2, vec![1]), "{case}");
    }
}

#[test]
fn repeated_peer_ups_trailing_tlvs_and_unknown_types_change_nothing() {
    let (mut bench, peer) = (Bench::new(CONFEDERATION), outsider());
    let trailed = peer.message(0, &[set(&[A]).bytes(), vec![0, 9, 0, 2, 1, 2]].concat());
    let own = peer.loc_rib().up();
    bench.connect_router(
        "Huawei",
        &[peer.up(), own.clone(), trailed, peer.post_policy().up(), own, bmp_message(100, &[1; 9]), peer.up()],
    );
    assert_eq!((rules(&bench.finish()), bench.counts()), (vec!["as-set".to_owned()], vec![1]));
    assert_eq!(bench.peering_events(), ["Up 192.0.2.1 None"]);
    let summary = bench.engine.summary();
    assert_eq!((summary.gaps, summary.sessions, summary.bmp.unwrap().skipped["type 100"]), (0, 2, 1));
}

#[test]
fn a_late_peer_up_gives_a_session_its_address_and_keeps_its_faults() {
    let (mut bench, peer) = (Bench::new(CONFEDERATION), outsider().between("198.51.100.1", "198.51.100.2"));
    let feed = bench.connect_router("Junos", &[peer.routes(&set(&[A]).local_pref(100))]);
    let place = |bench: &Bench| {
        bench
            .engine
            .firing()
            .iter()
            .map(|alert| format!("{} {}", alert.rule, alert.ends().unwrap().dst))
            .collect::<Vec<_>>()
    };
    assert_eq!(place(&bench), ["as-set 192.0.2.2"]);
    bench.report(feed, &[peer.up()]);
    assert_eq!(place(&bench), ["as-set 198.51.100.2"]);
    assert_eq!(bench.peerings().len(), 1);
}

#[test]
fn vrfs_with_the_same_addresses_stay_apart() {
    let mut bench = Bench::new(&format!("routes = true\n{CONFEDERATION}"));
    let [red, blue] = [1, 2].map(|number| outsider().vrf(64500 << 32 | number));
    let clean = update("64496").prefixes(&[A]);
    let feed = bench.connect_router(
        "IOS XR",
        &[
            red.up(),
            blue.up(),
            outsider().up(),
            red.routes(&set(&[A])),
            blue.routes(&set(&[A, B])),
            outsider().routes(&clean),
        ],
    );
    let scopes = |bench: &Bench| {
        bench.engine.firing().iter().map(|alert| (alert.ends().unwrap().scope(), alert.prefixes)).collect::<Vec<_>>()
    };
    assert_eq!(scopes(&bench), [("VRF 64500:1".to_owned(), 1), ("VRF 64500:2".to_owned(), 2)]);
    assert!(bench.impact().iter().all(|impact| impact.outcome == Outcome::Lost && impact.router.contains("VRF")));
    bench.report(feed, &[blue.down(4, &[])]);
    assert_eq!(scopes(&bench), [("VRF 64500:1".to_owned(), 1)]);
}

#[test]
fn a_loc_rib_counts_only_what_no_other_view_shows_whichever_comes_first() {
    let (peer, own) = (outsider(), outsider().loc_rib());
    for loc_rib_first in [true, false] {
        let mut messages = [own.routes(&set(&[A])), peer.routes(&set(&[A]))];
        messages.rotate_left(usize::from(!loc_rib_first));
        let mut bench = Bench::new(CONFEDERATION);
        let feed = bench.connect_router("GoBGP", &[&[peer.up()], &messages[..], &[own.routes(&set(&[B]))]].concat());
        bench.idle(10);
        let said: Vec<_> =
            bench.findings().iter().map(|found| (found.ends.view.unwrap(), found.prefixes[0].to_string())).collect();
        assert_eq!(said, [(View::AdjRibInPrePolicy, A.to_owned()), (View::LocRib, B.to_owned())]);
        // The Loc-RIB lags behind the withdrawal, and must not take the fault over meanwhile.
        bench.report(feed, &[peer.routes(&end_of_rib().withdraw(&[A]))]);
        bench.idle(10);
        assert_eq!(bench.counts(), [1]);
        bench.restart(CONFEDERATION);
        assert!(bench.changes().iter().all(Option::is_none));
    }
}

#[test]
fn impact_and_routes_use_the_post_policy_table_and_say_so() {
    let mut bench = Bench::new(&format!("routes = true\n{CONFEDERATION}"));
    let (first, second) = (outsider(), bmp_peer(64497, 64500).between("192.0.2.3", "192.0.2.2"));
    let feed = bench.connect_router(
        "Junos",
        &[first.up(), second.up(), first.routes(&set(&[A])), second.routes(&update("64497").prefixes(&[A]))],
    );
    let impact = |bench: &Bench| {
        bench
            .impact()
            .into_iter()
            .map(|impact| (impact.outcome, impact.complete, impact.views.join(" ")))
            .collect::<Vec<_>>()
    };
    assert_eq!(impact(&bench), [(Outcome::OtherPath, false, "adj-rib-in-pre-policy".to_owned())]);
    // Import policy rejects the clean path, and prefers the other.
    let kept = first.post_policy().routes(&set(&[A]).local_pref(200));
    bench.report(feed, &[kept, first.post_policy().routes(&end_of_rib()), second.post_policy().routes(&end_of_rib())]);
    assert_eq!(impact(&bench), [(Outcome::Lost, true, "adj-rib-in-post-policy".to_owned())]);
    let [ranking] = bench.tables().rank(A.parse().unwrap()).try_into().unwrap();
    assert_eq!(ranking.candidates.iter().map(|route| route.local_pref).collect::<Vec<_>>(), [Some(200)]);
    assert_eq!(bench.tables().overview().tables, 2);
}

#[test]
fn a_mirrored_error_stands_until_the_router_accepts_the_route() {
    let (mut bench, peer) = (Bench::new(CONFEDERATION), outsider());
    let feed = bench.connect_router(
        "Junos",
        &[
            peer.up(),
            peer.errored(&update("(65002)").prefixes(&[A]).bytes()),
            peer.routes(&end_of_rib().withdraw(&[A])),
        ],
    );
    assert_eq!(bench.counts(), [1]);
    bench.report(feed, &[peer.routes(&update("64496").prefixes(&[A]))]);
    assert_eq!(bench.changes(), [None, Some(Resolution::Fixed)]);
}

#[test]
fn a_session_that_was_joined_late_takes_its_facts_from_a_peer_up_in_either_order() {
    for peer_up_first in [true, false] {
        let (mut bench, mut tcp) = to_outsider().joined_late().start();
        let up = [bmp_peer(64500, 64496).up()];
        let feed = bench.connect_router("Junos", if peer_up_first { &up } else { &[] });
        bench.feed([tcp.send(0, &keepalive()), tcp.send(1, &keepalive()), tcp.send(0, &update("(65002)").bytes())]);
        bench.report(feed, &up);
        let findings = bench.finish();
        assert_eq!(rules(&findings), ["confed-segment-external"]);
        assert_eq!((findings[0].ends.kind_source, findings[0].ends.view), (Some(Source::Bmp), None));
    }
    let (mut bench, mut tcp) = to_outsider().joined_late().start();
    bench.connect_router("Junos", &[BmpPeer { ports: [40001, 179], ..bmp_peer(64500, 64496) }.up()]);
    bench.feed([tcp.send(0, &update("(65002)").bytes())]);
    assert_eq!(rules(&bench.finish()), ["confed-boundary-unknown"]);
}

#[test]
fn a_notification_on_the_wire_and_in_a_peer_down_is_one_finding_and_one_event() {
    let ((mut bench, mut tcp), peer, notification) = (from_outsider().start(), outsider(), message(3, &[3, 11]));
    let feed = bench.connect_router("Junos", &[peer.up()]);
    bench.feed([tcp.send(0, &notification)]);
    bench.report(feed, &[peer.mirror(&notification), peer.down(3, &notification)]);
    assert_eq!(rules(&bench.finish()), ["notification"]);
    assert_eq!(bench.peering_events(), ["Up 192.0.2.1 None", "Down 192.0.2.1 Some(Notification)"]);
}

/// Routes come and go in the wire and in four views, each at its own pace.
#[test]
fn an_alert_counts_each_prefix_once_whichever_views_hold_it() {
    for seed in 0..seeds(60) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let settings = format!("routes = {}\n{CONFEDERATION}", seed % 2 == 0);
        let ((mut bench, mut tcp), peer) = (Wire::new(&settings, 64496, 64500).start(), outsider());
        let sender = BmpPeer { ports: [179, 40000], ..bmp_peer(64500, 64496).between("192.0.2.2", "192.0.2.1") };
        let (feed, other) =
            (bench.connect_router("Junos", &[peer.up()]), bench.engine.open_feed("192.0.2.1".to_owned()));
        bench.report(other, &[initiation("Junos", "other"), sender.up()]);
        let mut held: [BTreeSet<u8>; 5] = Default::default();
        let all = |held: &[BTreeSet<u8>; 5]| held.iter().flatten().copied().collect::<BTreeSet<u8>>();
        for _ in 0..80 {
            let (source, number, action, before) = (rng.usize(..5), rng.u8(..4), rng.u8(..4), all(&held));
            let prefix = format!("10.{number}.0.0/16");
            let sent = [
                set(&[&prefix]),
                set(&[&prefix]),
                update("64496").prefixes(&[&prefix]),
                end_of_rib().withdraw(&[&prefix]),
            ];
            let sent = &sent[usize::from(action)];
            match source {
                0 => bench.feed([tcp.send(0, &sent.bytes())]),
                1 => bench.report(feed, &[peer.mirror(&sent.bytes())]),
                2 => bench.report(other, &[sender.outbound().post_policy().routes(sent)]),
                3 => bench.report(feed, &[peer.routes(sent)]),
                _ => bench.report(feed, &[peer.post_policy().routes(sent)]),
            }
            let is_news = action < 2 && !before.contains(&number);
            let is_repeat = action < 2 && !is_news && !held[source].contains(&number);
            _ = if action < 2 { held[source].insert(number) } else { held[source].remove(&number) };
            let (count, findings) = (all(&held).len() as u64, bench.findings().len());
            assert_eq!(bench.counts(), Vec::from_iter((count != 0).then_some(count)), "seed {seed}");
            assert_eq!((bench.engine.summary().standing_violations, bench.violations().len() as u64), (count, count));
            assert!((findings == 1 || !is_news) && (findings == 0 || !is_repeat), "seed {seed}");
        }
        bench.restart(&settings);
        assert_eq!(bench.counts().iter().sum::<u64>(), all(&held).len() as u64, "seed {seed}");
    }
}

#[test]
fn what_frr_adds_is_taken_off_for_a_two_octet_neighbour_and_with_local_as() {
    let shown = |settings: &str, peer: &BmpPeer, sent: Update| {
        let mut bench = Bench::new(settings);
        bench.connect_router("FRRouting 8.4", &[peer.up(), peer.routes(&sent)]);
        let findings = bench.finish();
        assert_eq!(rules(&findings), ["as-set"], "{findings:?}");
        findings[0].as_path.clone().unwrap()
    };
    assert_eq!(shown(CONFEDERATION, &outsider(), update("64500 64496 {1,2}").width(2)), "64496 {1,2}");
    let aliased = bmp_peer(64496, 5555);
    for sent in ["64500 5555 64496", "64500 64496", "5555 64500 5555 64496", "5555 64500 64496", "5555 64496"] {
        assert_eq!(shown("asn = 64500", &aliased, update(&format!("{sent} {{1,2}}"))), "64496 {1,2}", "{sent}");
    }
    // A loop that the neighbour did send stays.
    let mut bench = Bench::new("asn = 64500");
    bench.connect_router("FRRouting 8.4", &[outsider().up(), outsider().routes(&update("64500 64500 64496 {1,2}"))]);
    assert_eq!(bench.findings()[0].as_path.as_deref(), Some("64500 64496 {1,2}"));
}

#[test]
fn a_path_that_reads_in_both_widths_is_read_in_the_one_that_begins_with_the_neighbour() {
    let mut bench = Bench::new(CONFEDERATION);
    bench.connect_router("Junos", &[outsider().up(), outsider().routes(&update("64496 3333 {3334}").width(2))]);
    assert_eq!(rules(&bench.finish()), ["as-set"]);
}

#[test]
fn every_update_in_one_route_monitoring_message_is_judged() {
    let both = [update("64496").prefixes(&[A]).bytes(), set(&[B]).bytes()].concat();
    assert_eq!(raised("Junos", &outsider(), &[outsider().message(0, &both)]), ["as-set"]);
}

#[test]
fn a_prefix_with_very_many_paths_in_two_views_is_one_fault_until_the_last_goes() {
    let mut peer = outsider();
    peer.opens.iter_mut().for_each(|open| open.capabilities.extend(ADD_PATH));
    let mut bench = Bench::new(CONFEDERATION);
    let feed = bench.connect_router("Junos", &[peer.up()]);
    for id in 1..=5000 {
        bench.report(feed, &[peer.routes(&set(&[A]).path_id(id)), peer.post_policy().routes(&set(&[A]).path_id(id))]);
    }
    for view in [peer.clone(), peer.post_policy()] {
        for id in 1..=5000 {
            assert!(id % 500 != 0 || bench.counts() == [1]);
            bench.report(feed, &[view.routes(&end_of_rib().withdraw(&[A]).path_id(id))]);
        }
    }
    assert!(bench.counts().is_empty());
}

#[test]
fn a_pre_policy_table_is_not_trusted_beside_post_policy_ones() {
    let (first, second) = (outsider(), bmp_peer(64497, 64500).between("192.0.2.3", "192.0.2.2"));
    for (name, expected) in [("GoBGP", (Outcome::Lost, true)), ("edge", (Outcome::OtherPath, false))] {
        let mut bench = Bench::new(&format!("routes = true\n{CONFEDERATION}"));
        let feed = bench.engine.open_feed("192.0.2.2".to_owned());
        bench.report(feed, &[initiation("3.10.0", name), first.up(), second.up()]);
        for (view, sent) in [(first.post_policy(), set(&[A])), (second.clone(), update("64497").prefixes(&[A]))] {
            bench.report(feed, &[view.routes(&sent), view.routes(&end_of_rib())]);
        }
        let impact = bench.impact().remove(0);
        assert_eq!((impact.outcome, impact.complete), expected);
        assert_eq!(bench.tables().overview().incomplete == 0, impact.complete);
    }
}

#[test]
fn the_tables_say_when_a_fault_is_only_in_a_loc_rib_that_they_leave_out() {
    let (mut bench, peer) = (Bench::new(&format!("routes = true\n{CONFEDERATION}")), outsider());
    let (clean, faulty) = (peer.routes(&update("64496").prefixes(&[B])), peer.loc_rib().routes(&set(&[A])));
    bench.connect_router("Junos", &[peer.up(), clean, peer.routes(&end_of_rib()), faulty]);
    bench.idle(10);
    assert_eq!(bench.tables().overview().only_in_loc_rib, 1);
}

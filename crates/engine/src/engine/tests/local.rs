//! Sessions of which one end is known: the router that the sensor runs on, or a configured one.

use crate::engine::testing::*;

const LEAK: &str = "confed-segment-external";

fn entry(address: &str, asn: u32) -> String {
    format!("[[router]]\naddresses = '{address}'\nasn = {asn}\n")
}

/// A session that was up before the sensor, which runs on its sender.
fn on_the_sender(settings: &str) -> (Bench, Tcp) {
    let (mut bench, tcp) = Wire::new(settings, 0, 0).joined_late().start();
    bench.run_on("192.0.2.1 192.0.2.201");
    (bench, tcp)
}

fn kind(bench: &Bench) -> String {
    bench.sessions()[0].ends.session_kind.to_string()
}

#[test]
fn a_local_end_and_a_configured_neighbour_decide_the_kind() {
    let own = entry("192.0.2.201", 65001);
    for (settings, neighbour, expected) in [
        (CONFEDERATION.to_owned(), 64496, "external"),
        (CONFEDERATION.to_owned(), 65002, "unknown"),
        (format!("{CONFEDERATION}{own}"), 65002, "confed-external"),
        (format!("{CONFEDERATION}{own}"), 65001, "internal"),
        (format!("{CONFEDERATION}member-as = 65001\n"), 65002, "confed-external"),
        ("asn = 64500\n".to_owned(), 64500, "internal"),
        ("asn = 64500\n".to_owned(), 700, "external"),
    ] {
        let (mut bench, mut tcp) = on_the_sender(&(settings.clone() + &entry("192.0.2.2", neighbour)));
        bench.feed([tcp.send(0, &keepalive()), tcp.send(1, &keepalive())]);
        bench.finish();
        assert_eq!(kind(&bench), expected, "{settings}");
    }
}

#[test]
fn the_peer_is_the_other_end_when_only_our_as_is_known() {
    for (ours, theirs) in [("192.0.2.1", "192.0.2.2"), ("192.0.2.2", "192.0.2.1")] {
        for (first, is_local) in [(0, true), (1, true), (0, false), (1, false)] {
            let settings = format!("asn = 64500\n{}", if is_local { String::new() } else { entry(ours, 64500) });
            let (mut bench, mut tcp) = Wire::new(&settings, 0, 0).joined_late().start();
            bench.run_on(if is_local { ours } else { "192.0.2.201" });
            bench.feed([first, 1 - first, first, 1 - first].map(|side| tcp.send(side, &keepalive())));
            bench.idle(3);
            let ends = &bench.peerings()[0].ends;
            assert_eq!((ends.src.to_string(), ends.src_as), (theirs.to_owned(), None), "{first} {is_local}");
        }
    }
}

#[test]
fn a_neighbor_entry_is_not_asked_for_while_the_as_that_it_goes_by_is_unknown() {
    for (router, remedy) in
        [(String::new(), "add a [[router]] entry"), (entry("192.0.2.2", 800), "add a [[neighbor]] entry")]
    {
        let (mut bench, mut tcp) =
            on_the_sender(&format!("asn = 64500\nneighbor = {{ asn = 700, relationship = 'peer' }}\n{router}"));
        bench.feed([tcp.send(0, &update("64500").bytes()), tcp.send(1, &keepalive())]);
        bench.finish();
        let session = bench.engine.session(bench.engine.session_list().in_order()[0], true).unwrap();
        let reason = &session.directions[0].inactive_rules["route-leak"];
        assert!(reason.contains(remedy), "{reason}");
    }
}

#[test]
fn an_open_on_one_session_gives_the_member_as_for_the_others() {
    let (mut bench, mut tcp) = on_the_sender(&format!("{CONFEDERATION}{}", entry("192.0.2.2", 65002)));
    bench.feed([tcp.send(0, &keepalive()), tcp.send(1, &keepalive())]);
    bench.feed(Tcp::new("192.0.2.201:40000", "192.0.2.202:179").establish([65001, 65001]));
    bench.finish();
    assert_eq!(kind(&bench), "confed-external");
}

#[test]
fn an_open_outweighs_the_local_address() {
    let mut bench = Bench::new("asn = 64500");
    bench.run_on("192.0.2.1");
    bench.feed(Tcp::v4(40000).establish([700, 700]));
    assert_eq!(kind(&bench), "internal");
}

#[test]
fn one_update_shows_the_boundary_when_one_end_is_ours() {
    for (side, path) in [(1, "64496 700"), (0, "64500 700")] {
        let (mut bench, mut tcp) = on_the_sender(CONFEDERATION);
        bench.feed([tcp.send(side, &update(path).bytes()), tcp.send(0, &update("(65002)").bytes())]);
        assert_eq!(rules(&bench.finish()), [LEAK]);
    }
    let (mut bench, mut tcp) = on_the_sender(CONFEDERATION);
    bench.feed([tcp.send(1, &update("64496").local_pref(100).bytes()), tcp.send(0, &update("(65002)").bytes())]);
    assert_eq!(rules(&bench.finish()), ["confed-boundary-unknown"]);
}

#[test]
fn a_local_as_that_was_never_seen_raises_nothing() {
    let (mut bench, mut tcp) = on_the_sender(&format!("{CONFEDERATION}{}", entry("192.0.2.2", 64496)));
    bench.feed([tcp.send(0, &update("64999 64500").bytes())]);
    assert_eq!(rules(&bench.finish()), [""; 0]);
}

#[test]
fn our_segments_that_reach_a_configured_outsider_are_a_leak_until_it_is_called_a_member() {
    let outsider = entry("192.0.2.2", 65009);
    let wire = to_outsider().with(&outsider).joined_late();
    assert_eq!(wire.finding(update("(64777)")).rule, "confed-boundary-unknown");
    let (mut bench, mut tcp) = wire.start();
    bench.feed([tcp.send(0, &update("(65001)").bytes())]);
    bench.idle(1);
    assert_eq!(rules(&bench.findings()), [LEAK]);
    bench.restart(&format!("{CONFEDERATION}{outsider}"));
    assert_eq!(bench.counts(), [1]);
    bench.reload(&format!("asn = 64500\nmembers = [65001, 65009]\n{outsider}"));
    assert!(bench.counts().is_empty());
}

#[test]
fn an_open_with_our_identifier_makes_the_session_external() {
    let namesake = confederation(64500, 65001).with(&entry("192.0.2.1", 65001));
    let found = namesake.answered(&[update("(65002)").bytes()], &[update("65001 7").bytes()]);
    assert_eq!(rules(&found), [LEAK]);
    let member = confederation(64500, 65002).with(&entry("192.0.2.1", 65001));
    assert_eq!(rules(&member.findings(&[update("(65001)").bytes()])), ["confed-open-mismatch", LEAK]);
    confederation(64500, 64500).raises(update("").local_pref(100), &["confed-open-mismatch"]);
}

#[test]
fn a_link_local_address_is_ours_only_on_its_own_link() {
    let mut bench = Bench::new(CONFEDERATION);
    bench.run_on("fe80::1%swp1 fe80::2%swp2");
    for (interface, port) in [("swp1", 1025), ("swp2", 1026)] {
        let mut tcp = Tcp::new(&format!("[fe80::1]:{port}"), "[fe80::2]:179");
        bench.feed_on(Some(interface), [tcp.send(1, &update("700").bytes())]);
    }
    bench.finish();
    let sessions = bench.sessions().into_iter();
    let kinds: Vec<_> =
        sessions.map(|session| format!("{} {}", session.ends.scope(), session.ends.session_kind)).collect();
    assert_eq!(kinds, ["interface swp2 unknown", "interface swp1 external"]);
}

#[test]
fn an_open_that_contradicts_an_entry_is_said_once_and_the_identifier_in_an_entry_cries_no_wolf() {
    let entry = |asn: u32| format!("[[router]]\naddresses = ['192.0.2.1']\nasn = {asn}");
    for (wire, said) in [
        (between_members().with(&entry(64500)), 1),
        (from_outsider().with(&entry(7)), 1),
        (to_outsider().with(&entry(65001)), 0),
    ] {
        let (mut bench, _) = wire.start();
        wire.connect(&mut bench, 40001);
        assert_eq!(bench.engine.summary().advice.iter().filter(|note| note.contains("contradicts")).count(), said);
    }
    between_members().with(&entry(64500)).raises(update("(65001)").local_pref(100), &[]);
}

#[test]
fn entries_for_the_two_families_of_one_speaker_are_one_router() {
    let entries =
        ["192.0.2.2", "2001:db8::2"].map(|address| format!("[[router]]\naddresses = ['{address}']\nasn = 800\n"));
    let mut bench = Bench::new(&format!("routes = true\n{}", entries.concat()));
    for mut tcp in [Tcp::v4(40000), Tcp::v6(40001)] {
        bench.feed(tcp.greet([open(700, "10.0.0.1").bytes(), open(800, "10.0.0.2").bytes()]));
        bench.feed([tcp.send(0, &update("700").bytes())]);
    }
    assert_eq!(bench.tables().rank("198.51.100.0/24".parse().unwrap()).len(), 1);
}

//! Sessions whose OPENs were not both seen.

use crate::engine::Event;
use crate::engine::testing::*;
use crate::records::Source;

fn updates(width: usize, paths: &[&str]) -> Vec<Vec<u8>> {
    paths.iter().map(|path| update(path).width(width).bytes()).collect()
}

#[test]
fn bytes_that_parse_at_both_widths_wait_for_the_width() {
    let wire = unconfigured(0, 0).joined_late();
    assert!(wire.findings(&updates(4, &["197000 197378 200000", "700", "700 800", "700"])).is_empty());
    let found = wire.findings(&updates(2, &["64496 64501 {64502}", "700", "700 800", "700"]));
    assert_eq!((rules(&found), found[0].as_path.as_deref()), (vec!["as-set".to_owned()], Some("64496 64501 {64502}")));
}

#[test]
fn with_no_evidence_of_the_width_nothing_is_guessed_and_we_say_so() {
    let (mut bench, mut tcp) = unconfigured(0, 0).joined_late().start();
    bench.feed([tcp.send(0, &update("197000 197378 200000").bytes())]);
    assert!(bench.finish().is_empty());
    let summary = bench.engine.summary();
    assert!(summary.undecided == 1 && summary.advice.iter().any(|advice| advice.contains("four-octet-as")));
}

#[test]
fn a_leak_is_judged_once_the_session_shows_itself_external() {
    let (mut bench, mut tcp) = unconfigured(0, 0).joined_late().start();
    bench.feed(updates(4, &["(65002)", "64500", "64500 7", "64500 8"]).iter().map(|message| tcp.send(0, message)));
    bench.wait(200);
    let events: Vec<Event> = bench.engine.events().collect();
    let Some(Event::Finding(finding)) = events.iter().find(|event| matches!(event, Event::Finding(_))) else {
        panic!("{events:?}")
    };
    assert_eq!((&*finding.rule, finding.ends.kind_source), ("confed-segment-external", Some(Source::Inferred)));
    assert!(
        events.iter().any(|event| matches!(event, Event::Hint(_, Some(facts)) if (facts.kind, facts.width) == (3, 4)))
    );
}

#[test]
fn confederation_segments_are_no_evidence_that_they_are_allowed() {
    let found = to_outsider().joined_late().findings(&updates(4, &["(65002)"; 10]));
    assert_eq!(rules(&found), ["confed-boundary-unknown"]);
}

#[test]
fn router_entries_decide_without_any_open() {
    let routers =
        "[[router]]\naddresses = '192.0.2.0/24'\nasn = 64496\n[[router]]\naddresses = '192.0.2.1'\nasn = 65001";
    let finding = to_outsider().with(routers).joined_late().finding(update("(65002)"));
    assert_eq!((&*finding.rule, finding.ends.kind_source), ("confed-segment-external", Some(Source::Config)));
}

#[test]
fn path_ids_are_told_from_prefixes() {
    let wire = unconfigured(0, 0).joined_late();
    for announcement in [update("7 {1}"), update("7 {1}").path_id(1), update("7 {1}").path_id(0x0102_0304)] {
        let finding = wire.finding(announcement.prefixes(&["192.0.2.0/24", "10.1.2.0/24"]));
        assert_eq!(format!("{:?}", finding.prefixes), "[192.0.2.0/24, 10.1.2.0/24]");
    }
}

#[test]
fn one_direction_alone_is_judged() {
    let (mut bench, mut tcp) = (Bench::new(CONFEDERATION), Tcp::v4(40000));
    let mut packets = tcp.establish([64496, 64500]);
    packets.push(tcp.send(0, &update("64496 {1}").bytes()));
    bench.feed(packets.into_iter().filter(|packet| packet.src.port() == 40000));
    bench.wait(2100);
    assert_eq!((rules(&bench.findings()), bench.engine.gaps()), (vec!["as-set".to_owned()], 0));
}

#[test]
fn saved_facts_are_used_only_for_the_same_connection() {
    for (shift, expected) in [(5000, "confed-segment-external"), (1 << 30, "confed-boundary-unknown")] {
        let (mut bench, mut tcp) = to_outsider().start();
        bench.restart(CONFEDERATION);
        tcp.next[0] += shift;
        bench.feed([tcp.send(0, &update("(65002)").bytes())]);
        assert_eq!(rules(&bench.finish()), [expected]);
    }
}

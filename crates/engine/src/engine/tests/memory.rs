//! What the route tables take, and what becomes of them when there is no room.

use crate::engine::testing::*;
use crate::records::Severity;
use crate::rules::rely_on_routes;
use crate::settings::Settings;

const SMALL: &str = "asn = 64500\nroutes = true\n[limits]\nroutes-memory = '1MiB'";

/// A neighbour of the router 192.0.2.100.
fn connect(bench: &mut Bench, number: u32, port: u16) -> Tcp {
    let address = std::net::Ipv4Addr::from_bits(0x0a00_0001 + number).to_string();
    let mut tcp = Tcp::new(&format!("{address}:{port}"), "192.0.2.100:179");
    let offer = |open: Open| Open { capabilities: ENHANCED_REFRESH.to_vec(), ..open }.bytes();
    bench.feed(tcp.greet([open(700, &address), open(64500, "192.0.2.100")].map(offer)));
    tcp
}

/// Ten routes in each UPDATE. Those of the first have a set.
fn routes(updates: u32) -> Vec<Vec<u8>> {
    table(700, updates, 10, |number| (number == 0).then_some("700 {1}"))
}

fn send(bench: &mut Bench, tcp: &mut Tcp, messages: &[Vec<u8>]) {
    bench.feed(messages.chunks(100).map(|some| tcp.send(0, &some.concat())));
}

fn bytes(bench: &Bench) -> u64 {
    bench.engine.routes_memory().unwrap().bytes
}

/// The routes that are kept, and the senders of the tables that have fallen back.
fn kept(bench: &Bench) -> (u64, Vec<String>) {
    let senders = bench.engine.faults_only().map(|direction| direction.sender.address.to_string());
    (bench.engine.summary().routes.unwrap(), senders.collect())
}

/// A small table, and one that has found no room.
fn overfull() -> (Bench, Tcp) {
    let mut bench = Bench::new(SMALL);
    let [mut small, mut large] = [0, 1].map(|number| connect(&mut bench, number, 40000));
    send(&mut bench, &mut small, &routes(100));
    send(&mut bench, &mut large, &[routes(5000), vec![end_of_rib().bytes()]].concat());
    (bench, large)
}

#[test]
fn only_the_largest_table_falls_back_and_it_keeps_its_faults() {
    let (bench, _) = overfull();
    assert_eq!((kept(&bench), bench.counts()), ((1010, vec!["10.0.0.2".to_owned()]), vec![10, 10]));
    assert!(bytes(&bench) <= 1 << 20 && bench.engine.firing().iter().all(|alert| alert.exact));
    let ranking = bench.tables().rank("1.0.20.0/24".parse().unwrap()).remove(0);
    assert!(!ranking.complete && ranking.incomplete.contains(&address("10.0.0.2")));
}

#[test]
fn a_table_recovers_when_it_is_sent_whole_and_there_is_room() {
    let refresh = |updates| [vec![begin_refresh()], routes(updates), vec![end_refresh()]].concat();
    let (mut bench, mut large) = overfull();
    send(&mut bench, &mut large, &refresh(5000));
    assert_eq!(kept(&bench), (1010, vec!["10.0.0.2".to_owned()]), "there is still no room");
    bench.reload(&SMALL.replace("1MiB", "64MiB"));
    send(&mut bench, &mut large, &routes(5000));
    assert_eq!(kept(&bench).1.len(), 1, "nothing says that this was the whole table");
    send(&mut bench, &mut large, &refresh(5000));
    assert_eq!((kept(&bench), bench.counts()), ((51_000, Vec::new()), vec![10, 10]));

    let (mut bench, mut large) = overfull();
    bench.feed([large.segment(0, FIN | ACK, &[])]);
    let mut large = connect(&mut bench, 1, 40001);
    send(&mut bench, &mut large, &routes(200));
    assert_eq!(kept(&bench), (3000, Vec::new()));
}

#[test]
fn a_table_recovers_when_its_router_reports_it_anew() {
    let (mut bench, peer) = (Bench::new(SMALL), bmp_peer(700, 64500));
    let report = |updates| {
        let routes = routes(updates).into_iter().chain([end_of_rib().bytes()]);
        [peer.up()].into_iter().chain(routes.map(|update| peer.message(0, &update))).collect::<Vec<_>>()
    };
    let feed = bench.connect_router("Junos", &report(5000));
    assert_eq!(kept(&bench), (10, vec!["192.0.2.1".to_owned()]));
    bench.lose(feed);
    bench.connect_router("Junos", &report(200));
    assert_eq!((kept(&bench), bench.counts()), ((2000, Vec::new()), vec![10]));
}

#[test]
fn the_table_of_a_lost_feed_makes_room_before_a_larger_one_that_is_seen() {
    let (mut bench, peer) = (Bench::new("asn = 64500\nroutes = true\n[limits]\nroutes = 1000"), bmp_peer(700, 64500));
    let feed = bench.connect_router("Junos", &[peer.up()]);
    bench.report(feed, &routes(30).iter().map(|update| peer.message(0, update)).collect::<Vec<_>>());
    bench.lose(feed);
    let mut tcp = connect(&mut bench, 0, 40000);
    send(&mut bench, &mut tcp, &routes(90));
    assert_eq!(kept(&bench), (910, vec!["192.0.2.1".to_owned()]));
}

#[test]
fn a_route_that_was_not_kept_is_never_blamed_on_its_router() {
    let (mut bench, _) = overfull();
    let mut outbound = Tcp::new("192.0.2.100:40001", "192.0.2.3:179");
    bench.feed(outbound.establish([64500, 900]));
    let mut tagged = connect(&mut bench, 2, 40000);
    bench.feed([
        tagged.send(0, &update("700 3356 174 200000").community(0xffff_ff01).prefixes(&["1.16.0.0/24"]).bytes())
    ]);
    bench.findings();
    // The large table had this route too, without NO_EXPORT.
    bench.feed([outbound.send(0, &update("64500 700 3356 174 200000").prefixes(&["1.16.0.0/24"]).bytes())]);
    assert_eq!((rules(&bench.finish()), bench.engine.summary().unchecked), (Vec::new(), 1));
}

#[test]
fn what_a_table_that_has_fallen_back_was_sent_is_counted_as_unchecked() {
    let leak = update("64500 700").bytes();
    let aggregate = update("64500").aggregator(64500).prefixes(&["198.51.0.0/16"]).bytes();
    let withdrawal = end_of_rib().withdraw(&["198.51.0.0/16"]).bytes();
    let filler = table(64500, 20, 10, |_| None);
    // The table falls back before the check, and before the UPDATE.
    for (sent, routes) in
        [([vec![leak.clone(), aggregate, withdrawal], filler.clone()], 202), ([filler, vec![leak]], 201)]
    {
        let mut bench = Bench::new("asn = 64500\nroutes = true\n[limits]\nroutes = 100");
        let (mut inbound, mut outbound) =
            (connect(&mut bench, 0, 40000), Tcp::new("192.0.2.100:40001", "192.0.2.3:179"));
        bench.feed(outbound.establish([64500, 900]));
        bench.feed([inbound.send(0, &update("700").community(0xffff_ff01).bytes())]);
        bench.feed([outbound.send(1, &update("900").prefixes(&["198.51.7.0/24"]).bytes())]);
        send(&mut bench, &mut outbound, &sent.concat());
        assert_eq!(rules(&bench.finish()), [""; 0]);
        assert_eq!(bench.engine.summary().unchecked, routes);
    }
}

#[test]
fn more_tables_of_the_same_routes_take_four_bytes_a_route_and_small_ones_stay_small() {
    let mut bench = Bench::new("asn = 64500\nroutes = true");
    let mut add = |numbers: std::ops::Range<u32>, messages: &[Vec<u8>]| {
        let before = bytes(&bench);
        for number in numbers {
            let mut tcp = connect(&mut bench, number, 40000);
            send(&mut bench, &mut tcp, messages);
        }
        bytes(&bench) - before
    };
    let all = table(700, 2000, 10, |_| None);
    add(0..1, &all);
    assert!(add(1..5, &all) < 4 * 20_000 * 5);
    let scattered: Vec<_> = all.iter().step_by(400).cloned().collect();
    assert!(add(5..1005, &scattered) < 1000 * (4 * 20_000) / 10, "a tenth of an array each");
}

#[test]
fn memory_is_freed_when_its_routes_have_gone() {
    let mut bench = Bench::new("asn = 64500\nroutes = true");
    let mut tcp = connect(&mut bench, 0, 40000);
    send(&mut bench, &mut tcp, &routes(5000));
    let full = bytes(&bench);
    assert!(!bench.engine.has_freed(1));
    bench.feed([tcp.segment(0, FIN | ACK, &[])]);
    bench.idle(700);
    assert!(bytes(&bench) < full / 10 && bench.engine.has_freed(full as usize / 2) && !bench.engine.has_freed(1));
}

#[test]
fn the_routes_of_a_feed_that_ends_for_good_are_freed_at_once() {
    let (mut bench, peer) = (Bench::new("asn = 64500\nroutes = true"), bmp_peer(700, 64500));
    let feed = bench.connect_router("Junos", &[peer.up()]);
    bench.report(feed, &routes(5000).iter().map(|update| peer.message(0, update)).collect::<Vec<_>>());
    let full = bytes(&bench);
    bench.report(feed, &[termination(4)]);
    bench.lose(feed);
    bench.idle(2);
    assert!(bytes(&bench) < full / 5, "{} of {full}", bytes(&bench));
}

#[test]
fn a_snapshot_does_not_change_with_the_tables() {
    let mut bench = Bench::new("asn = 64500\nroutes = true");
    let mut tcp = connect(&mut bench, 0, 40000);
    send(&mut bench, &mut tcp, &table(700, 300, 10, |_| Some("700 {1}")));
    let (tables, list) = (bench.tables(), bench.engine.violations(None));
    let read =
        || serde_json::to_string(&(tables.impact().collect::<Vec<_>>(), list.records(None, None).collect::<Vec<_>>()));
    let before = read().unwrap();
    bench.feed([tcp.segment(0, FIN | ACK, &[])]);
    bench.idle(700);
    // These take the numbers that the first routes had.
    let mut other = connect(&mut bench, 1, 40000);
    send(&mut bench, &mut other, &table(700, 900, 10, |_| Some("700 {2}"))[400..]);
    assert_eq!((tables.impact().count(), bench.impact().len(), read().unwrap()), (3000, 5000, before));
}

#[test]
fn routes_that_nobody_asked_for_raise_no_alert() {
    for (text, is_asked) in [("", false), ("routes = true", true), ("[rules]\nno-export-propagated = 'warning'", true)]
    {
        let mut bench = Bench::new("");
        let settings = Settings { routes_by_default: true, ..settings(&format!("asn = 64500\n{text}")) };
        assert_eq!(rely_on_routes(&settings), is_asked);
        bench.engine = crate::engine::Engine::new(settings, bgp_inspect_capture::tcp::Timeouts::LIVE);
        let (mut inbound, mut outbound) =
            (connect(&mut bench, 0, 40000), Tcp::new("192.0.2.100:40001", "192.0.2.3:179"));
        bench.feed(outbound.establish([64500, 900]));
        bench.feed([inbound.send(0, &update("700").community(0xffff_ff01).bytes())]);
        bench.feed([outbound.send(0, &update("64500 700").bytes())]);
        let [finding] = bench.finish().try_into().unwrap();
        let expected = if is_asked { (Severity::Warning, 1) } else { (Severity::Info, 0) };
        assert_eq!((finding.severity, bench.engine.firing().len()), expected, "{text}");
    }
}

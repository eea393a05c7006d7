//! A sensor and a station, side by side.

use std::collections::{BTreeMap, BTreeSet};

use bgp_inspect_wire::bmp::{BmpMessage, Caveats, PeerReport};
use bgp_inspect_wire::{HEADER_LEN, Route};
use fastrand::Rng;

use super::testing::Station;
use super::{MAX_FEEDS, Omitted};
use crate::engine::testing::*;
use crate::engine::tests::chaos::{random_message, random_open};
use crate::records::{PeeringState, Resolution};

const OURS: &str = "asn = 64500\nroutes = true";
const A: &str = "198.51.100.0/24";
const B: &str = "203.0.113.0/24";
const NO_EXPORT: u32 = 0xffff_ff01;

fn sensor(settings: &str) -> Bench {
    let mut bench = Bench::new(settings);
    bench.engine.start_export("edge");
    bench
}

/// A sensor on 192.0.2.2, which has a complete table with one fault from 192.0.2.1, and its station.
fn pair() -> (Bench, Tcp, Station) {
    let (mut sensor, mut station) = (sensor(OURS), Station::new(OURS));
    sensor.run_on("192.0.2.2");
    let mut tcp = Wire::new(OURS, 700, 64500).offering(ENHANCED_REFRESH).connect(&mut sensor, 40000);
    let routes = [update("700 {1}").prefixes(&[A]).bytes(), update("700").prefixes(&[B]).bytes(), ends_of_rib()];
    sensor.feed([tcp.send(0, &routes.concat()), tcp.send(1, &ends_of_rib())]);
    station.follow(&mut sensor);
    assert_eq!(station.bench.changes(), [None]);
    (sensor, tcp, station)
}

/// Each message about a peer from this one on, in a word or two.
fn words(station: &Station, from: usize) -> Vec<String> {
    let word = |message: &Vec<u8>| {
        let BmpMessage::Peer(header, Some(report)) = BmpMessage::parse(message) else { return None };
        let way = if header.is_outbound() { "out" } else { "in" };
        assert_eq!(header.is_outbound(), header.is_post_policy());
        Some(match report {
            PeerReport::Up(_) => "up".to_owned(),
            PeerReport::Down(down) => format!("down {}", down.reason),
            PeerReport::Routes(update, _) => match bgp_inspect_wire::Update::parse(&update[HEADER_LEN..]) {
                update if update.announces() => format!("routes {way}"),
                update => {
                    update.end_of_rib().map_or(format!("withdrawal {way}"), |family| format!("end {family} {way}"))
                }
            },
            PeerReport::Mirrored(mirrored) => format!("{} {way}", if mirrored.lost { "lost" } else { "mirror" }),
            _ => return None,
        })
    };
    station.messages[from..].iter().filter_map(word).filter(|word| !word.contains("ipv6")).collect()
}

fn last_caveats(station: &Station) -> Caveats {
    let up =
        |message| if let BmpMessage::Peer(_, Some(PeerReport::Up(up))) = message { Some(up.caveats) } else { None };
    station.messages.iter().rev().find_map(|message| up(BmpMessage::parse(message))).unwrap()
}

/// By sender and receiver: whether the table is complete, and each route's attributes.
type Held = BTreeMap<String, (bool, BTreeSet<(Route, String)>)>;

fn held(bench: &Bench) -> Held {
    let tables = bench.tables();
    let read = |unread| {
        let listing = tables.read(unread, |_| true);
        let describe = |(route, place): &(Route, u32)| {
            let attributes = listing.attributes[*place as usize].decode();
            (*route, format!("{} {:?} {:?}", attributes.path, attributes.med, attributes.communities))
        };
        let ends = &listing.table.ends;
        (format!("{} {}", ends.src, ends.dst), (listing.table.complete, listing.routes.iter().map(describe).collect()))
    };
    tables.list(false).into_iter().map(read).collect()
}

#[test]
fn a_station_gets_the_bytes_as_they_were_sent_and_a_late_one_gets_the_tables() {
    let (mut sensor, mut tcp, mut station) = pair();
    let whole = ["up", "routes in", "routes in", "end ipv4-unicast in", "end ipv4-unicast out"];
    assert_eq!(words(&station, 0), whole);
    assert_eq!(last_caveats(&station), Caveats::default());
    let mut late = Station::new(OURS);
    late.cut();
    late.follow(&mut sensor);
    assert_eq!(words(&late, 0), whole);
    assert_eq!(held(&late.bench), held(&sensor));
    assert_eq!(late.bench.engine.summary().unjudged_sessions, 0);

    let malformed = update("64500").next_hop("192.0.2.2").attribute(0x40, 1, &[7, 7]).bytes();
    sensor.feed([tcp.send(1, &malformed), tcp.send(0, &[0; 19])]);
    station.follow(&mut sensor);
    assert!(station.messages.iter().any(|message| message.ends_with(&malformed)));
    let found = rules(&station.bench.finish());
    assert_eq!(found[..2], ["attribute-malformed", "header-malformed"]);
}

#[test]
fn a_gap_takes_back_the_end_of_rib_and_resolves_nothing() {
    let (mut sensor, mut tcp, mut station) = pair();
    let before = station.messages.len();
    tcp.send(0, &end_of_rib().withdraw(&[B]).bytes());
    sensor.feed([tcp.send(0, &keepalive()), tcp.send(1, &keepalive())]);
    sensor.idle(5);
    sensor.feed([tcp.send(0, &ends_of_rib())]);
    sensor.idle(2);
    station.follow(&mut sensor);
    assert_eq!(words(&station, before), ["lost in", "down 5", "up", "routes in", "routes in", "end ipv4-unicast out"]);
    assert_eq!(last_caveats(&station).incomplete, [true, false]);
    assert_eq!(held(&station.bench), held(&sensor));
    assert_eq!((station.bench.changes(), station.bench.peering_events().len()), (vec![], 1));
    assert_eq!((station.bench.engine.summary().unjudged_sessions, station.bench.engine.gaps()), (1, 1));

    // A refresh shows that B is gone, and makes the table whole again.
    let before = station.messages.len();
    let end = |afi| [message(5, &[0, afi, 1, 1]), message(5, &[0, afi, 2, 1])];
    let again = [begin_refresh(), update("700 {1}").prefixes(&[A]).bytes(), end_refresh(), end(2).concat()];
    sensor.feed([tcp.send(0, &again.concat())]);
    sensor.idle(2);
    station.follow(&mut sensor);
    assert_eq!(words(&station, before), ["routes in", "withdrawal in", "end ipv4-unicast in"]);
    assert_eq!(held(&station.bench), held(&sensor));
    assert_eq!(station.bench.engine.summary().unjudged_sessions, 0);
}

#[test]
fn a_session_from_before_the_sensor_has_stand_ins_and_no_end_of_rib() {
    let (mut sensor, mut station) = (sensor(OURS), Station::new(OURS));
    sensor.run_on("192.0.2.2");
    let mut tcp = Tcp::v4(40000);
    let routes =
        [A, B, "10.0.0.0/8", "10.1.0.0/16"].map(|prefix| update("700 {1}").prefixes(&[prefix]).path_id(7).bytes());
    sensor.feed([tcp.send(0, &routes.concat()), tcp.send(1, &keepalive()), tcp.send(0, &ends_of_rib())]);
    sensor.idle(5);
    station.follow(&mut sensor);
    assert_eq!(last_caveats(&station), Caveats { unseen_opens: [true; 2], incomplete: [true; 2] });
    assert!(!words(&station, 0).iter().any(|word| word.starts_with("end")));
    assert_eq!((held(&station.bench), station.bench.counts()), (held(&sensor), vec![4]));
    assert!(station.bench.sessions()[0].directions.iter().all(|half| !half.open_seen && half.unjudged));
}

#[test]
fn what_ended_while_the_feed_was_away_ends_at_the_station() {
    for (news, event) in
        [(end_of_rib().withdraw(&[A]).bytes(), Resolution::Fixed), (message(3, &[4, 0]), Resolution::SessionEnd)]
    {
        let (mut sensor, mut tcp, mut station) = pair();
        station.cut();
        // The gap leaves no End-of-RIB to say that the dump is over.
        tcp.send(0, &keepalive());
        sensor.feed([tcp.send(0, &news), tcp.send(1, &[])]);
        sensor.idle(5);
        station.follow(&mut sensor);
        let resolved: Vec<_> = station.bench.changes().into_iter().flatten().collect();
        assert_eq!(resolved, [event]);
        assert!(station.bench.engine.feeds().iter().all(|feed| feed.problem.is_none()));
    }
}

#[test]
fn a_sensor_that_has_lost_its_memory_resolves_nothing_and_takes_nothing_down() {
    let (mut sensor, mut tcp, mut station) = pair();
    station.cut();
    sensor.lose_state();
    sensor.idle(5);
    sensor.start_again(OURS);
    sensor.run_on("192.0.2.2");
    sensor.engine.start_export("edge");
    station.follow(&mut sensor);
    station.bench.idle(120);
    assert!(station.bench.engine.firing()[0].unseen && station.bench.engine.feeds()[0].problem.is_some());
    sensor.feed([tcp.send(0, &keepalive()), tcp.send(1, &keepalive())]);
    sensor.idle(200);
    station.follow(&mut sensor);
    let [alert] = station.bench.engine.firing().try_into().unwrap();
    assert!(!alert.unseen && !alert.exact && station.bench.engine.feeds()[0].problem.is_none());
    assert_eq!((station.bench.changes(), station.bench.peering_events().len()), (vec![], 1));
}

#[test]
fn silence_is_an_end_only_where_the_sensor_can_see() {
    for (is_hidden, state) in [(false, PeeringState::Down), (true, PeeringState::Unseen)] {
        let (mut sensor, mut tcp, mut station) = pair();
        sensor.idle(1000);
        sensor.engine.check_peerings(None, |_| is_hidden);
        station.follow(&mut sensor);
        assert_eq!(station.bench.peerings()[0].standing.state, state);
        sensor.feed([tcp.send(0, &keepalive()), tcp.send(1, &keepalive())]);
        sensor.engine.check_peerings(None, |_| is_hidden);
        station.follow(&mut sensor);
        assert_eq!(station.bench.peerings()[0].standing.state, PeeringState::Up);
        assert_eq!(held(&station.bench), held(&sensor));
    }
}

#[test]
fn on_a_span_port_each_of_our_routers_is_a_feed() {
    let settings = format!("span = true\n{OURS}\n[[router]]\nname = 'core'\naddresses = ['192.0.2.3']");
    let (mut sensor, mut station) = (sensor(&settings), Station::new(&settings));
    sensor.link([(1, 700), (2, 64500)]);
    let mut inside = sensor.link([(2, 64500), (3, 64500)]);
    sensor.link([(8, 800), (9, 900)]);
    sensor.feed([inside.send(0, &update("700 {1}").local_pref(100).bytes())]);
    let mut unknown = Tcp::new("192.0.2.20:40000", "192.0.2.21:179");
    sensor.feed([unknown.send(0, &keepalive()), unknown.send(1, &keepalive())]);
    sensor.idle(5);
    station.follow(&mut sensor);
    let feeds: Vec<_> =
        station.bench.engine.feeds().iter().map(|feed| (feed.reporter.name.clone(), feed.peers)).collect();
    assert_eq!(feeds, [("192.0.2.2".to_owned(), 2), ("core".to_owned(), 1)]);
    assert_eq!((station.bench.peerings().len(), station.bench.counts()), (2, vec![1]));
    assert_eq!(rules(&station.bench.finish()), ["as-set"]);
    assert_eq!(sensor.engine.exporter().unwrap().omitted(), Omitted { ownerless: 1, crowded_out: 0 });

    for host in 30..30 + MAX_FEEDS as u8 {
        sensor.link([(1, 700), (host, 64500)]);
    }
    assert_eq!(sensor.engine.exporter().unwrap().omitted().crowded_out, 2);
}

#[test]
fn peers_that_share_an_address_stay_apart() {
    let (mut sensor, mut station) = (sensor(OURS), Station::new(OURS));
    sensor.run_on("fe80::2%swp1 fe80::2%swp2 192.0.2.2 192.0.2.4");
    let ends = [("swp1", "[fe80::1]", "[fe80::2]"), ("swp2", "[fe80::1]", "[fe80::2]")];
    let ends = ends.into_iter().chain([("eth0", "192.0.2.1", "192.0.2.2"), ("eth0", "192.0.2.1", "192.0.2.4")]);
    for ((interface, neighbour, own), port) in ends.zip(40000..) {
        let mut tcp = Tcp::new(&format!("{neighbour}:{port}"), &format!("{own}:179"));
        let greeting = tcp.greet([open(700, "192.0.2.1").bytes(), open(64500, "192.0.2.2").bytes()]);
        let routes = update("700").prefixes(&[&format!("10.{}.0.0/16", port - 40000)]).bytes();
        sensor.feed_on(Some(interface), greeting.into_iter().chain([tcp.send(0, &routes)]));
    }
    station.follow(&mut sensor);
    let summary = station.bench.engine.summary();
    assert_eq!((station.bench.peerings().len(), summary.routes, summary.gaps), (4, Some(4), 0));
    assert!(station.bench.sessions().iter().all(|session| session.ends.vrf.is_none()));
}

#[test]
fn a_session_seen_from_both_ends_is_one_peering_and_one_fault() {
    let mut station = Station::new(OURS);
    let mut inbound = Tcp::new("192.0.2.1:40000", "192.0.2.2:179");
    let mut inside = Tcp::new("192.0.2.2:40001", "192.0.2.3:179");
    let mut outbound = Tcp::new("192.0.2.3:40002", "192.0.2.4:179");
    let mut first = inbound.establish([700, 64500]);
    let mut both = inside.establish([64500, 64500]);
    let mut second = outbound.establish([64500, 900]);
    first.push(inbound.send(0, &update("700").community(NO_EXPORT).bytes()));
    both.push(inside.send(0, &update("700").community(NO_EXPORT).local_pref(100).bytes()));
    second.push(outbound.send(0, &update("64500 700").bytes()));
    for (host, packets) in [(3, [both.clone(), second]), (2, [first, both])] {
        let mut sensor = sensor(OURS);
        sensor.run_on(&format!("192.0.2.{host}"));
        sensor.feed(packets.concat());
        station.follow_at(&format!("203.0.113.{host}"), &mut sensor);
    }
    assert_eq!(rules(&station.bench.finish()), ["no-export-propagated"]);
    assert_eq!(station.bench.peerings().len(), 3);
    let hops = station.bench.tables().trace(A.parse().unwrap());
    let hops: Vec<_> = hops.iter().map(|hop| hop.ends.dst.to_string()).collect();
    assert_eq!(hops, ["192.0.2.2", "192.0.2.3", "192.0.2.4"]);
}

/// Sensors at both ends of a session with a set in A, and then the sender's sensor is lost.
fn one_end_lost(mend: impl Fn(&mut Tcp) -> Vec<u8>) {
    let (mut station, mut tcp) = (Station::new(OURS), Tcp::new("192.0.2.2:40001", "192.0.2.3:179"));
    let mut packets = tcp.establish([64500, 64500]);
    packets.push(tcp.send(0, &[update("700 {1}").local_pref(100).bytes(), ends_of_rib()].concat()));
    packets.push(tcp.send(1, &ends_of_rib()));
    let [_, mut receiver] = [2, 3].map(|host| {
        let mut sensor = sensor(OURS);
        sensor.run_on(&format!("192.0.2.{host}"));
        sensor.feed(packets.clone());
        station.follow_at(&format!("203.0.113.{host}"), &mut sensor);
        sensor
    });
    station.cut_from("203.0.113.2");
    receiver.idle(2);
    station.follow_at("203.0.113.3", &mut receiver);
    assert_eq!((station.bench.changes(), station.bench.peering_events().len()), (vec![None], 1));
    assert_eq!(station.bench.peerings()[0].standing.state, PeeringState::Up);
    let bytes = mend(&mut tcp);
    receiver.feed([tcp.send(0, &bytes)]);
    station.follow_at("203.0.113.3", &mut receiver);
    station.bench.idle(2);
    assert!(station.bench.engine.firing().iter().all(|alert| alert.rule != "as-set"));
    assert!(station.bench.engine.feeds()[0].problem.is_some());
}

#[test]
fn the_end_that_is_still_seen_speaks_for_a_session() {
    one_end_lost(|_| end_of_rib().withdraw(&[A]).bytes());
    one_end_lost(|_| message(3, &[6, 2]));
}

#[test]
fn a_sensor_under_a_new_name_leaves_no_lost_feed() {
    let (mut sensor, _, mut station) = pair();
    station.cut();
    sensor.engine.start_export("renamed");
    sensor.idle(2);
    station.follow(&mut sensor);
    station.bench.idle(2);
    let [feed] = station.bench.engine.feeds().try_into().unwrap();
    assert_eq!((feed.reporter.name.as_str(), feed.problem), ("renamed", None));
    let [alert] = station.bench.engine.firing().try_into().unwrap();
    assert!(alert.exact && !alert.unseen && station.bench.engine.summary().silent_sessions == 0);
    assert_eq!(station.bench.peerings()[0].standing.state, PeeringState::Up);
    assert_eq!(station.bench.changes(), []);
}

/// A router that reports both may send either first. Without an End-of-RIB, what it received is not known.
#[test]
fn a_router_that_reports_both_ways_is_compared_once_its_input_is_complete() {
    let source = bmp_peer(700, 64500);
    let target = bmp_peer(900, 64500).between("192.0.2.3", "192.0.2.2");
    let sent = target.outbound().post_policy().routes(&update("64500 700"));
    for (is_complete, expected) in [(true, &["no-export-propagated"][..]), (false, &[])] {
        let mut bench = Bench::new(OURS);
        let feed = bench.connect_router("Junos", &[source.up(), target.up(), sent.clone()]);
        for _ in 0..10 {
            bench.idle(1);
            bench.report(feed, &[source.routes(&update("700").prefixes(&[B]))]);
        }
        bench.report(feed, &[source.routes(&update("700").community(NO_EXPORT)), target.routes(&end_of_rib())]);
        bench.report(feed, Vec::from_iter(is_complete.then(|| source.routes(&end_of_rib()))).as_slice());
        bench.idle(10);
        assert_eq!(rules(&bench.findings()), expected);
        assert_eq!(bench.engine.summary().unchecked, u64::from(!is_complete));
        bench.report(feed, &[source.routes(&update("700"))]);
        bench.idle(10);
        assert_eq!(bench.counts(), [0; 0]);
    }
}

/// Random events on one connection at a time to each neighbour, with gaps, restarts and cuts.
fn play(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let (mut sensor, mut station) = (sensor(OURS), Station::new(OURS));
    let (mut connections, mut late) = (BTreeMap::<u8, Tcp>::new(), Vec::new());
    sensor.run_on("192.0.2.100");
    for port in 1024..1324 {
        let (choice, side, host) = (rng.u8(..40), rng.usize(..2), rng.u8(1..4));
        match (choice, connections.get_mut(&host)) {
            (_, None) => {
                let mut tcp = Tcp::new(&format!("192.0.2.{host}:{port}"), "192.0.2.100:179");
                sensor.feed(tcp.greet([0, 1].map(|side| random_open(&mut rng, &tcp, side))));
                connections.insert(host, tcp);
            }
            (0, Some(tcp)) => {
                sensor.feed([0, 1].map(|side| tcp.segment(side, FIN | ACK, &[])));
                sensor.idle(5);
                connections.remove(&host);
            }
            (1, Some(tcp)) => late.push(tcp.send(side, &update("700").med(port).bytes())),
            (2, _) => sensor.feed(late.pop()),
            (3, _) => sensor.idle([3, 130][side]),
            (4, _) => station.cut(),
            (5, _) if rng.u8(..3) == 0 => {
                sensor.stop_and_start(OURS);
                sensor.run_on("192.0.2.100");
                sensor.engine.start_export("edge");
                station.cut();
            }
            (_, Some(tcp)) => {
                let message = random_message(&mut rng, tcp, side);
                sensor.feed(matches!(message[HEADER_LEN - 1], 2 | 4 | 5).then(|| tcp.send(side, &message)));
            }
        }
        if rng.bool() {
            continue;
        }
        sensor.idle(4);
        station.follow(&mut sensor);
        let sessions = sensor.sessions();
        // A Peer Down withdraws the routes that a graceful restart keeps, until the new session takes them over.
        let is_up = |key: &String| {
            let host = key.split(' ').map(address).min().unwrap();
            let mut own = sessions.iter().filter(|session| session.ends.src == host || session.ends.dst == host);
            own.clone().filter(|session| session.state == "established").count() == 1
                && own.all(|session| {
                    session.state == "established" || session.directions.iter().all(|half| half.routes.is_none())
                })
        };
        // The station keeps what a sensor may have forgotten.
        let is_rejoined = |key: &String| {
            let mut halves = sessions.iter().flat_map(|session| &session.directions);
            halves.any(|half| format!("{} {}", half.src, half.dst) == *key && !half.open_seen)
        };
        let (theirs, place) = (held(&station.bench), format!("seed {seed}, step {port}"));
        for (key, (is_complete, routes)) in held(&sensor).into_iter().filter(|(key, _)| is_up(key)) {
            let (seems_complete, copy) = theirs.get(&key).unwrap_or_else(|| panic!("{place}: no {key}"));
            assert!(*copy == routes || is_rejoined(&key) && copy.is_superset(&routes), "{place}: {key}");
            assert!(
                *seems_complete == is_complete || *seems_complete && sensor_is_refreshing(&sensor, &key),
                "{place}: {key} {is_complete}"
            );
        }
    }
}

/// A table that is being sent again was whole when that began.
fn sensor_is_refreshing(sensor: &Bench, key: &str) -> bool {
    let is_its = |table: &crate::records::Table| format!("{} {}", table.ends.src, table.ends.dst) == key;
    let doubts = sensor.tables().list(false).into_iter().filter(|unread| is_its(&unread.table));
    doubts.filter_map(|unread| unread.table.doubt).any(|doubt| doubt.contains("sent again"))
}

#[test]
fn whatever_happens_the_station_holds_what_the_sensor_does() {
    (0..seeds(16)).for_each(play);
}

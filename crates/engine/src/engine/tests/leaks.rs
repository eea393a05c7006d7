//! Route leaks and the other rules of routing policy, across sessions, views and changes.

use crate::engine::testing::*;
use crate::records::Resolution::{Configuration, Fixed};

const PROVIDER: usize = 0;
const PEER: usize = 1;
const CUSTOMER: usize = 2;
const SERVER: usize = 3;
const NEIGHBORS: &str = "asn = 64500
    neighbor = [
        { asn = 700, relationship = 'provider' }, { asn = 800, relationship = 'peer' },
        { asn = 900, relationship = 'customer', prefixes = '12.0.0.0/8' }, { asn = 600, relationship = 'route-server' },
    ]\n";

fn with_tables(more: &str) -> String {
    format!("routes = true\n{NEIGHBORS}{more}")
}

/// The router 192.0.2.2, which is side 1 of a session with each neighbour. Those are 10.0.0.1 and so on.
struct Edge {
    bench: Bench,
    sessions: Vec<Tcp>,
}

impl Edge {
    fn new(settings: &str) -> Self {
        let mut edge = Self { bench: Bench::new(settings), sessions: Vec::new() };
        for asn in [700, 800, 900, 600] {
            edge.connect(asn, &[]);
        }
        edge
    }

    fn connect(&mut self, asn: u32, capabilities: &[u8]) -> usize {
        let address = format!("10.0.0.{}", self.sessions.len() + 1);
        let mut tcp = Tcp::new(&format!("{address}:40000"), "192.0.2.2:179");
        let own = Open { capabilities: capabilities.to_vec(), hold_time: 0, ..open(64500, "192.0.2.2") };
        self.bench.feed(tcp.greet([open(asn, &address).bytes(), own.bytes()]));
        self.sessions.push(tcp);
        self.sessions.len() - 1
    }

    fn pass(&mut self, session: usize, side: usize, update: &Update) {
        self.bench.feed([self.sessions[session].send(side, &update.bytes())]);
    }

    fn receive(&mut self, session: usize, path: &str) {
        self.pass(session, 0, &route(path));
    }

    fn send(&mut self, session: usize, path: &str) {
        self.pass(session, 1, &route(path));
    }

    fn firing(&self) -> Vec<String> {
        self.bench
            .engine
            .firing()
            .iter()
            .map(|alert| format!("{} {}: {}", alert.prefixes, alert.rule, alert.message))
            .collect()
    }
}

fn route(path: &str) -> Update {
    update(path).prefixes(&["12.0.0.0/24"])
}

fn withdrawal() -> Update {
    end_of_rib().withdraw(&["12.0.0.0/24"])
}

const BY_SERVER: &str = "1 route-leak: a route from our route server AS600 at 10.0.0.4 was sent to our provider AS700";

#[test]
fn a_leaked_table_is_one_alert_through_a_crash_and_reloads_until_it_is_withdrawn() {
    for settings in [NEIGHBORS.to_owned(), with_tables("")] {
        let mut edge = Edge::new(&settings);
        let prefixes: Vec<String> = (0..200).map(|number| format!("13.0.{number}.0/24")).collect();
        let prefixes: Vec<&str> = prefixes.iter().map(String::as_str).collect();
        for some in prefixes.chunks(7) {
            edge.pass(PEER, 1, &update("64500 700 5").prefixes(some));
        }
        let leak = ["200 route-leak: a route from our provider AS700 was sent to our peer AS800"];
        assert_eq!((edge.firing(), edge.bench.changes()), (leak.map(str::to_owned).into(), vec![None]));
        edge.bench.restart(&settings);
        assert_eq!(edge.firing(), leak);
        edge.bench.changes();
        for other in ["relationship = 'customer'", "prefixes = []"] {
            edge.bench.reload(&settings.replace("relationship = 'provider'", other));
            edge.bench.reload(&settings);
            assert_eq!(edge.bench.changes(), [Some(Configuration), None], "{other}");
        }
        edge.pass(PEER, 1, &end_of_rib().withdraw(&prefixes));
        assert_eq!(edge.bench.changes(), [Some(Fixed)]);
    }
}

#[test]
fn each_prefix_of_an_update_has_its_own_verdict() {
    for settings in [NEIGHBORS.to_owned(), with_tables("")] {
        let mut edge = Edge::new(&settings);
        let mixed = ["12.1.0.0/16", "13.0.0.0/8", "12.2.0.0/16", "10.0.0.0/8", "2a00::/32", "fc00::/7"];
        edge.pass(CUSTOMER, 0, &update("900").prefixes(&mixed));
        let standing = |edge: &Edge| -> Vec<String> {
            let all = edge.bench.violations().into_iter();
            all.map(|violation| format!("{} {}", &violation.rule[..5], violation.prefix.unwrap())).collect()
        };
        let expected = ["prefi 10.0.0.0/8", "prefi 13.0.0.0/8", "prefi 2a00::/32", "prefi fc00::/7"];
        assert_eq!(standing(&edge), [&expected[..], &["bogon 10.0.0.0/8", "bogon fc00::/7"]].concat());
        assert_eq!(edge.bench.engine.summary().routes, settings.contains("routes").then_some(6));
        edge.pass(CUSTOMER, 0, &update("900").prefixes(&["12.3.0.0/16", "13.0.0.0/8"]).withdraw(&mixed[2..]));
        assert_eq!(standing(&edge), ["prefi 13.0.0.0/8"]);
    }
}

#[test]
fn a_reload_finds_faults_in_routes_that_were_clean() {
    let mut edge = Edge::new("asn = 64500\nroutes = true");
    edge.pass(PEER, 1, &update("64500 700").prefixes(&["12.0.0.0/24", "13.0.0.0/24"]));
    edge.pass(PROVIDER, 0, &update("700").prefixes(&["12.0.0.0/24", "13.0.0.0/24"]));
    assert_eq!(edge.bench.findings(), []);
    edge.bench.reload(&format!("prefixes = '13.0.0.0/8'\n{}", with_tables("")));
    let mut firing: Vec<_> =
        edge.bench.engine.firing().iter().map(|alert| (alert.rule.to_string(), alert.prefixes)).collect();
    firing.sort();
    assert_eq!(firing, [("prefix-hijack".to_owned(), 1), ("route-leak".to_owned(), 2)]);
}

#[test]
fn roles_alone_tell_a_leak() {
    let mut edge = Edge::new("asn = 64500");
    let [provider, other] = [701, 702].map(|asn| edge.connect(asn, &[9, 1, 3]));
    edge.send(provider, "64500 900");
    edge.send(other, "64500 701");
    assert_eq!(edge.firing(), ["1 route-leak: a route from our provider AS701 was sent to our provider AS702"]);
    assert_eq!(edge.bench.engine.summary().unchecked, 1);
    edge.bench.restart("asn = 64500");
    assert_eq!(edge.firing().len(), 1);
}

#[test]
fn a_leak_outlasts_its_source_and_a_reload_that_changes_nothing() {
    let mut edge = Edge::new("asn = 64500\nroutes = true");
    let [provider, other] = [701, 702].map(|asn| edge.connect(asn, &[9, 1, 3]));
    edge.send(other, "64500 701");
    edge.bench.feed([edge.sessions[provider].send(0, &message(3, &[6, 2]))]);
    edge.bench.reload("asn = 64500\nroutes = true");
    edge.bench.idle(5);
    assert_eq!(edge.firing().iter().filter(|alert| alert.contains("route-leak")).count(), 1);
}

#[test]
fn an_as_that_our_router_opens_with_is_ours_on_its_other_sessions() {
    let mut edge = Edge::new(NEIGHBORS);
    edge.bench.run_on("192.0.2.2");
    edge.bench.feed(Tcp::new("10.0.0.9:40000", "192.0.2.2:179").establish([700, 64400]));
    edge.send(PEER, "64500 64400 700 5");
    assert_eq!(edge.firing(), ["1 route-leak: a route from our provider AS700 was sent to our peer AS800"]);
}

#[test]
fn a_route_servers_route_is_a_leak_where_the_tables_show_it_and_else_unchecked() {
    for (settings, expected, unchecked) in [(with_tables(""), &[BY_SERVER][..], 0), (NEIGHBORS.to_owned(), &[], 1)] {
        let mut edge = Edge::new(&settings);
        edge.receive(SERVER, "555 5");
        edge.send(PROVIDER, "64500 64500 555 5");
        assert_eq!(edge.firing(), expected);
        assert_eq!(edge.bench.engine.summary().unchecked, unchecked);
        // A crash loses the route that showed the way in, and that resolves nothing.
        edge.bench.restart(&settings);
        assert_eq!(edge.firing().len(), expected.len());
    }
}

#[test]
fn a_customers_route_becomes_a_leak_once_only_the_route_server_has_it() {
    let mut edge = Edge::new(&with_tables(""));
    edge.receive(CUSTOMER, "900");
    edge.receive(SERVER, "900");
    edge.send(PROVIDER, "64500 900");
    edge.pass(CUSTOMER, 0, &withdrawal());
    edge.bench.idle(60);
    assert_eq!(edge.firing(), [""; 0], "the router may yet withdraw it");
    edge.bench.idle(600);
    assert_eq!(edge.firing(), [BY_SERVER]);
    assert!(rules(&edge.bench.findings()).contains(&"route-leak".to_owned()));
    edge.receive(CUSTOMER, "900");
    edge.bench.idle(5);
    assert_eq!(edge.firing(), [""; 0]);
}

#[test]
fn an_as_that_is_customer_and_peer_is_judged_by_the_session_that_its_route_came_in_by() {
    let mut edge = Edge::new(&with_tables("[[router]]\naddresses = '10.0.0.5'\nrelationship = 'peer'"));
    let as_peer = edge.connect(900, &[]);
    edge.send(PROVIDER, "64500 900 4");
    assert_eq!((edge.firing().len(), edge.bench.engine.summary().unchecked), (0, 1));
    edge.receive(CUSTOMER, "900 5");
    edge.receive(as_peer, "900 6");
    edge.send(PROVIDER, "64500 900 5");
    assert_eq!(edge.firing(), [""; 0]);
    edge.send(PROVIDER, "64500 900 6");
    assert_eq!(edge.firing(), ["1 route-leak: a route from our peer AS900 at 10.0.0.5 was sent to our provider AS700"]);
}

#[test]
fn a_customers_session_that_was_up_before_the_sensor_may_hold_the_route() {
    let mut edge = Edge::new(&with_tables("[[router]]\naddresses = '10.0.0.9'\nasn = 900"));
    edge.bench.run_on("192.0.2.2");
    let mut earlier = Tcp::new("10.0.0.9:40000", "192.0.2.2:179");
    earlier.establish([900, 64500]);
    edge.bench
        .feed([earlier.send(0, &update("900").prefixes(&["12.9.0.0/16"]).bytes()), earlier.send(1, &keepalive())]);
    edge.bench.idle(5);
    edge.receive(SERVER, "900");
    edge.send(PROVIDER, "64500 900");
    assert_eq!(edge.firing(), [""; 0]);
}

#[test]
fn a_route_is_followed_back_through_our_other_routers() {
    let mut edge = Edge::new(&with_tables(""));
    let inner = edge.connect(64500, &[]);
    let mut onward = Tcp::new("10.0.0.5:40001", "10.9.9.9:179");
    edge.bench.feed(onward.establish([64500, 700]));
    edge.receive(SERVER, "555");
    edge.pass(inner, 1, &route("555").local_pref(100));
    edge.bench.feed([onward.send(0, &route("64500 555").bytes())]);
    assert_eq!(edge.firing(), [BY_SERVER]);
}

#[test]
fn bmp_shows_each_fault_once_in_whatever_order_its_views_come() {
    let mut bench = Bench::new(&with_tables(""));
    let [provider, customer, server] = [(700, "10.0.0.1"), (900, "10.0.0.3"), (600, "10.0.0.4")]
        .map(|(asn, at)| bmp_peer(asn, 64500).between(at, "192.0.2.2"));
    let mixed = update("900").prefixes(&["12.1.0.0/16", "13.0.0.0/8"]);
    let in_vrf = customer.vrf(7);
    let ups = [&provider, &customer, &server, &in_vrf].map(BmpPeer::up);
    let feed = bench.connect_router("Junos", &ups);
    let sent = provider.outbound().post_policy().routes(&route("64500 555"));
    let unsent = provider.outbound().routes(&update("800").prefixes(&["10.0.0.0/8"]));
    bench.report(
        feed,
        &[sent, unsent, server.routes(&route("555")), customer.routes(&mixed), customer.post_policy().routes(&mixed)],
    );
    bench.report(feed, &[in_vrf.routes(&mixed)]);
    let findings = bench.finish().into_iter().filter(|finding| finding.rule != "first-as-mismatch");
    let found: Vec<String> = findings.map(|finding| format!("{} {:?}", finding.rule, finding.prefixes)).collect();
    assert_eq!(found, ["prefix-not-allowed [13.0.0.0/8]", "route-leak [12.0.0.0/24]"]);
    assert_eq!(bench.counts(), [1, 1]);
}

#[test]
fn a_neighbor_with_no_relationship_is_named_once_any_has_one() {
    for (settings, expected) in [(NEIGHBORS, 1), ("asn = 64500", 0)] {
        let mut edge = Edge::new(settings);
        edge.connect(555, &[]);
        let advice = edge.bench.engine.summary().advice;
        assert_eq!(advice.iter().filter(|advice| advice.contains("relationship with AS555:")).count(), expected);
    }
}

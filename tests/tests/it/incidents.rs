//! Everyday incidents at one edge router, FRR or BIRD, with a sensor on it alone and a real RPKI cache.
//!
//! Host 2 is the edge. Host 1 is its provider, host 3 its peer, and host 4 its customer.

use crate::prelude::*;

const SETTINGS: &str = "asn = 64500
    prefixes = ['11.0.0.0/16']
    transit-free = [174]
    rules = { aspa-invalid = 'warning' }
    neighbor = [
        { asn = 700, relationship = 'provider' }, { asn = 800, relationship = 'peer' },
        { asn = 900, relationship = 'customer', prefixes = ['12.0.0.0/16'] },
    ]\n";
const NEIGHBOURS: [(u8, u32); 3] = [(1, 700), (3, 800), (4, 900)];
const VRPS: [(&str, u8, u32); 3] = [("11.0.0.0/16", 16, 64500), ("12.0.0.0/20", 20, 900), ("13.0.0.0/16", 16, 700)];
const ASPAS: [(u32, &[u32]); 2] = [(64500, &[700]), (900, &[64500])];
/// What the edge sends upstream when all is well: its own routes, and its customer's but for blackholes.
const FILTER: &str = "where source = RTS_STATIC || (proto = \"peer4\" && net.len <= 24)";

/// A neighbour that announces its usual routes, and these as well.
fn neighbour(host: u8, more: &str) -> String {
    let (asn, usual) = match host {
        1 => (700, "route 0.0.0.0/0 blackhole; route 13.0.0.0/16 blackhole; route 14.0.0.0/16 blackhole;"),
        3 => (800, "route 15.0.0.0/16 blackhole;"),
        _ => (900, "route 12.0.0.0/20 blackhole; route 12.0.0.1/32 blackhole { bgp_community.add((65535, 666)); };"),
    };
    let options = "passive yes; ipv4 { import all; export where source = RTS_STATIC; };";
    format!("protocol static {{ ipv4; {usual} {more} }}\n") + &bird_session((host, asn), (2, 64500), options)
}

fn bird_edge(to_peer: &str, own: &[&str]) -> String {
    let session = |(host, asn): (u8, u32)| {
        let export = match host {
            1 => FILTER,
            3 => to_peer,
            _ => "all",
        };
        bird_session((2, 64500), (host, asn), &format!("ipv4 {{ import all; export {export}; }};"))
    };
    bird_routes(own) + &NEIGHBOURS.map(session).concat()
}

struct Network {
    neighbours: [Router; 3],
    edge: Router,
    sensor: Sensor,
    cache: Cache,
    _lan: Lan,
}

impl Network {
    fn start(edge: impl FnOnce(&Lan) -> Router) -> Self {
        let lan = Lan::create(4);
        let cache = Cache::start(lan.host(2), 2, &export(&VRPS, &ASPAS));
        let sensor = Sensor::start(lan.host(2), &format!("-i eth0 --rtr {}", Cache::ADDRESS), SETTINGS);
        wait_until("the VRPs", || sensor.stats()["sensor"]["rpki"][0]["vrps"] == 3);
        let neighbours = NEIGHBOURS.map(|(host, _)| lan.bird(host, &neighbour(host, "")));
        let network = Self { edge: edge(&lan), neighbours, sensor, cache, _lan: lan };
        for (neighbour, prefix) in [(0, "12.0.0.0/20"), (1, "12.0.0.0/20"), (2, "14.0.0.0/16"), (2, "15.0.0.0/16")] {
            network.neighbours[neighbour].wait_for_route(prefix);
        }
        let faults = network.sensor.findings();
        assert!(faults.is_empty() && network.faults().is_empty(), "the healthy network is not quiet: {faults:?}");
        network
    }

    fn faults(&self) -> Vec<Value> {
        self.sensor.ask("alerts")
    }

    /// A rule must fire on the session from one host to another, with these words, and then all must be quiet again.
    #[track_caller]
    fn stage(&self, rule: &str, ends: [u8; 2], words: &str, cause: impl FnOnce(), mend: impl FnOnce()) {
        let [src, dst] = ends.map(|host| format!("192.0.2.{host}"));
        cause();
        wait_until(&format!("{rule}: {words}"), || {
            let is_it = |alert: &Value| alert["rule"] == rule && alert["src"] == src && alert["dst"] == dst;
            self.faults().iter().any(|alert| is_it(alert) && alert["message"].as_str().unwrap().contains(words))
        });
        mend();
        wait_until(&format!("all to be quiet after {rule}"), || self.faults().is_empty());
    }

    fn stage_the_neighbours_faults(&self) {
        let behind = |prefix: &str, asn: u32| format!("route {prefix} blackhole {{ bgp_path.prepend({asn}); }};");
        for (rule, ends, words, place, route) in [
            ("prefix-not-allowed", [4, 2], "our customer AS900", 2, behind("16.0.0.0/16", 900)),
            ("prefix-hijack", [1, 2], "AS666 originates a part of our 11.0.0.0/16", 0, behind("11.0.1.0/24", 666)),
            ("route-leak-received", [4, 2], "the transit-free AS174", 2, behind("12.0.128.0/20", 174)),
            ("bogon-prefix", [3, 2], "10.0.0.0/8, which is private", 1, behind("10.1.0.0/16", 800)),
            ("reserved-as-external", [2, 1], "the private AS64999", 2, behind("12.0.128.0/20", 64999)),
            ("rpki-invalid", [4, 2], "the length is wrong", 2, behind("12.0.1.0/24", 900)),
            ("aspa-invalid", [3, 2], "AS900 → AS800", 1, behind("12.0.0.0/20", 900)),
        ] {
            let announce = |more: &str| self.neighbours[place].reconfigure(&neighbour(NEIGHBOURS[place].0, more));
            self.stage(rule, ends, words, || announce(&route), || announce(""));
        }
    }

    fn stage_changes_at_the_cache(&self) {
        let updates = || count(&self.sensor.stats()["messages"]["update"]);
        let before = updates();
        let mend = || self.cache.serve(&export(&VRPS, &ASPAS));
        let wrong_origin = export(&[("11.0.0.0/16", 16, 64501), VRPS[1]], &ASPAS);
        self.stage("rpki-invalid", [2, 1], "the origin is wrong", || self.cache.serve(&wrong_origin), mend);
        let other_provider = export(&VRPS, &[ASPAS[0], (900, &[5])]);
        self.stage("aspa-invalid", [2, 1], "AS900 → AS64500", || self.cache.serve(&other_provider), mend);
        assert_eq!(updates(), before);
    }
}

const LEAKED: &str = "a route from our provider AS700 was sent to our peer AS800";

#[test]
fn at_a_bird_edge_each_incident_fires_and_resolves() {
    needs_root!();
    let healthy = bird_edge(FILTER, &["11.0.0.0/16"]);
    let network = Network::start(|lan| lan.bird(2, &healthy));
    let mend = || network.edge.reconfigure(&healthy);
    network.stage("route-leak", [2, 3], LEAKED, || network.edge.reconfigure(&bird_edge("all", &["11.0.0.0/16"])), mend);
    let mistyped = bird_edge(FILTER, &["11.0.0.0/16", "17.0.0.0/16"]);
    network.stage("prefix-not-allowed", [2, 1], "we originate", || network.edge.reconfigure(&mistyped), mend);
    network.stage_the_neighbours_faults();
    network.stage_changes_at_the_cache();
}

#[test]
fn at_an_frr_edge_each_incident_fires_and_resolves() {
    needs_root!();
    let sessions = NEIGHBOURS.map(|(host, asn)| {
        format!("neighbor 192.0.2.{host} remote-as {asn}\nneighbor 192.0.2.{host} timers connect 1\n")
    });
    let policy = "bgp route-map delay-timer 1\nbgp as-path access-list OWN permit ^(900.*)?$\n\
        ip prefix-list SHORT permit 0.0.0.0/0 le 24\nroute-map UP permit 1\nmatch as-path OWN\nmatch ip address prefix-list SHORT\n";
    let filters = "network 11.0.0.0/16\nneighbor 192.0.2.1 route-map UP out\nneighbor 192.0.2.3 route-map UP out\n";
    let network = Network::start(|lan| lan.frr(2, 64500, &format!("{}{filters}{policy}", sessions.concat())));
    let configure =
        |line: &str| _ = network.edge.ask(&format!("configure; router bgp 64500; address-family ipv4 unicast; {line}"));
    for (rule, ends, words, [cause, mend]) in [
        (
            "route-leak",
            [2, 3],
            LEAKED,
            ["no neighbor 192.0.2.3 route-map UP out", "neighbor 192.0.2.3 route-map UP out"],
        ),
        ("prefix-not-allowed", [2, 1], "we originate", ["network 17.0.0.0/16", "no network 17.0.0.0/16"]),
        (
            "rpki-invalid",
            [2, 1],
            "the covering route 11.0.0.0/16 remains",
            ["network 11.0.1.0/24", "no network 11.0.1.0/24"],
        ),
    ] {
        network.stage(rule, ends, words, || configure(cause), || configure(mend));
    }
    network.stage_the_neighbours_faults();
    network.stage_changes_at_the_cache();
}

#[test]
fn roles_keep_real_routers_quiet_and_are_imported() {
    needs_root!();
    let lan = Lan::create(3);
    let sensor = lan.mirror("asn = 64500");
    let edge = lan.bird(
        2,
        &(bird_session((2, 64500), (1, 700), "passive yes; local role customer;")
            + &bird_session((2, 64500), (3, 900), "local role provider;")),
    );
    let provider = lan.frr(1, 700, "neighbor 192.0.2.2 remote-as 64500\nneighbor 192.0.2.2 timers connect 1\nneighbor 192.0.2.2 local-role provider\nnetwork 13.0.0.0/16");
    let customer = lan.bird(
        3,
        &(bird_routes(&["12.0.0.0/16"]) + &bird_session((3, 900), (2, 64500), "passive yes; local role customer;")),
    );
    customer.wait_for_route("13.0.0.0/16");
    provider.wait_for_route("12.0.0.0/16");
    assert_eq!((sensor.ask("alerts"), sensor.findings()), (vec![], vec![]));
    for (shown, entries) in [
        (edge.ask("show protocols all"), &[(700, "provider"), (900, "customer")][..]),
        (provider.ask("show running-config"), &[(64500, "customer")]),
    ] {
        let imported = inspect("config import 0", &[shown.as_bytes()]).out;
        let has = |(asn, role): &(u32, &str)| imported.contains(&format!("# asn = {asn}\n# relationship = \"{role}\""));
        assert!(entries.iter().all(has), "{imported}");
        let checked = inspect("config check 0", &[imported.as_bytes()]);
        assert!(
            checked.code == 0 && checked.log.contains(&format!("cannot be found for AS{}", entries[0].0)),
            "{}",
            checked.log
        );
    }
}

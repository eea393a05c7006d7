//! Real routers whose routes change and whose sessions flap, for an hour. One sensor is only reloaded, and its memory
//! must stay flat. Another, which is pinned, is stopped and killed. Every minute the tables of both must equal the routers'.

use std::collections::{BTreeMap, BTreeSet};
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::prelude::*;

/// Every edge announces and withdraws these prefixes. The BIRD one also has a table that stays as it is.
const POOL: usize = 48;
const STEADY: usize = 5000;
const EDGES: [u8; 3] = [1, 3, 4];
const GRACEFUL: &str = "graceful restart on;";

fn pool(number: usize) -> String {
    format!("10.0.{number}.0/24")
}

fn asn(host: u8) -> u32 {
    if host == 2 { 64500 } else { 64495 + u32::from(host) }
}

/// BIRD in the middle as host 2, with BIRD, FRR and GoBGP around it.
struct Network {
    lan: Lan,
    routers: BTreeMap<u8, Router>,
    /// What host 1 announces of the pool, and the AS that it puts in each path.
    announced: BTreeMap<usize, u32>,
}

impl Network {
    fn first_edge(&self) -> String {
        let steady: Vec<String> = (0..STEADY).map(|n| format!("11.{}.{}.0/24", n >> 8, n & 255)).collect();
        let route = |(number, asn): (&usize, &u32)| {
            format!("route {} blackhole {{ bgp_path.prepend({asn}); }};", pool(*number))
        };
        let changing: String = self.announced.iter().map(route).collect();
        let options = format!("{GRACEFUL} ipv4 {{ import all; export where source = RTS_STATIC; }};");
        bird_routes(&steady.iter().map(String::as_str).collect::<Vec<_>>())
            + &format!("protocol static {{ ipv4; {changing} }}\n")
            + &bird_session((1, asn(1)), (2, asn(2)), &options)
    }

    /// A daemon that runs already is killed first.
    fn start(&mut self, host: u8) {
        let was_running = self.routers.remove(&host).is_some();
        let router = match host {
            1 if was_running => self.lan.recovering_bird(1, &self.first_edge()),
            1 => self.lan.bird(1, &self.first_edge()),
            2 => self.lan.bird(2, &EDGES.map(|edge| bird_session((2, asn(2)), (edge, asn(edge)), GRACEFUL)).concat()),
            3 => {
                let neighbour = "neighbor 192.0.2.2 remote-as 64500\nneighbor 192.0.2.2 passive";
                let only_own = "neighbor 192.0.2.2 filter-list own out\nexit\nbgp as-path access-list own permit ^$";
                self.lan.frr(3, asn(3), &format!("{neighbour}\n{only_own}"))
            }
            _ => self.lan.gobgp(4, asn(4), "", &[(2, asn(2), "")]),
        };
        self.routers.insert(host, router);
    }

    fn change_a_route(&mut self, rng: &mut Rng) {
        let (number, adds, other) = (rng.usize(..POOL), rng.u8(..3) != 0, rng.u32(100..110));
        let prefix = pool(number);
        match EDGES[rng.usize(..3)] {
            1 => {
                self.announced.remove(&number);
                self.announced.extend(adds.then_some((number, other)));
                self.routers[&1].reconfigure(&self.first_edge());
            }
            3 => {
                let remove = if adds { String::new() } else { format!("; no network {prefix}") };
                self.routers[&3].ask(&format!("configure; router bgp; network {prefix}{remove}"));
            }
            _ if adds => {
                let path = if other < 103 { format!("{{{other}}}") } else { other.to_string() };
                self.routers[&4].ask(&format!("global rib add {prefix} origin igp aspath {path}"));
            }
            _ => drop(self.routers[&4].ask(&format!("global rib del {prefix}"))),
        }
    }

    /// Waits for every session, and returns every route that a router holds from another.
    fn routes(&self) -> BTreeSet<Learned> {
        wait_until("every session", || self.routers[&2].ask("show protocols").matches("Established").count() == 3);
        self.routers.values().flat_map(Router::learned).collect()
    }
}

/// The routes to the pool, and the number of all routes.
fn tables(sensor: &Sensor) -> (BTreeSet<Learned>, usize) {
    let mut routes = BTreeSet::new();
    for prefix in (0..POOL).map(pool) {
        for ranking in Outcome::of(&mut sensor.command(&format!("routes {prefix} --format json"))).records("route") {
            let host = ranking["router"].as_str().unwrap().rsplit('.').next().unwrap().parse().unwrap();
            let learned = |route: &Value| {
                Learned::new(route["from"].as_str().unwrap(), host, &prefix, route["as_path"].as_str().unwrap())
            };
            routes.extend(ranking["candidates"].as_array().unwrap().iter().map(learned));
        }
    }
    (routes, count(&sensor.stats()["routes"]) as usize)
}

/// Routers take a moment to agree, so this tries several times. Returns the number of routes.
fn compare(network: &Network, sensor: &Sensor) -> usize {
    let mut tries = 0;
    loop {
        let all = network.routes();
        let changing: BTreeSet<Learned> = all.iter().filter(|route| route.prefix.starts_with("10.")).cloned().collect();
        let (routes, count) = tables(sensor);
        if all.len() > 3 * STEADY && (&routes, count) == (&changing, all.len()) {
            return count;
        }
        tries += 1;
        let differences: Vec<_> = routes.symmetric_difference(&changing).collect();
        assert!(tries < 15, "{count} routes for the routers' {}: {differences:?}", all.len());
        sleep(Duration::from_secs(2));
    }
}

#[test]
#[ignore = "takes an hour: run it with `cargo xtask soak`"]
fn tables_stay_right_and_memory_stays_flat() {
    needs_root!();
    let minutes: u64 = std::env::var("BGP_INSPECT_SOAK_MINUTES").map_or(60, |minutes| minutes.parse().unwrap());
    let mut network = Network { lan: Lan::create(4), routers: BTreeMap::new(), announced: BTreeMap::new() };
    let (folders, pin) = ([folder(), folder()], PinFolder::mount());
    let settings = |silenced: usize| {
        let sink = "[[sink]]\ntype = 'file'\npath = 'pages'";
        format!("asn = 64500\nhistory-size = '1MiB'\n{sink}\n[[silence]]\nprefix = '{}'", pool(silenced))
    };
    let start = |lan: &Lan, which: usize| {
        let kept =
            format!("--state-dir {0} --record {0}/messages --record-size 16MiB", folders[which].path().display());
        let pinned = if which == 0 { String::new() } else { format!("--pin {}", pin.path().display()) };
        let arguments = format!("--span --hook tc -i p1 p2 p3 p4 {kept} {pinned}");
        Sensor::launch(&lan.hub, binary(), &arguments, &settings(0), Some(Stdio::null()))
    };
    let (steady, mut troubled) = (start(&network.lan, 0), start(&network.lan, 1));
    (1..=4).for_each(|host| network.start(host));

    let (began, mut rng, mut done) = (Instant::now(), Rng::with_seed(1), BTreeMap::<&str, u32>::new());
    let mut samples = Vec::new();
    for minute in 1..=minutes {
        // The sensor is away for a step or more, and its pinned ring must hold what happens meanwhile.
        let mut is_away = false;
        while began.elapsed() < Duration::from_mins(minute) {
            let (edge, choice) = (EDGES[rng.usize(..3)], rng.u8(..100));
            let step = match choice {
                ..4 => {
                    network.routers[&2].ask(&format!("restart peer{edge}"));
                    "resets"
                }
                4..7 => {
                    network.routers[&2].ask(&format!("reload peer{edge}"));
                    "refreshes"
                }
                7..9 => {
                    network.start(edge);
                    "killed routers"
                }
                9..12 => {
                    steady.reload(&settings(rng.usize(..POOL)));
                    "reloads"
                }
                12..18 if !std::mem::replace(&mut is_away, true) => {
                    troubled.process.signal(if choice < 16 { Signal::SIGKILL } else { Signal::SIGTERM });
                    troubled.process.wait();
                    if choice < 16 { "killed sensors" } else { "stopped sensors" }
                }
                _ => {
                    network.change_a_route(&mut rng);
                    "changed routes"
                }
            };
            *done.entry(step).or_default() += 1;
            sleep(Duration::from_millis(rng.u64(..800)));
            if is_away && rng.u8(..3) == 0 {
                (troubled, is_away) = (start(&network.lan, 1), false);
            }
        }
        if is_away {
            troubled = start(&network.lan, 1);
        }
        let routes = compare(&network, &steady);
        // A crash forgets the clean routes, which a refresh brings back.
        network.routers[&2].ask("reload all");
        compare(&network, &troubled);
        assert_eq!([&steady, &troubled].map(|sensor| count(&sensor.stats()["gaps"])), [0, 0]);
        let descriptors = fs::read_dir(format!("/proc/{}/fd", steady.process.child.id())).unwrap().count();
        samples.push((steady.process.status("RssAnon"), descriptors));
        println!("minute {minute}: {routes} routes alike, (KiB, descriptors) {:?}, {done:?}", samples.last().unwrap());
    }
    // Ended sessions are kept for five minutes, so the first quarter is for filling up.
    let quarters: Vec<(u64, usize)> =
        samples.chunks(samples.len().div_ceil(4)).map(|part| *part.iter().max().unwrap()).collect();
    let (level, last) = (quarters[1], quarters[quarters.len() - 1]);
    assert!(last.0 <= level.0 + level.0 / 5 && last.1 <= level.1 + 2, "{quarters:?}");
}

//! `scan` of the table on each kind of session, beside *plain*: five external peers that send it.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use bgp_inspect_testkit::{CONFEDERATION, Open, Packet, Tcp, open, pcap};
use bgp_inspect_tests::lab::{binary, count, folder, json_lines};

use crate::files::{Cost, cost};
use crate::table::Table;
use crate::{Score, median, row};

const PEERS: u32 = 5;
const ROUNDS: usize = 9;
const OUTSIDER: u32 = 64496;
const ADD_PATH: &[u8] = &[69, 4, 0, 1, 1, 3];
const VPN: &[u8] = &[1, 4, 0, 1, 0, 128];
const UNRELATED_SILENCE: &str = "[[silence]]\nprefix = '198.18.0.0/15'\n";
/// The router that all the peers talk to.
pub const ROUTER: &str = "192.0.2.200";

/// A session of the router, which is side 1, with the peer 192.0.2.`host`.
pub fn session(host: u32, asns: [u32; 2], capabilities: &[u8], packets: &mut Vec<Packet>) -> Tcp {
    let peer = format!("192.0.2.{host}");
    let mut tcp = Tcp::new(&format!("{peer}:40000"), &format!("{ROUTER}:179"));
    let offer = |open: Open| Open { capabilities: capabilities.to_vec(), ..open }.bytes();
    packets.extend(tcp.greet([open(asns[0], &peer), open(asns[1], ROUTER)].map(offer)));
    tcp
}

/// What each of the peers sends.
#[derive(Clone, Copy)]
pub struct Sending<'a> {
    pub table: &'a Table,
    /// The AS numbers in the OPENs of the peer and of the router.
    pub asns: [u32; 2],
    pub capabilities: &'a [u8],
}

/// A capture, and what `scan` must find in it.
pub struct Capture {
    folder: tempfile::TempDir,
    updates: u64,
    sets: u64,
}

impl Capture {
    /// The peers take turns, and each is at another place in the table, so that none warms the cache for the next.
    pub fn of<'a>(peer: impl Fn(u32) -> Sending<'a>) -> Self {
        let mut capture = Self { folder: folder(), updates: 0, sets: 0 };
        let mut packets = Vec::new();
        let mut streams = Vec::new();
        for number in 0..PEERS {
            let Sending { table, asns, capabilities } = peer(number);
            let (early, late) = table.updates.split_at(table.updates.len() * number as usize / PEERS as usize);
            let mut tcp = session(11 + number, asns, capabilities, &mut packets);
            streams.push(tcp.stream(0, &[late.concat(), early.concat()].concat(), || 1448).into_iter());
            capture.updates += table.count();
            capture.sets += table.sets();
        }
        while !streams.is_empty() {
            streams.retain_mut(|stream| stream.next().map(|packet| packets.push(packet)).is_some());
        }
        fs::write(capture.path("capture"), pcap(&packets)).expect("a file");
        capture
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn scan(&self, settings: &str, format: &str) -> Cost {
        fs::write(self.path("config"), settings).expect("a file");
        let mut scan = Command::new(binary());
        cost(
            1,
            scan.args(["scan", "--format", format, "--config"]).args(["config", "capture"].map(|name| self.path(name))),
        )
    }

    /// Checks that each of these rules is broken by every UPDATE, and that no other often is.
    fn check(&self, settings: &str, always_broken: &[&str], routes: Option<u64>) {
        let summary = json_lines(&self.scan(settings, "json").out).pop().expect("a summary");
        let found = [&summary["messages"]["update"], &summary["findings"]["as-set"]].map(count);
        assert_eq!((found, summary["routes"].as_u64()), ([self.updates, self.sets], routes));
        let findings = summary["findings"].as_object().expect("findings");
        let often = findings.iter().filter(|(_, found)| count(found) > self.updates / 50).map(|(rule, _)| rule);
        assert!(often.eq(always_broken), "{summary}");
    }
}

struct Comparison {
    plain: Capture,
    scores: Vec<Score>,
}

impl Comparison {
    /// The two take turns, and are timed by the clock with text output.
    fn add(&mut self, what: &'static str, capture: Option<&Capture>, settings: &str, target: f64) {
        let round = |_| [capture.unwrap_or(&self.plain).scan(settings, "text"), self.plain.scan(CONFEDERATION, "text")];
        let rounds: Vec<[Cost; 2]> = (0..ROUNDS).map(round).collect();
        let ratio = median(rounds.iter().map(|[ours, plain]| ours.elapsed / plain.elapsed).collect());
        let [ours, plain] =
            [0, 1].map(|column| median(rounds.iter().map(|round| round[column].elapsed * 1e3).collect()));
        let memory = rounds[0][0].mebibytes;
        row(what, &format!("{ratio:.2}× ({ours:.0} ms, {memory:.0} MiB)"), &format!("plain: {plain:.0} ms"));
        self.scores.push(Score::at_most(what, ratio, "× plain", target));
    }
}

pub fn run(table: &Table) -> Vec<Score> {
    let received = &table.sent_by(OUTSIDER);
    let external = Sending { table: received, asns: [OUTSIDER, 64500], capabilities: &[] };
    let inside = &received.internal();
    let with_routes = &format!("{CONFEDERATION}routes = true");
    let routes = Some(u64::from(PEERS) * table.routes());

    let mut all = Comparison { plain: Capture::of(|_| external), scores: Vec::new() };
    all.plain.check(CONFEDERATION, &[], None);
    all.plain.check(with_routes, &[], routes);
    all.add("`scan --routes`", None, with_routes, 6.0);
    let own_paths: Vec<Table> = (0..PEERS).map(|number| table.sent_by(OUTSIDER - number)).collect();
    let differing = Capture::of(|number| Sending {
        table: &own_paths[number as usize],
        asns: [OUTSIDER - number, 64500],
        ..external
    });
    differing.check(with_routes, &[], routes);
    all.add("`scan --routes`, other attributes from each peer", Some(&differing), with_routes, 6.0);
    let orders: Vec<Table> = (0..PEERS).map(|number| received.shuffled(number.into())).collect();
    let shuffled = Capture::of(|number| Sending { table: &orders[number as usize], ..external });
    shuffled.check(with_routes, &[], routes);
    all.add("`scan --routes`, another order from each peer", Some(&shuffled), with_routes, 6.0);

    let members = Sending { table: &inside.leaked(), asns: [65002, 65001], ..external };
    let reflected = Sending { table: &inside.reflected([192, 0, 2, 11], [10, 0, 0, 1]), asns: [65001; 2], ..external };
    let add_path = Sending { table: &received.with_path_ids(), capabilities: ADD_PATH, ..external };
    let ipv6 = Sending { table: &received.in_ipv6(), ..external };
    let vpn = Sending { table: &inside.in_vpn(), asns: [65001; 2], capabilities: VPN };
    for (what, with_tables, sending, target) in [
        ("Between members", None, members, 1.3),
        ("Reflected", None, reflected, 1.5),
        ("With ADD-PATH", Some("`scan --routes`, with ADD-PATH"), add_path, 1.5),
        ("IPv6", Some("`scan --routes`, IPv6"), ipv6, 1.5),
        ("VPN routes", Some("`scan --routes`, VPN routes"), vpn, 2.5),
    ] {
        let capture = Capture::of(|_| sending);
        capture.check(CONFEDERATION, &[], None);
        all.add(what, Some(&capture), CONFEDERATION, target);
        if let Some(what) = with_tables {
            capture.check(with_routes, &[], routes);
            all.add(what, Some(&capture), with_routes, 6.0);
        }
    }

    let served = Capture::of(|_| Sending { asns: [64499, 64500], ..external });
    let route_servers = &format!("{CONFEDERATION}[[router]]\naddresses = '192.0.2.8/29'\nroute-server = true");
    served.check(route_servers, &["first-as-mismatch"], None);
    all.add("From a route server", Some(&served), route_servers, 1.5);

    let leak = Sending { table: &table.leaked(), asns: [64500, OUTSIDER], ..external };
    let leaked = Capture::of(|_| leak);
    let silenced = &format!("{CONFEDERATION}{UNRELATED_SILENCE}");
    leaked.check(silenced, &["confed-segment-external"], None);
    all.add("Every route leaked", Some(&leaked), CONFEDERATION, 6.0);
    all.add("The same, with an unrelated silence", Some(&leaked), silenced, 6.0);
    all.scores
}

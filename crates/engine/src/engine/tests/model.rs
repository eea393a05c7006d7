//! Random histories. After each step the firing alerts are compared with what a new engine finds in the routes
//! that the neighbours then hold, and the tables with those routes. Some histories have stops and crashes between any two packets.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use ipnet::IpNet;

use super::mishaps::{Mishap, Unlucky};
use crate::engine::testing::*;
use crate::records::Resolution;

const PREFIXES: [&str; 5] = ["10.0.0.0/8", "10.1.0.0/16", "10.2.0.0/16", "172.16.0.0/12", "0.0.0.0/0"];
/// `A` is the neighbour's AS. No path extends another neighbour's, so no fault derives from one.
const PATHS: [&str; 7] = ["A", "A 7", "A {1,2}", "(A) 7", "(A) [65003]", "A 0", "(A) 7 {9}"];
const RULES: [&str; 3] = ["as-set", "confed-segment-external", "as-zero"];

/// The prefixes of each fault, by sender and rule.
type Faults = BTreeMap<(String, String), BTreeSet<IpNet>>;

#[derive(Clone)]
struct Neighbour {
    asn: u32,
    host: u8,
    capabilities: Vec<&'static [u8]>,
    tcp: Option<Tcp>,
    /// By prefix and path id: the path, and whether it is stale.
    routes: BTreeMap<(&'static str, u32), (&'static str, bool)>,
    restart_left: u64,
}

impl Neighbour {
    fn has(&self, capability: &[u8]) -> bool {
        self.capabilities.contains(&capability)
    }

    fn connect(&mut self, bench: &mut Unlucky, port: u16) {
        let address = format!("192.0.2.{}", self.host);
        let mut tcp = Tcp::new(&format!("{address}:{port}"), "192.0.2.100:179");
        let own = if self.asn > 65000 { 65001 } else { 64500 };
        let offer = |open: Open| Open { capabilities: self.capabilities.concat(), ..open }.bytes();
        bench.greet(tcp.greet([open(self.asn, &address), open(own, "192.0.2.100")].map(offer)));
        self.tcp = Some(tcp);
    }

    fn send(&mut self, bench: &mut Unlucky, message: &[u8]) {
        bench.feed(self.tcp.iter_mut().map(|tcp| tcp.send(0, message)));
    }

    fn announce(&mut self, bench: &mut Unlucky, key: (&'static str, u32), path: Option<&'static str>) {
        let plain = match path {
            Some(path) => update(&path.replace('A', &self.asn.to_string())).prefixes(&[key.0]),
            None => end_of_rib().withdraw(&[key.0]),
        };
        self.send(bench, &if self.has(ADD_PATH) { plain.path_id(key.1) } else { plain }.bytes());
        match path {
            Some(path) => self.routes.insert(key, (path, false)),
            None => self.routes.remove(&key),
        };
    }

    /// Sends some of its routes again, and then the message that says that the others are gone.
    fn resend(&mut self, bench: &mut Unlucky, mut keeps: impl FnMut() -> bool, end: &[u8]) {
        for (key, (path, _)) in std::mem::take(&mut self.routes).into_iter().filter(|_| keeps()) {
            self.announce(bench, key, Some(path));
        }
        self.send(bench, end);
    }
}

#[derive(Clone, Default)]
struct Setup {
    routes: bool,
    narrow: bool,
    off: Option<&'static str>,
    /// A rule, a neighbour and a prefix.
    silences: Vec<(Option<&'static str>, Option<u8>, Option<&'static str>)>,
}

impl Setup {
    fn text(&self) -> String {
        let members = if self.narrow { "[65001, 65003]" } else { "[65001, 65002, 65003]" };
        let off = self.off.map_or(String::new(), |rule| format!("{rule} = 'off'"));
        let silence = |&(rule, host, prefix): &(Option<&str>, Option<u8>, Option<&str>)| {
            let keys = [
                ("rule", rule.map(str::to_owned)),
                ("peer", host.map(|host| format!("192.0.2.{host}"))),
                ("prefix", prefix.map(str::to_owned)),
            ];
            let keys: Vec<_> =
                keys.into_iter().filter_map(|(key, value)| Some(format!("{key} = '{}'", value?))).collect();
            format!("[[silence]]\n{}\n", keys.join("\n"))
        };
        let silences: String = self.silences.iter().map(silence).collect();
        format!(
            "asn = 64500\nmembers = {members}\nroutes = {}\n[rules]\nconfed-open-mismatch = 'off'\n{off}\n{silences}",
            self.routes
        )
    }

    fn expected(&self, neighbours: &[Neighbour]) -> Faults {
        let (mut bench, mut faults) = (
            Unlucky::new(&Self { silences: Vec::new(), routes: false, ..self.clone() }.text(), None, 0),
            Faults::new(),
        );
        for mut neighbour in neighbours.iter().cloned() {
            neighbour.connect(&mut bench, 40000);
            neighbour.resend(&mut bench, || true, &keepalive());
        }
        for finding in bench.bench.finish().into_iter().filter(|finding| finding.severity.to_string() != "info") {
            let (src, prefix) = (finding.ends.src.to_string(), finding.prefixes[0]);
            let silenced = self.silences.iter().any(|(rule, host, net)| {
                rule.is_none_or(|rule| rule == finding.rule)
                    && host.is_none_or(|host| src == format!("192.0.2.{host}"))
                    && net.is_none_or(|net| net.parse::<IpNet>().unwrap().contains(&prefix))
            });
            if !silenced {
                faults.entry((src, finding.rule.to_string())).or_default().insert(prefix);
            }
        }
        faults
    }
}

struct History {
    rng: Rng,
    sensor: Unlucky,
    setup: Setup,
    neighbours: Vec<Neighbour>,
    /// The neighbours whose clean routes the sensor has not kept, and has since had reason to judge again.
    unjudged: BTreeSet<String>,
    /// Whether a step may be a crash.
    restarts: bool,
    port: u16,
}

impl History {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn change_judgement(&mut self) {
        (self.setup.narrow, self.setup.off) = (self.rng.bool(), self.rng.bool().then(|| self.pick(&RULES)));
        if !self.setup.routes || self.sensor.crashes != 0 {
            self.unjudged = self.neighbours.iter().map(|neighbour| format!("192.0.2.{}", neighbour.host)).collect();
        }
    }

    /// The tables hold the neighbours' routes and no others. A crash forgets the clean ones, and that is said.
    fn compare_tables(&self, is_lossy: bool, place: &str) {
        let Ok(tables) = self.sensor.bench.engine.tables() else { return };
        for net in PREFIXES.map(|prefix| prefix.parse::<IpNet>().unwrap()) {
            let rankings: Vec<_> = tables.rank(net).into_iter().filter(|ranking| ranking.prefix == net).collect();
            for Neighbour { asn, host, routes, tcp, .. } in &self.neighbours {
                let from = address(&format!("192.0.2.{host}"));
                let held = rankings.iter().flat_map(|ranking| &ranking.candidates).filter(|route| route.from == from);
                let held: BTreeSet<_> = held.map(|route| (route.path_id, route.as_path.clone())).collect();
                let sent = routes.iter().filter(|((prefix, _), _)| prefix.parse() == Ok(net));
                let sent: BTreeSet<_> =
                    sent.map(|((_, id), (path, _))| (*id, path.replace('A', &asn.to_string()))).collect();
                let is_marked = tcp.is_none() || rankings.iter().all(|ranking| ranking.incomplete.contains(&from));
                let is_excused = self.sensor.crashes != 0 && is_marked && (is_lossy || held.is_subset(&sent));
                assert!(held == sent || is_excused, "{place}: {net} from {from}: {held:?} for {sent:?}");
            }
        }
    }

    /// Nothing was missed, so every fault has its alert and no other fires.
    fn compare_alerts(&self, place: &str) {
        let mut expected = self.setup.expected(&self.neighbours);
        for alert in self.sensor.bench.engine.firing() {
            let key = (alert.ends().unwrap().src.to_string(), alert.rule.to_string());
            let prefixes =
                expected.remove(&key).unwrap_or_else(|| panic!("{place}: no such fault: {}", alert.headline()));
            assert!(alert.examples.iter().all(|example| prefixes.contains(example)), "{place}: {}", alert.headline());
            let may_lack = self.unjudged.contains(&key.0) && !alert.exact;
            assert!(
                may_lack || alert.examples.iter().eq(&prefixes) && alert.prefixes == prefixes.len() as u64,
                "{place}: {alert:?}"
            );
        }
        expected.retain(|(src, _), _| !self.unjudged.contains(src));
        assert!(expected.is_empty(), "{place}: no alert for {expected:?}");
    }

    /// Packets were missed, so what is claimed of a session that is up must be right, or marked as in doubt.
    fn compare_claims(&self, place: &str) {
        let (expected, bench) = (self.setup.expected(&self.neighbours), &self.sensor.bench);
        let (alerts, sessions) = (bench.engine.firing(), bench.sessions());
        for neighbour in self.neighbours.iter().filter(|neighbour| neighbour.tcp.is_some()) {
            let src = address(&format!("192.0.2.{}", neighbour.host));
            // The agent raises `blind-boundary` for a session of unknown kind.
            let is_doubted = sessions.iter().any(|session| {
                let is_unknown = session.ends.session_kind == "unknown";
                session.directions.iter().any(|half| half.src == src && (half.unjudged || is_unknown))
            });
            for rule in RULES {
                let alert = alerts.iter().find(|alert| alert.rule == rule && alert.ends().unwrap().src == src);
                let claimed: BTreeSet<IpNet> = alert.iter().flat_map(|alert| &alert.examples).copied().collect();
                let real = expected.get(&(src.to_string(), rule.to_owned())).cloned().unwrap_or_default();
                let is_marked = alert.map_or(is_doubted, |alert| !alert.exact);
                assert!(claimed == real || is_marked, "{place}: {rule} from {src}: {claimed:?} for {real:?}");
            }
        }
    }

    /// Each session shows how far it has got. Returns whether the sensor saw all of that.
    fn chat(&mut self) -> bool {
        let starts = self.sensor.starts;
        for tcp in self.neighbours.iter_mut().filter_map(|neighbour| neighbour.tcp.as_mut()) {
            self.sensor.feed([0, 1, 0, 1].map(|side| tcp.send(side, &keepalive())));
        }
        starts == self.sensor.starts
    }

    /// Takes a step, and returns the reasons for which it may resolve an alert.
    fn step(&mut self) -> &'static [Resolution] {
        use Resolution::{Configuration, Fixed, SessionEnd, Silence};
        let (choice, which, path, prefix) =
            (self.rng.u8(..20), self.rng.usize(..self.neighbours.len()), self.pick(&PATHS), self.pick(&PREFIXES));
        let (neighbour, bench, rng) = (&mut self.neighbours[which], &mut self.sensor, &mut self.rng);
        let key = (prefix, if neighbour.has(ADD_PATH) { rng.u32(1..4) } else { 0 });
        match (choice, neighbour.tcp.as_mut()) {
            (..13, None) => {
                self.port += 1;
                neighbour.connect(bench, self.port);
                neighbour.resend(bench, || rng.bool(), &end_of_rib().bytes());
                self.unjudged.remove(&format!("192.0.2.{}", neighbour.host));
            }
            (..11, _) => neighbour.announce(bench, key, (choice < 8).then_some(path)),
            (11, _) => {
                neighbour.send(bench, &begin_refresh());
                neighbour.resend(bench, || rng.u8(..4) != 0, &end_refresh());
                self.unjudged.remove(&format!("192.0.2.{}", neighbour.host));
            }
            (12, Some(tcp)) => {
                bench.feed([tcp.send(0, &keepalive()), tcp.segment(0, FIN | ACK, &[])]);
                neighbour.tcp = None;
                neighbour.restart_left = 120;
                let graceful = neighbour.has(GRACEFUL);
                neighbour.routes.retain(|_, _| graceful);
                return &[SessionEnd];
            }
            (13 | 14, _) => {
                let silence = (
                    rng.bool().then(|| RULES[rng.usize(..3)]),
                    rng.bool().then_some(neighbour.host),
                    Some(prefix).filter(|_| choice == 13),
                );
                self.setup.silences.retain(|_| rng.bool());
                self.setup.silences.extend((silence != (None, None, None)).then_some(silence));
                bench.reload(&self.setup.text());
                return &[Silence];
            }
            (15, _) => {
                self.change_judgement();
                self.sensor.reload(&self.setup.text());
                return &[Configuration];
            }
            (16, _) if self.restarts => {
                if rng.bool() {
                    self.sensor.crashes += 1;
                    self.change_judgement();
                }
                self.sensor.restart(&self.setup.text());
                return &[Configuration, Silence];
            }
            _ => {
                // Often longer than the hold time, so that the sessions are taken for silent.
                bench.idle(if choice == 17 { 200 } else { 50 });
                for neighbour in self.neighbours.iter_mut().filter(|neighbour| neighbour.tcp.is_none()) {
                    neighbour.restart_left = neighbour.restart_left.saturating_sub(if choice == 17 { 200 } else { 50 });
                    neighbour.routes.retain(|_, _| neighbour.restart_left != 0);
                }
                return &[SessionEnd];
            }
        }
        &[Fixed]
    }
}

fn play(seed: u64, mishap: Option<Mishap>) -> usize {
    let offers: [(u32, &[&[u8]]); 4] =
        [(700, &[]), (800, &[ADD_PATH, GRACEFUL]), (65002, &[GRACEFUL]), (65003, &[ADD_PATH])];
    let neighbour = |((asn, offer), host): ((u32, &[&'static [u8]]), u8)| Neighbour {
        asn,
        host,
        capabilities: [offer, &[ENHANCED_REFRESH]].concat(),
        tcp: None,
        routes: BTreeMap::new(),
        restart_left: 0,
    };
    let setup = Setup { routes: seed.is_multiple_of(2), ..Setup::default() };
    let mut history = History {
        rng: Rng::with_seed(seed),
        sensor: Unlucky::new(&setup.text(), mishap, seed),
        setup,
        neighbours: offers.into_iter().zip(1..).map(neighbour).collect(),
        unjudged: BTreeSet::new(),
        restarts: mishap != Some(Mishap::Stop),
        port: 1024,
    };
    let (is_lossy, mut resolutions) = (mishap == Some(Mishap::Crash), 0);
    for step in 0..120 {
        let (crashes, place) = (history.sensor.crashes, format!("seed {seed}, step {step}"));
        let causes = history.step();
        while is_lossy && !history.chat() {}
        // A stream that is joined in its middle is given a moment for segments that were overtaken.
        history.sensor.bench.wait(if is_lossy { 1500 } else { 150 });
        if is_lossy {
            history.compare_claims(&place);
        } else {
            history.compare_alerts(&place);
        }
        history.compare_tables(is_lossy, &place);
        // After a crash, what the ring gives again resolves again.
        let is_repeated = is_lossy || (mishap.is_some() && crashes != history.sensor.crashes);
        for cause in history.sensor.bench.changes().into_iter().flatten() {
            assert!(is_repeated || causes.contains(&cause), "{place}: resolved by {cause:?}");
            resolutions += 1;
        }
        if history.rng.bool() {
            history.sensor.save();
        }
    }
    resolutions
}

fn play_all(usual: u64, mishap: Option<Mishap>) {
    let seeds = seeds(usual);
    assert!((0..seeds).map(|seed| play(seed, mishap)).sum::<usize>() > 5 * seeds as usize);
}

#[test]
fn the_firing_alerts_are_those_of_a_naive_recomputation() {
    play_all(16, None);
}

#[test]
fn a_stop_between_any_two_packets_changes_nothing() {
    play_all(8, Some(Mishap::Stop));
}

#[test]
fn a_crash_with_a_pinned_ring_loses_only_clean_routes() {
    play_all(8, Some(Mishap::PinnedCrash));
}

#[test]
fn after_any_other_crash_a_table_is_right_or_marked() {
    play_all(8, Some(Mishap::Crash));
}

//! A real engine for unit tests, with a clock and a state directory in memory.

mod scenes;

use std::collections::BTreeMap;
use std::net::IpAddr;

use bgp_inspect_capture::tcp::{Segment, Timeouts};
use bgp_inspect_capture::{Clocks, Interface, Monotonic};
use bgp_inspect_ebpf::maps::SIGNED;
use bgp_inspect_ebpf::walk::{Layer, Options, Walk};
use bgp_inspect_rpki::{Export, Rpki};
pub use bgp_inspect_testkit::*;
use bgp_inspect_wire::{Route, Side, Time};

pub use self::scenes::*;
use super::saved::Snapshot;
use super::{Engine, Event};
use crate::records::{Alert, Finding, Impact, PeeringReport, Record, Resolution, SessionReport, Severity, Violation};
use crate::rib::{CleanRoutes, RibSnapshot, SavedRoute};
use crate::session::FeedId;
use crate::settings::Settings;
use crate::settings::document::{self, Section};

/// Capabilities for IPv4 unicast. The restart time is two minutes, and the long-lived one an hour.
pub const ADD_PATH: &[u8] = &[69, 4, 0, 1, 1, 3];
pub const GRACEFUL: &[u8] = &[64, 6, 0, 120, 0, 1, 1, 0x80];
pub const LONG_LIVED: &[u8] = &[71, 7, 0, 1, 1, 0x80, 0, 0x0e, 0x10];
pub const ENHANCED_REFRESH: &[u8] = &[70, 0];

pub fn begin_refresh() -> Vec<u8> {
    message(5, &[0, 1, 1, 1])
}

pub fn end_refresh() -> Vec<u8> {
    message(5, &[0, 1, 2, 1])
}

/// An engine that shows every severity, and a clock that moves a millisecond with each packet.
pub struct Bench {
    pub engine: Engine,
    pub now: Time,
    /// Whether the programs outlive a restart.
    pub pinned: bool,
    /// What the next start or reload has.
    pub rpki: Option<Rpki>,
    stored: Memory,
}

/// What a state directory would hold.
#[derive(Default)]
struct Memory {
    sessions: BTreeMap<u64, String>,
    routes: BTreeMap<(u64, Route), SavedRoute>,
    alerts: BTreeMap<String, String>,
    peerings: BTreeMap<String, String>,
    clean: Vec<CleanRoutes>,
}

fn put<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

fn json(value: impl serde::Serialize) -> String {
    serde_json::to_string(&value).unwrap()
}

pub fn settings(text: &str) -> Settings {
    let document = document::parse(text).unwrap();
    let top = Section::new(text, document.get_ref(), 0, &crate::settings::KEYS).unwrap();
    Settings { min_severity: Severity::Info, ..crate::settings::read(top, &crate::rules::ids()).unwrap() }
}

impl Bench {
    pub fn new(text: &str) -> Self {
        let mut bench = Self {
            engine: Engine::new(settings(text), Timeouts::LIVE),
            now: Time::new(START, 0),
            pinned: false,
            rpki: None,
            stored: Memory::default(),
        };
        bench.restart(text);
        bench
    }

    /// Stores what has changed, and returns how many records that took.
    pub fn save(&mut self) -> usize {
        self.save_batches(usize::MAX)
    }

    fn save_batches(&mut self, mut batches: usize) -> usize {
        let (stored, mut records) = (&mut self.stored, 0);
        while self.engine.has_unsaved() && batches != 0 {
            batches -= 1;
            stored.clean.clear();
            let changes = self.engine.take_unsaved(1000);
            records += changes.sessions.len() + changes.alerts.len() + changes.tables.routes.len();
            changes
                .sessions
                .into_iter()
                .for_each(|(serial, record)| put(&mut stored.sessions, serial, record.map(json)));
            changes.alerts.into_iter().for_each(|(name, alert)| put(&mut stored.alerts, name, alert.map(json)));
            for (name, peering) in changes.peerings.peerings {
                put(&mut stored.peerings, name, peering.map(json));
            }
            stored.routes.retain(|(table, _), _| !changes.tables.emptied.contains(table));
            changes
                .tables
                .routes
                .into_iter()
                .for_each(|route| put(&mut stored.routes, (route.table, route.route), route.saved));
        }
        records
    }

    /// What was stored is lost, and the running sensor is told so.
    pub fn lose_state(&mut self) {
        self.stored = Memory::default();
        self.engine.start_afresh();
    }

    pub fn stored_routes(&self) -> usize {
        self.stored.routes.len()
    }

    /// The sensor is killed just after storing its changes, and starts again.
    pub fn restart(&mut self, text: &str) {
        self.save();
        self.start_again(text);
    }

    pub fn crash_after_one_batch(&mut self, text: &str) {
        self.save_batches(1);
        self.start_again(text);
    }

    /// In no order.
    pub fn peerings(&self) -> Vec<PeeringReport> {
        let listed = self.engine.peering_list().grouped();
        listed.iter().filter_map(|one| Some(self.engine.peering(one)?.report)).collect()
    }

    /// Makes the stored sessions look as if a release had written them that lacks this field.
    pub fn forget_stored_field(&mut self, name: &str) {
        for record in self.stored.sessions.values_mut() {
            *record = record.replace(&format!("\"{name}\""), "\"unknown\"");
        }
    }

    /// The sensor is killed with whatever it has stored so far, and starts again.
    pub fn start_again(&mut self, text: &str) {
        let mut snapshot = Snapshot {
            sessions: self
                .stored
                .sessions
                .iter()
                .map(|(serial, record)| (*serial, serde_json::from_str(record).unwrap()))
                .collect(),
            alerts: self.stored.alerts.values().map(|alert| serde_json::from_str(alert).unwrap()).collect(),
            peerings: self.stored.peerings.values().map(|peering| serde_json::from_str(peering).unwrap()).collect(),
            ..Snapshot::default()
        };
        for ((table, route), saved) in &self.stored.routes {
            snapshot.routes.entry(*table).or_default().push((*route, saved.clone()));
        }
        self.engine = Engine::new(Settings { rpki: self.rpki.clone(), ..settings(text) }, Timeouts::LIVE);
        if self.pinned {
            self.engine.adopt([]);
        }
        self.engine.restore(
            snapshot,
            self.stored.clean.clone(),
            Clocks { time: self.now, now: Monotonic::from_recorded(self.now) },
        );
    }

    /// The sensor is stopped in good order, and starts again.
    pub fn stop_and_start(&mut self, text: &str) {
        self.engine.suspend();
        self.engine.note_all_unsaved();
        self.save();
        self.stored.clean = self.engine.clean_routes().collect();
        self.start_again(text);
    }

    /// The sensor is on the router with these addresses, written as in `fe80::1%swp1`.
    pub fn run_on(&mut self, addresses: &str) {
        let comment = format!("bgp-inspect ran on {addresses}");
        self.engine.set_local(bgp_inspect_capture::LocalRouter::from_comment(comment.as_bytes()).unwrap());
    }

    pub fn reload(&mut self, text: &str) {
        self.engine.reconfigure(Settings { rpki: self.rpki.clone(), ..settings(text) });
    }

    /// The one source of RPKI data has this JSON now, or nothing.
    pub fn validate_with(&mut self, json: Option<&str>) {
        let rpki = Rpki::of([json.map(|json| Export::read(json.as_bytes()).unwrap().records.into())]);
        if self.rpki.replace(rpki.clone()).is_none() {
            self.engine.reconfigure(Settings { rpki: Some(rpki), ..self.engine.settings().clone() });
        } else {
            self.engine.set_rpki(rpki);
        }
    }

    /// Lets time pass as it does for a live sensor.
    pub fn idle(&mut self, seconds: u64) {
        for _ in 0..seconds.min(20) {
            self.wait(seconds * 1000 / seconds.min(20));
            self.engine.reap();
        }
    }

    pub fn sessions(&self) -> Vec<SessionReport> {
        self.engine.session_list().in_order().into_iter().filter_map(|id| self.engine.session(id, false)).collect()
    }

    /// The routes behind the firing alerts.
    pub fn violations(&self) -> Vec<Violation> {
        let violation = |record| if let Record::Violation(violation) = record { Some(*violation) } else { None };
        self.engine.violations(None).records(None, None).filter_map(violation).collect()
    }

    pub fn tables(&self) -> RibSnapshot {
        self.engine.tables().unwrap()
    }

    pub fn impact(&self) -> Vec<Impact> {
        self.tables().impact().collect()
    }

    /// The prefixes of each firing alert.
    pub fn counts(&self) -> Vec<u64> {
        self.engine.firing().iter().map(|alert| alert.prefixes).collect()
    }

    /// The alerts that have fired or resolved since the last call.
    pub fn alerts(&mut self) -> Vec<Alert> {
        self.engine
            .events()
            .filter_map(|event| if let Event::Alert(alert, _) = event { Some(*alert) } else { None })
            .collect()
    }

    /// The same, each as why it resolved, or `None` if it fired.
    pub fn changes(&mut self) -> Vec<Option<Resolution>> {
        self.alerts().iter().map(|alert| alert.resolved_by).collect()
    }

    pub fn wait(&mut self, millis: u64) {
        self.now = self.now + std::time::Duration::from_millis(millis);
        self.engine.set_time(self.now);
        self.engine.advance(Monotonic::from_recorded(self.now));
    }

    pub fn feed(&mut self, packets: impl IntoIterator<Item = Packet>) {
        self.feed_on(None, packets);
    }

    pub fn feed_on(&mut self, interface: Option<&str>, packets: impl IntoIterator<Item = Packet>) {
        let interface = interface.map(Interface::new);
        for packet in packets {
            let (frame, mut walk) = (packet.ip(), Walk::default());
            walk.begin(Layer::Ip, 0, frame.len() as u32, frame.len() as u32);
            walk.run(&frame, Options { port: 179, tunnels: false });
            self.wait(1);
            let Packet { seq, ack, flags, payload, .. } = &packet;
            let (seq, ack, flags, side) = (*seq, *ack, walk.flags | flags & SIGNED, Side::from_index(walk.side));
            let (time, key, interface) = (self.now, walk.key, interface.as_ref());
            self.engine.segment(&Segment { time, key, interface, side, seq, ack, flags, payload, missing: 0 });
        }
    }

    /// A router at 192.0.2.2 connects, and sends these BMP messages after its Initiation.
    pub fn connect_router(&mut self, description: &str, messages: &[Vec<u8>]) -> FeedId {
        let feed = self.engine.open_feed("192.0.2.2".to_owned());
        self.report(feed, &[initiation(description, "edge")]);
        self.report(feed, messages);
        feed
    }

    pub fn report(&mut self, feed: FeedId, messages: &[Vec<u8>]) {
        for message in messages {
            self.wait(1);
            self.engine.bmp(feed, message, self.now);
        }
    }

    pub fn lose(&mut self, feed: FeedId) {
        self.engine.close_feed(feed, Some("it was cut".to_owned()));
    }

    /// A session between two hosts of 192.0.2.0/24, each with its AS, whose tables are complete and empty.
    pub fn link(&mut self, ends: [(u8, u32); 2]) -> Tcp {
        let [first, second] = ends.map(|(host, _)| format!("192.0.2.{host}"));
        let mut tcp = Tcp::new(&format!("{first}:{}", 1024 + self.now.0 / 1000 % 60_000), &format!("{second}:179"));
        self.feed(tcp.greet([(ends[0].1, first), (ends[1].1, second)].map(|(asn, id)| open(asn, &id).bytes())));
        self.feed([0, 1].map(|side| tcp.send(side, &ends_of_rib())));
        tcp
    }

    /// What has happened to peerings so far.
    pub fn peering_events(&self) -> Vec<String> {
        let events = self.engine.peerings().changes.after(0);
        events.map(|change| format!("{:?} {} {:?}", change.event, change.ends.src, change.cause)).collect()
    }

    /// The findings since the last call.
    pub fn findings(&mut self) -> Vec<Finding> {
        self.engine
            .events()
            .filter_map(|event| if let Event::Finding(finding) = event { Some(*finding) } else { None })
            .collect()
    }

    pub fn finish(&mut self) -> Vec<Finding> {
        self.engine.finish();
        self.findings()
    }
}

pub fn rules(findings: &[Finding]) -> Vec<String> {
    findings.iter().map(|finding| finding.rule.to_string()).collect()
}

pub fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// How many histories a property test plays.
pub fn seeds(usual: u64) -> u64 {
    std::env::var("BGP_INSPECT_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

//! Alerts that no message raises: the ways in which the sensor may be missing something, and peerings that are down.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use bgp_inspect_capture::{Clocks, Monotonic};
use bgp_inspect_engine::alerts::paging::RESTART_GRACE;
use bgp_inspect_engine::records::{Alert, Place, Resolution, Severity};
use bgp_inspect_engine::rules::BlindSpot;
use bgp_inspect_engine::settings::{Settings, Silence};
use bgp_inspect_wire::Time;

/// How long a counter must stand still before its alert resolves.
const QUIET: Duration = Duration::from_mins(1);
const MAX_RESOLVED: usize = 100;
/// The alerts of one kind that fire at once, and the new ones that are logged at once.
const MAX_FIRING: usize = bgp_inspect_engine::alerts::MAX_ALERTS / 2;
const MAX_LOGGED: usize = 10;

/// One place where the sensor is blind.
pub struct Problem {
    pub place: Place,
    pub message: String,
    /// The sessions that it is about. A silence for a peer must cover them all.
    pub sessions: Vec<[IpAddr; 2]>,
    /// When it began, if that is known to be before it was noticed.
    pub since: Option<Time>,
    /// Whether it is a warning at most.
    pub is_mild: bool,
}

impl Problem {
    pub fn new(place: Place, message: String, sessions: Vec<[IpAddr; 2]>) -> Self {
        Self { place, message, sessions, since: None, is_mild: false }
    }

    pub fn of_sensor(interface: Option<&str>, message: &str) -> Self {
        let place = Place::Sensor { interface: interface.map(str::to_owned), sink: None, feed: None };
        Self::new(place, message.to_owned(), Vec::new())
    }
}

#[derive(Default)]
pub struct Blindness {
    /// Each counter's latest value, and the clock when it last rose.
    counters: BTreeMap<BlindSpot, (u64, Option<Monotonic>)>,
    /// By identity.
    firing: BTreeMap<BlindSpot, BTreeMap<String, Alert>>,
    resolved: VecDeque<Alert>,
    /// The first times of the alerts that were firing before a restart, and until when one can be the same alert.
    carried: BTreeMap<String, Time>,
    carried_until: Monotonic,
    pub changes: Vec<Alert>,
    pub clocks: Clocks,
    /// How often an alert found no room.
    pub crowded_out: u64,
}

impl Blindness {
    /// A counter does not begin at zero.
    pub fn start_from(&mut self, spot: BlindSpot, value: u64) {
        self.counters.insert(spot, (value, None));
    }

    /// An alert from before a restart keeps its first time, and if a counter drives it, lasts out its minute.
    pub fn carry_over(&mut self, alert: &Alert, clocks: Clocks) {
        let is_its = |spot: &BlindSpot| spot.id == alert.rule && alert.last <= clocks.time;
        if let Some(spot) = BlindSpot::all().find(is_its).filter(|_| alert.resolved.is_none()) {
            self.counters.entry(spot).or_default().1 = Some(clocks.to_monotonic(alert.last));
            self.carried.insert(alert.identity(), alert.first);
            self.carried_until = clocks.now + RESTART_GRACE;
        }
    }

    /// Fires while a counter keeps rising. Returns whether it has just risen.
    pub fn counter(&mut self, spot: BlindSpot, value: u64, settings: &Settings) -> bool {
        let (known, rose) = self.counters.entry(spot).or_default();
        let rising = std::mem::replace(known, value) < value;
        if rising {
            *rose = Some(self.clocks.now);
        }
        let ago = rose.map(|rose| self.clocks.now - rose).filter(|ago| *ago < QUIET);
        let last = rose.map(|rose| self.clocks.to_time(rose));
        self.update(spot, ago.map(|_| Problem::of_sensor(None, spot.meaning)), Resolution::Timeout, settings);
        for (alert, last) in self.firing.entry(spot).or_default().values_mut().zip(last) {
            alert.last = last.max(alert.first);
        }
        rising
    }

    /// Fires for as long as each problem is reported.
    pub fn conditions(&mut self, spot: BlindSpot, problems: impl IntoIterator<Item = Problem>, settings: &Settings) {
        self.update(spot, problems, Resolution::Fixed, settings);
    }

    fn update(
        &mut self,
        spot: BlindSpot,
        problems: impl IntoIterator<Item = Problem>,
        otherwise: Resolution,
        settings: &Settings,
    ) {
        let time = self.clocks.time;
        let level = spot.level(settings);
        let mut before = self.firing.remove(&spot).unwrap_or_default();
        let mut now = BTreeMap::new();
        let applies = |silence: &&Silence| {
            silence.until > time && silence.prefix.is_none() && silence.rule.is_none_or(|id| id == spot.id)
        };
        let mut logged = 0;
        for Problem { place, message, sessions, since, is_mild } in problems {
            let Some(severity) = level else { break };
            let severity = if is_mild { severity.min(Severity::Warning) } else { severity };
            let mut alert = Alert { place, ..Alert::new(spot.id.into(), severity, message, time) };
            let identity = alert.identity();
            let before_restart = self.carried.remove(&identity).filter(|_| self.clocks.now < self.carried_until);
            alert.first = since.or(before_restart).unwrap_or(time).min(time);
            if now.contains_key(&identity) {
                continue;
            }
            let covered = |ends: Option<&[IpAddr; 2]>| {
                settings.silences.iter().filter(applies).any(|silence| covers(silence, ends, alert.interface()))
            };
            let silenced = covered(None) || (!sessions.is_empty() && sessions.iter().map(Some).all(covered));
            match before.remove(&identity) {
                Some(old) if silenced => self.resolve(old, Resolution::Silence),
                Some(old) => {
                    alert.first = old.first;
                    self.changes.extend((alert.severity > old.severity).then(|| alert.clone()));
                    now.insert(identity, alert);
                }
                None if silenced => {}
                None if now.len() + before.len() >= MAX_FIRING => self.crowded_out += 1,
                None => {
                    if logged < MAX_LOGGED && spot != BlindSpot::SESSION_DOWN {
                        log::warn!("{}", alert.message);
                    }
                    logged += 1;
                    self.changes.push(alert.clone());
                    now.insert(identity, alert);
                }
            }
        }
        let cause = if level.is_some() { otherwise } else { Resolution::Configuration };
        for alert in before.into_values() {
            self.resolve(alert, cause);
        }
        self.firing.insert(spot, now);
    }

    fn resolve(&mut self, alert: Alert, cause: Resolution) {
        let alert = alert.into_resolved(self.clocks.time, cause);
        self.changes.push(alert.clone());
        self.resolved.truncate(MAX_RESOLVED - 1);
        self.resolved.push_front(alert);
    }

    /// The firing ones that are about the sensor.
    pub fn blind(&self) -> impl Iterator<Item = &Alert> {
        self.firing.iter().filter(|(spot, _)| **spot != BlindSpot::SESSION_DOWN).flat_map(|(_, alerts)| alerts.values())
    }

    pub fn alerts(&self, with_resolved: bool) -> impl Iterator<Item = Alert> {
        let firing = self.firing.values().flat_map(BTreeMap::values);
        firing.chain(self.resolved.iter().filter(move |_| with_resolved)).cloned()
    }
}

fn covers(silence: &Silence, ends: Option<&[IpAddr; 2]>, interface: Option<&str>) -> bool {
    let here = silence.interface.as_ref().is_none_or(|named| Some(named.name()) == interface);
    silence
        .peer
        .as_ref()
        .is_none_or(|nets| here && ends.into_iter().flatten().any(|end| nets.iter().any(|net| net.contains(end))))
}

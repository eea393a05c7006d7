//! Alerts that no message raises: the ways in which the sensor may be missing something, peerings that are down, and counts.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use bgp_inspect_capture::{Clocks, Monotonic};
use bgp_inspect_engine::alerts::paging::RESTART_GRACE;
use bgp_inspect_engine::records::{Alert, Place, Resolution, Severity};
use bgp_inspect_engine::rib::CountAlerts;
use bgp_inspect_engine::rules::Condition;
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
    /// Its rule, severity and times are yet to be set.
    pub alert: Alert,
    /// The sessions that it is about. A silence for a peer must cover them all.
    pub sessions: Vec<[IpAddr; 2]>,
    /// When it began, if that is known to be before it was noticed.
    pub since: Option<Time>,
    /// Whether it is a warning at most.
    pub is_mild: bool,
}

impl Problem {
    pub fn new(place: Place, message: String, sessions: Vec<[IpAddr; 2]>) -> Self {
        let alert = Alert { place, ..Alert::new("".into(), Severity::Warning, message, Time::default()) };
        Self { alert, sessions, since: None, is_mild: false }
    }

    pub fn of_sensor(interface: Option<&str>, message: &str) -> Self {
        let place = Place::Sensor { interface: interface.map(str::to_owned), sink: None, feed: None };
        Self::new(place, message.to_owned(), Vec::new())
    }
}

#[derive(Default)]
pub struct Conditions {
    /// Each counter's latest value, and the clock when it last rose.
    counters: BTreeMap<Condition, (u64, Option<Monotonic>)>,
    /// By identity.
    firing: BTreeMap<Condition, BTreeMap<String, Alert>>,
    resolved: VecDeque<Alert>,
    /// The first times of the alerts that were firing before a restart, and until when one can be the same alert.
    carried: BTreeMap<String, Time>,
    carried_until: Monotonic,
    pub changes: Vec<Alert>,
    pub clocks: Clocks,
    /// How many problems of each kind a silence covers.
    silenced: BTreeMap<Condition, u64>,
    /// By identity, why alerts are about to resolve, where that is not the usual reason.
    endings: BTreeMap<String, Resolution>,
    /// How often an alert found no room.
    pub crowded_out: u64,
}

impl Conditions {
    /// A counter does not begin at zero.
    pub fn start_from(&mut self, condition: Condition, value: u64) {
        self.counters.insert(condition, (value, None));
    }

    /// An alert from before a restart keeps its first time, and if a counter drives it, lasts out its minute.
    pub fn carry_over(&mut self, alert: &Alert, clocks: Clocks) {
        let is_its = |condition: &Condition| condition.id == alert.rule && alert.last <= clocks.time;
        if let Some(condition) = Condition::all().find(is_its).filter(|_| alert.resolved.is_none()) {
            self.counters.entry(condition).or_default().1 = Some(clocks.to_monotonic(alert.last));
            self.carried.insert(alert.identity(), alert.first);
            self.carried_until = clocks.now + RESTART_GRACE;
        }
    }

    /// Fires while a counter keeps rising. Returns whether it has just risen.
    pub fn counter(&mut self, condition: Condition, value: u64, settings: &Settings) -> bool {
        let (known, rose) = self.counters.entry(condition).or_default();
        let rising = std::mem::replace(known, value) < value;
        if rising {
            *rose = Some(self.clocks.now);
        }
        let ago = rose.map(|rose| self.clocks.now - rose).filter(|ago| *ago < QUIET);
        let last = rose.map(|rose| self.clocks.to_time(rose));
        self.update(condition, ago.map(|_| Problem::of_sensor(None, condition.meaning)), Resolution::Timeout, settings);
        for (alert, last) in self.firing.entry(condition).or_default().values_mut().zip(last) {
            alert.last = last.max(alert.first);
        }
        rising
    }

    /// Fires for as long as each problem is reported.
    pub fn problems(&mut self, condition: Condition, problems: impl IntoIterator<Item = Problem>, settings: &Settings) {
        self.update(condition, problems, Resolution::Fixed, settings);
    }

    /// Fires for as long as the counts say so.
    pub fn counts(&mut self, CountAlerts { mut firing, ended, silenced, .. }: CountAlerts, settings: &Settings) {
        self.endings.extend(ended);
        for condition in Condition::OF_COUNTS {
            let problem = |alert: Alert| Problem {
                sessions: alert.ends().map(|ends| [ends.src, ends.dst]).into_iter().collect(),
                since: alert.baseline.map(|_| alert.first),
                is_mild: false,
                alert,
            };
            self.problems(condition, firing.extract_if(.., |alert| alert.rule == condition.id).map(problem), settings);
        }
        *self.silenced.entry(Condition::FLAPPING).or_default() += silenced;
        self.endings.clear();
    }

    fn update(
        &mut self,
        condition: Condition,
        problems: impl IntoIterator<Item = Problem>,
        otherwise: Resolution,
        settings: &Settings,
    ) {
        let time = self.clocks.time;
        let level = condition.level(settings);
        let mut before = self.firing.remove(&condition).unwrap_or_default();
        let mut now = BTreeMap::new();
        let applies = |silence: &&Silence| silence.prefix.is_none() && silence.mutes(condition.id, time);
        let mut muted = 0;
        let mut logged = 0;
        for Problem { alert, sessions, since, is_mild } in problems {
            let Some(severity) = level else { break };
            let severity = if is_mild { severity.min(Severity::Warning) } else { severity };
            let mut alert = Alert { rule: condition.id.into(), severity, last: time, ..alert };
            let identity = alert.identity();
            let before_restart = self.carried.remove(&identity).filter(|_| self.clocks.now < self.carried_until);
            alert.first = since.or(before_restart).unwrap_or(time).min(time);
            if now.contains_key(&identity) {
                continue;
            }
            let covered = |ends: Option<&[IpAddr; 2]>| {
                settings.silences.iter().filter(applies).any(|silence| silence.is_for(ends, alert.interface()))
            };
            let silenced = covered(None) || (!sessions.is_empty() && sessions.iter().map(Some).all(covered));
            muted += u64::from(silenced);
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
                    if logged < MAX_LOGGED && condition.is_blindness() {
                        log::warn!("{}", alert.message);
                    }
                    logged += 1;
                    self.changes.push(alert.clone());
                    now.insert(identity, alert);
                }
            }
        }
        let cause = if level.is_some() { otherwise } else { Resolution::Configuration };
        for (identity, alert) in before {
            self.resolve(alert, self.endings.get(&identity).copied().unwrap_or(cause));
        }
        self.silenced.insert(condition, muted);
        self.firing.insert(condition, now);
    }

    fn resolve(&mut self, alert: Alert, cause: Resolution) {
        let alert = alert.into_resolved(self.clocks.time, cause);
        self.changes.push(alert.clone());
        self.resolved.truncate(MAX_RESOLVED - 1);
        self.resolved.push_front(alert);
    }

    /// The firing ones that are about the sensor.
    pub fn blind(&self) -> impl Iterator<Item = &Alert> {
        self.firing.iter().filter(|(condition, _)| condition.is_blindness()).flat_map(|(_, alerts)| alerts.values())
    }

    pub fn silenced(&self) -> u64 {
        self.silenced.values().sum()
    }

    pub fn alerts(&self, with_resolved: bool) -> impl Iterator<Item = Alert> {
        let firing = self.firing.values().flat_map(BTreeMap::values);
        firing.chain(self.resolved.iter().filter(move |_| with_resolved)).cloned()
    }
}

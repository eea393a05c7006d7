//! Standing violations, and the alerts that fire and resolve with them.

mod filter;
mod finding;
pub mod paging;

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;

use crate::config::{Config, Severity, Silence};
use crate::message::nlri::{Block, Prefix, Route};
use crate::rules::{ALL, RuleIndex};
use crate::session::{FlowId, Link, Scope};
use crate::time::Time;
use filter::Filter;
pub use finding::{Alert, EXAMPLES, Ends, Evidence, Finding, State, Tier};

pub const MAX_ALERTS: usize = 10_000;
const MAX_RESOLVED: usize = 1000;
/// How long an alert with no routes behind it fires after its latest finding.
/// It outlasts the usual two minutes between connection attempts, so a session that keeps failing is one alert.
pub const LINGER: Duration = Duration::from_mins(5);

/// A direction between two addresses. It outlives a connection, so a session that flaps keeps its alert.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Place {
    src: IpAddr,
    dst: IpAddr,
    scope: Scope,
}

impl Place {
    fn of(link: &Link) -> Self {
        Self { src: link.sender.address, dst: link.receiver.address, scope: link.scope }
    }
}

/// What keeps an alert firing, besides its routes.
#[derive(Clone, Copy, Default)]
pub struct Hold {
    /// The fault has no prefixes that we can follow, so it stands until the session ends.
    pub for_session: bool,
    pub linger: bool,
}

struct Tracked {
    alert: Alert,
    evidence: Option<Evidence>,
    firing: bool,
    /// Standing routes, silenced ones included. The alert itself counts the others.
    routes: u64,
    /// Sessions that hold it until they end.
    sessions: u32,
    linger: Option<Time>,
}

/// The violations of one direction of one session, as sets of rules.
struct Standing {
    place: Place,
    routes: HashMap<Route, u64>,
    /// Lets most clean routes pass without a look-up.
    filter: Filter,
    for_session: u64,
    rules: u64,
}

/// The silences in force. A rule that is off is silenced everywhere, which ends its alerts on a reload.
#[derive(Default)]
struct Silences(Vec<Silence>);

impl Silences {
    fn cover(&self, place: Place, rule: RuleIndex, prefix: Option<Prefix>) -> bool {
        self.0.iter().any(|silence| {
            silence.rule.is_none_or(|id| id == rule.rule().id)
                && silence
                    .peer
                    .as_ref()
                    .is_none_or(|nets| nets.iter().any(|net| net.contains(&place.src) || net.contains(&place.dst)))
                && silence.prefix.is_none_or(|net| prefix.is_some_and(|prefix| net.contains(&prefix.net())))
        })
    }
}

#[derive(Default)]
pub struct Alerts {
    tracked: HashMap<(Place, RuleIndex), Tracked>,
    standing: HashMap<FlowId, Standing>,
    resolved: VecDeque<Alert>,
    silences: Silences,
    violations: usize,
    max_violations: usize,
    /// The clock for timers, and the time to show.
    now: Time,
    time: Time,
    /// Alerts that fired or resolved, for the caller to take.
    pub changes: Vec<(Alert, Option<Evidence>)>,
    /// Findings that found no room, as an alert or as a standing violation.
    pub lost_alerts: u64,
    pub lost_violations: u64,
}

impl Alerts {
    pub fn configure(&mut self, config: &Config) {
        let off = ALL.iter().filter(|rule| rule.severity.is_some() && rule.level(config).is_none());
        let off = off.map(|rule| Silence { rule: Some(rule.id), peer: None, prefix: None, until: Time::NEVER });
        self.silences =
            Silences(config.silences.iter().filter(|silence| silence.until > self.time).cloned().chain(off).collect());
        self.max_violations = config.limits.violations;
        self.recount();
    }

    /// Notes the time of the input, by which silences expire.
    #[inline]
    pub fn set_time(&mut self, time: Time) {
        self.time = time;
        if self.silences.0.iter().any(|silence| silence.until <= time) {
            self.silences.0.retain(|silence| silence.until > time);
            self.recount();
        }
    }

    fn recount(&mut self) {
        self.tracked.values_mut().for_each(|tracked| tracked.alert.prefixes = 0);
        for standing in self.standing.values() {
            for (route, &rules) in &standing.routes {
                for rule in RuleIndex::each(rules)
                    .filter(|&rule| !self.silences.cover(standing.place, rule, Some(route.prefix)))
                {
                    self.tracked.entry((standing.place, rule)).and_modify(|tracked| tracked.alert.prefixes += 1);
                }
            }
        }
        let keys: Vec<_> = self.tracked.keys().copied().collect();
        for key in keys {
            self.settle(key);
        }
    }

    pub fn set_clock(&mut self, now: Time) {
        self.now = now;
    }

    /// Resolves the alerts that have lingered long enough.
    pub fn sweep(&mut self) {
        let now = self.now;
        let expired = |(key, tracked): (&_, &mut Tracked)| tracked.linger.take_if(|until| *until <= now).map(|_| *key);
        let keys: Vec<_> = self.tracked.iter_mut().filter_map(expired).collect();
        for key in keys {
            self.settle(key);
        }
    }

    pub fn has_silences(&self) -> bool {
        !self.silences.0.is_empty()
    }

    pub fn is_silenced(&self, link: &Link, rule: RuleIndex, prefix: Option<Prefix>) -> bool {
        self.silences.cover(Place::of(link), rule, prefix)
    }

    /// Whether any of these routes may have a standing violation.
    #[inline]
    pub fn may_clear(&self, flow: FlowId, blocks: &[Option<Block<'_>>]) -> bool {
        let touches = |standing: &Standing| {
            blocks.iter().flatten().any(|block| block.may_match(|print| standing.filter.may_hold(print)))
        };
        !self.standing.is_empty() && self.standing.get(&flow).is_some_and(touches)
    }

    /// Adds a finding. Silenced routes are followed too, so that the alert fires when the silence ends.
    pub fn raise(
        &mut self,
        link: &Link,
        (rule, severity): (RuleIndex, Severity),
        routes: &[Route],
        mut hold: Hold,
        sample: impl FnOnce() -> (Alert, Option<Evidence>),
    ) {
        let (place, full) = (Place::of(link), self.tracked.len() >= MAX_ALERTS);
        let tracked = match self.tracked.entry((place, rule)) {
            // Some rules have cases of two severities. The worse one fires the alert again.
            Entry::Occupied(entry) if severity > entry.get().alert.severity => {
                let (tracked, (alert, evidence)) = (entry.into_mut(), sample());
                let Alert { first, findings, prefixes, exact, .. } = tracked.alert;
                tracked.alert = Alert { first, findings, prefixes, exact, ..alert };
                (tracked.evidence, tracked.firing) = (evidence, false);
                tracked
            }
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(_) if full => return self.lost_alerts += 1,
            Entry::Vacant(entry) => {
                let (alert, evidence) = sample();
                entry.insert(Tracked { alert, evidence, firing: false, routes: 0, sessions: 0, linger: None })
            }
        };
        tracked.alert.findings += 1;
        tracked.alert.last = tracked.alert.last.max(self.time);
        if hold.linger {
            tracked.linger = Some(self.now + LINGER);
        }
        if hold.for_session || !routes.is_empty() {
            let blank = || Standing {
                place,
                routes: HashMap::default(),
                filter: Filter::new(4, std::iter::empty()),
                for_session: 0,
                rules: 0,
            };
            let standing = self.standing.entry(link.flow).or_insert_with(blank);
            standing.rules |= rule.bit();
            for route in routes {
                let silenced = self.silences.cover(place, rule, Some(route.prefix));
                if self.violations >= self.max_violations && !standing.routes.contains_key(route) {
                    self.lost_violations += 1;
                    hold.for_session |= !silenced;
                    continue;
                }
                if standing.routes.len() > standing.filter.capacity() {
                    standing.filter =
                        Filter::new(standing.routes.len(), standing.routes.keys().map(|route| route.prefix));
                }
                standing.filter.add(route.prefix);
                let rules = standing.routes.entry(*route).or_insert(0);
                self.violations += usize::from(*rules == 0);
                if *rules & rule.bit() == 0 {
                    *rules |= rule.bit();
                    tracked.routes += 1;
                    tracked.alert.prefixes += u64::from(!silenced);
                }
            }
            if hold.for_session && standing.for_session & rule.bit() == 0 {
                standing.for_session |= rule.bit();
                tracked.sessions += 1;
                tracked.alert.exact &= routes.is_empty() && hold.linger;
            }
        }
        if !tracked.firing {
            self.settle((place, rule));
        }
    }

    /// These routes were withdrawn or replaced. Of their faults, only those in `remaining` still stand.
    pub fn clear(&mut self, flow: FlowId, routes: impl Iterator<Item = Route>, remaining: u64) {
        let Some(standing) = self.standing.get_mut(&flow).filter(|standing| standing.rules & !remaining != 0) else {
            return;
        };
        let (place, mut touched) = (standing.place, 0);
        for route in routes {
            let Entry::Occupied(mut entry) = standing.routes.entry(route) else { continue };
            let cleared = *entry.get() & !remaining;
            *entry.get_mut() &= remaining;
            if *entry.get() == 0 {
                entry.remove();
                self.violations -= 1;
            }
            for rule in RuleIndex::each(cleared) {
                if let Some(tracked) = self.tracked.get_mut(&(place, rule)) {
                    tracked.routes -= 1;
                    tracked.alert.prefixes -= u64::from(!self.silences.cover(place, rule, Some(route.prefix)));
                }
            }
            touched |= cleared;
        }
        if standing.routes.is_empty() && standing.for_session == 0 {
            self.standing.remove(&flow);
        }
        RuleIndex::each(touched).for_each(|rule| self.settle((place, rule)));
    }

    /// A session has ended, and its violations with it.
    pub fn end(&mut self, flow: FlowId) {
        let Some(standing) = self.standing.get_mut(&flow) else { return };
        let (place, held) = (standing.place, std::mem::take(&mut standing.for_session));
        let routes: Vec<Route> = standing.routes.keys().copied().collect();
        self.clear(flow, routes.into_iter(), 0);
        for rule in RuleIndex::each(held) {
            self.tracked.entry((place, rule)).and_modify(|tracked| tracked.sessions -= 1);
            self.settle((place, rule));
        }
    }

    /// Bytes were missed, and a withdrawal may have been among them.
    pub fn doubt(&mut self, flow: FlowId) {
        let Some(standing) = self.standing.get(&flow) else { return };
        for rule in RuleIndex::each(standing.rules) {
            self.tracked.entry((standing.place, rule)).and_modify(|tracked| tracked.alert.exact = false);
        }
    }

    /// Fires or resolves an alert if what holds it has changed, and forgets it once nothing does.
    fn settle(&mut self, key: (Place, RuleIndex)) {
        let Some(tracked) = self.tracked.get_mut(&key) else { return };
        let held = tracked.sessions != 0 || tracked.linger.is_some();
        let firing = tracked.alert.prefixes != 0 || (held && !self.silences.cover(key.0, key.1, None));
        if firing && !tracked.firing {
            self.changes.push((tracked.alert.clone(), tracked.evidence.take()));
        } else if tracked.firing && !firing {
            let alert = Alert { state: State::Resolved, resolved: Some(self.time), ..tracked.alert.clone() };
            self.changes.push((alert.clone(), None));
            self.resolved.truncate(MAX_RESOLVED - 1);
            self.resolved.push_front(alert);
        }
        tracked.firing = firing;
        if !held && tracked.routes == 0 {
            self.tracked.remove(&key);
        }
    }

    /// The firing alerts, with examples that still stand.
    pub fn firing(&self) -> Vec<Alert> {
        let mut by_place: HashMap<Place, Vec<&Standing>> = HashMap::default();
        self.standing.values().for_each(|standing| by_place.entry(standing.place).or_default().push(standing));
        let describe = |(&(place, rule), tracked): (&(Place, RuleIndex), &Tracked)| {
            let mut alert = tracked.alert.clone();
            if alert.prefixes != 0 {
                let routes = by_place.get(&place).into_iter().flatten().flat_map(|standing| &standing.routes);
                let prefixes = routes.filter(|(_, rules)| *rules & rule.bit() != 0).map(|(route, _)| route.prefix);
                let audible = prefixes.filter(|prefix| !self.silences.cover(place, rule, Some(*prefix)));
                alert.examples = audible.take(EXAMPLES.min(alert.prefixes as usize)).map(Prefix::net).collect();
                alert.examples.sort();
            }
            alert
        };
        let mut alerts: Vec<Alert> = self.tracked.iter().filter(|(_, tracked)| tracked.firing).map(describe).collect();
        alerts.sort_by_cached_key(|alert| (std::cmp::Reverse(alert.severity), alert.first, alert.identity()));
        alerts
    }

    /// Newest first.
    pub fn recently_resolved(&self) -> impl Iterator<Item = &Alert> {
        self.resolved.iter()
    }

    pub fn violations(&self) -> usize {
        self.violations
    }

    /// A direction's alerts, each with up to `limit` of its routes and whether that is all that holds it.
    pub fn export(&self, flow: FlowId, limit: usize) -> Vec<(Alert, Vec<Route>, bool)> {
        let Some(standing) = self.standing.get(&flow) else { return Vec::new() };
        let export = |rule: RuleIndex| {
            let tracked = self.tracked.get(&(standing.place, rule))?;
            let routes = standing.routes.iter().filter(|(_, rules)| *rules & rule.bit() != 0).map(|(route, _)| *route);
            let routes: Vec<Route> = routes.take(limit).collect();
            let whole = standing.for_session & rule.bit() == 0 && routes.len() < limit;
            (!whole || !routes.is_empty()).then(|| (tracked.alert.clone(), routes, whole))
        };
        RuleIndex::each(standing.rules).filter_map(export).collect()
    }
}

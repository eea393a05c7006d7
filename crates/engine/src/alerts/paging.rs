//! Decides when people hear of an alert: once it has settled, again at long intervals, and not on every flap.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bgp_inspect_capture::{Clocks, Monotonic};
use bgp_inspect_wire::Time;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::MAX_ALERTS;
use crate::records::{Alert, AlertState, Resolution, Severity};
use crate::settings::Paging;

/// Each return of a fault multiplies the wait before it is called resolved, up to this much.
/// After this long at rest, its flaps are forgotten.
const FLAP_MEMORY: Duration = Duration::from_hours(1);
/// The faults, the alerts about the sensor and the peerings that are down.
pub const MAX_PAGES: usize = 2 * MAX_ALERTS;
const FLAP_FACTOR: u32 = 6;
/// How often it is checked that folded alerts still follow from their causes, and how long one may then go on by itself
/// before it is told. Routers take a while to pass a withdrawal on.
const RECHECK: Duration = Duration::from_secs(20);
const ORPHAN_WAIT: Duration = Duration::from_mins(1);
/// After a restart, the time that an alert with nothing standing behind it has to happen again.
pub const RESTART_GRACE: Duration = Duration::from_mins(4);

/// An alert that people were told is firing, or have yet to be told of, as it is kept across a restart.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Paged {
    pub alert: Alert,
    pub sent: Time,
    /// Some sink may never have heard that the alert fired.
    #[serde(default)]
    pub untold: bool,
}

struct Page {
    alert: Alert,
    /// When the alert was last sent as firing, until it is sent as resolved.
    sent: Option<Monotonic>,
    /// When the alert next has to be sent or forgotten.
    due: Monotonic,
    /// Whether the alert has fired since it was last sent. A fault that comes and goes at once is still told.
    untold: bool,
    flaps: u32,
    /// The other alert that this one follows from now. Its own `cause` stays as it was first sent.
    follows: Option<String>,
    /// Since when a folded alert has followed from none that people have heard of.
    orphaned: Option<Monotonic>,
}

#[derive(Default)]
pub struct Pager {
    pages: BTreeMap<String, Page>,
    /// The pages whose stored form has changed.
    unsaved: BTreeSet<String>,
    /// The alerts that some sink lacks, each with whether that is their firing. The next start sends them again.
    undelivered: BTreeMap<String, bool>,
    /// Set while any alert is folded.
    recheck: Option<Monotonic>,
    /// Alerts that found no room.
    pub lost: u64,
}

impl Pager {
    /// Takes an alert that has just fired or resolved.
    pub fn note(&mut self, alert: Alert, now: Monotonic, paging: Paging) {
        let identity = alert.identity();
        // A page that was restored counts as resolved until its alert fires again.
        if let Some(former) = alert.former_identity()
            && self.pages.get(&former).is_some_and(|page| page.alert.state == AlertState::Resolved)
            && let Some(page) = self.pages.remove(&former)
        {
            self.pages.insert(identity.clone(), page);
            self.unsaved.extend([former, identity.clone()]);
        }
        let firing = alert.state == AlertState::Firing;
        // Nobody need hear of a fault that is paged where it came in, or that the operator has just dealt with.
        let moot =
            alert.is_derived() || matches!(alert.resolved_by, Some(Resolution::Silence | Resolution::Configuration));
        match self.pages.get(&identity) {
            Some(page) if moot && page.sent.is_none() => {
                self.pages.remove(&identity);
                self.unsaved.insert(identity);
                return;
            }
            None if moot || !firing => return,
            None if self.pages.len() >= MAX_PAGES => {
                self.lost += 1;
                return;
            }
            _ => {}
        }
        let blank = || Page::new(alert.clone(), now);
        let page = self.pages.entry(identity.clone()).or_insert_with(blank);
        let was_untold = page.untold;
        page.flaps += u32::from(firing && page.alert.state == AlertState::Resolved && page.alert.resolved.is_some());
        match (firing, page.sent) {
            (true, Some(_)) if alert.severity > page.alert.severity => page.tell_at(now),
            _ if page.untold => {}
            (true, Some(sent)) => page.due = sent + paging.repeat_interval,
            (true, None) => {
                page.alert.first = alert.first;
                page.tell_at(now + paging.group_wait);
            }
            (false, Some(_)) => page.due = now + page.resolve_wait(paging),
            (false, None) => {}
        }
        // A fault that is over before it is told keeps its count of routes for the telling.
        let prefixes = if page.untold { page.alert.prefixes.max(alert.prefixes) } else { alert.prefixes };
        page.update(Alert { prefixes, ..alert });
        self.unsaved.extend((page.untold && !was_untold).then_some(identity));
    }

    pub fn deadline(&self) -> Option<Monotonic> {
        self.pages.values().map(|page| page.due).chain(self.recheck).min()
    }

    /// Brings the counts and examples of firing alerts up to date.
    pub fn refresh(&mut self, firing: Vec<Alert>) {
        for alert in firing {
            let Some(page) = self.pages.get_mut(&alert.identity()) else { continue };
            page.follows = alert.cause.clone().filter(|cause| *cause != alert.name());
            page.update(alert);
        }
    }

    /// Folds each new alert into the notification for its cause, and unfolds those that have outlasted theirs.
    fn fold(&mut self, now: Monotonic) {
        // One that is folded and follows from no other is about to be told.
        let is_told = |page: &&Page| page.alert.state == AlertState::Firing && page.follows.is_none();
        let told: HashMap<String, Severity> =
            self.pages.values().filter(is_told).map(|page| (page.alert.name(), page.alert.severity)).collect();
        for page in self.pages.values_mut() {
            let is_covered = page.follows.as_ref().and_then(|cause| told.get(cause)) >= Some(&page.alert.severity);
            let is_orphan = page.alert.folded && page.alert.state == AlertState::Firing && !is_covered;
            page.orphaned = page.orphaned.or(Some(now)).filter(|_| is_orphan);
            if page.sent.is_none() {
                page.alert.folded = is_covered;
            } else if page.orphaned.is_some_and(|since| page.untold || now - since >= ORPHAN_WAIT) {
                page.alert.folded = false;
                page.tell_at(now);
            }
        }
        self.recheck = self.pages.values().any(|page| page.alert.folded).then_some(now + RECHECK);
    }

    /// The alerts to send now, as one group. New alerts that are still waiting go along with it.
    pub fn take_due(&mut self, now: Monotonic, paging: Paging) -> Vec<Alert> {
        self.fold(now);
        let with_new = self.pages.values().any(|page| page.untold && page.due <= now);
        let mut group = Vec::new();
        self.pages.retain(|identity, page| {
            let firing = page.alert.state == AlertState::Firing;
            if page.due > now && !(page.untold && with_new) {
                return true;
            }
            if firing || page.untold {
                group.push(page.as_firing());
                page.sent = Some(now);
                page.untold = false;
                page.due = now + if firing { paging.repeat_interval } else { page.resolve_wait(paging) };
            } else if page.sent.take().is_some() {
                group.push(Alert { prefixes: 0, ..page.alert.clone() });
                page.due = now + FLAP_MEMORY;
            } else {
                return false;
            }
            self.unsaved.insert(identity.clone());
            true
        });
        group
    }

    /// Everything that people believe to be firing.
    pub fn paged(&self) -> Vec<Alert> {
        self.pages.values().filter(|page| page.sent.is_some()).map(Page::as_firing).collect()
    }

    pub fn set_undelivered(&mut self, now: BTreeMap<String, bool>) {
        let before = std::mem::replace(&mut self.undelivered, now);
        let differs = |identity: &&String| before.get(*identity) != self.undelivered.get(*identity);
        self.unsaved.extend(before.keys().chain(self.undelivered.keys()).filter(differs).cloned());
    }

    pub fn note_all_unsaved(&mut self) {
        self.unsaved.extend(self.pages.keys().cloned());
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    /// By identity, each with `None` if people have heard all that there is to hear.
    pub fn take_unsaved(&mut self, clocks: Clocks) -> Vec<(String, Option<Paged>)> {
        let save = |identity: String| {
            let lacks_firing = self.undelivered.get(&identity).copied();
            let paged = self.pages.get(&identity).and_then(|page| {
                let untold = page.untold || lacks_firing == Some(true);
                let is_owed = untold || lacks_firing.is_some();
                let sent = page.sent.map(|sent| clocks.to_time(sent)).or(is_owed.then_some(clocks.time))?;
                let is_over = is_owed && page.alert.resolved.is_some();
                Some(Paged { alert: if is_over { page.alert.clone() } else { page.as_firing() }, sent, untold })
            });
            (identity, paged)
        };
        std::mem::take(&mut self.unsaved).into_iter().map(save).collect()
    }

    /// Takes up an alert from before a restart. It resolves unless it fires again in good time.
    pub fn restore(&mut self, Paged { alert, sent, untold }: Paged, clocks: Clocks) {
        let due = if untold || alert.resolved.is_some() { clocks.now } else { clocks.now + RESTART_GRACE };
        let resolved_by = alert.resolved_by.or(Some(Resolution::Timeout));
        let alert = Alert { state: AlertState::Resolved, resolved_by, ..alert };
        let sent = Some(clocks.to_monotonic(sent.min(clocks.time)));
        self.recheck = self.recheck.or(alert.folded.then_some(clocks.now + RECHECK));
        self.pages.insert(alert.identity(), Page { sent, untold, ..Page::new(alert, due) });
    }
}

impl Page {
    fn new(alert: Alert, due: Monotonic) -> Self {
        Self { alert, sent: None, due, untold: false, flaps: 0, follows: None, orphaned: None }
    }

    fn tell_at(&mut self, due: Monotonic) {
        self.untold = true;
        self.due = due;
    }

    /// Once the alert is sent its severity does not fall, so that whoever heard of it hears of its end. Nor does its
    /// first time or its cause change: to them, a fault that goes and returns is one alert.
    fn update(&mut self, alert: Alert) {
        let Alert { severity, first, cause, folded, .. } = std::mem::replace(&mut self.alert, alert);
        if self.sent.is_some() {
            self.alert.severity = self.alert.severity.max(severity);
            self.alert.cause = cause;
            self.alert.folded = folded;
        }
        if self.sent.is_some() || self.untold {
            self.alert.first = self.alert.first.min(first);
        }
    }

    fn resolve_wait(&self, paging: Paging) -> Duration {
        paging
            .resolve_wait
            .saturating_mul(FLAP_FACTOR.saturating_pow(self.flaps))
            .min(FLAP_MEMORY.max(paging.resolve_wait))
    }

    fn as_firing(&self) -> Alert {
        Alert { state: AlertState::Firing, resolved: None, resolved_by: None, ..self.alert.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Settings;

    /// Plays out changes of one alert, by the second, and returns what is sent when.
    fn pages(mut pager: Pager, changes: &[(u32, AlertState)], seconds: u32) -> Vec<(u32, AlertState)> {
        let paging = Settings::default().paging;
        let mut sent = Vec::new();
        for second in 0..seconds {
            let (time, now) = (Time::new(second, 0), Monotonic::from_recorded(Time::new(second, 0)));
            for &(_, state) in changes.iter().filter(|(at, _)| *at == second) {
                pager.note(
                    Alert { state, resolved: (state == AlertState::Resolved).then_some(time), ..alert() },
                    now,
                    paging,
                );
            }
            sent.extend(pager.take_due(now, paging).into_iter().map(|alert| (second, alert.state)));
        }
        sent
    }

    fn alert() -> Alert {
        Alert::new("as-set".into(), Severity::Error, String::new(), Time(0))
    }

    use AlertState::{Firing, Resolved};

    #[test]
    fn an_alert_is_sent_once_then_repeated_then_resolved() {
        let sent = pages(Pager::default(), &[(0, Firing), (20_000, Resolved)], 30_000);
        assert_eq!(sent, [(2, Firing), (14_402, Firing), (20_010, Resolved)]);
    }

    #[test]
    fn a_fault_that_is_over_at_once_is_still_told() {
        assert_eq!(pages(Pager::default(), &[(0, Firing), (1, Resolved)], 100), [(2, Firing), (12, Resolved)]);
    }

    #[test]
    fn what_is_silenced_before_it_is_told_is_not_told() {
        let (mut pager, paging, now) = (Pager::default(), Settings::default().paging, Monotonic::default());
        pager.note(alert(), now, paging);
        pager.note(alert().into_resolved(Time(0), Resolution::Silence), now, paging);
        assert_eq!(pages(pager, &[], 100), []);
    }

    #[test]
    fn a_session_that_flaps_for_an_hour_pages_twice() {
        let flaps: Vec<_> = (0..60).flat_map(|minute| [(60 * minute, Firing), (60 * minute + 30, Resolved)]).collect();
        let states: Vec<_> = pages(Pager::default(), &flaps, 8000).into_iter().map(|(_, state)| state).collect();
        assert_eq!(states, [Firing, Resolved, Firing, Resolved]);
    }

    #[test]
    fn what_a_sink_lacks_at_a_crash_is_sent_after_it() {
        let (paging, clocks) = (Settings::default().paging, Clocks::default());
        let over = alert().into_resolved(Time(0), Resolution::Fixed);
        // How many groups have gone to the sink, whether it lacks the alert's firing, and what it is sent next.
        for (groups, lacks, expected) in [
            (0, None, &[Firing, Resolved][..]),
            (1, Some(true), &[Firing, Resolved]),
            (2, Some(true), &[Firing, Resolved]),
            (2, Some(false), &[Resolved]),
            (2, None, &[]),
        ] {
            let mut pager = Pager::default();
            pager.note(alert(), clocks.now, paging);
            pager.note(over.clone(), clocks.now, paging);
            for minute in 1..=groups {
                assert_eq!(pager.take_due(clocks.now + Duration::from_mins(minute), paging).len(), 1);
            }
            pager.set_undelivered(lacks.map(|firing| (alert().identity(), firing)).into_iter().collect());
            let mut next = Pager::default();
            for paged in pager.take_unsaved(clocks).into_iter().filter_map(|(_, paged)| paged) {
                next.restore(paged, clocks);
            }
            let states: Vec<_> = pages(next, &[], 60).into_iter().map(|(_, state)| state).collect();
            assert_eq!(states, expected, "{groups} {lacks:?}");
        }
    }

    #[test]
    fn an_alert_that_outlasts_its_cause_is_told_by_itself() {
        let (mut pager, paging) = (Pager::default(), Settings::default().paging);
        let follower = Alert { rule: "as-zero".into(), cause: Some(alert().name()), ..alert() };
        let mut told = Vec::new();
        for second in 0..400 {
            let now = Monotonic::from_recorded(Time::new(second, 0));
            match second {
                0 => [alert(), follower.clone()].into_iter().for_each(|alert| pager.note(alert, now, paging)),
                100 => pager.note(alert().into_resolved(Time(0), Resolution::Fixed), now, paging),
                300 => pager.note(follower.clone().into_resolved(Time(0), Resolution::Fixed), now, paging),
                _ => {}
            }
            if pager.deadline().is_some_and(|deadline| deadline <= now) {
                let cause = follower.cause.clone().filter(|_| second < 100);
                pager.refresh((second < 300).then(|| Alert { cause, ..follower.clone() }).into_iter().collect());
                let sent = pager.take_due(now, paging).into_iter();
                told.extend(sent.map(|alert| format!("{second} {} {:?} {}", alert.rule, alert.state, alert.folded)));
            }
        }
        let expected =
            ["2 as-set Firing false", "2 as-zero Firing true", "110 as-set Resolved false", "170 as-zero Firing false"];
        assert_eq!(told, [&expected[..], &["310 as-zero Resolved false"]].concat());
    }

    #[test]
    fn alerts_that_outlast_their_cause_together_are_still_one() {
        let (mut pager, paging) = (Pager::default(), Settings::default().paging);
        let named =
            |rule: &'static str, cause: &str| Alert { rule: rule.into(), cause: Some(cause.to_owned()), ..alert() };
        let mut told = Vec::new();
        for (second, firing) in [(0, "abc"), (5, "abc"), (100, "bc"), (200, "bc")] {
            let now = Monotonic::from_recorded(Time::new(second, 0));
            let alerts: Vec<Alert> = (0..firing.len()).map(|at| named(&firing[at..=at], &firing[..1])).collect();
            alerts.iter().filter(|_| second == 0).for_each(|alert| pager.note(alert.clone(), now, paging));
            pager.refresh(alerts);
            told.extend(pager.take_due(now, paging).into_iter().filter(|alert| !alert.folded).map(|alert| alert.rule));
        }
        assert_eq!(told, ["a", "b"]);
    }

    #[test]
    fn a_restart_neither_pages_again_nor_forgets_to_resolve() {
        let restarted = || {
            let mut pager = Pager::default();
            pager.restore(Paged { alert: alert(), sent: Time(0), untold: false }, Clocks::default());
            pager
        };
        assert_eq!(pages(restarted(), &[(30, Firing)], 1000), []);
        assert_eq!(pages(restarted(), &[], 1000), [(240, Resolved)]);
    }
}

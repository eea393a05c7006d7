//! Where a rule's hit goes: into the counts, past the silences, to the output and to the alerts.

use std::sync::Arc;

use bgp_inspect_ebpf::maps::{Facts, Key};

use super::report::{Limit, Messages};
use crate::alerts::{Alert, Alerts, Ends, Evidence, Finding, Hold, Tier};
use crate::config::{Config, Severity};
use crate::message::nlri::{Block, Family, Route};
use crate::message::path::AsPath;
use crate::rules::{Action, Hit, RuleIndex, Say, Selection};
use crate::session::Link;
use crate::time::Time;

/// What the engine has to tell its caller.
#[derive(Debug)]
pub enum Event {
    Finding(Box<Finding>),
    Alert(Box<Alert>, Option<Evidence>),
    /// What the kernel should know of a connection, or `None` once it may forget it.
    Hint(Key, Option<Facts>),
}

/// The counts of one direction of one session.
#[derive(Debug, Default)]
pub struct FlowTally {
    pub messages: Messages,
    pub gaps: u64,
    pub findings: Vec<(RuleIndex, u64)>,
}

pub struct Totals {
    pub messages: Messages,
    pub rib_entries: u64,
    pub sessions: u64,
    pub gaps: u64,
    pub lost_bytes: u64,
    pub skipped_bytes: u64,
    pub undecided: u64,
    pub findings: [u64; 64],
    pub silenced: [u64; 64],
    pub by_severity: [u64; 3],
    pub limits: [u64; Limit::ALL.len()],
}

/// The routes that a hit is about.
#[derive(Clone, Copy)]
pub enum Affected<'a> {
    /// The message announces nothing.
    Nothing,
    Announced(&'a [Option<Block<'a>>; 4]),
    /// These routes, of which the second list still stands.
    Listed(&'a [Route], &'a [Route]),
    /// The kernel saw an announcement that we did not.
    Unseen,
}

impl Affected<'_> {
    fn routes(self) -> (Vec<Route>, Vec<Family>) {
        match self {
            Self::Nothing | Self::Unseen => Default::default(),
            Self::Listed(routes, _) => {
                (routes.to_vec(), routes.iter().take(1).map(|route| route.prefix.family).collect())
            }
            Self::Announced(blocks) => {
                let announced = || blocks.iter().flatten().filter(|block| !block.withdrawn);
                let mut families: Vec<Family> = announced().map(|block| block.family).collect();
                families.dedup();
                (announced().flat_map(|block| block.routes()).collect(), families)
            }
        }
    }
}

/// The occasion of a hit.
#[derive(Clone, Copy)]
pub struct Occasion<'a> {
    pub link: &'a Arc<Link>,
    pub time: Time,
    pub message: &'a [u8],
    pub path: Option<AsPath<'a>>,
    pub affected: Affected<'a>,
    /// Whether the session is still up, so that the fault can stand.
    pub ongoing: bool,
}

#[derive(Clone, Copy)]
pub struct Recorded {
    pub severity: Severity,
    pub silenced: bool,
    /// Whether the alerts now follow its routes.
    pub followed: bool,
}

pub struct Ledger {
    pub totals: Totals,
    pub alerts: Alerts,
    pub events: Vec<Event>,
    /// The least severities that are shown, and that alert.
    shown: Severity,
    alerting: Severity,
    evidence: bool,
}

impl Ledger {
    pub fn new() -> Self {
        let totals = Totals {
            messages: Messages::default(),
            rib_entries: 0,
            sessions: 0,
            gaps: 0,
            lost_bytes: 0,
            skipped_bytes: 0,
            undecided: 0,
            findings: [0; 64],
            silenced: [0; 64],
            by_severity: [0; 3],
            limits: [0; Limit::ALL.len()],
        };
        let (shown, alerting) = (Severity::Warning, Severity::Warning);
        Self { totals, alerts: Alerts::default(), events: Vec::new(), shown, alerting, evidence: false }
    }

    pub fn configure(&mut self, config: &Config) {
        self.shown = config.min_severity;
        self.alerting = config.sinks.iter().map(|sink| sink.min_severity).fold(Severity::Warning, Severity::min);
        self.evidence = config.sensor.evidence.is_some();
        self.alerts.configure(config);
    }

    pub fn reach(&mut self, limit: Limit) {
        self.totals.limits[limit as usize] += 1;
    }

    /// Records a hit. `check` is run again for its text only if that is needed.
    pub fn record(
        &mut self,
        selection: &Selection,
        tally: Option<&mut FlowTally>,
        (index, hit): (RuleIndex, &Hit),
        occasion: &Occasion<'_>,
        check: impl Fn(Say) -> Option<Hit>,
    ) -> Recorded {
        let (rule, link) = (index.rule(), occasion.link);
        let (usual, action) = hit.effect.unwrap_or((rule.severity.unwrap_or(Severity::Info), rule.action));
        let severity = selection.overrides[usize::from(index.0)].unwrap_or(usual);
        let followed = severity >= self.alerting;
        self.alerts.set_time(occasion.time);
        let listed = followed || severity >= self.shown || self.alerts.has_silences();
        let (routes, families) = if listed { occasion.affected.routes() } else { Default::default() };
        let audible = |route: &&Route| !self.alerts.is_silenced(link, index, Some(route.prefix));
        let silenced = if routes.is_empty() {
            self.alerts.is_silenced(link, index, None)
        } else {
            !routes.iter().any(|route| audible(&route))
        };
        self.count(tally, index, severity, silenced);
        if !listed {
            return Recorded { severity, silenced, followed };
        }

        let describe = |routes: Vec<Route>| {
            let Hit { message, aggregation, follows, .. } = check(Say(true)).unwrap_or_default();
            let vpn = routes.iter().any(|route| route.prefix.family.is_vpn());
            Finding {
                time: occasion.time,
                rule: rule.id.into(),
                severity,
                ends: Ends::of(link),
                as_path: occasion.path.map(|path| path.to_string()),
                prefixes: routes.iter().map(|route| route.prefix.net()).collect(),
                route_distinguishers: routes.iter().filter(|_| vpn).map(|route| route.prefix.distinguisher()).collect(),
                families: families.iter().map(Family::to_string).collect(),
                action,
                reference: rule.reference.into(),
                source: if matches!(occasion.affected, Affected::Unseen) { Tier::Kernel } else { Tier::Agent },
                message,
                follows: follows.map(Into::into),
                aggregation,
            }
        };
        if severity >= self.shown && !silenced {
            let audible = routes.iter().filter(|route| !self.alerts.is_silenced(link, index, Some(route.prefix)));
            self.events.push(Event::Finding(Box::new(describe(audible.copied().collect()))));
        }
        if followed {
            let standing = match occasion.affected {
                _ if !occasion.ongoing || selection.passing & index.bit() != 0 => &[][..],
                Affected::Listed(_, standing) => standing,
                _ => &routes[..],
            };
            let untraceable = routes.is_empty() && !matches!(occasion.affected, Affected::Nothing);
            let about_the_session = matches!(rule.check, crate::rules::Check::Open(_));
            let for_session = occasion.ongoing && (untraceable || about_the_session);
            let linger = action == Action::SessionReset || about_the_session || (standing.is_empty() && !for_session);
            let hold = Hold { for_session, linger: linger && (routes.is_empty() || !silenced) };
            let evidence =
                || self.evidence.then(|| Evidence { link: Arc::clone(link), message: occasion.message.into() });
            self.alerts.raise(link, (index, severity), standing, hold, || {
                (Alert::from_finding(&describe(routes.clone())), evidence())
            });
            self.collect_alerts();
        }
        Recorded { severity, silenced, followed }
    }

    fn count(&mut self, tally: Option<&mut FlowTally>, index: RuleIndex, severity: Severity, silenced: bool) {
        if silenced {
            return self.totals.silenced[usize::from(index.0)] += 1;
        }
        self.totals.findings[usize::from(index.0)] += 1;
        self.totals.by_severity[severity as usize] += 1;
        let Some(tally) = tally else { return };
        match tally.findings.iter_mut().find(|(rule, _)| *rule == index) {
            Some((_, count)) => *count += 1,
            None => tally.findings.push((index, 1)),
        }
    }

    /// Moves alerts that fired or resolved into the events, so that they keep their place among the findings.
    #[inline]
    pub fn collect_alerts(&mut self) {
        if !self.alerts.changes.is_empty() {
            let changes = self.alerts.changes.drain(..);
            self.events.extend(changes.map(|(alert, evidence)| Event::Alert(Box::new(alert), evidence)));
        }
    }
}

//! An alert as it is shown and stored.

use std::borrow::Cow;

use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::{counted, grouped, join};
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ends::Ends;
use super::finding::{Action, Finding};
use super::severity::Severity;
use crate::rules::manual_entry;

/// The rule of the alert that `test-alert` sends.
pub const TEST_ALERT: &str = "test-alert";
/// The prefixes that an alert lists.
pub const EXAMPLES: usize = 5;
/// The alerts with the same cause that it lists.
const RELATED: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum AlertState {
    Firing,
    Resolved,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum Place {
    Peering(Ends),
    Sensor {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        interface: Option<String>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        sink: Option<String>,
        /// For an alert about the sensor, which has no session fields: the feed, `interface` or `sink` that it is
        /// about.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        feed: Option<String>,
    },
}

/// From `run`, `alerts` and the sinks: one rule on one direction of a peering, or a way in which the sensor is blind.
/// [Alerts](alerting.md) explains when one begins and ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Alert {
    pub state: AlertState,
    pub rule: Cow<'static, str>,
    /// As in a [finding](#finding).
    pub severity: Severity,
    #[serde(flatten)]
    pub place: Place,
    /// When the alert began: at its first finding, or at the reload or change that raised it.
    pub first: Time,
    /// The time of the latest finding.
    pub last: Time,
    /// When the alert resolved.
    pub resolved: Option<Time>,
    /// Why the alert resolved.
    #[serde(default)]
    pub resolved_by: Option<Resolution>,
    pub findings: u64,
    /// How many distinct prefixes are announced with the fault now.
    pub prefixes: u64,
    /// Whether that count is certain.
    pub exact: bool,
    /// The session has not been seen for its hold time, so the alert shows what stood when it was last seen.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unseen: bool,
    /// Up to five of those prefixes.
    pub examples: Vec<IpNet>,
    /// Examples of EVPN routes and flow specifications, which count as prefixes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub routes: Vec<String>,
    pub as_path: Option<String>,
    /// As in a [finding](#finding).
    pub action: Action,
    pub reference: Cow<'static, str>,
    pub message: String,
    /// If the sender only passes the fault on, up to five sessions where it came in. Their alerts are paged instead.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub derived_from: Vec<Ends>,
    /// How many other sessions carry faults that came in here.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub passed_on_to: u64,
    /// From `alerts` and the sinks: the name of the alert where the cause began, which may be this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// How many other alerts follow from this one.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub same_cause: u64,
    /// Up to 20 of those alerts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub related: Vec<Related>,
    /// People hear of this alert in the notification for its cause.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub folded: bool,
    /// For a surge or a collapse, the count before it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub baseline: Option<u64>,
    /// From the API, for a fault that came more than once: how often, and when.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub occurrences: Option<Occurrences>,
}

/// Another alert with the same cause.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Related {
    pub rule: Cow<'static, str>,
    #[serde(flatten)]
    pub ends: Ends,
}

impl Related {
    /// Adds an alert to a list, unless that is long enough.
    pub fn add(list: &mut Vec<Self>, alert: &Alert) {
        let ends = alert.ends().filter(|_| list.len() < RELATED);
        list.extend(ends.map(|ends| Self { rule: alert.rule.clone(), ends: ends.clone() }));
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Occurrences {
    pub count: u64,
    /// The oldest first.
    pub times: Vec<Occurrence>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Occurrence {
    pub first: Time,
    pub resolved: Option<Time>,
}

impl Occurrences {
    /// Beyond this many, those in the middle are only counted.
    const LISTED: usize = 200;

    /// Takes each word on one alert, in order.
    pub fn note(&mut self, &Alert { first, resolved, .. }: &Alert) {
        if self.times.pop_if(|last| last.resolved.is_none()).is_none() {
            self.count += 1;
        }
        if self.times.len() == Self::LISTED {
            self.times.remove(Self::LISTED / 2);
        }
        self.times.push(Occurrence { first, resolved });
    }
}

#[expect(clippy::trivially_copy_pass_by_ref, reason = "serde passes a reference")]
fn is_zero(count: &u64) -> bool {
    *count == 0
}

/// Why a fault no longer stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Resolution {
    Fixed,
    SessionEnd,
    Silence,
    Configuration,
    Timeout,
    Settled,
}

impl Resolution {
    pub fn explain(self) -> &'static str {
        match self {
            Self::Fixed => "the fault is gone",
            Self::SessionEnd => "its session ended",
            Self::Silence => "a silence covers it, and the fault still stands",
            Self::Configuration => "it is no fault under the new settings",
            Self::Timeout => "it has not been seen again",
            Self::Settled => "the count has held, and is taken to be the usual one",
        }
    }
}

impl Alert {
    /// For listing: the gravest first, and then the oldest.
    pub fn order(&self) -> impl Ord + use<> {
        (std::cmp::Reverse(self.severity), self.first, self.identity())
    }

    pub fn from_finding(finding: &Finding) -> Self {
        Self {
            place: Place::Peering(finding.ends.clone()),
            examples: finding.prefixes.iter().copied().take(EXAMPLES).collect(),
            routes: finding.routes.iter().take(EXAMPLES).cloned().collect(),
            as_path: finding.as_path.clone(),
            action: finding.action,
            reference: finding.reference.clone(),
            ..Self::new(finding.rule.clone(), finding.severity, finding.message.clone(), finding.time)
        }
    }

    pub fn new(rule: Cow<'static, str>, severity: Severity, message: String, time: Time) -> Self {
        Self {
            state: AlertState::Firing,
            rule,
            severity,
            place: Place::Sensor { interface: None, sink: None, feed: None },
            first: time,
            last: time,
            resolved: None,
            resolved_by: None,
            findings: 0,
            prefixes: 0,
            exact: true,
            unseen: false,
            examples: Vec::new(),
            routes: Vec::new(),
            as_path: None,
            action: Action::None,
            reference: "".into(),
            message,
            derived_from: Vec::new(),
            passed_on_to: 0,
            cause: None,
            same_cause: 0,
            related: Vec::new(),
            folded: false,
            baseline: None,
            occurrences: None,
        }
    }

    pub fn into_resolved(self, time: Time, cause: Resolution) -> Self {
        Self { state: AlertState::Resolved, resolved: Some(time), resolved_by: Some(cause), prefixes: 0, ..self }
    }

    pub fn ends(&self) -> Option<&Ends> {
        if let Place::Peering(ends) = &self.place { Some(ends) } else { None }
    }

    pub fn interface(&self) -> Option<&str> {
        let (Place::Peering(Ends { interface, .. }) | Place::Sensor { interface, .. }) = &self.place;
        interface.as_deref()
    }

    /// The sink that it is about.
    pub fn sink(&self) -> Option<&str> {
        if let Place::Sensor { sink, .. } = &self.place { sink.as_deref() } else { None }
    }

    /// The BMP feed that the sensor is blind to.
    pub fn feed(&self) -> Option<&str> {
        if let Place::Sensor { feed, .. } = &self.place { feed.as_deref() } else { None }
    }

    pub fn example_texts(&self) -> impl Iterator<Item = String> {
        self.examples.iter().map(ToString::to_string).chain(self.routes.iter().cloned())
    }

    pub fn is_derived(&self) -> bool {
        !self.derived_from.is_empty()
    }

    /// A name that stays the same for one fault in one place.
    pub fn identity(&self) -> String {
        let place = || self.interface().or(self.sink()).or(self.feed()).unwrap_or_default();
        self.ends().map_or_else(|| format!("{} {}", self.rule, place()), |ends| ends.identity(&self.rule))
    }

    /// The identity that the alert had in version 0.1, where that differs: it lacked the link.
    pub fn former_identity(&self) -> Option<String> {
        let ends = self.ends().filter(|ends| ends.link.is_some())?;
        Some(Ends { link: None, ..ends.clone() }.identity(&self.rule))
    }

    pub fn answers_to(&self, identity: &str) -> bool {
        identity.starts_with(&*self.rule)
            && (self.identity() == identity || self.former_identity().is_some_and(|former| former == identity))
    }

    /// [`Self::identity`] as `cause` gives it.
    pub fn name(&self) -> String {
        self.identity().trim_end().to_owned()
    }

    /// `a → b, c → d (bogon-prefix) and 3 more`
    pub fn related_text(&self) -> String {
        let each = self.related.iter().map(|Related { rule, ends }| {
            let rule = if *rule == self.rule { String::new() } else { format!(" ({rule})") };
            format!("{} → {}{rule}", ends.src, ends.dst)
        });
        let more = self.same_cause.saturating_sub(self.related.len() as u64);
        join(each, ", ") + &if more == 0 { String::new() } else { format!(" and {} more", grouped(more)) }
    }

    /// The alert's severity while it fires. A silenced fault is not called resolved where people read it.
    pub fn label(&self) -> String {
        match (self.state, self.resolved_by) {
            (AlertState::Firing, _) => self.severity.to_string(),
            (_, Some(Resolution::Silence)) => "silenced".to_owned(),
            _ => "resolved".to_owned(),
        }
    }

    /// Where to read what to do, while the alert fires.
    pub fn where_to_read(&self) -> Option<String> {
        let rule = &self.rule;
        (self.resolved_by.is_none() && rule != TEST_ALERT)
            .then(|| format!("What to do: `bgp-inspect explain {rule}`, or {}", manual_entry(rule)))
    }

    /// One line that says it all, for a pager.
    pub fn headline(&self) -> String {
        let place = self.ends().map_or(String::new(), |ends| format!(" {ends}"));
        let routes = match self.example_texts().next().filter(|_| self.prefixes != 0) {
            Some(example) => format!(" ({}, such as {example})", counted(self.prefixes, "prefix")),
            None => String::new(),
        };
        let more = match (self.resolved_by, self.passed_on_to) {
            (Some(cause), _) => format!(" ({})", cause.explain()),
            _ if self.unseen => "; the sensor has yet to hear its session again".to_owned(),
            (_, 0) if self.same_cause != 0 => "; it began here".to_owned(),
            (_, 0) => self.derived_from.first().map_or(String::new(), |ends| format!("; it came in from {}", ends.src)),
            (_, sessions) => format!("; it came in here, and is passed on in {}", counted(sessions, "session")),
        };
        let is_listed = self.same_cause != 0 && self.resolved_by.is_none();
        let related = if is_listed { format!(", and shows also on {}", self.related_text()) } else { String::new() };
        format!("{} {}{place}: {}{routes}{more}{related}", self.label(), self.rule, self.message)
    }
}

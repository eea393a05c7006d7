//! Gathers what the page shows at first sight, within bounds.

use std::cmp::Reverse;

use bgp_inspect_capture::host_name;
use bgp_inspect_engine::records::{Action, Alert, AlertState, Glance, Occurrences, Record};
use bgp_inspect_engine::rules::{Condition, RuleIndex};
use bgp_inspect_wire::Time;
use foldhash::{HashMap, HashSet};

use crate::control::{Ask, Error, Request};
use crate::text::status;

const MAX_ALERTS: usize = 2000;
const MAX_PEERINGS: usize = 5000;
const MAX_EVENTS: usize = 500;
/// The rules about routes that have gone where they must not.
const LEAKS: [&str; 7] = [
    "confed-segment-external",
    "confed-member-leak",
    "route-leak",
    "route-leak-received",
    "otc-leak",
    "prefix-hijack",
    "prefix-not-allowed",
];

fn is_fault(alert: &Alert) -> bool {
    Condition::all().all(|condition| condition.id != alert.rule)
}

/// The gravest first. Within a severity a leak leads, and a set comes last, as a stranger may have made it.
fn gravity(alert: &Alert) -> impl Ord + use<> {
    let is_leak = LEAKS.contains(&&*alert.rule);
    let is_set = RuleIndex::named(&alert.rule).is_some_and(|rule| rule.rule().against_sets);
    let resets = alert.action == Action::SessionReset;
    (Reverse(alert.severity), !is_leak, !resets, is_set, alert.is_derived(), alert.first)
}

/// By [`Alert::identity`], the latest word on each alert and all the times that it fired.
pub type AlertHistory = HashMap<String, (Alert, Occurrences)>;

pub fn note_alert(history: &mut AlertHistory, alert: &Alert) {
    let (latest, occurrences) =
        history.entry(alert.identity()).or_insert_with(|| (alert.clone(), Occurrences::default()));
    latest.clone_from(alert);
    occurrences.note(alert);
}

/// `files` is empty for a running sensor. `history` is all that the files showed, of which the engine keeps only the latest.
pub fn gather(files: Vec<String>, history: AlertHistory, ask: &dyn Ask) -> Result<Glance, Error> {
    let mut glance = Glance { time: Time::now(), host: files.is_empty().then(host_name), files, ..Glance::default() };
    glance.summary = ask.all(&Request::Stats)?.pop();
    let mut text = Vec::new();
    if glance.summary().is_some_and(|summary| status::summary(&mut text, summary).is_ok()) {
        glance.summary_text = String::from_utf8_lossy(&text).into_owned();
    }
    take_alerts(&mut glance, history, ask.all(&Request::Alerts { all: true })?);
    take_map(&mut glance, ask.all(&Request::Map)?);
    glance.events = ask.all(&Request::Events { after: 0, latest: Some(MAX_EVENTS) })?;
    if let Some(Record::Event(last)) = glance.events.last() {
        glance.omitted.events = last.id - glance.events.len() as u64;
    }
    glance.rates = ask.all(&Request::Rates)?;
    if glance.summary().is_some_and(|summary| summary.silences != 0) {
        glance.silences = ask.all(&Request::Silences)?;
    }
    Ok(glance)
}

/// The latest state of each alert, with its earlier times. In files a fault is first seen with the first of those.
#[expect(clippy::vec_box, reason = "records and answers both hold them so")]
fn merged(mut history: AlertHistory, records: Vec<Record>, is_live: bool) -> Vec<Box<Alert>> {
    let mut known: Vec<Box<Alert>> = records
        .into_iter()
        .filter_map(|record| if let Record::Alert(alert) = record { Some(alert) } else { None })
        .collect();
    known.sort_by_key(|alert| alert.resolved.unwrap_or(Time::NEVER));
    for alert in known.iter().filter(|alert| is_live || alert.resolved.is_none()) {
        note_alert(&mut history, alert);
    }
    let merge = |(alert, occurrences): (Alert, Occurrences)| {
        let first = occurrences.times.first().filter(|_| !is_live).map_or(alert.first, |earliest| earliest.first);
        Box::new(Alert { first, occurrences: Some(occurrences).filter(|all| all.count > 1), ..alert })
    };
    let mut alerts: Vec<Box<Alert>> = history.into_values().map(merge).collect();
    alerts.sort_by_cached_key(|alert| (Reverse(alert.resolved.unwrap_or(Time::NEVER)), alert.order()));
    alerts
}

/// What the sensor cannot see must never be crowded out.
fn take_alerts(glance: &mut Glance, history: AlertHistory, records: Vec<Record>) {
    let mut alerts = merged(history, records, glance.files.is_empty());
    let counts = |alert: &Alert| alert.state == AlertState::Firing || !glance.files.is_empty();
    let mut kinds = HashSet::default();
    for alert in alerts.iter().filter(|alert| counts(alert) && is_fault(alert)) {
        *glance.totals.entry(alert.severity).or_default() += 1;
    }
    alerts.sort_by_cached_key(|alert| (!counts(alert), counts(alert).then(|| gravity(alert))));
    let total = alerts.len();
    let kept = alerts
        .into_iter()
        .enumerate()
        .filter(|(place, alert)| kinds.insert((alert.rule.clone(), counts(alert))) || *place < MAX_ALERTS);
    glance.alerts = kept.map(|(_, alert)| Record::Alert(alert)).collect();
    glance.omitted.alerts = total - glance.alerts.len();
}

/// Keeps the peerings with faults first, and those that only try to connect last.
fn take_map(glance: &mut Glance, records: Vec<Record>) {
    let faulty: HashSet<_> = glance.each_alert().filter_map(|alert| Some(alert.ends()?.place())).collect();
    let mut peerings = Vec::new();
    for record in records {
        match record {
            Record::Network { asn, members } => (glance.asn, glance.members) = (asn, members),
            Record::Peering(peering) => peerings.push(peering),
            router => glance.routers.push(router),
        }
    }
    if peerings.len() > MAX_PEERINGS {
        peerings
            .sort_by_cached_key(|peering| (!faulty.contains(&peering.ends.place()), peering.standing.is_stranger()));
        glance.omitted.peerings = peerings.drain(MAX_PEERINGS..).count();
        let linked: HashSet<&String> = peerings.iter().flat_map(|peering| peering.routers.iter().flatten()).collect();
        glance.routers.retain(|record| matches!(record, Record::Router(router) if linked.contains(&router.id)));
    }
    glance.peerings = peerings.into_iter().map(Record::Peering).collect();
}

//! Every route behind the firing alerts, from a snapshot.

use std::sync::Arc;

use bgp_inspect_wire::{Aggregation, AttributeSet, Route, Side};
use serde::{Deserialize, Serialize};

use super::search::RouteQuery;
use super::sessions::Sessions;
use crate::records::{Ends, Record, Severity, Violation};
use crate::rib::{AdjRibId, RibSnapshot};
use crate::rules::{RuleIndex, validity};
use crate::session::{Direction, Kind};
use crate::settings::Settings;

/// The most routes that a search returns at once.
const FOUND: usize = 100;

/// Which routes are wanted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteSearch {
    /// By [`Alert::identity`](crate::records::Alert::identity).
    pub alert: Option<String>,
    /// A [`RouteQuery`]. With one, even an empty one, an answer is short.
    pub text: Option<String>,
}

/// A session's serial, its side, and a rule's position.
type Place = (u64, Side, usize);

/// One rule's faults in one table.
struct Faults {
    place: Place,
    table: AdjRibId,
    rule: RuleIndex,
    severity: Severity,
    direction: Arc<Direction>,
}

pub struct ViolationList {
    tables: RibSnapshot,
    faults: Vec<Faults>,
    settings: Arc<Settings>,
}

/// An EVPN route or a flow specification in words.
fn keyed(route: Route, attributes: &AttributeSet) -> Option<String> {
    let words = || attributes.replay(route, |_, blocks| Some(blocks[3]?.keyed().next()?.to_string()));
    if route.prefix.is_ip() { None } else { words() }
}

impl ViolationList {
    pub(super) fn of(Sessions { peers, pipeline, .. }: &Sessions, alert: Option<&str>) -> Self {
        let describe = |(table, rule): (AdjRibId, RuleIndex)| {
            let standing = pipeline.rib.standing(table, rule, &pipeline.policy)?;
            let place = (peers.get(table.session)?.serial, table.side, rule.position());
            Some(Faults {
                place,
                table,
                rule,
                severity: standing.severity()?,
                direction: Arc::clone(standing.direction()),
            })
        };
        let faults = pipeline.alerts.tables(alert).filter_map(describe).collect();
        let settings = Arc::clone(&pipeline.policy.settings);
        Self { tables: pipeline.rib.snapshot(None, &pipeline.policy), faults, settings }
    }

    /// The routes in order. A search for `text` ends after a few, with a [`Record::More`] to give as `from`.
    pub fn records<'a>(&'a self, from: Option<&str>, text: Option<&'a str>) -> impl Iterator<Item = Record> + use<'a> {
        let from: Option<(Place, Route)> = from.and_then(|text| serde_json::from_str(text).ok());
        let mut lists: Vec<&Faults> =
            self.faults.iter().filter(|faults| from.is_none_or(|(first, _)| faults.place >= first)).collect();
        lists.sort_unstable_by_key(|faults| faults.place);
        let routes = lists.into_iter().flat_map(move |faults| {
            let start = from.filter(|(first, _)| *first == faults.place).map(|(_, route)| route);
            self.tables
                .violations(faults.table, faults.rule, start)
                .map(move |(route, attributes)| (faults, route, attributes))
        });
        let query = text.map(RouteQuery::parse).unwrap_or_default();
        let found = routes.filter(move |&(_, route, attributes)| {
            let name = || keyed(route, attributes).unwrap_or_else(|| route.prefix.to_string());
            query == RouteQuery::All || query.matches(&name(), &attributes.decode().path.to_string())
        });
        let most = if text.is_some() { FOUND } else { usize::MAX };
        found.take(most.saturating_add(1)).enumerate().map(move |(count, (faults, route, attributes))| {
            if count == most {
                return Record::More { from: serde_json::to_string(&(faults.place, route)).unwrap_or_default() };
            }
            let prefix = route.prefix;
            let decoded = attributes.decode();
            let Direction { sender, kind, .. } = &*faults.direction;
            let local = sender.public.filter(|_| *kind != Kind::External);
            let diagnose =
                || Box::new(Aggregation::diagnose(decoded.path, decoded.aggregator, local, sender.presented));
            Record::Violation(Box::new(Violation {
                rule: faults.rule.rule().id.to_owned(),
                severity: faults.severity,
                ends: Ends::of(&faults.direction),
                prefix: prefix.is_ip().then(|| prefix.net()),
                route: keyed(route, attributes),
                family: prefix.family.to_string(),
                route_distinguisher: prefix.distinguisher(),
                path_id: route.path_id,
                as_path: decoded.path.to_string(),
                rpki: validity(&self.settings, &faults.direction, decoded.path, prefix),
                aggregation: (faults.rule.rule().id == "as-set").then(diagnose),
            }))
        })
    }
}

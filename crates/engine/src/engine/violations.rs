//! Every route behind the firing alerts, a page at a time, so that a million of them never hold the engine up.

use std::net::IpAddr;

use bgp_inspect_wire::{Route, Side};
use serde::{Deserialize, Serialize};

use super::sessions::Sessions;
use crate::records::{Ends, Violation};
use crate::rib::AdjRibId;
use crate::rules::RuleIndex;

/// The routes that are looked at for one page, and the most that a search returns in it.
const PAGE: usize = 4096;
pub const FOUND: usize = 100;

/// Which routes are wanted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteSearch {
    /// By [`Alert::identity`](crate::records::Alert::identity).
    pub alert: Option<String>,
    /// A part of the route or of its path, or an address that it covers. With one, even an empty one, pages are short.
    pub text: Option<String>,
}

/// A session's serial, its side, a rule's position, and the first route that has not been listed.
type Bookmark = ((u64, Side, usize), Route);

pub(super) fn violations(
    sessions: &Sessions,
    from: Option<&str>,
    search: Option<&RouteSearch>,
) -> (Vec<Violation>, Option<String>) {
    let from: Option<Bookmark> = from.and_then(|text| serde_json::from_str(text).ok());
    let pipeline = &sessions.pipeline;
    let order = |(id, rule): (AdjRibId, RuleIndex)| {
        Some(((sessions.peers.get(id.session)?.serial, id.side, rule.position()), id, rule))
    };
    let mut lists: Vec<_> = pipeline
        .alerts
        .tables(search.and_then(|search| search.alert.as_deref()))
        .filter_map(order)
        .filter(|(place, ..)| from.is_none_or(|(first, _)| *place >= first))
        .collect();
    lists.sort_unstable();
    let text = search.and_then(|search| search.text.as_deref());
    let address: Option<IpAddr> = text.and_then(|text| text.parse().ok());
    let mut page = Vec::new();
    let mut read = 0;
    for (place, id, rule) in lists {
        let Some(standing) = pipeline.rib.standing(id, rule, &pipeline.policy) else { continue };
        let (Some(severity), ends) = (standing.severity(), Ends::of(standing.direction())) else { continue };
        for (route, attributes) in
            standing.routes_from(from.filter(|(first, _)| *first == place).map(|(_, route)| route))
        {
            if read == PAGE || (text.is_some() && page.len() == FOUND) {
                return (page, serde_json::to_string(&(place, route)).ok());
            }
            let prefix = route.prefix;
            let is_ip = route.prefix.is_ip();
            let keyed = || attributes.replay(route, |_, blocks| Some(blocks[3]?.keyed().next()?.to_string()));
            let keyed = if is_ip { None } else { keyed() };
            let as_path = attributes.decode().path.to_string();
            let matches = |text: &str| {
                as_path.contains(text)
                    || keyed.clone().unwrap_or_else(|| prefix.to_string()).contains(text)
                    || address.is_some_and(|address| is_ip && prefix.net().contains(&address))
            };
            read += 1;
            if !text.is_none_or(matches) {
                continue;
            }
            page.push(Violation {
                rule: rule.rule().id.to_owned(),
                severity,
                ends: ends.clone(),
                prefix: is_ip.then(|| prefix.net()),
                route: keyed,
                family: prefix.family.to_string(),
                route_distinguisher: prefix.distinguisher(),
                path_id: route.path_id,
                as_path,
            });
        }
    }
    (page, None)
}

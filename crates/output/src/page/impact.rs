//! What rejecting sets would cost, within bounds.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use bgp_inspect_engine::engine::search::RouteQuery;
use bgp_inspect_engine::records::{Impact, ImpactTotal, Outcome, Record};
use bgp_inspect_rpki::Validity;
use ipnet::IpNet;
use serde::Serialize;

use super::route_list::route_name;
use crate::control::{Ask, Error, Request};

const MAX_IMPACTS: usize = 1000;

/// As much of an [`Impact`] as the page shows and searches.
#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
pub(super) struct ImpactRow {
    router: String,
    outcome: Outcome,
    covered_by: Option<IpNet>,
    default_only: bool,
    routes: Vec<RowPath>,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
struct RowPath {
    as_path: String,
    rpki: Option<Validity>,
    rpki_after: Option<Validity>,
}

impl ImpactRow {
    pub fn of(impact: &Impact) -> Self {
        let Impact { outcome, covered_by, default_only, .. } = *impact;
        let routes = impact.routes.iter().map(|route| RowPath {
            as_path: route.as_path.clone(),
            rpki: route.rpki,
            rpki_after: route.rpki_after,
        });
        Self { router: impact.router.clone(), outcome, covered_by, default_only, routes: routes.collect() }
    }
}

pub(super) fn route_of(impact: &Impact) -> String {
    route_name(Some(impact.prefix), impact.route_distinguisher.as_deref(), None)
}

/// Which prefixes are wanted. The default is all.
#[derive(Default, PartialEq, Eq)]
pub struct ImpactQuery {
    /// As [`Impact::router`] has it.
    pub router: Option<String>,
    pub routes: RouteQuery,
}

impl ImpactQuery {
    fn finds(&self, impact: &Impact) -> bool {
        let has_route = || impact.routes.iter().any(|route| self.routes.matches(&route_of(impact), &route.as_path));
        self.router.as_ref().is_none_or(|router| *router == impact.router)
            && (self.routes == RouteQuery::All || has_route())
    }
}

fn count(total: &mut ImpactTotal, impact: &Impact) {
    total.default_only += u64::from(impact.default_only);
    match impact.outcome {
        Outcome::Lost => total.lost += 1,
        Outcome::Covered => total.covered += 1,
        Outcome::OtherPath => total.other_path += 1,
    }
}

/// Of the prefixes that are found, the totals for each router and the worst ones, and then how complete the tables are.
/// `left_out` is given each other prefix.
pub fn gather(ask: &dyn Ask, query: &ImpactQuery, mut left_out: impl FnMut(&Impact)) -> Result<Vec<Record>, Error> {
    let mut totals = BTreeMap::<String, ImpactTotal>::new();
    let mut worst: [Vec<Impact>; 4] = Default::default();
    let mut tables = None;
    ask.each(&Request::Impact, &mut |record| {
        match record {
            Record::Impact(impact) if query.finds(&impact) => {
                count(totals.entry(impact.router.clone()).or_default(), &impact);
                let alike = &mut worst[match impact.outcome {
                    Outcome::Lost => 0,
                    Outcome::Covered if impact.default_only => 1,
                    Outcome::Covered => 2,
                    Outcome::OtherPath => 3,
                }];
                if alike.len() < MAX_IMPACTS {
                    alike.push(impact);
                } else {
                    left_out(&impact);
                }
            }
            Record::Tables(_) => tables = Some(record),
            _ => {}
        }
        ControlFlow::Continue(())
    })?;
    let mut worst = worst.into_iter().flatten();
    let listed: Vec<Record> = worst.by_ref().take(MAX_IMPACTS).map(Record::Impact).collect();
    worst.for_each(|impact| left_out(&impact));
    let totals = totals.into_iter().map(|(router, total)| Record::ImpactTotal(ImpactTotal { router, ..total }));
    Ok(totals.chain(listed).chain(tables).collect())
}

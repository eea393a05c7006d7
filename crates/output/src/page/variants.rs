//! The different faults under one alert, grouped as the terminal groups them: by their words, and by who made a set.

use std::hash::{BuildHasher, Hash};
use std::ops::ControlFlow;

use bgp_inspect_engine::engine::violations::RouteSearch;
use bgp_inspect_engine::records::{Finding, Record, Violation};
use bgp_inspect_engine::rules::RuleIndex;
use bgp_inspect_wire::{Aggregation, Time};
use foldhash::{HashMap, HashSet};
use serde::Serialize;

use super::route_list::route_name;
use crate::control::{Ask, Error, Request};

const MAX_VARIANTS: usize = 500;
const EXAMPLES: usize = 4;

#[derive(Default, Serialize)]
struct Variant {
    /// A route that stands has no words, times or count of messages. A finding has all three.
    message: Option<String>,
    first: Option<Time>,
    last: Option<Time>,
    messages: u64,
    as_path: Option<String>,
    aggregation: Option<Box<Aggregation>>,
    /// How many different routes have the fault.
    prefixes: usize,
    examples: Vec<String>,
    /// The hashes of those routes.
    #[serde(skip)]
    routes: HashSet<u64>,
}

impl Variant {
    fn add_route(&mut self, route: &str) {
        if self.routes.insert(self.routes.hasher().hash_one(route)) && self.examples.len() < EXAMPLES {
            self.examples.push(route.to_owned());
        }
        self.prefixes = self.routes.len();
    }
}

#[derive(Default, Serialize)]
pub struct Variants {
    variants: Vec<Variant>,
    /// The findings or routes of the variants that there was no room for.
    omitted: u64,
    /// By the hash of what a variant's faults share.
    #[serde(skip)]
    places: HashMap<u64, usize>,
}

impl Variants {
    fn find(&mut self, shared: impl Hash, new: impl FnOnce() -> Variant) -> Option<&mut Variant> {
        let key = self.places.hasher().hash_one(shared);
        if let Some(place) = self.places.get(&key) {
            return self.variants.get_mut(*place);
        }
        if self.variants.len() == MAX_VARIANTS {
            self.omitted += 1;
            return None;
        }
        self.places.insert(key, self.variants.len());
        Some(self.variants.push_mut(new()))
    }

    pub(super) fn note_finding(&mut self, finding: &Finding, routes: &[String]) {
        let is_example =
            RuleIndex::named(&finding.rule).is_some_and(|rule| rule.rule().is_told_by_example(finding.severity));
        let words = if is_example { "" } else { &finding.message };
        let new = || Variant {
            message: Some(finding.message.clone()),
            first: Some(finding.time),
            as_path: finding.as_path.clone(),
            aggregation: finding.aggregation.clone(),
            ..Variant::default()
        };
        if let Some(variant) = self.find((words, finding.aggregation.as_deref().map(Aggregation::maker)), new) {
            variant.messages += 1;
            variant.last = variant.last.max(Some(finding.time));
            for route in routes {
                variant.add_route(route);
            }
        }
    }

    pub(super) fn note_violation(&mut self, found: &Violation) {
        let Some(aggregation) = &found.aggregation else { return };
        let new = || Variant {
            as_path: Some(found.as_path.clone()),
            aggregation: Some(aggregation.clone()),
            ..Variant::default()
        };
        if let Some(variant) = self.find(aggregation.maker(), new) {
            variant.add_route(&route_name(found.prefix, found.route_distinguisher.as_deref(), found.route.as_deref()));
        }
    }

    /// Whether the variants say more than their alert does.
    pub(super) fn says_more(&self) -> bool {
        self.variants.len() > 1 || self.variants.iter().any(|variant| variant.aggregation.is_some())
    }
}

/// Who made the sets in the routes that stand under an alert.
pub fn standing(alert: String, ask: &dyn Ask) -> Result<Variants, Error> {
    let mut variants = Variants::default();
    let search = Some(RouteSearch { alert: Some(alert), text: None });
    ask.each(&Request::Violations { from: None, search }, &mut |record| {
        if let Record::Violation(found) = record {
            variants.note_violation(&found);
        }
        ControlFlow::Continue(())
    })?;
    Ok(variants)
}

//! A long list of routes inside a report, in few bytes.

use std::hash::Hash;

use bgp_inspect_rpki::Validity;
use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use serde::Serialize;

/// The routes that all of a report's alerts together may list.
pub const MAX_ROUTES: usize = 2_000_000;

/// A prefix with any distinguisher, or else the `words` for an EVPN route or a flow specification.
pub fn route_name(prefix: Option<IpNet>, distinguisher: Option<&str>, words: Option<&str>) -> String {
    let name = prefix.map_or_else(|| words.unwrap_or_default().to_owned(), |prefix| prefix.to_string());
    match distinguisher {
        Some(distinguisher) => format!("{name} rd {distinguisher}"),
        None => name,
    }
}

/// Each line is a route, a tab, and the number of its details, which many routes share.
#[derive(Serialize)]
pub struct RouteList<T> {
    details: Vec<T>,
    lines: String,
    pub omitted: u64,
    #[serde(skip)]
    numbers: HashMap<T, usize>,
    #[serde(skip)]
    length: usize,
}

impl<T> Default for RouteList<T> {
    fn default() -> Self {
        Self { details: Vec::new(), lines: String::new(), omitted: 0, numbers: HashMap::default(), length: 0 }
    }
}

impl<T: Clone + Eq + Hash> RouteList<T> {
    pub fn len(&self) -> usize {
        self.length
    }

    pub fn add(&mut self, route: &str, detail: &T) {
        let number = self.numbers.get(detail).copied().unwrap_or_else(|| {
            self.numbers.insert(detail.clone(), self.details.len());
            self.details.push(detail.clone());
            self.details.len() - 1
        });
        self.lines.extend([route, "\t", &number.to_string(), "\n"]);
        self.length += 1;
    }

    fn iter(&self) -> impl Iterator<Item = (&str, &T)> {
        self.lines.lines().filter_map(|line| {
            let (route, number) = line.split_once('\t')?;
            Some((route, self.details.get(number.parse::<usize>().ok()?)?))
        })
    }
}

/// The details of one of an alert's routes.
#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
pub struct FaultyPath {
    pub as_path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rpki: Option<Validity>,
    /// The route's fault has ended, while its alert stands.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub ended: bool,
}

impl RouteList<FaultyPath> {
    /// Adds the routes of an earlier list that are no longer in this one.
    pub fn add_ended(&mut self, earlier: &Self) {
        let standing: HashSet<&str> = self.iter().map(|(route, _)| route).collect();
        let ended: Vec<_> = earlier.iter().filter(|(route, _)| !standing.contains(route)).collect();
        for (route, path) in ended {
            self.add(route, &FaultyPath { ended: true, ..path.clone() });
        }
        self.omitted = self.omitted.max(earlier.omitted);
    }
}

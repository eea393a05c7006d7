//! The page with its records inside, so that it needs no server.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::PathBuf;

use bgp_inspect_engine::engine::violations::RouteSearch;
use bgp_inspect_engine::records::{Alert, AlertState, Finding, Record, Report};
use bgp_inspect_engine::settings::Settings;
use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use serde::Serialize;
use serde_json::Value;

use super::overview::AlertHistory;
use super::{halves, overview, rules};
use crate::control::{Ask, Error, Request};

/// The alerts that get their message, and the routes that all lists together may have.
const MAX_CASES: usize = 500;
const MAX_ROUTES: usize = 2_000_000;

/// One alert's routes. Each line is a route, a tab, and the number of its path.
#[derive(Default, Serialize)]
struct RouteList {
    paths: Vec<String>,
    lines: String,
    omitted: u64,
    #[serde(skip)]
    numbers: HashMap<String, usize>,
}

impl RouteList {
    fn add(&mut self, route: &str, distinguisher: Option<&str>, path: &str) {
        let number = self.numbers.get(path).copied().unwrap_or_else(|| {
            self.numbers.insert(path.to_owned(), self.paths.len());
            self.paths.push(path.to_owned());
            self.paths.len() - 1
        });
        let distinguisher = distinguisher.into_iter().flat_map(|text| [" rd ", text]);
        self.lines.extend([route].into_iter().chain(distinguisher).chain(["\t", &number.to_string(), "\n"]));
    }

    /// Adds the routes of an earlier list that are no longer in this one.
    fn add_ended(&mut self, earlier: &Self) {
        fn split(line: &str) -> Option<(&str, &str)> {
            line.split_once('\t')
        }
        let standing: HashSet<&str> = self.lines.lines().filter_map(split).map(|(route, _)| route).collect();
        let ended: Vec<(&str, &str)> =
            earlier.lines.lines().filter_map(split).filter(|(route, _)| !standing.contains(route)).collect();
        for (route, number) in ended {
            let path = number.parse().ok().and_then(|number: usize| earlier.paths.get(number));
            self.add(route, None, &format!("{} · ended", path.map_or("", String::as_str)));
        }
        self.omitted = self.omitted.max(earlier.omitted);
    }
}

/// A prefix with its route distinguisher, or the text of a route that is no prefix.
type ListedRoute = (IpNet, Option<Box<str>>);

/// What the files showed on the way, as a fault that has ended by their end is no less a fault.
#[derive(Default)]
pub struct PastFaults {
    files: Vec<String>,
    inputs: Vec<PathBuf>,
    alerts: AlertHistory,
    lists: HashMap<String, (RouteList, HashSet<ListedRoute>)>,
    routes: usize,
}

impl PastFaults {
    /// `inputs` are the files that `paths` stand for.
    pub fn new(paths: &[PathBuf], inputs: Vec<PathBuf>) -> Self {
        let name =
            |path: &PathBuf| path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().chars().take(80).collect();
        Self { files: paths.iter().map(name).collect(), inputs, ..Self::default() }
    }

    pub fn note_alert(&mut self, alert: &Alert) {
        overview::note_alert(&mut self.alerts, alert);
    }

    pub fn note_finding(&mut self, finding: &Finding) {
        let (list, seen) = self.lists.entry(finding.ends.identity(&finding.rule)).or_default();
        let distinguishers = finding.route_distinguishers.iter().map(Option::as_deref).chain(std::iter::repeat(None));
        let keyed = finding.routes.iter().map(|route| (None, Some(route.as_str())));
        for (prefix, text) in finding.prefixes.iter().map(Some).zip(distinguishers).chain(keyed) {
            let key = (prefix.copied().unwrap_or_default(), text.map(Into::into));
            if self.routes >= MAX_ROUTES {
                list.omitted += u64::from(!seen.contains(&key));
            } else if seen.insert(key) {
                let path = finding.as_path.as_deref().unwrap_or_default();
                match prefix {
                    Some(prefix) => list.add(&prefix.to_string(), text, path),
                    None => list.add(text.unwrap_or_default(), None, path),
                }
                self.routes += 1;
            }
        }
    }
}

/// A report may go to a neighbour, so it names no directory. A feed is named by its file's path,
/// and that name recurs in warnings, alerts, routers and decoded text, so every string is searched.
fn hide_directories(value: &mut Value, inputs: &[PathBuf]) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| hide_directories(item, inputs)),
        Value::Object(fields) => fields.values_mut().for_each(|field| hide_directories(field, inputs)),
        Value::String(text) if text.contains('/') => {
            for (path, name) in inputs.iter().filter_map(|path| path.to_str().zip(path.file_name()?.to_str())) {
                if text.contains(path) {
                    *text = text.replace(path, name);
                }
            }
        }
        _ => {}
    }
}

/// Writes JSON so that nothing in it can end its element.
struct Inert<W>(W);

impl<W: Write> Write for Inert<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for (index, part) in bytes.split(|byte| *byte == b'<').enumerate() {
            self.0.write_all(if index == 0 { b"" } else { b"\\u003c" })?;
            self.0.write_all(part)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

fn embed(out: &mut impl Write, id: &str, value: &impl Serialize) -> io::Result<()> {
    write!(out, "<script type=\"application/json\" id=\"{id}\">")?;
    serde_json::to_writer(Inert(&mut *out), value)?;
    writeln!(out, "</script>")
}

fn standing_routes(alert: &Alert, room: &mut usize, ask: &dyn Ask) -> Result<RouteList, Error> {
    let mut list = RouteList::default();
    let mut listed = 0;
    let search = Some(RouteSearch { alert: Some(alert.identity()), text: None });
    ask.each(&Request::Violations { from: None, search }, &mut |record| {
        if *room == 0 {
            list.omitted = alert.prefixes.saturating_sub(listed).max(1);
            return ControlFlow::Break(());
        }
        if let Record::Violation(found) = record {
            let route = found.prefix.map(|prefix| prefix.to_string()).or(found.route).unwrap_or_default();
            list.add(&route, found.route_distinguisher.as_deref(), &found.as_path);
            *room -= 1;
            listed += 1;
        }
        ControlFlow::Continue(())
    })?;
    Ok(list)
}

/// A page for which every question has its answer.
pub struct SavedPage {
    report: Report,
    lists: Vec<RouteList>,
    inputs: Vec<PathBuf>,
}

impl SavedPage {
    pub fn write(self, out: &mut impl Write) -> io::Result<()> {
        let [head, tail] = halves(false);
        let mut report = serde_json::to_value(self.report)?;
        hide_directories(&mut report, &self.inputs);
        out.write_all(head.as_bytes())?;
        embed(out, "report", &report)?;
        for (number, list) in self.lists.iter().enumerate() {
            embed(out, &format!("routes-{number}"), list)?;
        }
        out.write_all(tail.as_bytes())
    }
}

/// `past` is `None` for a running sensor.
pub fn gather(settings: &Settings, past: Option<PastFaults>, ask: &dyn Ask) -> Result<SavedPage, Error> {
    let PastFaults { files, inputs, alerts, lists: mut ended, .. } = past.unwrap_or_default();
    let glance = overview::gather(files, alerts, ask)?;
    let mut cases = Vec::new();
    let mut lists = Vec::new();
    let mut room = MAX_ROUTES;
    for alert in glance.each_alert().filter(|alert| alert.ends().is_some()) {
        if cases.len() < MAX_CASES {
            cases.extend(ask.all(&Request::Evidence { alert: alert.identity() })?);
        }
        let earlier = ended.remove(&alert.identity()).map(|(list, _)| list);
        let list = if alert.state == AlertState::Firing && alert.prefixes != 0 && room != 0 {
            let mut list = standing_routes(alert, &mut room, ask)?;
            list.add_ended(&earlier.unwrap_or_default());
            Some(list)
        } else {
            earlier
        };
        lists.extend(list.map(|list| (alert.identity(), list)));
    }
    let has_tables = matches!(&glance.summary, Some(Record::Summary(summary)) if summary.routes.is_some());
    let impact = has_tables.then(|| overview::impact(ask)).transpose()?;
    let mut rules = rules(settings);
    rules.retain(|record| glance.each_alert().any(|alert| alert.rule == record.rule));
    let (names, lists) = lists.into_iter().unzip();
    Ok(SavedPage { report: Report { version: 1, overview: glance, rules, cases, impact, lists: names }, lists, inputs })
}

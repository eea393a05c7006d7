//! The page with its records inside, so that it needs no server.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::PathBuf;

use bgp_inspect_engine::engine::violations::RouteSearch;
use bgp_inspect_engine::records::{Alert, AlertState, Glance, Record};
use bgp_inspect_engine::settings::Settings;
use serde::Serialize;
use serde_json::Value;

use super::impact::{self, ImpactQuery, ImpactRow};
pub use super::past::PastFaults;
use super::route_list::{FaultyPath, MAX_ROUTES, RouteList, route_name};
use super::variants::Variants;
use super::{Explanation, halves, overview, rules};
use crate::control::{Ask, Error, Request};

/// The script that reads a report is inside it, so the version is for other readers.
const VERSION: u32 = 2;
/// The alerts that get their message.
const MAX_CASES: usize = 500;
/// The prefixes of `impact` that a search can find, beyond the worst.
const MAX_IMPACT_ROWS: usize = 200_000;

/// The records inside a saved page.
#[derive(Serialize)]
struct Report {
    version: u32,
    overview: Glance,
    rules: Vec<Explanation>,
    cases: Vec<Record>,
    /// By the identity of their alert.
    variants: BTreeMap<String, Variants>,
    impact: Option<Vec<Record>>,
    traces: Option<Vec<Record>>,
    rpki: Option<Vec<Record>>,
    /// The identity of the alert that each list of routes belongs to.
    lists: Vec<String>,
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

fn standing_routes(alert: &Alert, room: &mut usize, ask: &dyn Ask) -> Result<(RouteList<FaultyPath>, Variants), Error> {
    let mut list = RouteList::default();
    let mut variants = Variants::default();
    let search = Some(RouteSearch { alert: Some(alert.identity()), text: None });
    ask.each(&Request::Violations { from: None, search }, &mut |record| {
        if *room == 0 {
            list.omitted = alert.prefixes.saturating_sub(list.len() as u64).max(1);
            return ControlFlow::Break(());
        }
        if let Record::Violation(found) = record {
            variants.note_violation(&found);
            let route = route_name(found.prefix, found.route_distinguisher.as_deref(), found.route.as_deref());
            list.add(&route, &FaultyPath { as_path: found.as_path, rpki: found.rpki, ended: false });
            *room -= 1;
        }
        ControlFlow::Continue(())
    })?;
    Ok((list, variants))
}

/// `None` from a sensor that has been upgraded and not yet restarted, which does not know the request.
fn ask_if_known(ask: &dyn Ask, request: &Request) -> Result<Option<Vec<Record>>, Error> {
    match ask.all(request) {
        Err(Error::Refused(_)) => Ok(None),
        answer => answer.map(Some),
    }
}

/// A page for which every question has its answer.
pub struct SavedPage {
    report: Report,
    lists: Vec<RouteList<FaultyPath>>,
    impact_rows: RouteList<ImpactRow>,
    inputs: Vec<PathBuf>,
}

impl SavedPage {
    pub fn write(self, out: &mut impl Write) -> io::Result<()> {
        let [head, tail] = halves(false);
        out.write_all(head.as_bytes())?;
        for (id, mut value) in
            [("report", serde_json::to_value(self.report)?), ("impact-rows", serde_json::to_value(self.impact_rows)?)]
        {
            hide_directories(&mut value, &self.inputs);
            embed(out, id, &value)?;
        }
        for (number, list) in self.lists.iter().enumerate() {
            embed(out, &format!("routes-{number}"), list)?;
        }
        out.write_all(tail.as_bytes())
    }

    /// Adds what only route tables can tell.
    fn add_tables(&mut self, ask: &dyn Ask) -> Result<(), Error> {
        let Self { report, impact_rows, .. } = self;
        report.impact = Some(impact::gather(ask, &ImpactQuery::default(), |impact| {
            if impact_rows.len() < MAX_IMPACT_ROWS {
                impact_rows.add(&impact::route_of(impact), &ImpactRow::of(impact));
            } else {
                impact_rows.omitted += 1;
            }
        })?);
        let first = report.overview.each_alert().flat_map(|alert| alert.examples.iter().copied()).collect();
        report.traces = ask_if_known(ask, &Request::Traces { first })?;
        report.rpki = ask_if_known(ask, &Request::RpkiTotals)?;
        Ok(())
    }
}

/// `past` is `None` for a running sensor.
pub fn gather(settings: &Settings, past: Option<PastFaults>, ask: &dyn Ask) -> Result<SavedPage, Error> {
    let PastFaults { files, inputs, alerts, mut findings, .. } = past.unwrap_or_default();
    let overview = overview::gather(files, alerts, ask)?;
    let mut cases = Vec::new();
    let mut lists = Vec::new();
    let mut variants = BTreeMap::new();
    let mut room = MAX_ROUTES;
    for alert in overview.each_alert().filter(|alert| alert.ends().is_some()) {
        if cases.len() < MAX_CASES {
            cases.extend(ask.all(&Request::Evidence { alert: alert.identity() })?);
        }
        let (mut list, mut found) = findings.remove(&alert.identity()).map(|past| (past.routes, past.variants)).unzip();
        if alert.state == AlertState::Firing && alert.prefixes != 0 && room != 0 {
            let (mut standing, standing_variants) = standing_routes(alert, &mut room, ask)?;
            standing.add_ended(&list.unwrap_or_default());
            list = Some(standing);
            found = found.or(Some(standing_variants));
        }
        lists.extend(list.map(|list| (alert.identity(), list)));
        variants.extend(found.filter(Variants::says_more).map(|found| (alert.identity(), found)));
    }
    let has_tables = overview.summary().is_some_and(|summary| summary.routes.is_some());
    let mut rules = rules(settings);
    rules.retain(|rule| overview.each_alert().any(|alert| alert.rule == rule.record.rule));
    let (names, lists) = lists.into_iter().unzip();
    let report = Report {
        version: VERSION,
        overview,
        rules,
        cases,
        variants,
        impact: None,
        traces: None,
        rpki: None,
        lists: names,
    };
    let mut page = SavedPage { report, lists, impact_rows: RouteList::default(), inputs };
    if has_tables {
        page.add_tables(ask)?;
    }
    Ok(page)
}

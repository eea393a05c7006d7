//! Format version 1: one JSON file, which kept the prefixes of a fault and none of their attributes.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result};
use bgp_inspect_capture::Zone;
use bgp_inspect_engine::alerts::SavedAlert;
use bgp_inspect_engine::alerts::paging::Paged;
use bgp_inspect_engine::engine::saved::{SessionRecord, Snapshot};
use bgp_inspect_engine::records::{Alert, Finding, Source, Tier};
use bgp_inspect_engine::rib::{SavedRoute, SavedTable, SavedUntraced};
use bgp_inspect_engine::rules::{Basis, Check, RuleIndex};
use bgp_inspect_engine::session::{PeeringDirection, Reported, SavedFacts, SavedSession, SavedSpeaker};
use bgp_inspect_wire::{AttributeSet, Route, Side, Sides, Time};
use foldhash::HashMap;
use serde::Deserialize;

use super::contents::{Stored, set_aside, too_new};

const NAME: &str = "state.json";

#[derive(Deserialize)]
struct OldHeader {
    version: u64,
}

#[derive(Deserialize)]
struct OldState {
    connections: Vec<OldConnection>,
    paged: Vec<Paged>,
}

#[derive(Deserialize)]
struct OldConnection {
    scope: Zone,
    ends: Sides<OldEnd>,
}

#[derive(Deserialize)]
struct OldEnd {
    address: IpAddr,
    port: u16,
    next_seq: Option<u32>,
    open: Option<Vec<u8>>,
    violations: Vec<OldViolation>,
}

#[derive(Deserialize)]
struct OldViolation {
    alert: Alert,
    routes: Vec<Route>,
    /// Whether these routes are all that hold the alert.
    whole: bool,
}

/// The part of a fault that has no routes.
pub(super) fn untraced(alert: &Alert, open: &[u8]) -> Option<SavedUntraced> {
    let Alert { rule, severity, as_path, action, reference, message, .. } = alert.clone();
    let in_open = matches!(RuleIndex::named(&rule)?.rule().check, Check::Open(_));
    let finding = Finding {
        time: alert.first,
        rule,
        severity,
        ends: alert.ends()?.clone(),
        as_path,
        prefixes: Vec::new(),
        route_distinguishers: Vec::new(),
        routes: Vec::new(),
        families: Vec::new(),
        action,
        reference,
        source: Tier::Agent,
        message,
        follows: None,
        aggregation: None,
    };
    let (basis, message) =
        if in_open { (Basis::Open { second: true }, open.to_vec()) } else { (Basis::Settled(severity), Vec::new()) };
    Some(SavedUntraced { family: None, finding, basis, message })
}

fn add_table(snapshot: &mut Snapshot, number: u64, end: &OldEnd, peering: &PeeringDirection) -> SavedTable {
    let mut table = SavedTable { number, ..SavedTable::default() };
    let unknown = AttributeSet::unknown();
    let mut rules: HashMap<Route, Vec<&str>> = HashMap::default();
    for OldViolation { alert, routes, whole } in &end.violations {
        for route in routes {
            rules.entry(*route).or_default().push(&alert.rule);
        }
        table.untraced.extend(untraced(alert, end.open.as_deref().unwrap_or_default()).filter(|_| !whole));
        snapshot.alerts.push(SavedAlert {
            incident: None,
            message: None,
            peering: peering.clone(),
            alert: alert.clone(),
        });
    }
    let saved = |(route, rules): (Route, Vec<&str>)| {
        (route, SavedRoute { attributes: unknown.clone(), carried: rules.join(" ") })
    };
    snapshot.routes.insert(number, rules.into_iter().map(saved).collect());
    table
}

fn migrate(state: OldState) -> Stored {
    let mut snapshot = Snapshot::default();
    for (OldConnection { scope: zone, ends }, serial) in state.connections.into_iter().zip(1..) {
        let alerts = || ends.iter().flat_map(|end| &end.violations).map(|violation| &violation.alert);
        let speakers = Sides::from_fn(|side| {
            let OldEnd { address, port, ref open, .. } = ends[side];
            // Only the file's alerts say what the kernel had seen of a session whose OPENs were dropped.
            let told = alerts().filter_map(Alert::ends).filter(|told| told.kind_source == Some(Source::Kernel));
            let asn = told.into_iter().find_map(|told| if told.src == address { told.src_as } else { told.dst_as });
            let reported = Reported { asn: asn.map(|asn| (asn, Source::Kernel)), ..Reported::default() };
            SavedSpeaker { address, port, open: open.clone().unwrap_or_default(), reported }
        });
        let inferred_external = alerts().filter_map(Alert::ends).any(|told| told.kind_source == Some(Source::Inferred));
        let first = alerts().map(|alert| alert.first).min().unwrap_or_else(Time::now);
        let tables = Sides::from_fn(|side: Side| {
            let peering =
                PeeringDirection { src: ends[side].address, dst: ends[side.other()].address, zone: zone.clone() };
            Some(add_table(&mut snapshot, 2 * serial + side as u64, &ends[side], &peering))
        });
        let facts = SavedFacts { monitored: None, speakers, zone, inferred_external, inference_evidence: Vec::new() };
        let session = SavedSession { facts, first, silent_since: None, ended: None, awaits_routes: false };
        snapshot.sessions.push((
            serial,
            SessionRecord {
                session,
                next_seqs: Sides::from_fn(|side| ends[side].next_seq),
                framing: Sides::default(),
                stored_at: Time::default(),
                tables,
            },
        ));
    }
    Stored { snapshot, pages: state.paged, past_alerts: Vec::new() }
}

/// `None` if there is no such file, or it is damaged.
pub fn read(directory: &Path) -> Result<Option<Stored>> {
    let path = directory.join(NAME);
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other.with_context(|| format!("cannot read {}", path.display()))?,
    };
    if let Ok(OldHeader { version: version @ 2.. }) = serde_json::from_slice(&bytes) {
        return Err(too_new(&path, version));
    }
    match serde_json::from_slice(&bytes) {
        Ok(state) => Ok(Some(migrate(state))),
        Err(error) => set_aside(&path, &error).map(|()| None),
    }
}

/// Keeps the file under another name, for going back to the release that wrote it.
pub fn retire(directory: &Path) -> Result<()> {
    let path = directory.join(NAME);
    if path.exists() {
        fs::rename(&path, path.with_added_extension("v1"))?;
    }
    Ok(File::open(directory)?.sync_all()?)
}

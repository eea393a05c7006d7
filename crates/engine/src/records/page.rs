//! What the page is drawn from.

use std::collections::BTreeMap;

use bgp_inspect_wire::{Asn, Time};
use serde::Serialize;

use super::alert::Alert;
use super::record::Record;
use super::severity::Severity;
use super::summary::Summary;

/// How many records a [`Glance`] had no room for.
#[derive(Default, Serialize)]
pub struct Omitted {
    pub alerts: usize,
    pub peerings: usize,
    pub events: u64,
}

/// All that the page shows at first sight.
#[derive(Default, Serialize)]
pub struct Glance {
    pub time: Time,
    /// The machine that the sensor runs on, or else the files that were read.
    pub host: Option<String>,
    pub files: Vec<String>,
    pub asn: Option<Asn>,
    pub members: Vec<Asn>,
    pub summary: Option<Record>,
    /// The summary as `scan` or `stats` prints it.
    pub summary_text: String,
    /// The faults by severity: those that stand, or all that the files hold.
    pub totals: BTreeMap<Severity, usize>,
    pub alerts: Vec<Record>,
    pub routers: Vec<Record>,
    pub peerings: Vec<Record>,
    pub events: Vec<Record>,
    pub rates: Vec<Record>,
    pub silences: Vec<Record>,
    pub omitted: Omitted,
}

impl Glance {
    pub fn summary(&self) -> Option<&Summary> {
        if let Some(Record::Summary(summary)) = &self.summary { Some(summary) } else { None }
    }

    pub fn each_alert(&self) -> impl Iterator<Item = &Alert> {
        self.alerts.iter().filter_map(|record| if let Record::Alert(alert) = record { Some(&**alert) } else { None })
    }
}

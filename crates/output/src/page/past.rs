//! What the files showed on the way, as a fault that has ended by their end is no less a fault.

use std::path::PathBuf;

use bgp_inspect_engine::records::{Alert, Finding};
use foldhash::{HashMap, HashSet};

use super::overview::{self, AlertHistory};
use super::route_list::{FaultyPath, MAX_ROUTES, RouteList, route_name};
use super::variants::Variants;

/// What one alert's findings said.
#[derive(Default)]
pub(super) struct PastFindings {
    pub routes: RouteList<FaultyPath>,
    pub variants: Variants,
    listed: HashSet<String>,
}

#[derive(Default)]
pub struct PastFaults {
    pub(super) files: Vec<String>,
    pub(super) inputs: Vec<PathBuf>,
    pub(super) alerts: AlertHistory,
    /// By the identity of their alert.
    pub(super) findings: HashMap<String, PastFindings>,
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
        let past = self.findings.entry(finding.ends.identity(&finding.rule)).or_default();
        let distinguishers = finding.route_distinguishers.iter().map(Option::as_deref).chain(std::iter::repeat(None));
        let prefixes =
            finding.prefixes.iter().zip(distinguishers).map(|(prefix, rd)| route_name(Some(*prefix), rd, None));
        let routes: Vec<String> = prefixes.chain(finding.routes.iter().cloned()).collect();
        past.variants.note_finding(finding, &routes);
        let path = FaultyPath { as_path: finding.as_path.clone().unwrap_or_default(), rpki: None, ended: false };
        for route in routes {
            if past.listed.contains(&route) {
                continue;
            }
            if self.routes < MAX_ROUTES {
                past.routes.add(&route, &path);
                past.listed.insert(route);
                self.routes += 1;
            } else {
                past.routes.omitted += 1;
            }
        }
    }
}

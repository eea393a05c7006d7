//! One page with two uses: `run --web` serves it, and `report` writes it with its records inside.

pub mod overview;
pub mod report;

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use bgp_inspect_engine::records::RuleRecord;
use bgp_inspect_engine::rules::{ALL, BlindSpot};
use bgp_inspect_engine::settings::Settings;
use sha2::{Digest, Sha256};

use crate::text::rules::{blindness_record, rule_record};

const STYLE: &str = include_str!("assets/page.css");
const SCRIPT: &str = concat!(
    include_str!("assets/common.js"),
    include_str!("assets/source.js"),
    include_str!("assets/status.js"),
    include_str!("assets/layout.js"),
    include_str!("assets/map.js"),
    include_str!("assets/alerts.js"),
    include_str!("assets/timeline.js"),
    include_str!("assets/tables.js"),
    include_str!("assets/main.js"),
);

/// Only this script and this style may run. Only a `live` page may ask for anything, and only its own server.
pub fn policy(live: bool) -> String {
    static HASHES: LazyLock<[String; 2]> =
        LazyLock::new(|| [SCRIPT, STYLE].map(|text| BASE64_STANDARD.encode(Sha256::digest(text))));
    let [script, style] = &*HASHES;
    let connect = if live { "; connect-src 'self'" } else { "" };
    format!(
        "default-src 'none'; script-src 'sha256-{script}'; style-src 'sha256-{style}'; img-src data:; base-uri 'none'; form-action 'none'{connect}"
    )
}

/// What comes before the page's records, and what comes after.
pub fn halves(live: bool) -> [String; 2] {
    let (head, tail) = include_str!("assets/page.html").split_once("@DATA@").unwrap_or_default();
    [head.replace("@POLICY@", &policy(live)).replace("@STYLE@", STYLE), tail.replace("@SCRIPT@", SCRIPT)]
}

/// What `explain` gives for each rule and each alert about the sensor.
pub fn rules(settings: &Settings) -> Vec<RuleRecord> {
    let spots = BlindSpot::all().map(|spot| blindness_record(spot, settings));
    ALL.iter().map(|rule| rule_record(rule, settings)).chain(spots).collect()
}

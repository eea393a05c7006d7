//! One page with two uses: `run --web` serves it, and `report` writes it with its records inside.

pub mod impact;
pub mod overview;
mod past;
pub mod report;
mod route_list;
pub mod variants;

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use bgp_inspect_engine::records::RuleRecord;
use bgp_inspect_engine::rules::{ALL, Condition};
use bgp_inspect_engine::settings::Settings;
use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::text::rules::{condition_record, rule_record};

const STYLE: &str = include_str!("assets/page.css");
/// The files share one scope. Their types are in the `.d.ts` files beside them, and `cargo xtask lint` checks those.
const SCRIPT: &str = concat!(
    include_str!("assets/words.js"),
    include_str!("assets/dom.js"),
    include_str!("assets/widgets.js"),
    include_str!("assets/address.js"),
    include_str!("assets/search.js"),
    include_str!("assets/source.js"),
    include_str!("assets/question.js"),
    include_str!("assets/situation.js"),
    include_str!("assets/status.js"),
    include_str!("assets/graph.js"),
    include_str!("assets/layout.js"),
    include_str!("assets/links.js"),
    include_str!("assets/map.js"),
    include_str!("assets/trace.js"),
    include_str!("assets/explanation.js"),
    include_str!("assets/case.js"),
    include_str!("assets/alerts.js"),
    include_str!("assets/chart.js"),
    include_str!("assets/timeline.js"),
    include_str!("assets/peerings.js"),
    include_str!("assets/impact.js"),
    include_str!("assets/rpki.js"),
    include_str!("assets/silences.js"),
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

/// What `explain` gives, and what the terminal says of a fault's effect.
#[derive(Serialize)]
pub struct Explanation {
    #[serde(flatten)]
    record: RuleRecord,
    /// What the fault does where its receiver need not act.
    #[serde(skip_serializing_if = "str::is_empty")]
    harm: &'static str,
}

/// One for each rule, and for each alert about the sensor.
pub fn rules(settings: &Settings) -> Vec<Explanation> {
    let conditions =
        Condition::all().map(|condition| Explanation { record: condition_record(condition, settings), harm: "" });
    ALL.iter()
        .map(|rule| Explanation { record: rule_record(rule, settings), harm: rule.harm })
        .chain(conditions)
        .collect()
}

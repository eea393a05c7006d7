//! A rule or an alert about the sensor, as `rules` and `explain` give it.

use schemars::JsonSchema;
use serde::{Serialize, Serializer};

use super::finding::Action;

/// From `rules` and `explain`. An alert that is no rule has `what` and `remedy` in place of a rule's explanation.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(tag = "type", rename = "rule")]
pub struct RuleRecord {
    pub rule: &'static str,
    /// The same as `rule`.
    pub id: &'static str,
    /// A severity, or `off`.
    pub severity: String,
    pub confirm: String,
    #[serde(flatten)]
    pub about: RuleAbout,
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(untagged)]
pub enum RuleAbout {
    Fault {
        reference: &'static str,
        action: Action,
        session_kinds: Vec<&'static str>,
        needs_routes: bool,
        what: &'static str,
        why: &'static str,
        cause: &'static str,
        frr: &'static str,
        bird: &'static str,
        false_alarm: &'static str,
        /// A fix for any of `junos`, `ios`, `ios_xr`, `nx_os` and `eos`.
        #[serde(serialize_with = "as_object")]
        #[schemars(with = "std::collections::BTreeMap<String, String>")]
        untried_fixes: Vec<(&'static str, &'static str)>,
    },
    Sensor {
        what: &'static str,
        remedy: &'static str,
    },
}

fn as_object<S: Serializer>(pairs: &[(&str, &str)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().copied())
}

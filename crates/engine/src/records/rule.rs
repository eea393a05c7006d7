//! A rule or an alert about the sensor, as `rules` and `explain` give it.

use serde::{Serialize, Serializer};

use super::finding::Action;

#[derive(Clone, Debug, Serialize)]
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

#[derive(Clone, Debug, Serialize)]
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
        /// Each vendor, and the fix for its routers.
        #[serde(serialize_with = "as_object")]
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

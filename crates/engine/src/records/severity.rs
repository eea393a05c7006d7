//! How grave a fault is.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Info,
    Warning,
    Error,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Severity {
    pub(crate) fn of(is_serious: bool, is_error: bool) -> Self {
        match (is_serious, is_error) {
            (_, true) => Self::Error,
            (true, _) => Self::Warning,
            _ => Self::Info,
        }
    }

    pub const ALL: [Self; 3] = [Self::Info, Self::Warning, Self::Error];

    pub fn name(self) -> &'static str {
        ["info", "warning", "error"][self as usize]
    }
}

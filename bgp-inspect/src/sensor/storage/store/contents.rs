//! What a state file holds in any format, and what becomes of a file that cannot be read.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use bgp_inspect_engine::alerts::paging::Paged;
use bgp_inspect_engine::engine::saved::{Changes, Snapshot};
use bgp_inspect_engine::records::Alert;

use crate::sensor::storage::recorder::Recording;

#[derive(Debug, Default)]
pub struct Stored {
    pub snapshot: Snapshot,
    pub pages: Vec<Paged>,
    /// The oldest first.
    pub past_alerts: Vec<Alert>,
}

/// A batch is stored whole or not at all.
pub struct Batch {
    pub changes: Changes,
    /// By identity. `None` deletes.
    pub pages: Vec<(String, Option<Paged>)>,
    pub past_alerts: Vec<Alert>,
    /// Whether nothing is left for a later batch.
    pub is_last: bool,
    /// The recording, which must have every message whose effects are in the batch before that is stored.
    pub recording: Option<Recording>,
}

/// Moves a damaged file out of the way, since the sensor is of more use without it than not at all.
pub fn set_aside(path: &Path, problem: &dyn std::fmt::Display) -> Result<()> {
    let aside = path.with_added_extension("damaged");
    fs::rename(path, &aside).with_context(|| format!("{} is damaged, and cannot be moved away", path.display()))?;
    log::warn!(
        "the state file is damaged ({problem}), so it was moved to {}; what could be read is kept",
        aside.display()
    );
    Ok(())
}

pub fn too_new(path: &Path, version: u64) -> anyhow::Error {
    anyhow::anyhow!(
        "{} has format version {version}, from a newer bgp-inspect: upgrade, or move the file away",
        path.display()
    )
}

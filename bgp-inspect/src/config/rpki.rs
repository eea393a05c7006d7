//! Where RPKI data comes from.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bgp_inspect_capture::open_decompressed;
use bgp_inspect_rpki::{Export, Rpki};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RpkiSettings {
    /// Each as `HOST:PORT`. Only `run` uses them.
    pub caches: Vec<String>,
    pub file: Option<PathBuf>,
}

pub fn read_export(path: &Path) -> Result<Export> {
    let file = open_decompressed(path).with_context(|| format!("cannot open the VRPs in {}", path.display()))?;
    // The error's own text includes its cause.
    Export::read(file).map_err(|error| anyhow::anyhow!("{}: {error}", path.display()))
}

/// For a command that reads the file once.
pub fn read_vrps(path: &Path) -> Result<Rpki> {
    let records = read_export(path)?.records;
    if records.vrps.is_empty() {
        log::warn!("{} holds no VRP, so no origin can be invalid", path.display());
    }
    Ok(Rpki::of([Some(records.into())]))
}

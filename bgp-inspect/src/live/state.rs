//! The state file: what was learned from OPENs, and which alerts were sent.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use crate::alerts::paging::Paged;
use crate::engine::saved;

/// A change to what is stored needs a new version here, and a migration from each older one in [`load`].
const VERSION: u64 = 1;
const NAME: &str = "state.json";

#[derive(Default, Serialize, Deserialize)]
pub struct State {
    version: u64,
    pub connections: Vec<saved::Connection>,
    pub paged: Vec<Paged>,
}

#[derive(Deserialize)]
struct Header {
    version: u64,
}

/// Reads the state. A damaged file is set aside, since the sensor is of more use without it than not at all.
pub fn load(directory: &Path) -> Result<State> {
    let path = directory.join(NAME);
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(State::default()),
        other => other.with_context(|| format!("cannot read {}", path.display()))?,
    };
    if let Ok(Header { version }) = serde_json::from_slice(&bytes)
        && version > VERSION
    {
        bail!(
            "{} has format version {version}, from a newer bgp-inspect: upgrade, or move the file away",
            path.display()
        );
    }
    serde_json::from_slice(&bytes).or_else(|error| {
        let aside = path.with_extension("json.damaged");
        fs::rename(&path, &aside)
            .with_context(|| format!("{} is damaged, and cannot be moved away", path.display()))?;
        log::warn!("the state file is damaged ({error}), so it was moved to {}; starting afresh", aside.display());
        Ok(State::default())
    })
}

impl State {
    pub fn new(connections: Vec<saved::Connection>, paged: Vec<Paged>) -> Self {
        Self { version: VERSION, connections, paged }
    }

    /// Replaces the file in one step, so that a crash or a full disk leaves the old one whole.
    pub fn save(&self, directory: &Path) -> io::Result<()> {
        let (path, draft) = (directory.join(NAME), directory.join("state.json.new"));
        let write = || {
            let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            file.write_all(&serde_json::to_vec(self)?)?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            File::open(directory)?.sync_all()
        };
        write().inspect_err(|_| _ = fs::remove_file(&draft))
    }
}

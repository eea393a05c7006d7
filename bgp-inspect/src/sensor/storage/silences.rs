//! The silences that were added through the socket, and the file that keeps them across a restart.

use std::hash::{BuildHasher, RandomState};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use bgp_inspect_capture::Interface;
use bgp_inspect_engine::records::SilenceRecord;
use bgp_inspect_engine::rules;
use bgp_inspect_engine::settings::Silence;
use bgp_inspect_wire::Time;
use nix::unistd::geteuid;
use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::replace::replace_file;

const VERSION: u32 = 1;
const MAX_SILENCES: usize = 10_000;

#[derive(Deserialize)]
struct Version {
    version: u32,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    silences: Vec<SilenceRecord>,
}

pub struct AddedSilences {
    path: PathBuf,
    records: Vec<SilenceRecord>,
}

impl AddedSilences {
    /// Without a state directory the file lies beside the socket.
    pub fn open(config: &Config) -> Result<Self> {
        let beside_socket = || config.sensor.socket.with_added_extension("silences");
        let path = config.sensor.state_dir.as_ref().map_or_else(beside_socket, |folder| folder.join("silences.json"));
        // The socket may lie in a folder that anyone can write in, or that the sensor can no longer enter.
        let owner = path.symlink_metadata().ok().map(|found| found.uid());
        let is_trusted =
            owner.is_some_and(|owner| config.sensor.state_dir.is_some() || [0, geteuid().as_raw()].contains(&owner));
        if !is_trusted {
            owner.inspect(|_| log::warn!("{} belongs to another user, so its silences do not apply", path.display()));
            return Ok(Self { path, records: Vec::new() });
        }
        let bytes = std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        if let Ok(Version { version: version @ 2.. }) = serde_json::from_slice(&bytes) {
            bail!(
                "{} has version {version}, from a newer release: use that release, or remove the file",
                path.display()
            );
        }
        let stored = serde_json::from_slice::<Stored>(&bytes).inspect_err(|error| {
            let aside = path.with_added_extension("damaged");
            let _ = std::fs::rename(&path, &aside);
            log::warn!(
                "the silences in {} are damaged ({error}), and no longer apply: add them again",
                aside.display()
            );
        });
        Ok(Self { records: stored.map(|stored| stored.silences).unwrap_or_default(), path })
    }

    /// Those that have not ended.
    pub fn records(&self) -> impl Iterator<Item = &SilenceRecord> {
        self.records.iter().filter(|record| record.until > Some(Time::now()))
    }

    /// As the engine takes them. One for a rule that this release lacks is left out.
    pub fn silences(&self) -> Vec<Silence> {
        let ids = rules::ids();
        let silence = |record: &SilenceRecord| {
            let rule = record.rule.as_ref().map(|rule| ids.iter().copied().find(|id| id == rule));
            Some(Silence {
                rule: rule.map_or(Some(None), |known| known.map(Some))?,
                peer: record.peer.as_ref().map(|_| record.addresses.clone()),
                interface: record.interface.as_deref().map(Interface::new),
                prefix: record.prefix,
                until: record.until?,
                reason: record.reason.clone(),
            })
        };
        self.records().filter_map(silence).collect()
    }

    /// Nothing changes unless the file can be written.
    fn replace(&mut self, silences: Vec<SilenceRecord>) -> Result<()> {
        let stored = Stored { version: VERSION, silences };
        let bytes = serde_json::to_vec_pretty(&stored)?;
        replace_file(&self.path, |file| file.write_all(&bytes))
            .with_context(|| format!("nothing was changed, as {} cannot be written", self.path.display()))?;
        self.records = stored.silences;
        Ok(())
    }

    pub fn add(&mut self, record: SilenceRecord) -> Result<SilenceRecord> {
        ensure!(self.records().count() < MAX_SILENCES, "there are {MAX_SILENCES} silences already: remove some");
        let fresh = std::iter::repeat_with(|| format!("{:08x}", RandomState::new().hash_one(()) as u32));
        let id = { fresh }.find(|id| self.records().all(|other| other.id != *id)).unwrap_or_default();
        let record = SilenceRecord { id, ..record };
        self.replace(self.records().chain([&record]).cloned().collect())?;
        Ok(record)
    }

    pub fn remove(&mut self, id: &str) -> Result<SilenceRecord> {
        ensure!(!id.starts_with("config-"), "{id} is in the configuration file: remove it there, and reload");
        let (mut gone, kept): (Vec<_>, _) = self.records().cloned().partition(|record| record.id == id);
        let gone = gone.pop().with_context(|| {
            format!("there is no silence `{}`: `bgp-inspect silence list` gives their ids", id.escape_debug())
        })?;
        self.replace(kept)?;
        Ok(gone)
    }
}

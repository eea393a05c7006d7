//! Reads a validator's JSON again whenever it changes.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use bgp_inspect_rpki::Export;
use bgp_inspect_wire::Time;

use super::Slot;
use crate::config::read_export;

const POLL: Duration = Duration::from_millis(500);

/// Enough to tell that a file was written, replaced or given other permissions. A missing file and a pipe have none.
type Stamp = Option<[i64; 4]>;

pub struct Follower {
    path: PathBuf,
    /// That of the file which was last read.
    stamp: Stamp,
    expires: Option<Time>,
}

impl Follower {
    pub fn new(path: PathBuf) -> Self {
        let mut follower = Self { path, stamp: None, expires: None };
        follower.stamp = follower.look();
        follower
    }

    fn look(&self) -> Stamp {
        let file = self.path.metadata().ok().filter(std::fs::Metadata::is_file)?;
        Some([file.ino() as i64, file.size() as i64, file.ctime(), file.ctime_nsec()])
    }

    pub fn take(&mut self, Export { records, expires }: Export, slot: &Slot) {
        self.expires = expires;
        slot.take(records.into());
    }

    pub fn run(&mut self, slot: &Slot) {
        while slot.is_wanted() {
            if let Some(time) = self.expires.take_if(|time| *time < Time::now()) {
                slot.fail(format!("the last of its VRPs expired at {time:.0}: check that the validator runs"));
            }
            let stamp = self.look();
            std::thread::sleep(POLL);
            // A file that is still being written is left until it rests.
            if stamp == self.stamp || stamp != self.look() {
                continue;
            }
            match read_export(&self.path) {
                _ if stamp != self.look() => continue,
                Ok(export) => self.take(export, slot),
                Err(error) => slot.fail(format!("{error:#}").trim_start_matches(&format!("{}: ", self.path.display()))),
            }
            self.stamp = stamp;
        }
    }
}

//! The directory that holds what outlives the agent.
//!
//! `layout-N/` has the maps, and `links/` an entry for each thing that we hold on an interface.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use bgp_inspect_ebpf::maps::LAYOUT;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use crate::error::{Result, Step, refuse};

pub struct Pins {
    directory: PathBuf,
    /// Whether an earlier agent left programs here.
    pub inherited: bool,
    _lock: File,
}

fn is_bpffs(path: &Path) -> bool {
    statfs(path).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC)
}

impl Pins {
    /// Takes the directory for this process alone, and makes it if need be.
    pub fn open(directory: &Path) -> Result<Self> {
        let name = directory.display();
        let absolute = std::path::absolute(directory)?;
        if !absolute.ancestors().find(|path| path.exists()).is_some_and(is_bpffs) {
            refuse!(
                "{name} is not on a BPF file system: choose a directory under /sys/fs/bpf, or run `mount -t bpf bpf {name}`"
            );
        }
        let step = format!("cannot pin in {name}: it must belong to this user, and have no dot in its name");
        let create = |path: &Path| DirBuilder::new().recursive(true).mode(0o700).create(path).step(&step);
        create(directory)?;
        let lock = File::open(directory).step(&step)?;
        let directory = fs::canonicalize(directory)?;
        if lock.try_lock().is_err() {
            refuse!("a running sensor uses {name}: stop it first, or choose another directory");
        }
        let mut pins = Self { directory, inherited: false, _lock: lock };
        pins.inherited = !pins.layouts()?.is_empty();
        [pins.maps(), pins.links()].iter().try_for_each(|path| create(path))?;
        Ok(pins)
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn maps(&self) -> PathBuf {
        self.directory.join(format!("layout-{LAYOUT}"))
    }

    pub fn links(&self) -> PathBuf {
        self.directory.join("links")
    }

    fn layouts(&self) -> Result<Vec<PathBuf>> {
        let is_layout = |name: &str| name.strip_prefix("layout-").is_some_and(|number| number.parse::<u32>().is_ok());
        let entries = fs::read_dir(&self.directory)?.flatten();
        Ok(entries
            .filter(|entry| entry.file_name().to_str().is_some_and(is_layout))
            .map(|entry| entry.path())
            .collect())
    }

    /// For when no program of another version is attached any more.
    pub fn remove_other_layouts(&self) -> Result<()> {
        for path in self.layouts()?.into_iter().filter(|path| *path != self.maps()) {
            log::warn!("{} is from another version, so its counts and unread data were let go", path.display());
            fs::remove_dir_all(path)?;
        }
        Ok(())
    }

    /// For when no link is left. Files that are not ours stay, and with them the directory.
    pub fn remove(&self) -> Result<()> {
        self.layouts()?.iter().try_for_each(fs::remove_dir_all)?;
        fs::remove_dir(self.links())?;
        let _ = fs::remove_dir(&self.directory);
        Ok(())
    }
}

//! Where the control socket is when nobody names it. A sensor that takes only BMP may run as any user.

use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, eaccess, geteuid};

/// This user's own place for the socket.
fn own_directory() -> PathBuf {
    PathBuf::from(format!("/tmp/bgp-inspect-{}", geteuid()))
}

/// Anyone can make a directory of that name, and would then be asked in the sensor's place.
fn is_private(directory: &Path) -> bool {
    directory
        .symlink_metadata()
        .is_ok_and(|found| found.is_dir() && found.uid() == geteuid().as_raw() && found.mode().trailing_zeros() >= 6)
}

/// The socket to use in place of the `usual` one, if any. `serving` asks for the socket of a sensor that needs no privileges.
pub fn of_user(usual: &Path, serving: bool) -> Option<PathBuf> {
    let directory = own_directory();
    let socket = directory.join(usual.file_name()?);
    let may_create =
        || geteuid().is_root() || usual.parent().is_some_and(|parent| eaccess(parent, AccessFlags::W_OK).is_ok());
    if serving && !may_create() {
        // If the directory is there already, its owner decides.
        let _ = DirBuilder::new().mode(0o700).create(&directory);
    } else if serving || !socket.exists() {
        return None;
    }
    is_private(&directory).then_some(socket)
}

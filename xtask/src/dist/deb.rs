//! The Debian package.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use bgp_inspect_tests::lab::workspace;

use super::tree::{normalise_modes, place};
use super::{Binary, VERSION};
use crate::run as execute;

pub fn write(binary: &Binary, root: &Path, dist: &Path) -> Result<()> {
    for script in ["postinst", "prerm", "postrm"] {
        place(&workspace().join("packaging/debian").join(script), &root.join("DEBIAN").join(script), 0o755)?;
    }
    let control = fs::read_to_string(workspace().join("packaging/debian/control"))?;
    fs::write(
        root.join("DEBIAN/control"),
        control.replace("@VERSION@", VERSION).replace("@ARCH@", &binary.architecture),
    )?;
    fs::write(root.join("DEBIAN/conffiles"), "/etc/bgp-inspect/config.toml\n")?;
    normalise_modes(&root.join("DEBIAN"))?;
    execute(Command::new("dpkg-deb").args(["--root-owner-group", "--build"]).arg(root).arg(dist))
}

//! The Debian package.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use bgp_inspect_tests::lab::workspace;

use super::tree::{normalise_modes, place};
use super::{Binary, VERSION, package_version, revision};
use crate::run as execute;

pub fn write(binary: &Binary, root: &Path, dist: &Path) -> Result<()> {
    for script in ["postinst", "prerm", "postrm"] {
        place(&workspace().join("packaging/debian").join(script), &root.join("DEBIAN").join(script), 0o755)?;
    }
    let control = fs::read_to_string(workspace().join("packaging/debian/control"))?;
    let version = format!("{}-{}", package_version(), revision());
    fs::write(
        root.join("DEBIAN/control"),
        control.replace("@VERSION@", &version).replace("@ARCH@", &binary.architecture),
    )?;
    // `postinst` copies this to /etc. As a conffile, each change to its comments would stop an upgrade at a question.
    fs::rename(root.join("etc/bgp-inspect/config.toml"), root.join("usr/share/bgp-inspect/config.toml"))?;
    normalise_modes(&root.join("DEBIAN"))?;
    let package = dist.join(format!("bgp-inspect_{VERSION}_{}.deb", binary.architecture));
    execute(Command::new("dpkg-deb").args(["--root-owner-group", "--build"]).arg(root).arg(package))
}

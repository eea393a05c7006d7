//! The tarball, which has `bin` and `share` at its top.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::{Binary, VERSION};
use crate::run as execute;

pub fn write(binary: &Binary, root: &Path, dist: &Path) -> Result<()> {
    let name = format!("bgp-inspect-{VERSION}-{}-linux", binary.machine);
    let mut tar = Command::new("tar");
    tar.args(["--create", "--gzip", "--owner=0", "--group=0", "--sort=name", "--file"]);
    tar.arg(dist.join(format!("{name}.tar.gz")));
    tar.arg(format!("--transform=s,^usr/,,;s,^,{name}/,")).arg("--directory").arg(root);
    execute(tar.args(["usr/bin", "usr/share", "usr/lib", "lib", "etc"]))
}

//! The rpm. Its spec file moves the staged files to where Fedora has them.

use std::path::Path;

use anyhow::Result;
use bgp_inspect_tests::lab::{rpm_tool, workspace};

use super::{Binary, VERSION, package_version, revision};
use crate::run as execute;

pub fn write(binary: &Binary, root: &Path, work: &Path, dist: &Path) -> Result<()> {
    let mut rpmbuild = rpm_tool("rpmbuild");
    rpmbuild.args(["-bb", "--quiet", "--target", &format!("{}-linux", binary.machine)]);
    for definition in [
        format!("crate_version {}", package_version()),
        format!("revision {}", revision()),
        format!("staged {}", root.display()),
        format!("_topdir {}", work.display()),
        format!("_tmppath {}", work.display()),
        format!("_dbpath {}/database", work.display()),
        format!("_rpmdir {}", dist.display()),
        format!("_rpmfilename bgp-inspect-{VERSION}.{}.rpm", binary.machine),
    ] {
        rpmbuild.arg("--define").arg(definition);
    }
    execute(rpmbuild.arg(workspace().join("packaging/rpm/bgp-inspect.spec")))
}

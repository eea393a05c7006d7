//! The rpm. Its spec file moves the staged files to where Fedora has them.

use std::path::Path;

use anyhow::Result;
use bgp_inspect_tests::lab::{rpm_tool, workspace};

use super::{Binary, VERSION};
use crate::run as execute;

pub fn write(binary: &Binary, root: &Path, work: &Path, dist: &Path) -> Result<()> {
    let mut rpmbuild = rpm_tool("rpmbuild");
    rpmbuild.args(["-bb", "--quiet", "--target", &format!("{}-linux", binary.machine)]);
    for definition in [
        // A pre-release has a hyphen, which rpm writes as a tilde.
        format!("crate_version {}", VERSION.replace('-', "~")),
        format!("staged {}", root.display()),
        format!("_topdir {}", work.display()),
        format!("_tmppath {}", work.display()),
        format!("_dbpath {}/database", work.display()),
        format!("_rpmdir {}", dist.display()),
        "_rpmfilename %%{NAME}-%%{VERSION}-%%{RELEASE}.%%{ARCH}.rpm".to_owned(),
    ] {
        rpmbuild.arg("--define").arg(definition);
    }
    execute(rpmbuild.arg(workspace().join("packaging/rpm/bgp-inspect.spec")))
}

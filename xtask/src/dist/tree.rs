//! The files that the .deb, the rpm and the tarball hold, laid out as Debian has them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use bgp_inspect_tests::lab::workspace;

use crate::run as execute;

/// Files of the repository, and where they go.
const FILES: &[(&str, &str)] = &[
    ("packaging/bgp-inspect.service", "lib/systemd/system/bgp-inspect.service"),
    ("packaging/bgp-inspect-pin.service", "lib/systemd/system/bgp-inspect-pin.service"),
    ("packaging/config.toml", "etc/bgp-inspect/config.toml"),
    ("packaging/sysusers.conf", "usr/lib/sysusers.d/bgp-inspect.conf"),
    ("packaging/prometheus/rules.yml", "usr/share/bgp-inspect/prometheus-rules.yml"),
    ("packaging/grafana/dashboard.json", "usr/share/bgp-inspect/grafana-dashboard.json"),
    ("README.md", "usr/share/doc/bgp-inspect/README.md"),
    ("LICENSE-MIT", "usr/share/doc/bgp-inspect/copyright"),
    ("LICENSE-APACHE", "usr/share/doc/bgp-inspect/LICENSE-APACHE"),
];

pub fn place(from: &Path, to: &Path, mode: u32) -> Result<()> {
    fs::create_dir_all(to.parent().context("a path with a folder")?)?;
    fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))?;
    Ok(fs::set_permissions(to, fs::Permissions::from_mode(mode))?)
}

/// `manuals` is a folder that `bgp-inspect manuals` has written.
pub fn stage(binary: &Path, manuals: &Path, root: &Path) -> Result<()> {
    place(binary, &root.join("usr/bin/bgp-inspect"), 0o755)?;
    FILES.iter().try_for_each(|(from, to)| place(&workspace().join(from), &root.join(to), 0o644))?;
    place(&workspace().join("packaging/lab.sh"), &root.join("usr/bin/bgp-inspect-lab"), 0o755)?;
    execute(Command::new("cp").arg("-R").arg(workspace().join("docs")).arg(root.join("usr/share/doc/bgp-inspect")))?;
    for file in fs::read_dir(manuals)? {
        let (path, name) = file.map(|file| (file.path(), file.file_name().to_string_lossy().into_owned()))?;
        let to = match name.rsplit('.').next() {
            Some("1") => format!("man/man1/{name}"),
            Some("bash") => "bash-completion/completions/bgp-inspect".to_owned(),
            Some("fish") => format!("fish/vendor_completions.d/{name}"),
            _ => format!("zsh/vendor-completions/{name}"),
        };
        place(&path, &root.join("usr/share").join(to), 0o644)?;
    }
    execute(Command::new("gzip").args(["-9", "--no-name", "--recursive"]).arg(root.join("usr/share/man")))?;
    normalise_modes(root)
}

/// Undoes the builder's umask.
pub fn normalise_modes(folder: &Path) -> Result<()> {
    execute(Command::new("chmod").args(["--recursive", "u=rwX,go=rX,a-s"]).arg(folder))
}

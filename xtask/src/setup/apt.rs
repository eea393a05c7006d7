//! Installs Debian's packages, or unpacks them without installing.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use bgp_inspect_tests::lab::{find_tool, is_root, unpacked};

use crate::run as execute;
use crate::toolchain::output;

/// Debian 12's kernel, the oldest that is supported.
const OLD_KERNEL: &str = "linux-image-cloud-amd64";

#[derive(Default)]
pub struct Apt {
    updated: bool,
}

impl Apt {
    fn as_root(arguments: &[&str]) -> Result<()> {
        let mut command = Command::new(if is_root() { "env" } else { "sudo" });
        execute(command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "--quiet", "--yes"]).args(arguments))
    }

    fn update(&mut self) {
        if !std::mem::replace(&mut self.updated, true) {
            eprintln!("setup: updating the package lists");
            // Without root the lists that are there may still do.
            let _ = Self::as_root(&["update"]);
        }
    }

    pub fn can_install(&mut self, packages: &[&str]) -> bool {
        self.plan(&[packages, &["--no-remove"]].concat()).is_some()
    }

    /// What installing these would add.
    fn plan(&mut self, packages: &[&str]) -> Option<Vec<String>> {
        find_tool("apt-get")?;
        self.update();
        let plan =
            output(Command::new("apt-get").args(["install", "--simulate", "--no-install-recommends"]).args(packages))?;
        Some(plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next()).map(str::to_owned).collect())
    }

    pub fn install(&mut self, packages: &[&str]) -> Result<()> {
        if packages.is_empty() {
            return Ok(());
        }
        let list = packages.join(" ");
        ensure!(
            self.can_install(packages),
            "apt cannot install {list} without removing something, or is not here: install them yourself"
        );
        eprintln!("setup: installing {list} with apt");
        Self::as_root(&[&["install", "--no-install-recommends", "--no-remove"], packages].concat())
    }

    /// Unpacks packages, with the libraries and data that they need and the system lacks.
    pub fn unpack(&mut self, packages: &[&str]) -> Result<()> {
        let mut all = Vec::new();
        for package in packages {
            all.extend(
                self.plan(&[package]).with_context(|| format!("apt cannot find {package}: install it yourself"))?,
            );
        }
        all.sort();
        all.dedup();
        extract(&all, &unpacked(), &[])
    }

    /// Unpacks one package, even if the system has it.
    pub fn unpack_alone(&mut self, package: &str) -> Result<()> {
        self.update();
        extract(&[package.to_owned()], &unpacked(), &[])
    }

    pub fn unpack_kernel(&mut self) -> Result<()> {
        let plan = self.plan(&[OLD_KERNEL]).unwrap_or_default();
        let depends = output(Command::new("apt-cache").args(["depends", OLD_KERNEL])).unwrap_or_default();
        let mut names = plan.iter().map(String::as_str).chain(depends.split_whitespace());
        match names.find(|name| name.starts_with("linux-image-6.1.")) {
            Some(image) => extract(&[image.to_owned()], &unpacked(), &[]),
            None if std::env::var_os("CI").is_some() => {
                bail!("apt offers no Linux 6.1, which the tests boot: use Debian 12")
            }
            None => {
                eprintln!("setup: apt offers no Linux 6.1, so the test that boots it will be skipped");
                Ok(())
            }
        }
    }
}

/// Unpacks a package of another architecture into `root`. It uses package lists of its own, so the system's stay as they are.
pub fn unpack_foreign(package: &str, architecture: &str, root: &Path) -> Result<()> {
    let state = root.join("apt");
    fs::create_dir_all(state.join("lists/partial"))?;
    fs::write(state.join("status"), "")?;
    let options = [
        format!("APT::Architecture={architecture}"),
        format!("APT::Architectures={architecture}"),
        format!("Dir::State::Lists={}/lists", state.display()),
        format!("Dir::State::status={}/status", state.display()),
        format!("Dir::Cache={}", state.display()),
    ];
    // A source that fails may be one that is not needed. If it is needed, the download says so.
    let _ = execute(apt_get(&options).arg("update"));
    extract(&[package.to_owned()], root, &options)?;
    Ok(fs::remove_dir_all(state)?)
}

/// For the commands that write only to our own folders.
fn apt_get(options: &[String]) -> Command {
    let mut command = Command::new("apt-get");
    command.args(["-qq", "-o", "APT::Sandbox::User=root"]);
    command.args(options.iter().flat_map(|option| ["-o", option]));
    command
}

fn extract(packages: &[String], root: &Path, options: &[String]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }
    eprintln!("setup: unpacking, without installing, into {}: {}", root.display(), packages.join(" "));
    let downloads = root.join("downloads");
    fs::create_dir_all(&downloads)?;
    execute(apt_get(options).current_dir(&downloads).arg("download").args(packages))?;
    for archive in fs::read_dir(&downloads)? {
        execute(Command::new("dpkg-deb").arg("--extract").arg(archive?.path()).arg(root))?;
    }
    Ok(fs::remove_dir_all(downloads)?)
}

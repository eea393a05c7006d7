//! The packages. All those for one processor hold the same static binary.

mod deb;
mod image;
mod rpm;
mod tarball;
mod tree;

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use bgp_inspect_tests::lab::{target_dir, workspace};

use crate::setup::arm64;
use crate::toolchain::output;
use crate::{cargo, run as execute};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const BUILD: &str = "rustc --release --package bgp-inspect --bin bgp-inspect";
const STATIC: &str = "-Ctarget-feature=+crt-static";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Packages {
    /// The .deb and the tarball, for this machine's processor.
    Basic,
    /// Also the rpm and the image, and all four for arm64 too.
    All,
}

/// A static binary, and the names of its processor.
struct Binary {
    path: PathBuf,
    /// As Linux and rpm say it: `x86_64` or `aarch64`.
    machine: &'static str,
    /// As Debian and OCI say it: `amd64` or `arm64`.
    architecture: String,
}

/// The packages' revision: the time of the commit. A package manager skips a version that it has, so without this a
/// build of a later commit would not replace an earlier one.
fn revision() -> String {
    let mut git = Command::new("git");
    git.current_dir(workspace()).env("TZ", "UTC");
    output(git.args(["log", "-1", "--format=%cd", "--date=format-local:%Y%m%d.%H%M%S"]))
        .unwrap_or_else(|| "1".to_owned())
}

/// A pre-release has a hyphen, which dpkg and rpm write as a tilde.
fn package_version() -> String {
    VERSION.replace('-', "~")
}

/// Only the last step differs from `cargo build --release`, so the two share all else.
pub fn build() -> Result<PathBuf> {
    // Before 2.34, even `files` and `dns` are modules that would be loaded from the host.
    let glibc = output(Command::new("getconf").arg("GNU_LIBC_VERSION")).unwrap_or_default();
    let minor: Option<u32> = glibc.split('.').nth(1).and_then(|minor| minor.parse().ok());
    ensure!(minor.is_none_or(|minor| minor >= 34), "a static binary needs glibc 2.34 or later, and this is {glibc}");
    execute(&mut cargo(&format!("{BUILD} -- {STATIC}")))?;
    Ok(target_dir().join("release/bgp-inspect"))
}

fn build_for_arm64() -> Result<PathBuf> {
    let mut cargo = arm64::cargo()?;
    execute(cargo.args(format!("{BUILD} --target {} -- {STATIC}", arm64::TARGET).split(' ')))?;
    Ok(target_dir().join(arm64::TARGET).join("release/bgp-inspect"))
}

/// Builds the .deb of an earlier commit, by that commit's own means.
pub fn released(commit: &str) -> Result<PathBuf> {
    let source = target_dir().join(format!("released-{commit}"));
    fs::create_dir_all(&source)?;
    let unpack = "git archive \"$0\" | tar --extract --directory \"$1\"";
    execute(Command::new("sh").current_dir(workspace()).args(["-c", unpack, commit]).arg(&source))?;
    execute(cargo("xtask dist").current_dir(&source).env_remove("CARGO_TARGET_DIR"))?;
    let built = fs::read_dir(source.join("target/dist"))?.flatten().map(|file| file.path());
    built
        .into_iter()
        .find(|path| path.extension().is_some_and(|kind| kind == "deb"))
        .context("that commit builds no .deb")
}

pub fn run(packages: Packages) -> Result<()> {
    let architecture =
        output(Command::new("dpkg").arg("--print-architecture")).context("building the .deb needs dpkg")?;
    let mut binaries = vec![Binary { path: build()?, machine: std::env::consts::ARCH, architecture }];
    if packages == Packages::All && !arm64::IS_NATIVE {
        binaries.push(Binary { path: build_for_arm64()?, machine: "aarch64", architecture: "arm64".to_owned() });
    }

    let dist = target_dir().join("dist");
    if dist.exists() {
        fs::remove_dir_all(&dist)?;
    }
    let scratch = dist.join("scratch");
    let manuals = scratch.join("manuals");
    execute(Command::new(&binaries[0].path).arg("manuals").arg(&manuals))?;
    for binary in &binaries {
        let work = scratch.join(binary.machine);
        let root = work.join("root");
        tree::stage(&binary.path, &manuals, &root)?;
        tarball::write(binary, &root, &dist)?;
        if packages == Packages::All {
            rpm::write(binary, &root, &work.join("rpm"), &dist)?;
            image::write(binary, &work.join("image"), &dist)?;
        }
        // This comes last, as it adds to the tree.
        deb::write(binary, &root, &dist)?;
    }
    fs::remove_dir_all(scratch)?;
    eprintln!("dist: the packages are in {}", dist.display());
    Ok(())
}

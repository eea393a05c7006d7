//! The two tiers of tests. One that only `--all` runs says why itself, with `#[ignore = "why"]`.

use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use bgp_inspect_tests::lab::{target_dir, workspace};

use crate::dist::Packages;
use crate::setup::{self, Level};
use crate::toolchain::output;
use crate::{cargo, dist, driver, lint, run as execute};

/// The tests that drive the binary.
const DRIVEN: &str = "--test it";

#[derive(clap::Args)]
pub struct Tests {
    /// Also the packages, the installs, the older kernel and the long runs
    #[arg(long)]
    all: bool,
    /// Only the tests whose names contain this, with no lint
    filter: Option<String>,
}

impl Tests {
    pub fn run(&self) -> Result<()> {
        setup::run(if self.all { Level::All } else { Level::Test })?;
        if self.filter.is_none() {
            lint()?;
        }
        // This comes first, as it throws away what was built of the workspace.
        if self.includes("::an_install_from_git")? {
            install_from_git()?;
        }
        let ignored = self.all.then_some("--include-ignored");
        execute(cargo("test --workspace --lib --").args(ignored).args(&self.filter))?;
        execute(cargo("test --workspace --doc --").args(&self.filter))?;

        let names = self.chosen(DRIVEN)?;
        if names.is_empty() {
            ensure!(!self.chosen("--lib")?.is_empty() || !self.chosen("--doc")?.is_empty(), "no test was run");
            return Ok(());
        }
        let runs_any =
            |modules: &[&str]| names.iter().any(|name| modules.iter().any(|module| name.starts_with(module)));
        if runs_any(&["arm64::", "chart::", "image::", "rpm::"]) {
            dist::run(Packages::All)?;
        } else if runs_any(&["packages::", "systemd::"]) {
            dist::run(Packages::Basic)?;
        }
        // Most of these tests wait on daemons, so more of them can run at once than there are cores.
        let mut tests = driver("test")?;
        execute(tests.args(DRIVEN.split(' ')).args(["--", "--test-threads", "4", "--exact"]).args(ignored).args(names))
    }

    /// The tests that match the filter. Each `inside` is run by the test that boots its machine, and `soak` by its task.
    fn list(&self, arguments: &str) -> Result<Vec<String>> {
        let mut command = cargo(&format!("test --quiet --workspace {arguments} --list"));
        let listing = output(command.args(&self.filter).stderr(Stdio::inherit())).context("cannot list the tests")?;
        let names = listing.lines().filter_map(|line| line.strip_suffix(": test"));
        Ok(names.filter(|name| !name.ends_with("::inside") && !name.starts_with("soak::")).map(str::to_owned).collect())
    }

    /// Those of them that are in this tier. It names the others.
    fn chosen(&self, targets: &str) -> Result<Vec<String>> {
        let mut names = self.list(&format!("{targets} --"))?;
        if !self.all {
            for slow in self.list(&format!("{targets} -- --ignored"))? {
                eprintln!("test: only `--all` runs {slow}");
                names.retain(|name| *name != slow);
            }
        }
        Ok(names)
    }

    /// Whether a slow test with this in its name is to run.
    fn includes(&self, part: &str) -> Result<bool> {
        Ok(self.all && (self.filter.is_none() || self.chosen(DRIVEN)?.iter().any(|name| name.contains(part))))
    }
}

fn install_from_git() -> Result<()> {
    // Cargo takes a git source never to change, and would reuse what it built from an earlier commit.
    execute(&mut cargo("clean --workspace"))?;
    let mut install = cargo("install --debug --locked --force bgp-inspect --git");
    install.arg(format!("file://{}", workspace().display()));
    execute(install.arg("--root").arg(target_dir().join("installed")).arg("--target-dir").arg(target_dir()))
}

//! Project automation: `cargo xtask --help`.

mod demo;
mod dist;
mod setup;
mod test;
#[path = "../../crates/linux/toolchain.rs"]
mod toolchain;

use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use bgp_inspect_tests::lab::{is_root, target_dir, tool, workspace};
use clap::Parser;
use dist::Packages;
use setup::Level;
use toolchain::Toolchain;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install what the build needs and is missing
    Setup {
        /// Also fetch what the tests need
        #[arg(long)]
        all: bool,
    },
    /// Catch a real BIRD router's leak, in network namespaces
    Demo,
    /// Run lint and the quick tests
    Test(test::Tests),
    /// Check formatting, run clippy on all code, and check the types of the page's script
    Lint,
    /// Measure the sensor beside its peers
    Bench {
        /// Take the routing table from this BMP stream, plain or xz, instead of generating one
        #[arg(long, value_name = "FILE")]
        table: Option<PathBuf>,
        /// Take the VRPs from this validator's JSON, not compressed, instead of generating them
        #[arg(long, value_name = "FILE")]
        vrps: Option<PathBuf>,
        /// Only these parts, such as bird or live. docs/internals/performance.md lists them
        parts: Vec<String>,
    },
    /// Flap real routers and kill a sensor, and check that the tables stay right and memory stays flat
    Soak {
        #[arg(long, default_value = "60")]
        minutes: u32,
    },
    /// Fuzz the parsers
    Fuzz {
        /// The time for each target
        #[arg(long, default_value = "300")]
        seconds: u32,
        /// Only these targets
        targets: Vec<String>,
    },
    /// Build the .deb and the static tarball
    Dist {
        /// Also the rpm and the container image, and all four for arm64
        #[arg(long)]
        all: bool,
    },
    /// Install a release's .deb under systemd, and upgrade it to this one
    Upgrade {
        /// The release's commit
        commit: String,
    },
    /// Write the pages of the manual that come from the code
    Docs,
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Setup { all } => setup::run(if all { Level::All } else { Level::Build }),
        Task::Demo => demo::run(),
        Task::Test(tests) => tests.run(),
        Task::Lint => setup::run(Level::Lint).and_then(|()| lint()),
        Task::Bench { table, vrps, parts } => bench([("--table", table), ("--vrps", vrps)], &parts),
        Task::Soak { minutes } => soak(minutes),
        Task::Fuzz { seconds, targets } => fuzz(seconds, targets),
        Task::Dist { all: false } => setup::run(Level::Build).and_then(|()| dist::run(Packages::Basic)),
        Task::Dist { all: true } => setup::run(Level::Dist).and_then(|()| dist::run(Packages::All)),
        Task::Upgrade { commit } => upgrade(&commit),
        Task::Docs => docs(),
    };
    result.map_or_else(
        |error| {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(command: &mut Command) -> Result<()> {
    let words = || std::iter::once(command.get_program()).chain(command.get_args()).map(|word| word.to_string_lossy());
    // A run of tests names every one of them.
    let line = words().take(16).chain(words().nth(16).map(|_| "…".into())).collect::<Vec<_>>().join(" ");
    ensure!(command.status().with_context(|| format!("cannot run `{line}`"))?.success(), "`{line}` failed");
    Ok(())
}

/// Cargo in the workspace, with arguments that are split at spaces.
fn cargo(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command.current_dir(workspace()).args(arguments.split_whitespace());
    forget_this_package(&mut command);
    command
}

fn forget_this_package(command: &mut Command) {
    // Some build scripts watch the variables that `cargo run` set for us, and would build everything again.
    for (name, _) in
        std::env::vars().filter(|(name, _)| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
    {
        command.env_remove(name);
    }
}

fn host() -> Result<String> {
    toolchain::output(Command::new("rustc").args(["--print", "host-tuple"])).context("cannot run rustc")
}

fn has_sudo() -> bool {
    toolchain::output(Command::new("sudo").args(["-n", "true"])).is_some()
}

/// Builds the binary that is shipped, and returns `cargo test` or `cargo bench` for the crate that drives it.
/// What that runs needs root, so it goes through sudo where sudo asks for no password.
fn driver(verb: &str) -> Result<Command> {
    // With the whole workspace named, each crate is built with one set of features, and so once.
    let mut command = cargo(&format!("{verb} --workspace"));
    command.env("BGP_INSPECT", dist::build()?);
    if !is_root() && has_sudo() {
        command.env(format!("CARGO_TARGET_{}_RUNNER", host()?.to_uppercase().replace('-', "_")), "sudo -E");
    }
    Ok(command)
}

fn lint() -> Result<()> {
    run(&mut cargo("fmt --all --check"))?;
    run(&mut cargo("fmt --check --manifest-path fuzz/Cargo.toml"))?;
    let page = workspace().join("crates/output/src/page/assets");
    run(tool("node").arg(setup::typescript::compiler()).arg("--project").arg(page))?;
    for scope in
        ["--workspace --all-targets", "--package bgp-inspect --no-default-features", "--manifest-path fuzz/Cargo.toml"]
    {
        run(cargo(&format!("clippy {scope} --target-dir")).arg(target_dir()).args(["--", "--deny", "warnings"]))?;
    }
    let toolchain = Toolchain::find().context("no toolchain for the BPF target")?;
    let (mut clippy, _) =
        toolchain.cargo("clippy", workspace(), &target_dir().join("ebpf-lint"), std::env::consts::ARCH);
    run(clippy.args(["--", "--deny", "warnings"]))
}

fn upgrade(commit: &str) -> Result<()> {
    setup::run(Level::All)?;
    let released = dist::released(commit)?;
    dist::run(Packages::Basic)?;
    run(driver("test")?.env("BGP_INSPECT_RELEASED", released).args([
        "--test",
        "it",
        "--",
        "--ignored",
        "systemd::the_deb",
    ]))
}

fn bench(files: [(&str, Option<PathBuf>); 2], parts: &[String]) -> Result<()> {
    let mut options = Vec::new();
    for (flag, path) in files {
        let Some(path) = path else { continue };
        options.extend([flag.into(), path.canonicalize().with_context(|| format!("cannot read {}", path.display()))?]);
    }
    setup::run(Level::Bench)?;
    run(driver("bench")?.args(["--bench", "peers", "--"]).args(options).args(parts))
}

fn docs() -> Result<()> {
    setup::run(Level::Test)?;
    run(driver("test")?.env("INSTA_UPDATE", "always").args(["--lib", "--test", "it", "the_published"]))
}

fn soak(minutes: u32) -> Result<()> {
    setup::run(Level::Test)?;
    let mut test = driver("test")?;
    test.env("BGP_INSPECT_SOAK_MINUTES", minutes.to_string());
    run(test.args(["--test", "it", "--", "--ignored", "--nocapture", "soak::"]))
}

fn fuzz(seconds: u32, mut targets: Vec<String>) -> Result<()> {
    setup::crate_tool("cargo-fuzz", "--locked")?;
    // The parsers are safe Rust, so what counts is panics and differences, and those need no sanitizer or nightly.
    let fuzz = |verb: &str| {
        let mut command = tool("cargo-fuzz");
        command.current_dir(workspace()).args(verb.split_whitespace());
        command
    };
    if targets.is_empty() {
        targets = toolchain::output(&mut fuzz("list"))
            .context("cannot list the targets")?
            .lines()
            .map(str::to_owned)
            .collect();
    }
    run(&mut cargo("run --manifest-path fuzz/Cargo.toml --example seed"))?;
    targets.iter().try_for_each(|target| {
        run(&mut fuzz(&format!(
            "run --sanitizer none {target} -- -max_total_time={seconds} -timeout=10 -rss_limit_mb=1024"
        )))
    })
}

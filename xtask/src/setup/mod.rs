//! Fetches what is missing, and says so. It removes no package.
//!
//! Packages that carry a service, or the kernel, are never installed: they are unpacked under target/, where
//! no installation script runs, so nothing is started or enabled.

mod apt;
pub mod arm64;
mod kubernetes;
pub mod typescript;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use apt::Apt;
use bgp_inspect_tests::lab::{find_tool, unpacked};

use crate::toolchain::{self, Toolchain, output};
use crate::{cargo, run as execute};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Build,
    Lint,
    /// Also what `dist --all` needs.
    Dist,
    Demo,
    Test,
    /// Also what only the slow tests need.
    All,
    Bench,
}

/// A program and the Debian package that has it.
type Need = (&'static str, &'static str);

const IP: Need = ("ip", "iproute2");
const BIRD: Need = ("bird", "bird2");
const TSHARK: Need = ("tshark", "tshark");
const BGPDUMP: Need = ("bgpdump", "bgpdump");
const RPM: Need = ("rpmbuild", "rpm");
const NPM: Need = ("npm", "npm");
const TEST_TOOLS: &[Need] = &[
    NPM,
    IP,
    TSHARK,
    BGPDUMP,
    ("xz", "xz-utils"),
    ("zstd", "zstd"),
    ("tmux", "tmux"),
    ("openssl", "openssl"),
    ("nft", "nftables"),
];
const TEST_SERVICES: &[Need] = &[
    BIRD,
    ("bgpd", "frr"),
    ("gobgpd", "gobgpd"),
    ("prometheus", "prometheus"),
    ("prometheus-alertmanager", "prometheus-alertmanager"),
    ("rsyslogd", "rsyslog"),
    ("squid", "squid"),
    ("stayrtr", "stayrtr"),
    ("pmbmpd", "pmacct"),
    ("kcat", "kcat"),
];
const SLOW_TOOLS: &[Need] = &[("cpio", "cpio"), ("chromedriver", "chromium-driver")];
const SLOW_SERVICES: &[Need] = &[
    ("systemd-analyze", "systemd"),
    ("busybox", "busybox"),
    // Installing it would remove a qemu-utils from backports.
    ("qemu-system-x86_64", "qemu-system-x86"),
    // Installing it would register its emulators with the kernel.
    ("qemu-aarch64-static", "qemu-user-static"),
    ("crun", "crun"),
    ("skopeo", "skopeo"),
    ("umoci", "umoci"),
    RPM,
];
const DEBIAN_TOOLCHAIN: [&str; 4] = ["rustc-web", "cargo-web", "libstd-rust-web-dev-bpf", "rust-web-clippy"];

pub fn run(level: Level) -> Result<()> {
    let mut apt = Apt::default();
    compiler(&mut apt)?;
    let (tools, services): (&[Need], &[Need]) = match level {
        Level::Build => (&[], &[]),
        Level::Lint => (&[NPM], &[]),
        Level::Dist => (&[], &[RPM]),
        Level::Demo => (&[IP], &[BIRD]),
        Level::Test => (TEST_TOOLS, TEST_SERVICES),
        Level::All => (&[TEST_TOOLS, SLOW_TOOLS].concat(), &[TEST_SERVICES, SLOW_SERVICES].concat()),
        Level::Bench => (
            &[IP, TSHARK, BGPDUMP, ("time", "time"), ("lbzip2", "lbzip2"), ("xz", "xz-utils")],
            &[BIRD, ("pmbmpd", "pmacct")],
        ),
    };
    let missing = |needs: &[Need]| -> Vec<&str> {
        needs.iter().filter(|(tool, _)| find_tool(tool).is_none()).map(|(_, package)| *package).collect()
    };
    apt.install(&missing(tools))?;
    apt.unpack(&missing(services))?;
    if matches!(level, Level::Lint | Level::Test | Level::All) {
        typescript::fetch()?;
    }
    if matches!(level, Level::Test | Level::All) {
        for component in [("clippy", "clippy"), ("fmt", "rustfmt")]
            .iter()
            .filter(|(verb, _)| output(&mut cargo(&format!("{verb} --version"))).is_none())
        {
            eprintln!("setup: adding {} with rustup", component.1);
            execute(Command::new("rustup").args(["component", "add", component.1]))?;
        }
        if level == Level::All && !unpacked().join("boot").exists() {
            apt.unpack_kernel()?;
        }
    }
    if matches!(level, Level::Dist | Level::All) {
        if !public_roots().exists() {
            apt.unpack_alone("ca-certificates").context("the image needs Debian's CA roots: build it on Debian 12")?;
        }
        arm64::fetch(&mut apt)?;
    }
    if level == Level::All {
        kubernetes::fetch()?;
    }
    if level == Level::Bench {
        crate_tool("bgpkit-parser", "--features cli")?;
    }
    Ok(())
}

/// The folder of Mozilla's CA roots. The system's own bundle may also hold private ones, which must not be shipped.
pub fn public_roots() -> PathBuf {
    unpacked().join("usr/share/ca-certificates/mozilla")
}

/// Builds a crate's program into the folder of unpacked tools.
pub fn crate_tool(name: &str, options: &str) -> Result<()> {
    if find_tool(name).is_some() {
        return Ok(());
    }
    eprintln!("setup: building {name} into {}", unpacked().display());
    execute(cargo(&format!("install {name} {options} --root")).arg(unpacked().join("usr")))
}

fn compiler(apt: &mut Apt) -> Result<()> {
    if Toolchain::find().is_none() {
        // Debian's compiler comes with a BPF `core`, but would displace its `rustc` and `rustup` packages.
        if apt.can_install(&DEBIAN_TOOLCHAIN) {
            apt.install(&DEBIAN_TOOLCHAIN)?;
        } else {
            eprintln!("setup: installing nightly Rust with rustup, for the kernel programs only");
            let arguments = "toolchain install nightly --profile minimal --component rust-src,clippy --no-self-update";
            execute(Command::new("rustup").args(arguments.split(' '))).context("install rustup, and run this again")?;
        }
    }
    let toolchain = Toolchain::find().context("there is still no toolchain for the BPF target")?;
    if toolchain::has_linker() {
        return Ok(());
    }
    // The linker reads the compiler's bitcode, so it needs the same LLVM.
    let about = output(toolchain.tool("rustc").arg("-vV")).unwrap_or_default();
    let llvm = about
        .split_once("LLVM version: ")
        .and_then(|(_, version)| version.split('.').next())
        .context("rustc names no LLVM")?;
    let folder = format!("/usr/lib/llvm-{llvm}/bin");
    let found = output(Command::new("llvm-config").arg("--version")).is_some_and(|version| version.starts_with(llvm));
    if !found && !Path::new(&folder).join("llvm-config").exists() {
        apt.install(&[&format!("llvm-{llvm}-dev"), &format!("libpolly-{llvm}-dev")])?;
    }
    eprintln!("setup: installing bpf-linker with cargo, which takes a minute or two");
    let mut install = cargo(&format!("install bpf-linker --locked --no-default-features --features llvm-{llvm}"));
    execute(install.env("PATH", format!("{folder}:{}", std::env::var("PATH")?)))
}

//! Fetches what is missing, and says so. It removes no package.
//!
//! Packages that carry a service, or the kernel, are never installed: they are unpacked under target/, where
//! no installation script runs, so nothing is started or enabled.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use bgp_inspect_tests::lab::{find_tool, is_root, unpacked};

use crate::toolchain::{self, Toolchain, output};
use crate::{cargo, run as execute};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Build,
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
const TEST_TOOLS: &[Need] = &[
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
];
const SLOW_TOOLS: &[Need] = &[("cpio", "cpio"), ("chromedriver", "chromium-driver")];
const SLOW_SERVICES: &[Need] = &[
    ("systemd-analyze", "systemd"),
    ("busybox", "busybox"),
    // Installing it would remove a qemu-utils from backports.
    ("qemu-system-x86_64", "qemu-system-x86"),
];
const DEBIAN_TOOLCHAIN: [&str; 4] = ["rustc-web", "cargo-web", "libstd-rust-web-dev-bpf", "rust-web-clippy"];
/// Debian 12's kernel, the oldest that is supported.
const OLD_KERNEL: &str = "linux-image-cloud-amd64";

pub fn run(level: Level) -> Result<()> {
    let mut apt = Apt::default();
    compiler(&mut apt)?;
    let (tools, services): (&[Need], &[Need]) = match level {
        Level::Build => (&[], &[]),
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
    if level == Level::Bench {
        crate_tool("bgpkit-parser", "--features cli")?;
    }
    Ok(())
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

#[derive(Default)]
struct Apt {
    updated: bool,
}

impl Apt {
    fn as_root(arguments: &[&str]) -> Result<()> {
        let mut command = Command::new(if is_root() { "env" } else { "sudo" });
        execute(command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "--quiet", "--yes"]).args(arguments))
    }

    fn can_install(&mut self, packages: &[&str]) -> bool {
        self.plan(&[packages, &["--no-remove"]].concat()).is_some()
    }

    /// What installing these would add.
    fn plan(&mut self, packages: &[&str]) -> Option<Vec<String>> {
        find_tool("apt-get")?;
        if !std::mem::replace(&mut self.updated, true) {
            eprintln!("setup: updating the package lists");
            // Without root the lists that are there may still do.
            let _ = Self::as_root(&["update"]);
        }
        let plan =
            output(Command::new("apt-get").args(["install", "--simulate", "--no-install-recommends"]).args(packages))?;
        Some(plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next()).map(str::to_owned).collect())
    }

    fn install(&mut self, packages: &[&str]) -> Result<()> {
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
    fn unpack(&mut self, packages: &[&str]) -> Result<()> {
        let mut all = Vec::new();
        for package in packages {
            all.extend(
                self.plan(&[package]).with_context(|| format!("apt cannot find {package}: install it yourself"))?,
            );
        }
        all.sort();
        all.dedup();
        extract(&all)
    }

    fn unpack_kernel(&mut self) -> Result<()> {
        let plan = self.plan(&[OLD_KERNEL]).unwrap_or_default();
        let depends = output(Command::new("apt-cache").args(["depends", OLD_KERNEL])).unwrap_or_default();
        let mut names = plan.iter().map(String::as_str).chain(depends.split_whitespace());
        match names.find(|name| name.starts_with("linux-image-6.1.")) {
            Some(image) => extract(&[image.to_owned()]),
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

fn extract(packages: &[String]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }
    eprintln!("setup: unpacking, without installing, into {}: {}", unpacked().display(), packages.join(" "));
    let downloads = unpacked().join("downloads");
    fs::create_dir_all(&downloads)?;
    execute(
        Command::new("apt-get")
            .current_dir(&downloads)
            .args(["download", "-qq", "-o", "APT::Sandbox::User=root"])
            .args(packages),
    )?;
    for archive in fs::read_dir(&downloads)? {
        execute(Command::new("dpkg-deb").arg("--extract").arg(archive?.path()).arg(unpacked()))?;
    }
    Ok(fs::remove_dir_all(downloads)?)
}

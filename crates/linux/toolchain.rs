//! Finds a toolchain that can build for the BPF target. The build script and xtask both include this file.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

const TARGET: &str = "bpfel-unknown-none";
const UNALIGNED: &str = "allows-misaligned-mem-access";

pub enum Toolchain {
    /// The distribution's compiler, with a prebuilt `core` for BPF.
    System,
    /// rustup's nightly, which builds `core` from source.
    Nightly,
}

/// A command's trimmed standard output, if it succeeds.
pub fn output(command: &mut Command) -> Option<String> {
    let output = command.env("RUSTUP_AUTO_INSTALL", "0").output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// The search path, with Cargo's own directory, where `cargo install` puts the linker.
fn search_path(first: Option<&str>) -> std::ffi::OsString {
    let home = env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")));
    let path = env::var_os("PATH").unwrap_or_default();
    let folders =
        first.map(PathBuf::from).into_iter().chain(env::split_paths(&path)).chain(home.map(|h| h.join("bin")));
    env::join_paths(folders).unwrap_or(path)
}

pub fn has_linker() -> bool {
    output(Command::new("bpf-linker").env("PATH", search_path(None)).arg("--version")).is_some()
}

impl Toolchain {
    pub fn find() -> Option<Self> {
        [Self::System, Self::Nightly].into_iter().find(|toolchain| {
            let sysroot = output(toolchain.tool("rustc").args(["--print", "sysroot"]));
            let needed = match toolchain {
                Self::System => TARGET,
                Self::Nightly => "src/rust/library/core",
            };
            sysroot.is_some_and(|root| Path::new(&root).join("lib/rustlib").join(needed).exists())
        })
    }

    /// One of the toolchain's programs, free of the settings that an outer Cargo made for the host.
    pub fn tool(&self, name: &str) -> Command {
        let mut command = match self {
            Self::System => Command::new(format!("/usr/bin/{name}")),
            Self::Nightly => Command::new("rustup"),
        };
        for inherited in ["CARGO", "RUSTC", "RUSTC_WORKSPACE_WRAPPER", "CARGO_ENCODED_RUSTFLAGS", "CARGO_BUILD_TARGET"]
        {
            command.env_remove(inherited);
        }
        match self {
            Self::System => command.env("PATH", search_path(Some("/usr/bin"))).env("RUSTC", "/usr/bin/rustc"),
            Self::Nightly => command.env("PATH", search_path(None)).args(["run", "nightly", name]),
        };
        command
    }

    /// `cargo build` or `cargo clippy` for the kernel programs, and where the object will be.
    pub fn cargo(&self, verb: &str, workspace: &Path, target_dir: &Path, arch: &str) -> (Command, PathBuf) {
        let mut flags = format!("--cfg=bpf_target_arch=\"{arch}\" -Ctarget-cpu=v3 -Clink-arg=--btf");
        // Without this, which LLVM has from version 22, each field of a packet is read a byte at a time.
        // The verifier allows it on these processors.
        let features = output(self.tool("rustc").args(["--print", "target-features", "--target", TARGET]));
        if matches!(arch, "x86_64" | "aarch64") && features.is_some_and(|features| features.contains(UNALIGNED)) {
            flags = format!("{flags} -Ctarget-feature=+{UNALIGNED}");
        }
        let mut command = self.tool("cargo");
        command
            .current_dir(workspace)
            .args([verb, "--package", "bgp-inspect-ebpf", "--features", "programs", "--profile", "ebpf"])
            .args(["--target", TARGET, "--target-dir"])
            .arg(target_dir)
            .env("RUSTFLAGS", flags);
        match self {
            // Inline assembly for BPF is unstable, and only these crates use it.
            Self::System => command.env("RUSTC_BOOTSTRAP", "aya_ebpf,programs,baseline"),
            Self::Nightly => command.arg("-Zbuild-std=core"),
        };
        (command, target_dir.join(TARGET).join("ebpf/programs"))
    }
}

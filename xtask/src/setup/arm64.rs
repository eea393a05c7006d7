//! A toolchain that builds for arm64 on another processor: a C compiler, and Rust's `std`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use bgp_inspect_tests::lab::{find_tool, library_folders, tool, unpacked, workspace};

use super::apt::{self, Apt};
use crate::toolchain::{Toolchain, output};

pub const TARGET: &str = "aarch64-unknown-linux-gnu";
pub const IS_NATIVE: bool = cfg!(target_arch = "aarch64");
const GCC: &str = "aarch64-linux-gnu-gcc";
const NO_STD: &str = "Rust has no `std` for arm64 here: run `rustup target add aarch64-unknown-linux-gnu`";

pub(super) fn fetch(apt: &mut Apt) -> Result<()> {
    if IS_NATIVE {
        return Ok(());
    }
    if find_tool(GCC).is_none() {
        apt.unpack(&["gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross"])?;
    }
    let libc = output(tool(GCC).arg("-print-file-name=libc.a")).unwrap_or_default();
    ensure!(Path::new(&libc).is_absolute(), "{GCC} has no static C library: install libc6-dev-arm64-cross");
    if own_rust_has_std() {
        return Ok(());
    }
    let Some(version) = debian_rust_version() else {
        eprintln!("setup: adding the target {TARGET} with rustup");
        return crate::run(Command::new("rustup").args(["target", "add", TARGET])).context(NO_STD);
    };
    let root = debian_std(&version);
    if !root.exists() {
        // An interrupted download must not pass for a whole one.
        let partial = root.with_file_name("partial");
        apt::unpack_foreign(&format!("libstd-rust-web-dev={version}"), "arm64", &partial)
            .with_context(|| format!("{NO_STD}, or upgrade rustc-web to a version that Debian still offers"))?;
        fs::rename(partial, root)?;
    }
    Ok(())
}

fn own_rust_has_std() -> bool {
    let folder = output(Command::new("rustc").args(["--print", "target-libdir", "--target", TARGET]));
    folder.is_some_and(|folder| Path::new(&folder).exists())
}

fn debian_rust_version() -> Option<String> {
    let version = output(Command::new("dpkg-query").args(["--show", "--showformat=${Version}", "rustc-web"]));
    version.filter(|version| !version.is_empty())
}

/// A `std` works only with the compiler that built it, so each version has a folder.
fn debian_std(version: &str) -> PathBuf {
    unpacked().join("arm64-std").join(version)
}

/// Cargo in the workspace, set up to build for [`TARGET`].
pub fn cargo() -> Result<Command> {
    let mut rust_flags = Vec::new();
    let mut cargo = if own_rust_has_std() {
        crate::cargo("")
    } else {
        let version = debian_rust_version().context(NO_STD)?;
        rust_flags.push(format!("--sysroot={}/usr", debian_std(&version).display()));
        Toolchain::System.tool("cargo")
    };
    crate::forget_this_package(cargo.current_dir(workspace()));

    let gcc = find_tool(GCC).with_context(|| format!("{GCC} is missing: run `cargo xtask setup --all`"))?;
    if gcc.starts_with(unpacked()) {
        let sysroot = format!("--sysroot={}", unpacked().display());
        rust_flags.push(format!("-Clink-arg={sysroot}"));
        cargo.env(format!("CFLAGS_{TARGET}"), sysroot);
        cargo.env("LD_LIBRARY_PATH", env::join_paths(library_folders(&unpacked()))?);
    }
    cargo.env(format!("AR_{TARGET}"), gcc.with_file_name("aarch64-linux-gnu-ar"));
    cargo.env(format!("CC_{TARGET}"), &gcc);
    cargo.env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER", &gcc);
    // With `--target`, these reach neither the build scripts nor the macros.
    cargo.env("CARGO_ENCODED_RUSTFLAGS", rust_flags.join("\x1f"));
    Ok(cargo)
}

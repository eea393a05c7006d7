//! Compiles the kernel programs from source, to be embedded in the binary.

mod toolchain;

use std::env;
use std::path::PathBuf;
use std::process::ExitCode;

use toolchain::Toolchain;

const REMEDY: &str = "\
In a checkout of bgp-inspect, this installs it:
    cargo xtask setup
By hand, with rustup and the development files of the LLVM that nightly reports in `rustc +nightly -vV`:
    rustup toolchain install nightly --profile minimal --component rust-src
    cargo install bpf-linker --locked
For the file and query commands alone, which need no such toolchain:
    cargo build --release --no-default-features";

fn build() -> Result<(), String> {
    let variable = |name: &str| env::var(name).map_err(|error| format!("{name}: {error}"));
    let workspace = PathBuf::from(variable("CARGO_MANIFEST_DIR")?).join("../..");
    println!("cargo::rerun-if-changed={}", workspace.join("bgp-inspect-ebpf").display());
    if variable("CARGO_CFG_TARGET_OS")? != "linux" || variable("CARGO_CFG_TARGET_ENDIAN")? != "little" {
        return Err("The live sensor needs little-endian Linux. Build with --no-default-features.".to_owned());
    }
    let toolchain = Toolchain::find().ok_or(format!("No Rust toolchain for the BPF target was found.\n{REMEDY}"))?;
    if !toolchain::has_linker() {
        return Err(format!("bpf-linker was not found.\n{REMEDY}"));
    }
    // The profile's folder is shared by every feature set, so the programs are compiled once.
    let out = PathBuf::from(variable("OUT_DIR")?);
    let target_dir = out.ancestors().nth(3).unwrap_or(&out).join("ebpf");
    let (mut cargo, object) = toolchain.cargo("build", &workspace, &target_dir, &variable("CARGO_CFG_TARGET_ARCH")?);
    let result = cargo.output().map_err(|error| format!("Cannot run cargo for the BPF target: {error}"))?;
    if !result.status.success() {
        return Err(format!("The kernel programs did not compile:\n{}", String::from_utf8_lossy(&result.stderr)));
    }
    for name in ["programs", "baseline"] {
        let object = object.with_file_name(name);
        std::fs::copy(&object, out.join(name).with_extension("o"))
            .map_err(|error| format!("{}: {error}", object.display()))?;
    }
    Ok(())
}

fn main() -> ExitCode {
    println!("cargo::rerun-if-changed=build.rs");
    if let Err(message) = build() {
        eprintln!("{message}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

//! What `cargo xtask dist` and `cargo install` produce. `cargo xtask test --all` builds them first.

use std::path::{Path, PathBuf};

use crate::prelude::*;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// A processor that packages are built for.
#[derive(Clone, Copy)]
pub struct Processor {
    /// Its name in Linux and rpm.
    pub machine: &'static str,
    /// Its name in Debian and OCI.
    pub architecture: &'static str,
    elf_machine: u16,
}

pub const X86_64: Processor = Processor { machine: "x86_64", architecture: "amd64", elf_machine: 62 };
pub const ARM64: Processor = Processor { machine: "aarch64", architecture: "arm64", elf_machine: 183 };
pub const NATIVE: Processor = if cfg!(target_arch = "aarch64") { ARM64 } else { X86_64 };

fn built(name: &str) -> PathBuf {
    let path = target_dir().join("dist").join(name);
    assert!(path.exists(), "{name} is missing: run `cargo xtask dist --all` first");
    path
}

impl Processor {
    pub fn deb(self) -> PathBuf {
        built(&format!("bgp-inspect_{VERSION}_{}.deb", self.architecture))
    }

    pub fn rpm(self) -> PathBuf {
        built(&format!("bgp-inspect-{VERSION}.{}.rpm", self.machine))
    }

    pub fn image(self) -> PathBuf {
        built(&format!("bgp-inspect-{VERSION}-{}-image.tar", self.machine))
    }

    pub fn unpack_tarball(self) -> tempfile::TempDir {
        let root = folder();
        let tarball = built(&format!("bgp-inspect-{VERSION}-{}-linux.tar.gz", self.machine));
        run(Command::new("tar").arg("-xf").arg(tarball).args(["--strip-components=1", "-C"]).arg(root.path()));
        root
    }

    /// The program must be for this processor, and name no dynamic loader. No packaging tool checks either.
    #[track_caller]
    pub fn assert_static_binary(self, program: &Path) {
        const PT_INTERP: u16 = 3;
        let elf = fs::read(program).unwrap();
        let field = |offset: usize| u16::from_le_bytes([elf[offset], elf[offset + 1]]);
        assert!(elf.starts_with(b"\x7fELF\x02\x01"), "not a 64-bit little-endian ELF file");
        assert_eq!(field(18), self.elf_machine, "the ELF's machine");
        let [first, size, count] = [32, 54, 56].map(|offset| usize::from(field(offset)));
        assert!(count > 0 && (0..count).all(|header| field(first + header * size) != PT_INTERP), "not static");
    }
}

/// A copy of the program, away from the checkout, catches a real router's leak.
pub fn catches_a_leak(program: &Path) {
    let (away, lan) = (folder(), Lan::create(3));
    run(Command::new("install").arg(program).arg(away.path()));
    let sensor =
        Sensor::launch(lan.host(2), &away.path().join("bgp-inspect"), "-i eth0 --format json", CONFEDERATION, None);
    let _routers = lan.leak();
    assert_eq!(sensor.finding(LEAK)["as_path"], "(65002)");
}

#[test]
#[ignore = "needs `cargo xtask dist`"]
fn the_deb_holds_a_sound_unit_and_catches_a_leak() {
    needs_root!();
    let root = folder();
    run(Command::new("dpkg-deb").arg("--extract").arg(NATIVE.deb()).arg(root.path()));
    for file in [
        "usr/share/bgp-inspect/config.toml",
        "usr/share/man/man1/bgp-inspect-run.1.gz",
        "usr/share/bash-completion/completions/bgp-inspect",
    ] {
        assert!(root.path().join(file).exists(), "{file}");
    }
    let program = root.path().join("usr/bin/bgp-inspect");
    NATIVE.assert_static_binary(&program);
    let units = ["", "-pin"].map(|name| root.path().join(format!("lib/systemd/system/bgp-inspect{name}.service")));
    for unit in &units {
        fs::write(unit, fs::read_to_string(unit).unwrap().replace("/usr/bin/bgp-inspect", &program.to_string_lossy()))
            .unwrap();
    }
    let verdict = Outcome::of(tool("systemd-analyze").args(["verify", "--man=no"]).args(units));
    assert!(verdict.code == 0 && !verdict.log.contains("bgp-inspect"), "{}", verdict.log);
    catches_a_leak(&program);
}

/// apt skips a version that is installed, and dpkg stops at a question if both sides have changed a conffile.
#[test]
#[ignore = "needs `cargo xtask dist`"]
fn the_deb_replaces_any_earlier_build_without_a_question() {
    let version = run(Command::new("dpkg-deb").arg("--field").arg(NATIVE.deb()).arg("Version"));
    let earlier = format!("{}-20200101.000000", VERSION.replace('-', "~"));
    let is_clone = workspace().join(".git").exists();
    run(Command::new("dpkg").args([
        "--compare-versions",
        version.trim(),
        "gt",
        if is_clone { &earlier } else { "0.1.0" },
    ]));
    let control = folder();
    run(Command::new("dpkg-deb").arg("--control").arg(NATIVE.deb()).arg(control.path()));
    assert!(control.path().join("postinst").exists() && !control.path().join("conffiles").exists());
}

#[test]
#[ignore = "needs `cargo xtask dist`"]
fn the_tarball_is_static_and_catches_a_leak() {
    needs_root!();
    let root = NATIVE.unpack_tarball();
    NATIVE.assert_static_binary(&root.path().join("bin/bgp-inspect"));
    assert!(run(tool("chroot").arg(root.path()).args(["/bin/bgp-inspect", "rules"])).contains(LEAK));
    catches_a_leak(&root.path().join("bin/bgp-inspect"));
}

#[test]
#[ignore = "needs the install that `cargo xtask test --all` makes"]
fn an_install_from_git_catches_a_leak() {
    needs_root!();
    catches_a_leak(&target_dir().join("installed/bin/bgp-inspect"));
}

//! What `cargo xtask dist` and `cargo install` produce. `cargo xtask test --all` builds them first.

use std::path::{Path, PathBuf};

use crate::prelude::*;

pub fn built(suffix: &str) -> PathBuf {
    let files = fs::read_dir(target_dir().join("dist")).expect("run `cargo xtask dist` first");
    files.map(|file| file.unwrap().path()).find(|path| path.to_string_lossy().ends_with(suffix)).unwrap()
}

/// A copy of the program, away from the checkout, catches a real router's leak.
fn catches_a_leak(program: &Path) {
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
    run(Command::new("dpkg-deb").arg("--extract").arg(built(".deb")).arg(root.path()));
    for file in [
        "etc/bgp-inspect/config.toml",
        "usr/share/man/man1/bgp-inspect-run.1.gz",
        "usr/share/bash-completion/completions/bgp-inspect",
    ] {
        assert!(root.path().join(file).exists(), "{file}");
    }
    let program = root.path().join("usr/bin/bgp-inspect");
    let units = ["", "-pin"].map(|name| root.path().join(format!("lib/systemd/system/bgp-inspect{name}.service")));
    for unit in &units {
        fs::write(unit, fs::read_to_string(unit).unwrap().replace("/usr/bin/bgp-inspect", &program.to_string_lossy()))
            .unwrap();
    }
    let verdict = Outcome::of(tool("systemd-analyze").args(["verify", "--man=no"]).args(units));
    assert!(verdict.code == 0 && !verdict.log.contains("bgp-inspect"), "{}", verdict.log);
    catches_a_leak(&program);
}

#[test]
#[ignore = "needs `cargo xtask dist`"]
fn the_tarball_is_static_and_catches_a_leak() {
    needs_root!();
    let root = folder();
    run(Command::new("tar").arg("-xf").arg(built(".tar.gz")).args(["--strip-components=1", "-C"]).arg(root.path()));
    assert!(run(tool("chroot").arg(root.path()).args(["/bin/bgp-inspect", "rules"])).contains(LEAK));
    catches_a_leak(&root.path().join("bin/bgp-inspect"));
}

#[test]
#[ignore = "needs the install that `cargo xtask test --all` makes"]
fn an_install_from_git_catches_a_leak() {
    needs_root!();
    catches_a_leak(&target_dir().join("installed/bin/bgp-inspect"));
}

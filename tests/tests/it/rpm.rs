//! The rpm from install to removal, under the real rpm in a root of its own.

use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use crate::packages::{NATIVE, VERSION, catches_a_leak};
use crate::prelude::*;

const CONFIG: &str = "etc/bgp-inspect/config.toml";

/// A root with a shell and systemd-sysusers. Its `systemctl` only writes down its arguments.
pub struct Root(tempfile::TempDir);

impl Root {
    pub fn create() -> Self {
        let root = Self(folder());
        root.write("etc/passwd", "root:x:0:0::/:/bin/sh\n");
        root.write("etc/group", "root:x:0:\n");
        root.write("dev/null", "");
        root.write("bin/systemctl", "#!/bin/sh\necho \"$*\" >> /calls\n");
        fs::set_permissions(root.path("bin/systemctl"), fs::Permissions::from_mode(0o755)).unwrap();
        root.add_tool("busybox");
        root.add_tool("systemd-sysusers");
        symlink("busybox", root.path("bin/sh")).unwrap();
        root
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: &str) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), text).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Copies a program, with its libraries.
    fn add_tool(&self, name: &str) {
        let program = find_tool(name).unwrap_or_else(|| panic!("{name} is missing: run `cargo xtask setup --all`"));
        let copy =
            |from: &Path, to: &Path| run(Command::new("install").arg("-D").arg(from).arg(self.0.path().join(to)));
        copy(&program, &Path::new("bin").join(name));
        let mut ldd = Command::new("ldd");
        ldd.env("LD_LIBRARY_PATH", std::env::join_paths(library_folders(&unpacked())).unwrap());
        let libraries = Outcome::of(ldd.arg(program)).out;
        for library in libraries.split_whitespace().filter(|word| word.starts_with('/')).map(Path::new) {
            copy(library, library.strip_prefix(unpacked()).or(library.strip_prefix("/")).unwrap());
        }
    }

    pub fn rpm(&self, arguments: &str) -> Command {
        let mut command = rpm_tool("rpm");
        command.arg("--root").arg(self.0.path()).args(["--dbpath", "/var/lib/rpm", "--noplugins"]);
        command.args(arguments.split(' '));
        command
    }

    /// Runs a transaction in which no scriptlet may fail, and returns what they asked of systemd.
    /// The root's tools are in no package, so dependencies are not checked.
    fn change(&self, arguments: &str, package: &Path) -> Vec<String> {
        self.write("calls", "");
        let outcome = Outcome::of(self.rpm(arguments).arg("--nodeps").arg(package));
        assert!(outcome.code == 0 && !outcome.log.contains("scriptlet"), "{}", outcome.log);
        self.read("calls").lines().map(str::to_owned).collect()
    }
}

#[test]
#[ignore = "needs `cargo xtask dist --all`"]
fn it_installs_with_its_user_and_catches_a_leak() {
    needs_root!();
    let root = Root::create();
    assert!(root.change("--install", &NATIVE.rpm()).is_empty(), "systemd is not running");
    assert_eq!(run(&mut root.rpm("--verify --nodeps bgp-inspect")), "");

    let files = |kind: &str| run(&mut root.rpm(&format!("--query {kind} bgp-inspect")));
    for file in [
        "/usr/lib/systemd/system/bgp-inspect.service",
        "/usr/lib/systemd/system/bgp-inspect-pin.service",
        "/usr/share/man/man1/bgp-inspect-run.1.gz",
        "/usr/share/doc/bgp-inspect/docs/reference/configuration.md",
    ] {
        assert!(files("--list").lines().any(|line| line == file), "{file}");
    }
    assert!(["LICENSE-MIT", "LICENSE-APACHE"].iter().all(|name| files("--licensefiles").contains(name)));
    assert_eq!(files("--queryformat %{VERSION}"), VERSION.replace('-', "~"));

    let users = root.read("etc/passwd");
    let user: Vec<&str> = users.lines().find(|line| line.starts_with("bgp-inspect:")).unwrap().split(':').collect();
    assert!(user[2].parse::<u32>().unwrap() < 1000 && user[5] == "/var/lib/bgp-inspect", "{user:?}");
    let config = fs::metadata(root.path(CONFIG)).unwrap();
    assert_eq!((config.mode() & 0o7777, config.uid(), config.gid()), (0o640, 0, user[3].parse().unwrap()));

    NATIVE.assert_static_binary(&root.path("usr/bin/bgp-inspect"));
    catches_a_leak(&root.path("usr/bin/bgp-inspect"));
}

/// An earlier release of the package, with the same scriptlets and another configuration file.
fn earlier_release(root: &Root, work: &Path) -> PathBuf {
    let query = |format: &str| run(root.rpm("--query --queryformat").args([format, "--package"]).arg(NATIVE.rpm()));
    let scriptlets = query("%%pre\n%{PREIN}\n%%post\n%{POSTIN}\n%%preun\n%{PREUN}\n%%postun\n%{POSTUN}\n");
    let spec = format!(
        "Name: bgp-inspect\nVersion: 0\nRelease: 1\nSummary: -\nLicense: MIT\n%description\n\
         %install\nmkdir -p %{{buildroot}}/etc/bgp-inspect\necho '# old' > %{{buildroot}}/{CONFIG}\n\
         {scriptlets}%files\n%config(noreplace) /{CONFIG}\n"
    );
    fs::write(work.join("spec"), spec).unwrap();
    let mut rpmbuild = rpm_tool("rpmbuild");
    for name in ["_topdir", "_tmppath", "_dbpath"] {
        rpmbuild.arg("--define").arg(format!("{name} {}", work.display()));
    }
    run(rpmbuild.args(["--define", "__os_install_post %{nil}", "-bb"]).arg(work.join("spec")));
    work.join(format!("RPMS/{0}/bgp-inspect-0-1.{0}.rpm", NATIVE.machine))
}

#[test]
#[ignore = "needs `cargo xtask dist --all`"]
fn an_upgrade_restarts_it_and_keeps_the_settings_and_a_removal_stops_it() {
    needs_root!();
    let (root, work) = (Root::create(), folder());
    fs::create_dir_all(root.path("run/systemd/system")).unwrap();
    let restart = "try-restart bgp-inspect.service";
    assert_eq!(root.change("--install", &earlier_release(&root, work.path())), ["daemon-reload", restart]);
    root.write(CONFIG, CONFEDERATION);
    root.write("var/lib/bgp-inspect/state", "kept");

    assert_eq!(root.change("--upgrade", &NATIVE.rpm()), ["daemon-reload", restart, "daemon-reload"]);
    assert_eq!(root.read(CONFIG), CONFEDERATION);
    assert!(root.read(&format!("{CONFIG}.rpmnew")).contains("#interfaces"));

    let calls = root.change("--erase", Path::new("bgp-inspect"));
    assert_eq!(calls, ["disable --now bgp-inspect.service", "stop bgp-inspect-pin.service", "daemon-reload"]);
    for name in ["usr/bin", "usr/share", "usr/share/doc", "usr/share/licenses"] {
        assert!(!root.path(name).join("bgp-inspect").exists(), "{name}");
    }
    assert_eq!(root.read(&format!("{CONFIG}.rpmsave")), CONFEDERATION);
    assert_eq!(root.read("var/lib/bgp-inspect/state"), "kept");
}

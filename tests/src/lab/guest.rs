//! Debian 12's Linux 6.1 under QEMU, with no network, running a test from the binary that boots it.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use super::{binary, find_tool, folder, library_folders, run, tool, unpacked};

/// Set only inside the virtual machine.
const GUEST: &str = "BGP_INSPECT_GUEST";
/// What the sensor and the harness need, each after those that it depends on.
const MODULES: [&str; 5] =
    ["drivers/net/veth", "net/sched/sch_ingress", "net/sched/cls_bpf", "net/ipv4/inet_diag", "net/ipv4/tcp_diag"];

pub fn assert_in_guest() {
    assert!(env::var_os(GUEST).is_some(), "this changes the whole machine, so it runs only inside the virtual one");
}

pub struct Guest {
    work: tempfile::TempDir,
    release: String,
    modules: usize,
}

impl Guest {
    /// `None` if the test has to be skipped. It says so, and in CI it fails instead.
    pub fn prepare() -> Option<Self> {
        let names = fs::read_dir(unpacked().join("boot")).into_iter().flatten().flatten().map(|file| file.file_name());
        let mut releases = names.filter_map(|name| Some(name.to_str()?.strip_prefix("vmlinuz-")?.to_owned()));
        let Some(release) = releases.find(|release| release.starts_with("6.1.")) else {
            assert!(env::var_os("CI").is_none(), "CI must boot Linux 6.1: run `cargo xtask setup --all`");
            let _ = writeln!(std::io::stderr(), "SKIPPED, as no Linux 6.1 was unpacked");
            return None;
        };
        let guest = Self { work: folder(), release, modules: 0 }.with_tools(&["busybox", "ip", "tc"]);
        guest.install(binary(), "opt/bgp-inspect");
        guest.install(&env::current_exe().expect("this binary"), "bin/tests");
        let guest = guest.with_file("etc/passwd", "root:x:0:0::/:/bin/sh\n");
        Some(guest.with_file("etc/group", "root:x:0:\nfrrvty:x:100:root\n").with_modules(&MODULES))
    }

    /// A place in its file system, whose folder exists.
    fn path(&self, name: &str) -> PathBuf {
        let path = self.work.path().join("root").join(name.trim_start_matches('/'));
        fs::create_dir_all(path.parent().expect("a folder")).expect("room for it");
        path
    }

    fn install(&self, program: &Path, name: &str) {
        fs::copy(program, self.path(name)).expect("a program");
        let mut ldd = Command::new("ldd");
        ldd.env("LD_LIBRARY_PATH", env::join_paths(library_folders(&unpacked())).expect("plain paths"));
        let listing = String::from_utf8(ldd.arg(program).output().expect("ldd").stdout).expect("plain paths");
        for library in listing.split_whitespace().filter(|word| word.starts_with('/')).map(Path::new) {
            let name = library.strip_prefix(unpacked()).unwrap_or(library);
            fs::copy(library, self.path(&name.to_string_lossy())).expect("a library");
        }
    }

    pub fn with_tools(self, names: &[&str]) -> Self {
        for name in names {
            self.install(&find_tool(name).unwrap_or_else(|| panic!("{name} is missing")), &format!("bin/{name}"));
        }
        self
    }

    /// They are loaded in this order.
    pub fn with_modules(mut self, modules: &[&str]) -> Self {
        for module in modules {
            let path = unpacked().join(format!("lib/modules/{}/kernel/{module}.ko", self.release));
            let source = if path.exists() { path } else { path.with_extension("ko.xz") };
            self.modules += 1;
            let file = fs::File::create(self.path(&format!("modules/{:02}.ko", self.modules))).expect("room for it");
            run(tool("xz").args(["--decompress", "--stdout", "--force"]).arg(source).stdout(file));
        }
        self
    }

    pub fn with_file(self, name: &str, text: &str) -> Self {
        fs::write(self.path(name), text).expect("room for it");
        self
    }

    pub fn with_copy(self, name: &str, file: &Path) -> Self {
        fs::copy(file, self.path(name)).expect("room for it");
        self
    }

    fn script(test: &str) -> String {
        format!(
            "#!/bin/busybox sh\nbusybox uname -r\nexport PATH=/bin CI=1 {GUEST}=1 BGP_INSPECT=/opt/bgp-inspect\n\
             busybox timeout 900 tests --ignored --nocapture --exact {test}\nbusybox poweroff -f\n"
        )
    }

    /// Runs an ignored test inside, which must pass.
    pub fn run(self, test: &str) {
        let mounts =
            "busybox mount -t proc proc /proc\nbusybox mount -t sysfs sys /sys\nbusybox mount -t devtmpfs dev /dev\n";
        let guest = self.with_file("first", &format!("#!/bin/busybox sh\n{mounts}exec /test\n"));
        guest.with_file("test", &Self::script(test)).boot();
    }

    /// The same as a service of the real systemd, which has no other units than those that it is given.
    pub fn run_under_systemd(self, test: &str) {
        let service = "[Service]\nExecStart=/test\nStandardOutput=tty\nStandardError=tty\n";
        let mut guest = self
            .with_tools(&["systemd", "systemctl", "mount", "umount", "chown", "kill"])
            .with_file(
                "first",
                "#!/bin/busybox sh\n/bin/busybox --install -s /bin\nexec /bin/systemd --unit=test.service --show-status=no --log-target=console\n",
            )
            .with_file("etc/os-release", "ID=test\n")
            .with_file("lib/systemd/system/test.service", service)
            .with_file("test", &Self::script(test));
        for target in ["sysinit", "basic"] {
            guest = guest.with_file(&format!("lib/systemd/system/{target}.target"), "[Unit]\nDefaultDependencies=no\n");
        }
        // Later versions start services through this.
        if let Some(executor) = find_tool("systemd-executor") {
            guest.install(&executor, "usr/lib/systemd/systemd-executor");
        }
        guest.boot();
    }

    fn boot(self) {
        // Mount namespaces need a root that is a mount like any other, which the initial one is not.
        let init = "#!/bin/busybox sh\nfor module in /modules/*; do busybox insmod $module; done\n\
                    busybox mkdir /new\nbusybox mount -t tmpfs -o mode=755 root /new\n\
                    for name in /*; do case $name in /new|/dev|/modules) ;; *) busybox cp -a $name /new;; esac; done\n\
                    busybox mkdir -p /new/proc /new/dev /new/sys /new/run /new/tmp /new/var/tmp\n\
                    busybox mknod /new/dev/console c 5 1\nexec busybox switch_root /new /first\n";
        let guest = self.with_file("init", init);
        let pack = "chmod +x init first test && find . | cpio --quiet -o -R 0:0 -H newc > ../initrd";
        run(Command::new("sh").current_dir(guest.path("init").with_file_name("")).args(["-c", pack]));

        let mut qemu = tool("qemu-system-x86_64");
        qemu.args("-accel tcg -cpu max -m 2048 -nic none -nographic -no-reboot".split(' '));
        // An unpacked QEMU has to be told where its firmware and modules are.
        for firmware in ["usr/share/qemu", "usr/share/seabios"] {
            qemu.arg("-L").arg(unpacked().join(firmware));
        }
        qemu.env("QEMU_MODULE_DIR", library_folders(&unpacked())[0].join("qemu"));
        qemu.arg("-kernel").arg(unpacked().join(format!("boot/vmlinuz-{}", guest.release)));
        qemu.arg("-initrd").arg(guest.work.path().join("initrd")).args(["-append", "console=ttyS0 quiet panic=-1"]);
        let mut machine = super::Process::start(qemu.stdin(Stdio::null()), folder(), None);
        let began = std::time::Instant::now();
        while machine.child.try_wait().expect("a child").is_none() && began.elapsed().as_secs() < 1000 {
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
        let console = machine.read("out") + &machine.log();
        drop(machine);
        assert!(
            console.contains(&guest.release) && console.contains(" 1 passed; 0 failed"),
            "{}",
            console.replace("test result", "guest result")
        );
    }
}

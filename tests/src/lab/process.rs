//! Finding programs, running them, and waiting for things to happen.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the workspace")
}

pub fn target_dir() -> PathBuf {
    workspace().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// Where `cargo xtask setup` unpacks the daemons, which it does not install.
pub fn unpacked() -> PathBuf {
    target_dir().join("tools")
}

/// The binary under test: the one that `BGP_INSPECT` names, or a fresh release build.
pub fn binary() -> &'static Path {
    static BINARY: LazyLock<PathBuf> = LazyLock::new(|| {
        env::var_os("BGP_INSPECT").map_or_else(
            || {
                run(Command::new(env!("CARGO")).current_dir(workspace()).args(["build", "--release"]));
                target_dir().join("release/bgp-inspect")
            },
            PathBuf::from,
        )
    });
    &BINARY
}

/// A program among the unpacked ones, or else on the system.
pub fn find_tool(name: &str) -> Option<PathBuf> {
    let usual = ["usr/sbin", "usr/bin", "sbin", "bin", "usr/lib/frr", "lib/systemd"];
    let under = |root: PathBuf| usual.map(|folder| root.join(folder));
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = under(unpacked()).into_iter().chain(env::split_paths(&path)).chain(under("/".into()));
    folders.map(|folder| folder.join(name)).find(|path| path.is_file())
}

/// The folders for libraries under a root.
pub fn library_folders(root: &Path) -> Vec<PathBuf> {
    let arch = format!("{}-linux-gnu", env::consts::ARCH);
    ["usr/lib", "lib"]
        .into_iter()
        .flat_map(|lib| ["", "frr", "systemd"].map(|private| root.join(lib).join(&arch).join(private)))
        .collect()
}

pub fn tool(name: &str) -> Command {
    let path = find_tool(name).unwrap_or_else(|| panic!("{name} is missing: run `cargo xtask setup --all`"));
    let mut command = Command::new(&path);
    if path.starts_with(unpacked()) {
        command.env("LD_LIBRARY_PATH", env::join_paths(library_folders(&unpacked())).expect("plain paths"));
    }
    command
}

/// Runs a command that must succeed, and returns its standard output.
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    assert!(output.status.success(), "{command:?} failed:\n{out}{err}");
    out
}

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// Whether a test that needs root has to be skipped. It says so, and in CI it fails instead.
pub fn skipped_without_root() -> bool {
    if !is_root() {
        assert!(env::var_os("CI").is_none(), "this test needs root, and CI must run it");
        let _ =
            writeln!(std::io::stderr(), "SKIPPED, as it needs root: {}", thread::current().name().unwrap_or("a test"));
    }
    !is_root()
}

/// Set by a signal handler. Every wait then unwinds, and what was started is cleaned up on the way.
pub static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Polls until there is a value. The limit only keeps a failure from hanging; it measures nothing.
#[track_caller]
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(90);
    loop {
        if INTERRUPTED.load(Ordering::Relaxed) {
            std::panic::resume_unwind(Box::new("interrupted"));
        }
        if let Some(value) = check() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(50));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut check: impl FnMut() -> bool) {
    wait_for(what, || check().then_some(()));
}

/// A process in a folder of its own. Dropping it kills it, and shows its log if a test is failing.
pub struct Process {
    pub child: Child,
    pub folder: tempfile::TempDir,
}

impl Process {
    /// Standard error goes to the file `log`, and standard output to `out` unless it is given.
    pub fn start(command: &mut Command, folder: tempfile::TempDir, stdout: Option<Stdio>) -> Self {
        let file =
            |name: &str| File::options().create(true).append(true).open(folder.path().join(name)).expect("a log file");
        command.stdin(Stdio::null()).stdout(stdout.unwrap_or_else(|| file("out").into())).stderr(file("log"));
        Self { child: command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")), folder }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    pub fn log(&self) -> String {
        self.read("log")
    }

    /// Of all its threads.
    pub fn cpu_time(&self) -> Duration {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.id())).expect("the threads").flatten();
        let used = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse().ok()
        };
        threads.filter_map(used).map(Duration::from_nanos).sum()
    }

    /// The MiB that are resident in its private mappings. A sensor's only shared ones are the rings.
    pub fn private_memory(&self) -> f64 {
        let mappings = fs::read_to_string(format!("/proc/{}/smaps", self.child.id())).expect("the mappings");
        let (mut shared, mut total) = (false, 0.0);
        for words in mappings.lines().map(|line| line.split_whitespace().collect::<Vec<_>>()) {
            match words[..] {
                ["Rss:", size, _] if !shared => total += size.parse::<f64>().expect("a size") / 1024.0,
                [_, permissions, _, _, _, ..] if permissions.len() == 4 => shared = permissions.ends_with('s'),
                _ => {}
            }
        }
        total
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).expect("a live process");
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process to exit", || self.child.try_wait().expect("a child"))
    }

    /// A number from /proc/PID/status, such as `VmHWM` in KiB.
    pub fn status(&self, name: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).expect("a live process");
        let line = status.lines().find_map(|line| line.strip_prefix(name)).expect("a known field");
        line.split_whitespace().nth(1).and_then(|value| value.parse().ok()).expect("a number")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
        if thread::panicking() && !INTERRUPTED.load(Ordering::Relaxed) {
            for text in [self.log(), self.read("out")] {
                let lines: Vec<&str> = text.lines().collect();
                eprintln!(
                    "--- {}\n{}",
                    self.folder.path().display(),
                    lines[lines.len().saturating_sub(15)..].join("\n")
                );
            }
        }
    }
}

pub fn folder() -> tempfile::TempDir {
    tempfile::Builder::new().prefix("bgpi").tempdir().expect("a temporary folder")
}

/// A BPF file system that only this thread, and the processes that it starts, can see.
pub struct PinFolder(tempfile::TempDir);

impl PinFolder {
    pub fn mount() -> Self {
        let (folder, none) = (folder(), None::<&str>);
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).expect("a mount namespace");
        mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).expect("private mounts");
        mount(Some("bpf"), folder.path(), Some("bpf"), MsFlags::empty(), none).expect("a BPF file system");
        Self(folder)
    }

    pub fn path(&self) -> PathBuf {
        self.0.path().join("sensor")
    }
}

impl Drop for PinFolder {
    fn drop(&mut self) {
        let _ = umount2(self.0.path(), MntFlags::MNT_DETACH);
    }
}

//! An image under crun, on the network of one of our namespaces. No cgroup applies.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use super::{Namespace, Process, count, folder, run, tool, wait_until};

/// skopeo in a folder, for our own images, which have no signature to check.
pub fn skopeo(folder: &Path) -> Command {
    let mut command = tool("skopeo");
    // As root it would keep its cache under /var/lib.
    command.env("_CONTAINERS_ROOTLESS_UID", "1").env("XDG_DATA_HOME", folder);
    command.current_dir(folder).arg("--insecure-policy");
    command
}

/// An unpacked image, and how it is to be run. It starts with a read-only root and no capability.
pub struct Bundle {
    folder: tempfile::TempDir,
    spec: Value,
}

impl Bundle {
    pub fn unpack(image: &Path) -> Self {
        let folder = folder();
        run(skopeo(folder.path()).arg("copy").arg(format!("oci-archive:{}", image.display())).arg("oci:layout:image"));
        run(tool("umoci").current_dir(&folder).args(["unpack", "--image", "layout:image", "bundle"]));

        let text = fs::read(folder.path().join("bundle/config.json")).expect("a bundle");
        let mut spec: Value = serde_json::from_slice(&text).expect("JSON");
        spec["process"]["terminal"] = false.into();
        spec["process"]["noNewPrivileges"] = true.into();
        spec["process"]["capabilities"] = json!({});
        spec["root"]["readonly"] = true.into();
        spec["linux"].as_object_mut().expect("settings for Linux").remove("resources");
        spec["linux"]["namespaces"].as_array_mut().expect("namespaces").retain(|kind| kind["type"] != "network");
        Self { folder, spec }
    }

    /// Where a file of the image is, outside the container.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("bundle/rootfs").join(name.trim_start_matches('/'))
    }

    /// Replaces what follows the entry point.
    pub fn set_arguments(&mut self, arguments: &[impl AsRef<str>]) {
        let all = self.spec["process"]["args"].as_array_mut().expect("an entry point");
        all.truncate(1);
        all.extend(arguments.iter().map(|argument| argument.as_ref().into()));
    }

    /// The names are as Kubernetes has them, with no `CAP_`.
    pub fn set_capabilities(&mut self, names: &[impl AsRef<str>]) {
        let names: Vec<String> = names.iter().map(|name| format!("CAP_{}", name.as_ref())).collect();
        self.spec["process"]["capabilities"] = json!({"bounding": names, "effective": names, "permitted": names});
    }

    /// Adds a seccomp profile that refuses one system call, as Podman's does.
    pub fn forbid(&mut self, call: &str) {
        let refusal = json!({"names": [call], "action": "SCMP_ACT_ERRNO"});
        self.spec["linux"]["seccomp"] = json!({"defaultAction": "SCMP_ACT_ALLOW", "syscalls": [refusal]});
    }

    pub fn set_user(&mut self, id: u64) {
        self.spec["process"]["user"] = json!({"uid": id, "gid": id});
    }

    pub fn make_root_writable(&mut self) {
        self.spec["root"]["readonly"] = false.into();
    }

    pub fn mount(&mut self, source: &Path, destination: &str, read_only: bool) {
        let options = ["bind", if read_only { "ro" } else { "rw" }];
        let mount = json!({"type": "bind", "source": source, "destination": destination, "options": options});
        self.spec["mounts"].as_array_mut().expect("mounts").push(mount);
    }

    pub fn start<'a>(&self, namespace: &'a Namespace) -> Container<'a> {
        let bundle = self.folder.path().join("bundle");
        fs::write(bundle.join("config.json"), self.spec.to_string()).expect("room for it");
        let folder = folder();
        let mut command = crun(namespace, folder.path());
        command.args(["run", "--bundle"]).arg(bundle).arg(NAME);
        let user = count(&self.spec["process"]["user"]["uid"]);
        Container { process: Process::start(&mut command, folder, None), namespace, user }
    }
}

/// Each container has a state folder of its own, so one name serves for all.
const NAME: &str = "sensor";

/// crun refuses a machine that has both versions of cgroups, so it gets a mount namespace that shows only the second.
fn crun(namespace: &Namespace, folder: &Path) -> Command {
    let crun = tool("crun");
    let mut command = namespace.command(tool("unshare"));
    command.envs(crun.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let script = "mount -t tmpfs none /sys/fs/cgroup && mount -t cgroup2 -o ro cgroup2 /sys/fs/cgroup && exec \"$@\"";
    command.args(["--mount", "sh", "-c", script, "sh"]).arg(crun.get_program());
    command.args(["--cgroup-manager=disabled", "--root"]).arg(folder.join("state"));
    command
}

/// Dropping it kills it. `process` is crun, which passes on signals, output and the exit code.
pub struct Container<'a> {
    pub process: Process,
    namespace: &'a Namespace,
    user: u64,
}

impl Container<'_> {
    /// A command that runs inside, as the container's user.
    pub fn exec(&self, words: &[impl AsRef<str>]) -> Command {
        let mut command = crun(self.namespace, self.process.folder.path());
        command.args(["exec", "--user", &format!("{0}:{0}", self.user), NAME]).args(words.iter().map(AsRef::as_ref));
        command
    }

    /// Waits until this command succeeds inside.
    pub fn wait_for_probe(&mut self, words: &[impl AsRef<str>]) {
        wait_until("the probe to pass", || {
            assert!(self.process.child.try_wait().expect("a child").is_none(), "the container exited");
            self.exec(words).output().is_ok_and(|output| output.status.success())
        });
    }
}

impl Drop for Container<'_> {
    fn drop(&mut self) {
        let _ = crun(self.namespace, self.process.folder.path()).args(["kill", NAME, "KILL"]).output();
    }
}

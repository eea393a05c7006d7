//! Helm, and a real API server in a network namespace. The cluster has no node, so no pod runs.

use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use serde_json::json;

use super::{Namespace, Process, folder, run, tool, unpacked, wait_until};

pub const NO_KUBERNETES: &str =
    "the chart's tests need Helm and Kubernetes: install micromamba, and run `cargo xtask setup --all`";

/// Where `cargo xtask setup --all` puts the programs.
pub fn kubernetes_folder() -> PathBuf {
    unpacked().join("kubernetes")
}

fn program(name: &str) -> PathBuf {
    kubernetes_folder().join("bin").join(name)
}

pub fn has_kubernetes() -> bool {
    ["etcd", "helm", "kube-apiserver", "kubectl"].iter().all(|name| program(name).exists())
}

pub struct Cluster {
    server: Process,
    _etcd: Process,
    namespace: Namespace,
}

impl Cluster {
    /// `None` if the test has to be skipped. It says so, and in CI it fails instead.
    pub fn start() -> Option<Self> {
        if !has_kubernetes() {
            assert!(env::var_os("CI").is_none(), "{NO_KUBERNETES}");
            let _ = writeln!(std::io::stderr(), "SKIPPED, as {NO_KUBERNETES}");
            return None;
        }
        let namespace = Namespace::create();
        let start = |name: &str, arguments: &str, folder: tempfile::TempDir| {
            let mut command = namespace.command(Command::new(program(name)));
            Process::start(command.current_dir(&folder).args(arguments.split_whitespace()), folder, None)
        };
        let etcd = start(
            "etcd",
            "--data-dir data --unsafe-no-fsync --listen-peer-urls http://127.0.0.1:2380 \
             --listen-client-urls http://127.0.0.1:2379 --advertise-client-urls http://127.0.0.1:2379",
            folder(),
        );
        let server = start(
            "kube-apiserver",
            "--etcd-servers http://127.0.0.1:2379 --bind-address 127.0.0.1 --advertise-address 192.0.2.1 \
             --endpoint-reconciler-type none --service-cluster-ip-range 198.51.100.0/24 --cert-dir . \
             --token-auth-file tokens --service-account-issuer test \
             --service-account-key-file key --service-account-signing-key-file key",
            credentials(),
        );
        let cluster = Self { server, _etcd: etcd, namespace };
        wait_until("the API server", || {
            cluster.kubectl("get --raw /readyz").output().is_ok_and(|output| output.status.success())
        });
        Some(cluster)
    }

    /// The arguments are split at spaces.
    pub fn kubectl(&self, arguments: &str) -> Command {
        self.client("kubectl", arguments)
    }

    pub fn helm(&self, arguments: &str) -> Command {
        self.client("helm", arguments)
    }

    /// A client that knows no other cluster, and keeps its files in the server's folder.
    fn client(&self, name: &str, arguments: &str) -> Command {
        let mut command = self.namespace.command(Command::new(program(name)));
        command.env_clear().env("HOME", self.server.folder.path()).env("KUBECONFIG", self.server.path("kubeconfig"));
        command.args(arguments.split_whitespace());
        command
    }
}

/// A new folder with the server's key, its one user, and that user's kubeconfig.
fn credentials() -> tempfile::TempDir {
    let folder = folder();
    run(tool("openssl").current_dir(&folder).args(["genrsa", "-out", "key", "2048"]));
    fs::write(folder.path().join("tokens"), "test,admin,1,system:masters\n").expect("room for it");
    let server = json!({"server": "https://127.0.0.1:6443", "certificate-authority": "apiserver.crt"});
    let kubeconfig = json!({
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": server}],
        "users": [{"name": "test", "user": {"token": "test"}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    });
    fs::write(folder.path().join("kubeconfig"), kubeconfig.to_string()).expect("room for it");
    folder
}

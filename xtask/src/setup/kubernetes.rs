//! Helm and the API server, for the chart's tests. Debian has neither, so they come from conda-forge.

use std::env;

use anyhow::{Result, ensure};
use bgp_inspect_tests::lab::{NO_KUBERNETES, find_tool, has_kubernetes, kubernetes_folder, tool};

use crate::run as execute;

const PACKAGES: [&str; 4] = ["kubernetes-server=1.34", "kubernetes-client=1.34", "kubernetes-helm=4", "etcd=3"];

pub fn fetch() -> Result<()> {
    if has_kubernetes() {
        return Ok(());
    }
    if find_tool("micromamba").is_none() {
        ensure!(env::var_os("CI").is_none(), "{NO_KUBERNETES}");
        eprintln!("setup: micromamba is missing, so the chart's tests will be skipped");
        return Ok(());
    }
    eprintln!("setup: unpacking into {}: {}", kubernetes_folder().display(), PACKAGES.join(" "));
    let mut create = tool("micromamba");
    create.args(["create", "--quiet", "--yes", "--override-channels", "--channel", "conda-forge", "--prefix"]);
    execute(create.arg(kubernetes_folder()).args(PACKAGES))
}

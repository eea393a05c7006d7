//! The TypeScript compiler, which checks the page's script in the lint. No build needs it.

use std::path::PathBuf;

use anyhow::Result;
use bgp_inspect_tests::lab::{tool, unpacked};

use crate::run as execute;

const VERSION: &str = "5.9.3";

fn folder() -> PathBuf {
    unpacked().join(format!("typescript-{VERSION}"))
}

/// A script for Node.js.
pub fn compiler() -> PathBuf {
    folder().join("node_modules/typescript/bin/tsc")
}

pub fn fetch() -> Result<()> {
    if compiler().exists() {
        return Ok(());
    }
    eprintln!("setup: unpacking TypeScript into {}", folder().display());
    let mut install = tool("npm");
    install.args(["install", "--no-save", "--ignore-scripts", "--no-audit", "--no-fund", "--prefix"]);
    execute(install.arg(folder()).arg(format!("typescript@{VERSION}")))
}

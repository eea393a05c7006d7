//! The container image: one layer and no base, in an OCI layout that `docker load` reads too.
//!
//! Nothing in it depends on the clock or the builder, so the same binary and CA roots give the same bytes.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use bgp_inspect_tests::lab::workspace;
use serde_json::{Value, json};

use super::tree::{normalise_modes, place};
use super::{Binary, VERSION};
use crate::run as execute;
use crate::setup::public_roots;
use crate::toolchain::output;

const CREATED: &str = "1970-01-01T00:00:00Z";

pub fn write(binary: &Binary, work: &Path, dist: &Path) -> Result<()> {
    let root = work.join("root");
    stage(&binary.path, &root)?;
    let layer = work.join("layer.tar");
    archive(&root, &layer)?;
    let unpacked_digest = sha256(&layer)?;
    execute(Command::new("gzip").arg("--no-name").arg(&layer))?;

    let layout = Layout(work.join("layout"));
    let layer = layout.add("layer.v1.tar+gzip", &fs::read(layer.with_added_extension("gz"))?)?;
    let config = layout.add("config.v1+json", config(binary, &unpacked_digest).to_string().as_bytes())?;
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": "application/vnd.oci.image.manifest.v1+json",
        "config": config.descriptor,
        "layers": [layer.descriptor],
    });
    let mut manifest = layout.add("manifest.v1+json", manifest.to_string().as_bytes())?.descriptor;
    // With no registry in its name, a runtime would take the image for one of a public registry.
    let name = format!("localhost/bgp-inspect:{VERSION}");
    manifest["platform"] = json!({"os": "linux", "architecture": binary.architecture});
    manifest["annotations"] = json!({"org.opencontainers.image.ref.name": name, "io.containerd.image.name": name});

    layout.write("oci-layout", &json!({"imageLayoutVersion": "1.0.0"}))?;
    layout.write("index.json", &json!({"schemaVersion": 2, "manifests": [manifest]}))?;
    // Docker reads this in place of the index.
    layout.write("manifest.json", &json!([{"Config": config.path, "RepoTags": [name], "Layers": [layer.path]}]))?;
    normalise_modes(&layout.0)?;
    archive(&layout.0, &dist.join(format!("bgp-inspect-{VERSION}-{}-image.tar", binary.machine)))
}

fn stage(binary: &Path, root: &Path) -> Result<()> {
    place(binary, &root.join("usr/bin/bgp-inspect"), 0o755)?;
    place(&workspace().join("packaging/config.toml"), &root.join("etc/bgp-inspect/config.toml"), 0o644)?;
    for licence in ["LICENSE-MIT", "LICENSE-APACHE"] {
        place(&workspace().join(licence), &root.join("usr/share/licenses/bgp-inspect").join(licence), 0o644)?;
    }
    let roots_licence = public_roots().join("../../doc/ca-certificates/copyright");
    place(&roots_licence, &root.join("usr/share/licenses/ca-certificates/copyright"), 0o644)?;
    for folder in ["etc/ssl/certs", "run/bgp-inspect", "var/lib/bgp-inspect", "tmp"] {
        fs::create_dir_all(root.join(folder))?;
    }
    fs::write(root.join("etc/ssl/certs/ca-certificates.crt"), bundle_of_roots()?)?;
    normalise_modes(root)?;
    // A BMP station that is not root puts its socket here.
    Ok(fs::set_permissions(root.join("tmp"), fs::Permissions::from_mode(0o1777))?)
}

fn bundle_of_roots() -> Result<String> {
    let mut files = fs::read_dir(public_roots())?.map(|file| Ok(file?.path())).collect::<Result<Vec<_>>>()?;
    files.sort();
    files.iter().map(|file| Ok(fs::read_to_string(file)?.trim_end().to_owned() + "\n")).collect()
}

fn config(binary: &Binary, layer_digest: &str) -> Value {
    json!({
        "created": CREATED,
        "os": "linux",
        "architecture": binary.architecture,
        // The user is root, as runtimes give added capabilities to no other.
        "config": {
            "Entrypoint": ["/usr/bin/bgp-inspect"],
            "Cmd": ["run", "--config", "/etc/bgp-inspect/config.toml", "--state-dir", "/var/lib/bgp-inspect"],
            "Env": ["PATH=/usr/bin"],
            "WorkingDir": "/",
            "Labels": {
                "org.opencontainers.image.title": "bgp-inspect",
                "org.opencontainers.image.description": "A passive BGP sensor",
                "org.opencontainers.image.version": VERSION,
                "org.opencontainers.image.licenses": env!("CARGO_PKG_LICENSE"),
            },
        },
        "rootfs": {"type": "layers", "diff_ids": [format!("sha256:{layer_digest}")]},
        "history": [{"created": CREATED, "created_by": "cargo xtask dist --all"}],
    })
}

/// The folder of an OCI image layout.
struct Layout(PathBuf);

/// A file in a layout, which is named by its content.
struct Blob {
    path: String,
    descriptor: Value,
}

impl Layout {
    fn add(&self, kind: &str, content: &[u8]) -> Result<Blob> {
        fs::create_dir_all(self.0.join("blobs/sha256"))?;
        let unnamed = self.0.join("unnamed");
        fs::write(&unnamed, content)?;
        let digest = sha256(&unnamed)?;
        let path = format!("blobs/sha256/{digest}");
        fs::rename(unnamed, self.0.join(&path))?;
        let descriptor = json!({
            "mediaType": format!("application/vnd.oci.image.{kind}"),
            "digest": format!("sha256:{digest}"),
            "size": content.len(),
        });
        Ok(Blob { path, descriptor })
    }

    fn write(&self, name: &str, content: &Value) -> Result<()> {
        Ok(fs::write(self.0.join(name), content.to_string())?)
    }
}

fn sha256(file: &Path) -> Result<String> {
    let line = output(Command::new("sha256sum").stdin(fs::File::open(file)?));
    line.and_then(|line| Some(line.get(..64)?.to_owned())).context("cannot run sha256sum: install coreutils")
}

fn archive(folder: &Path, file: &Path) -> Result<()> {
    let mut names = fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name())).collect::<Result<Vec<_>>>()?;
    names.sort();
    let mut tar = Command::new("tar");
    tar.args("--create --format=ustar --sort=name --mtime=@0 --owner=0 --group=0 --numeric-owner --file".split(' '));
    execute(tar.arg(file).arg("--directory").arg(folder).args(names))
}

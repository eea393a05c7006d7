//! The container image, as skopeo reads it and crun runs it.

use std::net::TcpStream;

use crate::faults::attached;
use crate::packages::{NATIVE, Processor, VERSION};
use crate::prelude::*;

pub const CAPABILITIES: [&str; 3] = ["BPF", "NET_ADMIN", "PERFMON"];
const STATS: [&str; 2] = ["bgp-inspect", "stats"];

/// The image's configuration, when its file is read as an `oci-archive` or as a `docker-archive`.
pub fn configuration(format: &str, processor: Processor) -> Value {
    let source = format!("{format}:{}", processor.image().display());
    serde_json::from_str(&run(skopeo(folder().path()).args(["inspect", "--config", &source]))).unwrap()
}

/// The image with its own command and this configuration. Its root is writable, as it is in Docker and Podman.
fn configured(settings: &str) -> Bundle {
    let mut bundle = Bundle::unpack(&NATIVE.image());
    bundle.make_root_writable();
    fs::write(bundle.path("etc/bgp-inspect/config.toml"), settings).unwrap();
    bundle
}

#[test]
#[ignore = "needs `cargo xtask dist --all`"]
fn both_formats_load_and_hold_no_time_or_owner_of_the_build() {
    needs_root!();
    let config = configuration("oci-archive", NATIVE);
    assert_eq!(config["architecture"], NATIVE.architecture);
    assert_eq!(config["config"]["Labels"]["org.opencontainers.image.version"], VERSION);
    assert_eq!(config["created"], "1970-01-01T00:00:00Z");
    assert_eq!(configuration("docker-archive", NATIVE)["rootfs"], *present(&config["rootfs"]));

    let work = folder();
    let named = format!("docker-archive:{}:localhost/bgp-inspect:{VERSION}", NATIVE.image().display());
    run(skopeo(work.path()).args(["copy", &named, "dir:copy"]));
    let manifest: Value = serde_json::from_slice(&fs::read(work.path().join("copy/manifest.json")).unwrap()).unwrap();
    let layer = manifest["layers"][0]["digest"].as_str().unwrap().replace("sha256:", "copy/");
    for archive in [NATIVE.image(), work.path().join(layer)] {
        let listing = run(Command::new("tar").args(["--utc", "--full-time", "-tvf"]).arg(archive));
        let is_plain = |line: &str| line.contains(" 0/0 ") && line.contains(" 1970-01-01 00:00:00 ");
        assert!(!listing.is_empty() && listing.lines().all(is_plain), "{listing}");
    }
}

#[test]
#[ignore = "needs `cargo xtask dist --all`"]
fn it_catches_a_real_routers_leak_with_three_capabilities_and_needs_each() {
    needs_root!();
    let lan = Lan::create(3);
    let mut bundle = configured(&format!("interfaces = ['eth0']\n{CONFEDERATION}"));
    NATIVE.assert_static_binary(&bundle.path("usr/bin/bgp-inspect"));
    for dropped in CAPABILITIES {
        bundle.set_capabilities(&CAPABILITIES.into_iter().filter(|name| *name != dropped).collect::<Vec<_>>());
        let mut refused = bundle.start(lan.host(2));
        assert_eq!(refused.process.wait().code(), Some(2));
        assert!(refused.process.log().contains(&format!("lacks CAP_{dropped}:")));
    }

    bundle.set_capabilities(&CAPABILITIES);
    let mut sensor = bundle.start(lan.host(2));
    sensor.wait_for_probe(&STATS);
    let _routers = lan.leak();
    wait_until("the leak", || run(&mut sensor.exec(&["bgp-inspect", "alerts"])).contains(LEAK));
    assert_ne!(attached(lan.host(2)), 0);
    sensor.process.signal(Signal::SIGTERM);
    assert!(sensor.process.wait().success());
    wait_until("the programs to go", || attached(lan.host(2)) == 0);

    bundle.forbid("bpf");
    let mut refused = bundle.start(lan.host(2));
    assert_eq!(refused.process.wait().code(), Some(2));
    assert!(refused.process.log().contains("seccomp=unconfined"), "{}", refused.process.log());
}

#[test]
#[ignore = "needs `cargo xtask dist --all`"]
fn as_a_station_it_needs_neither_root_nor_a_capability_and_trusts_the_roots_that_it_holds() {
    needs_root!();
    let sink = "[alerts]\ngroup-wait = 0\n[[sink]]\ntype = 'webhook'\nurl = 'https://127.0.0.1:8443/'\n";
    let mut bundle = configured(&format!("bmp = '127.0.0.1:11019'\nasn = 64500\n{sink}"));
    bundle.set_arguments(&["run", "--config", "/etc/bgp-inspect/config.toml"]);
    bundle.set_user(65534);
    let roots = bundle.path("etc/ssl/certs/ca-certificates.crt");
    let names = run(tool("openssl").args(["storeutl", "-noout", "-text", "-certs"]).arg(&roots));
    assert!(names.contains("ISRG Root X1"));

    // No public CA vouches for a test's server, so its certificate joins the image's roots.
    let (namespace, keys) = (Namespace::create(), folder());
    let request = "req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=test \
                   -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
    run(tool("openssl").current_dir(&keys).args(request.split(' ')));
    let certificate = fs::read(keys.path().join("cert")).unwrap();
    fs::File::options().append(true).open(roots).unwrap().write_all(&certificate).unwrap();
    // The server hangs up at the end of its input, so that is a pipe which never ends.
    let serve = "mkfifo in && exec openssl s_server -quiet -accept 127.0.0.1:8443 -key key -cert cert <> in";
    let mut command = namespace.command(Command::new("sh"));
    let server = Process::start(command.current_dir(&keys).args(["-c", serve]), keys, None);

    let mut station = bundle.start(&namespace);
    station.wait_for_probe(&STATS);
    let peer = bmp_peer(64496, 64500);
    let mut feed = namespace.enter(|| TcpStream::connect("127.0.0.1:11019")).unwrap();
    feed.write_all(&[initiation("Junos", "edge"), peer.up(), peer.routes(&update("64496 {1,2}"))].concat()).unwrap();
    wait_until("the POST", || server.read("out").contains("as-set"));
}

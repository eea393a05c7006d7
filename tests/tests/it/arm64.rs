//! The packages for arm64, and their binary under qemu-user. That emulator cannot load kernel programs.

use std::net::TcpStream;

use crate::packages::ARM64;
use crate::prelude::*;
use crate::rpm::Root;

fn emulated(tarball: &tempfile::TempDir, arguments: &str) -> Command {
    let mut command = tool("qemu-aarch64-static");
    command.current_dir(tarball).arg("bin/bgp-inspect").args(arguments.split(' '));
    command
}

#[test]
#[ignore = "needs `cargo xtask dist --all`"]
fn every_package_holds_the_same_static_arm64_binary() {
    needs_root!();
    let tarball = ARM64.unpack_tarball();
    let program = tarball.path().join("bin/bgp-inspect");
    ARM64.assert_static_binary(&program);

    let deb = folder();
    run(Command::new("dpkg-deb").arg("--extract").arg(ARM64.deb()).arg(deb.path()));
    assert_eq!(run(Command::new("dpkg-deb").arg("--field").arg(ARM64.deb()).arg("Architecture")), "arm64\n");
    let rpm = Root::create();
    run(rpm.rpm("--install --nodeps --ignorearch").arg(ARM64.rpm()));
    assert_eq!(run(&mut rpm.rpm("--query --queryformat %{ARCH} bgp-inspect")), "aarch64");
    let image = Bundle::unpack(&ARM64.image());
    assert_eq!(crate::image::configuration("oci-archive", ARM64)["architecture"], "arm64");

    let installed = "usr/bin/bgp-inspect";
    for copy in [deb.path().join(installed), rpm.path(installed), image.path(installed)] {
        run(Command::new("cmp").arg(&program).arg(copy));
    }
}

#[test]
#[ignore = "needs `cargo xtask dist --all`"]
fn it_scans_a_capture_as_the_native_binary_does() {
    let tarball = ARM64.unpack_tarball();
    let capture = workspace().join("tests/fixtures/rs-client-leak.pcap");
    let arguments = "scan --asn 64500 --members 65001,65002 --format json";
    let scan = Outcome::of(emulated(&tarball, arguments).arg(&capture));
    let native = Outcome::of(Command::new(binary()).args(arguments.split(' ')).arg(&capture));
    assert_eq!(scan.code, 1, "{}", scan.log);
    assert_eq!(scan.records("finding")[0]["rule"], LEAK);
    assert_eq!(scan.records("finding"), native.records("finding"));
}

#[test]
#[ignore = "needs `cargo xtask dist --all`"]
fn it_runs_a_bmp_station_and_keeps_its_alert_across_a_restart() {
    needs_root!();
    let (tarball, namespace) = (ARM64.unpack_tarball(), Namespace::create());
    let start = || {
        let command = emulated(&tarball, "run --bmp 127.0.0.1:11019 --asn 64500 --socket control --state-dir state");
        let station = Process::start(&mut namespace.command(command), folder(), None);
        wait_until("the station", || station.log().contains("listening for BMP"));
        station
    };
    let is_firing = || {
        let alerts = Outcome::of(&mut emulated(&tarball, "alerts --socket control --format json"));
        json_lines(&alerts.out).iter().any(|alert| alert["rule"] == "as-set")
    };

    let mut station = start();
    let peer = bmp_peer(64496, 64500);
    let mut feed = namespace.enter(|| TcpStream::connect("127.0.0.1:11019")).unwrap();
    feed.write_all(&[initiation("Junos", "edge"), peer.up(), peer.routes(&update("64496 {1,2}"))].concat()).unwrap();
    wait_until("the alert", is_firing);
    station.signal(Signal::SIGTERM);
    assert!(station.wait().success());

    let _station = start();
    wait_until("the stored alert", is_firing);
}

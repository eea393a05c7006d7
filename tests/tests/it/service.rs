//! Privileges, the control socket, reloads, `doctor` and `top`.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use crate::prelude::*;

/// CAP_NET_ADMIN, CAP_PERFMON and CAP_BPF.
const THREE_CAPABILITIES: &str = "000000c000001000";

/// Runs a copy of the binary, in a folder that anyone can use, as `nobody` with these capabilities.
fn as_nobody(namespace: &Namespace, capabilities: &str, arguments: &str) -> (Command, tempfile::TempDir) {
    let folder = folder();
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).unwrap();
    run(Command::new("install").arg(binary()).arg(folder.path().join("sensor")));
    let mut command = namespace.command(tool("setpriv"));
    command.args([
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
        "--inh-caps",
        capabilities,
        "--ambient-caps",
        capabilities,
    ]);
    command.current_dir(&folder).arg("./sensor").args(arguments.split(' '));
    (command, folder)
}

#[test]
fn every_thread_keeps_three_capabilities_and_no_more() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0 --span", "[[sink]]\ntype = 'journald'\npath = 'journal'");
    let threads: Vec<_> = fs::read_dir(format!("/proc/{}/task", sensor.process.child.id())).unwrap().collect();
    assert!(threads.len() >= 4);
    for thread in threads {
        let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        for set in ["CapPrm", "CapEff", "CapBnd"] {
            assert!(status.contains(&format!("{set}:\t{THREE_CAPABILITIES}")), "{status}");
        }
    }
}

#[test]
fn an_ordinary_user_with_those_three_can_run_it_and_one_without_is_told_how() {
    needs_root!();
    let pair = Pair::create();
    let (mut bare, _folder) = as_nobody(&pair.near, "-all", "run -i eth0");
    Outcome::of(&mut bare).fails_with("setcap cap_bpf,cap_net_admin,cap_perfmon");

    let (mut command, folder) =
        as_nobody(&pair.near, "+bpf,+net_admin,+perfmon", "run -i eth0 --span --socket control");
    let mut sensor = Process::start(&mut command, folder, None);
    wait_until("the socket", || sensor.path("control").exists());
    let [far, near] = pair.session([700, 800]);
    transfer(&far, &near, &update("700 {200000}").bytes());
    wait_until("the finding", || sensor.read("out").contains("error  as-set"));
    assert!(pair.near.run("ip", "link show eth0").contains("PROMISC"));
    sensor.signal(Signal::SIGINT);
    assert!(sensor.wait().success() && !pair.near.run("ip", "link show eth0").contains("PROMISC"));
}

#[test]
fn the_control_socket_is_private_limited_and_single() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0 --no-routes", "");
    let socket = sensor.process.path("control");
    assert_eq!(fs::metadata(&socket).unwrap().permissions().mode() & 0o777, 0o600);
    Outcome::of(&mut pair.near.command(sensor.command("run -i eth0"))).fails_with("another sensor is already running");
    Outcome::of(&mut sensor.command("impact")).fails_with("--no-routes");

    let _idle: Vec<_> = (0..100).map(|_| UnixStream::connect(&socket).unwrap()).collect();
    assert!(UnixStream::connect(&socket).unwrap().write_all(&vec![b'x'; 8 << 20]).is_err());
    assert_eq!(sensor.stats()["gaps"], 0);

    let watch = Process::start(&mut sensor.command("stats --watch 100ms --format json"), folder(), None);
    wait_until("three rounds", || json_lines(&watch.read("out")).len() >= 3);
}

#[test]
fn a_reload_keeps_the_sessions_and_a_bad_file_keeps_the_settings() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0", "asn = 64500\nmembers = [65001, 65002]");
    let session = pair.session([65001, 65002]);
    let send = || transfer(&session[0], &session[1], &update("(65001)").bytes());
    send();
    sensor.stats_after(1);
    sensor.reload("asn = 64500\nmembers = [65001]");
    send();
    sensor.reload("asn = 64500\nmembrs = [65001, 65002]");
    assert!(sensor.process.log().contains("the old settings stay: config.toml: line 2"));
    assert!(sensor.text("stats").contains("FAILED, so the old settings stay: config.toml: line 2"));
    send();
    let stats = sensor.stats_after(3);
    assert_eq!((&stats["findings"][LEAK], &stats["kernel"]["findings"][LEAK]), (&json!(2), &json!(2)));
}

#[test]
fn the_reload_command_returns_once_the_settings_apply_and_says_what_does_not() {
    needs_root!();
    let pair = Pair::create();
    let (sensor, ends) = (Sensor::start(&pair.near, "-i eth0", CONFEDERATION), pair.session(OUTWARD));
    leak(&ends);
    sensor.firing(LEAK);
    let reload = |more: &str| {
        fs::write(sensor.process.path("config.toml"), format!("{CONFEDERATION}{more}")).unwrap();
        Outcome::of(&mut sensor.command("reload"))
    };
    reload("mistake = 1").fails_with("unknown key `mistake`");
    reload("[[sink]]\ntype = 'slack'\nurl-file = '/nowhere'").fails_with("cannot read /nowhere");
    assert_eq!(sensor.stats()["sensor"]["reload_failures"], 2);
    let taken = reload(&format!("ring-size = '1MiB'\nrules.{LEAK} = 'off'"));
    assert!(
        taken.code == 0 && taken.log.contains("the change to `ring-size` takes effect at the next start"),
        "{}",
        taken.log
    );
    assert_eq!(sensor.alert(LEAK), None);
}

#[test]
fn doctor_says_what_run_would_do_and_attaches_nothing() {
    needs_root!();
    let pair = Pair::create();
    let doctor = |arguments: &str| {
        Outcome::of(pair.near.command(Command::new(binary())).arg("doctor").args(arguments.split(' ')))
    };
    assert!(doctor("-i eth0 --span").out.contains("tc for ingress because it carries this machine"));
    pair.near.ip("address flush dev eth0");
    let any = doctor("-i any --span").out;
    assert!(any.contains("attach to tc") && !any.contains("attach to xdp"), "{any}");
    let report = doctor("-i eth0 --span");
    for words in [
        "the verifier accepts",
        "driver veth",
        "9000",
        "rxvlan off",
        "would attach to xdp for ingress because a span port",
    ] {
        assert!(report.code == 0 && report.out.contains(words), "{words}: {}", report.out);
    }
    assert!(doctor("-i eth0").out.contains("would attach to tc for ingress"));
    assert_eq!(crate::faults::attached(&pair.near), 0);
    let _other = Sensor::start(&pair.near, "-i eth0 --hook xdp", "");
    assert!(doctor("-i eth0").out.contains("would attach to tc for ingress because another XDP program"));
    assert_eq!((doctor("-i eth0 --hook xdp").code, doctor("-i absent").code), (2, 2));
}

#[test]
fn a_kernel_that_is_too_old_is_told_the_minimum() {
    needs_root!();
    let mut old = Namespace::create().command(tool("setarch"));
    Outcome::of(old.args([std::env::consts::ARCH, "--uname-2.6"]).arg(binary()).args(["run", "-i", "lo"]))
        .fails_with("needs Linux 6.1 or later");
}

#[test]
fn systemd_hears_that_it_is_ready_and_alive() {
    needs_root!();
    let (pair, folder) = (Pair::create(), folder());
    let manager = std::os::unix::net::UnixDatagram::bind(folder.path().join("notify")).unwrap();
    manager.set_nonblocking(true).unwrap();
    let mut command = pair.near.command(Command::new("sh"));
    command.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" run -i eth0 --socket control"]).arg(binary()).current_dir(&folder);
    command.env("NOTIFY_SOCKET", folder.path().join("notify")).env("WATCHDOG_USEC", "400000");
    let _sensor = Process::start(&mut command, folder, None);
    for expected in ["EXTEND_TIMEOUT_USEC=120000000\n", "READY=1\n", "WATCHDOG=1\n", "WATCHDOG=1\n"] {
        let mut message = [0; 64];
        let length = wait_for(expected, || manager.recv(&mut message).ok());
        assert_eq!(&message[..length], expected.as_bytes());
    }
}

#[test]
fn top_fits_a_real_terminal_of_80_by_24() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0", CONFEDERATION);
    let session = pair.session(OUTWARD);
    leak(&session);
    let tmux = |arguments: &[&str]| {
        Outcome::of(tool("tmux").args(["-u", "-S"]).arg(sensor.process.path("tmux")).args(arguments))
    };
    let top = format!("{} top --socket {}", binary().display(), sensor.process.path("control").display());
    tmux(&["new-session", "-d", "-x", "80", "-y", "24", &format!("timeout --foreground 120 {top}")]);
    let shows = |words: &[&str]| {
        wait_until(words[0], || words.iter().all(|word| tmux(&["capture-pane", "-p"]).out.contains(word)));
    };
    shows(&[
        "UPDATEs/s",
        "eth0 (tc)",
        "192.0.2.1",
        " up ",
        "confed-segment-external  192.0.2.1 → 192.0.2.2  1 prefix",
        "q quit",
    ]);
    tmux(&["send-keys", "Enter"]);
    shows(&["UPDATE", "(65002)", "Esc back"]);
    tmux(&["send-keys", "d"]);
    shows(&["4 octets, from the OPENs", "m messages"]);
    tmux(&["send-keys", "q"]);
    wait_until("top to quit", || tmux(&["has-session"]).code != 0);
}

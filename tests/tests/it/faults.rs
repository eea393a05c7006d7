//! What goes wrong around a running sensor.

use aya::programs::{SchedClassifier, TcAttachType};

use crate::prelude::*;

pub fn attached(namespace: &Namespace) -> usize {
    let tcx = |direction| SchedClassifier::query_tcx("eth0", direction).map_or(0, |(_, programs)| programs.len());
    let filters = ["ingress", "egress"].map(|direction| {
        namespace.run("tc", &format!("filter show dev eth0 {direction}")).matches("direct-action").count()
    });
    let xdp = usize::from(namespace.run("ip", "link show eth0").contains("xdp"));
    xdp + filters[0] + filters[1] + namespace.enter(|| tcx(TcAttachType::Ingress) + tcx(TcAttachType::Egress))
}

/// With TCX nothing outlives a kill. Without it the filters do, and the next start replaces them.
pub fn killed_and_restarted(hook: &str, left_behind: usize) {
    let (pair, programs) = (Pair::create(), if hook == "xdp-generic" { 3 } else { 2 });
    let mut sensor = Sensor::start(&pair.near, &format!("-i eth0 --hook {hook}"), CONFEDERATION);
    assert_eq!(attached(&pair.near), programs);
    sensor.process.signal(Signal::SIGKILL);
    sensor.process.wait();
    wait_until("the kernel to let go", || attached(&pair.near) == left_behind);
    let mut sensor = Sensor::start(&pair.near, &format!("-i eth0 --hook {hook}"), CONFEDERATION);
    assert_eq!(attached(&pair.near), programs);
    leak(&pair.session(OUTWARD));
    sensor.finding(LEAK);
    sensor.stop();
    wait_until("the kernel to let go", || attached(&pair.near) == 0);
}

#[test]
fn nothing_stays_attached_after_an_exit_or_a_kill() {
    needs_root!();
    let has_tcx = Namespace::create().enter(|| SchedClassifier::query_tcx("lo", TcAttachType::Egress).is_ok());
    for (hook, filters) in [("xdp", 1), ("xdp-generic", 2), ("tc", 2)] {
        killed_and_restarted(hook, if has_tcx { 0 } else { filters });
    }
}

#[test]
fn promiscuous_mode_ends_with_a_killed_sensor() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0 --span", "");
    assert!(pair.near.run("ip", "-d link show eth0").contains("promiscuity 1"));
    drop(sensor);
    wait_until("promiscuous mode to end", || pair.near.run("ip", "-d link show eth0").contains("promiscuity 0"));
}

/// The other programs are those of a first sensor, which must go on seeing everything.
pub fn other_programs_keep_working() {
    let pair = Pair::create();
    let first = Sensor::start(&pair.near, "-i eth0 --hook xdp", CONFEDERATION);
    let mut forced = pair.near.command(Command::new(binary()));
    Outcome::of(forced.args(["run", "-i", "eth0", "--hook", "xdp", "--socket"]).arg(first.process.path("other")))
        .fails_with("--hook tc");
    let mut second = Sensor::start(&pair.near, "-i eth0", CONFEDERATION);
    assert!(second.process.log().contains("ingress on tc because another XDP program"));
    let session = pair.session([64496, 64500]);
    let send = |path: &str| transfer(&session[1], &session[0], &update(path).bytes());
    send("(65002)");
    assert_eq!(first.finding(LEAK)["prefixes"], *present(&second.finding(LEAK)["prefixes"]));
    second.stop();
    send("64500 {1}");
    first.finding("as-set");
}

#[test]
fn another_program_is_never_replaced_and_keeps_working() {
    needs_root!();
    other_programs_keep_working();
}

#[test]
fn an_interface_that_flaps_or_goes_away_is_watched_again() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0 --metrics 127.0.0.1:9179", CONFEDERATION);
    for round in 1..=2 {
        pair.near.ip("link delete eth0");
        wait_for("the alert", || sensor.alert("blind-interface"));
        assert_eq!(pair.near.get(9179, "/healthz").unwrap().0, 503);
        pair.plug();
        wait_until("the alert to resolve", || sensor.alert("blind-interface").is_none());
        for state in ["down", "up", "down", "up"] {
            pair.near.ip(&format!("link set eth0 {state}"));
        }
        leak(&pair.session(OUTWARD));
        wait_until("the finding", || sensor.findings().len() == round);
    }
    assert_eq!(pair.near.get(9179, "/healthz").unwrap(), (200, "ok\n".to_owned()));
}

#[test]
fn a_kill_in_the_middle_of_a_table_transfer_harms_nothing_and_invents_nothing() {
    needs_root!();
    let (pair, state) = (Pair::create(), folder());
    let arguments = format!("-i eth0 --state-dir {}", state.path().display());
    let first = Sensor::start(&pair.near, &arguments, CONFEDERATION);
    let [far, near] = pair.session(OUTWARD);
    let bytes = table(64500, 30_000, 3, |n| (n == 29_000).then_some("(65002)")).concat();
    transfer(&far, &near, &bytes[..700_001]);
    wait_until("the state file", || {
        fs::read(state.path().join("state.db-wal")).is_ok_and(|log| String::from_utf8_lossy(&log).contains("192.0.2.1"))
    });
    drop(first);
    transfer(&far, &near, &bytes[700_001..1_400_001]);
    let second = Sensor::start(&pair.near, &arguments, CONFEDERATION);
    transfer(&far, &near, &bytes[1_400_001..]);
    assert_eq!(
        (&second.finding(LEAK)["kind_source"], &second.stats()["findings"]),
        (&json!("open"), &json!({LEAK: 1}))
    );
}

#[test]
fn a_blocked_output_never_stops_inspection_and_a_closed_one_ends_the_run() {
    needs_root!();
    let (pair, (reader, writer)) = (Pair::create(), std::io::pipe().unwrap());
    let mut sensor = Sensor::launch(&pair.near, binary(), "-i eth0 --format json", CONFEDERATION, Some(writer.into()));
    let [far, near] = pair.session(OUTWARD);
    transfer(&far, &near, &table(64500, 120_000, 1, |_| Some("(65002)")).concat());
    let stats = sensor.stats_after(120_000);
    assert!(
        stats["findings"][LEAK] == 120_000
            && count(&stats["sensor"]["output_drops"]) > 0
            && sensor.alert("blind-output").is_some()
    );
    drop(reader);
    assert!(sensor.process.wait().success());
}

#[test]
fn a_full_disk_is_reported_and_inspection_goes_on() {
    needs_root!();
    let (pair, disk) = (Pair::create(), folder());
    let full = disk.path().display();
    // The mount belongs to this thread and the sensor that it starts.
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    run(Command::new("sh").arg("-c").arg(format!("mount --make-rprivate / && mount -t tmpfs -o size=4k full {full}")));
    fs::write(disk.path().join("filler"), [0; 4096]).unwrap();
    let settings = format!("{CONFEDERATION}[[sink]]\ntype = 'file'\npath = '{full}/alerts'");
    let sensor = Sensor::start(&pair.near, &format!("-i eth0 --state-dir {full} --evidence {full}"), &settings);
    let session = pair.session(OUTWARD);
    leak(&session);
    wait_until("the failures", || {
        sensor.alert("blind-disk").is_some() && count(&sensor.stats()["sensor"]["sinks"][0]["failures"]) > 0
    });
    assert!(sensor.process.log().contains("No space left"));
    transfer(&session[0], &session[1], &update("64500 {1}").bytes());
    sensor.finding("as-set");
    run(Command::new("umount").arg("--lazy").arg(disk.path()));
}

#[test]
#[ignore = "sends frames for half a minute"]
fn half_a_million_forged_connections_do_not_push_out_a_real_session() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0 --ring-size 128MiB", CONFEDERATION);
    let (session, injector) = (pair.session(OUTWARD), pair.far.injector("eth0"));
    let payloads = [vec![], keepalive()[..10].to_vec(), [open(700, "10.0.0.1").bytes(), keepalive()].concat()];
    for number in 0..500_000_u32 {
        let payload = &payloads[number as usize % 3];
        let mut tcp = Tcp::new(&format!("198.51.100.{}:{}", number % 250, 1024 + number / 250), "203.0.113.1:179");
        injector.send(&tcp.segment(0, if payload.is_empty() { SYN } else { ACK }, payload).frame());
    }
    leak(&session);
    assert_eq!(sensor.finding(LEAK)["kind_source"], "open");
    assert_eq!(sensor.stats()["kernel"]["findings"], json!({LEAK: 1}));
    assert!(sensor.alert("blind-connections").is_some() && sensor.process.status("RssAnon") < 512 << 10);
}

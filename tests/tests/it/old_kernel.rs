//! The oldest kernel that is supported, which has no TCX.

use crate::prelude::*;

#[test]
#[ignore = "boots a virtual machine"]
fn linux_6_1_loads_the_programs_and_catches_a_leak_both_ways() {
    let Some(guest) = Guest::prepare() else { return };
    guest.with_modules(&["net/sched/cls_u32"]).run("old_kernel::inside");
}

/// Before TCX the sensor adds a qdisc and filters, which must not stand in anyone's way.
fn filters_leave_room_and_leave_nothing() {
    let pair = Pair::create();
    let mut sensor = Sensor::start(&pair.near, "-i eth0", CONFEDERATION);
    sensor.stop();
    assert!(!pair.near.run("tc", "qdisc show dev eth0").contains("clsact"));
    let mut sensor = Sensor::start(&pair.near, "-i eth0", CONFEDERATION);
    pair.near.run("tc", "filter add dev eth0 egress prio 1 protocol arp u32 match u32 0 0 classid 1:1");
    sensor.stop();
    assert!(pair.near.run("tc", "filter show dev eth0 egress").contains("u32"));
}

/// Steps the system's clock, which only a virtual machine may do.
fn a_clock_step_changes_only_the_times_shown() {
    let pair = Pair::create();
    let (sensor, session) = (Sensor::start(&pair.near, "-i eth0 --hook tc", CONFEDERATION), pair.session(OUTWARD));
    for (round, year) in ["2040", "2001"].into_iter().enumerate() {
        run(tool("busybox").args(["date", "-s", &format!("{year}-06-01 00:00:00")]));
        leak(&session);
        let finding = wait_for("the finding", || sensor.findings().get(round).cloned());
        assert!(finding["time"].as_str().unwrap().starts_with(year) && finding["kind_source"] == "open", "{finding}");
        assert_eq!((&sensor.alert(LEAK).unwrap()["findings"], &sensor.stats()["gaps"]), (&json!(round + 1), &json!(0)));
    }
}

#[test]
#[ignore = "runs inside the virtual machine"]
fn inside() {
    assert_in_guest();
    crate::wire::exact_counts_both_ways("xdp", 1000);
    crate::faults::killed_and_restarted("tc", 2);
    crate::faults::other_programs_keep_working();
    crate::scanner::agreement_in_the_kernel(9);
    crate::scanner::hostile_frames_pass_unchanged(300);
    crate::coverage::overtaken_and_restored();
    crate::restarts::pinned_through(Signal::SIGKILL, "tc");
    filters_leave_room_and_leave_nothing();
    a_clock_step_changes_only_the_times_shown();

    let host = Namespace::create();
    host.run("tc", "qdisc add dev lo ingress");
    Outcome::of(host.command(Command::new(binary())).args("run -i lo --socket /tmp/s".split(' '))).fails_with("clsact");
}

//! A restart either misses nothing, or says what it missed.

use crate::coverage::chat;
use crate::faults::attached;
use crate::prelude::*;

fn detach(pair: &Pair, pin: &PinFolder) -> Outcome {
    Outcome::of(pair.near.command(Command::new(binary())).args(["detach", "--pin"]).arg(pin.path()))
}

fn end(mut sensor: Sensor, signal: Signal) {
    sensor.process.signal(signal);
    sensor.process.wait();
}

#[test]
fn a_leak_that_starts_during_a_restart_is_a_gap_and_makes_alerts_inexact() {
    needs_root!();
    let (pair, state) = (Pair::create(), folder());
    let start = || Sensor::start(&pair.near, &format!("-i eth0 --state-dir {}", state.path().display()), CONFEDERATION);
    let (mut sensor, session) = (start(), pair.session(OUTWARD));
    leak(&session);
    sensor.finding(LEAK);
    sensor.stop();

    let mut sensor = start();
    chat(&session);
    assert_eq!((&sensor.firing(LEAK)["exact"], &sensor.stats()["gaps"]), (&json!(true), &json!(0)));
    sensor.stop();
    transfer(&session[0], &session[1], &update("64500 {1}").bytes());

    let sensor = start();
    chat(&session);
    sensor.firing("blind-gaps");
    assert_eq!((&sensor.firing(LEAK)["exact"], &sensor.stats()["gaps"]), (&json!(false), &json!(1)));
}

#[test]
fn a_session_that_begins_unseen_is_a_gap_which_a_further_restart_does_not_hide() {
    needs_root!();
    let (pair, state) = (Pair::create(), folder());
    let start = || Sensor::start(&pair.near, &format!("-i any --state-dir {}", state.path().display()), CONFEDERATION);
    let (mut sensor, _known) = (start(), pair.session(OUTWARD));
    sensor.stop();
    let _new = greet(pair.tcp("2001:db8::2"), OUTWARD);
    let mut sensor = start();
    sensor.firing("blind-gaps");
    assert!(sensor.stats()["gaps"] == 1 && sensor.process.log().contains("2001:db8::1"));
    sensor.stop();
    assert!(start().alert("blind-gaps").is_some());

    let sensor = Sensor::start(&pair.near, "-i any", CONFEDERATION);
    sensor.process.signal(Signal::SIGSTOP);
    pair.add_link("swp1", 1);
    let _early = pair.session_on(1, OUTWARD);
    sensor.process.signal(Signal::SIGCONT);
    sensor.firing("blind-gaps");
    assert_eq!(sensor.stats()["gaps"], 1);
}

pub fn pinned_through(signal: Signal, hook: &str) {
    let (pair, state, pin) = (Pair::create(), folder(), PinFolder::mount());
    let arguments =
        format!("-i any --hook {hook} --state-dir {} --pin {}", state.path().display(), pin.path().display());
    let arguments = if hook == "tc" { arguments } else { arguments.replace("any", "eth0") };
    let start = || Sensor::start(&pair.near, &arguments, CONFEDERATION);
    let (mut sensor, [far, near]) = (start(), pair.session(OUTWARD));
    let (programs, bytes) =
        (attached(&pair.near), table(64500, 4000, 1, |n| (n % 10 == 0).then_some("(65002)")).concat());
    detach(&pair, &pin).fails_with("a running sensor");
    // Each part ends inside a message. One is sent to a running agent, and the next while there is none.
    let parts: Vec<&[u8]> = bytes.chunks(bytes.len() / 6 + 7).collect();
    for parts in parts.chunks(2) {
        transfer(&far, &near, parts[0]);
        sensor.stats();
        end(sensor, signal);
        transfer(&far, &near, parts[1]);
        sensor = start();
        assert_eq!(attached(&pair.near), programs);
    }
    wait_until("every prefix", || sensor.alert(LEAK).is_some_and(|alert| alert["prefixes"] == 400));
    let stats = sensor.stats();
    assert_eq!([&stats["kernel"]["updates"], &stats["kernel"]["findings"][LEAK], &stats["gaps"]], [4000, 400, 0]);
    assert_eq!((&sensor.firing(LEAK)["exact"], sensor.blind_spots()), (&json!(true), vec![]));
    end(sensor, signal);
    assert_eq!((detach(&pair, &pin).code, attached(&pair.near), pin.path().exists()), (0, 0, false));
    assert!(!pair.near.run("tc", "qdisc show").contains("clsact"));
    assert_eq!(detach(&pair, &pin).out, "detached 0 programs\n");
}

#[test]
fn pinned_programs_miss_nothing_through_stops_and_kills() {
    needs_root!();
    for (signal, hook) in [(Signal::SIGTERM, "tc"), (Signal::SIGKILL, "tc"), (Signal::SIGKILL, "xdp")] {
        pinned_through(signal, hook);
    }
}

#[test]
fn with_no_state_the_kernel_still_knows_the_session_and_an_overflow_is_reported_once() {
    needs_root!();
    let (pair, pin) = (Pair::create(), PinFolder::mount());
    let start = || {
        Sensor::start(&pair.near, &format!("-i eth0 --ring-size 1MiB --pin {}", pin.path().display()), CONFEDERATION)
    };
    let (mut sensor, session) = (start(), pair.session(OUTWARD));
    sensor.stop();
    leak(&session);
    let mut sensor = start();
    assert_eq!([&sensor.finding(LEAK)["as_path"], &sensor.finding(LEAK)["source"]], ["(65002)", "agent"]);
    sensor.stop();
    transfer(&session[0], &session[1], &table(64500, 100_000, 1, |_| None).concat());
    let mut sensor = start();
    sensor.firing("blind-ring-drops");
    sensor.stop();
    assert_eq!(start().alert("blind-ring-drops"), None);
}

#[test]
fn a_start_with_other_settings_or_another_layout_takes_the_pins_over() {
    needs_root!();
    let (pair, pin) = (Pair::create(), PinFolder::mount());
    pair.add_link("swp1", 1);
    let start =
        |more: &str| Sensor::start(&pair.near, &format!("{more} --pin {}", pin.path().display()), CONFEDERATION);
    let is_promiscuous = || pair.near.run("ip", "link show eth0").contains("PROMISC");
    for (more, programs) in
        [("--span --hook xdp", 1), ("--hook xdp-generic", 3), ("--hook xdp", 2), ("--hook tc", 2), ("--span", 1)]
    {
        let mut sensor = start(&format!("-i eth0 {more}"));
        sensor.stop();
        assert_eq!((attached(&pair.near), is_promiscuous()), (programs, more.contains("--span")), "{more}");
    }
    fs::rename(pin.path().join("layout-1"), pin.path().join("layout-999")).unwrap();
    let mut sensor = start("-i eth0");
    leak(&pair.session(OUTWARD));
    sensor.finding(LEAK);
    assert!(sensor.process.log().contains("another version") && !pin.path().join("layout-999").exists());
    sensor.stop();
    start("-i swp1").stop();
    assert_eq!((attached(&pair.near), is_promiscuous()), (0, false));
}

#[test]
fn a_first_start_that_fails_pins_nothing() {
    needs_root!();
    let (pair, pin, scratch) = (Pair::create(), PinFolder::mount(), folder());
    let mut command = pair.near.command(Command::new(binary()));
    command.args("run -i eth0 --socket control --state-dir /proc/none --pin".split(' ')).arg(pin.path());
    Outcome::of(command.current_dir(&scratch)).fails_with("/proc/none");
    assert_eq!((attached(&pair.near), pin.path().exists()), (0, false));
}

/// An agent reads what another version's programs wrote, so the two must agree on every byte.
#[test]
fn a_change_to_what_is_pinned_needs_a_new_layout() {
    let mut digest = flate2::Crc::new();
    for file in ["maps.rs", "session.rs", "scan/mod.rs", "scan/path.rs", "scan/whole.rs", "programs/state.rs"] {
        let text = fs::read_to_string(workspace().join("bgp-inspect-ebpf/src").join(file)).unwrap();
        let types = text.split("#[repr(C").skip(1).map(|rest| rest.split("\n}").next().unwrap());
        let shared = types.filter(|text| !text.contains("struct Scratch")).flat_map(str::lines);
        shared.filter(|line| !line.trim().starts_with(['/', '#'])).for_each(|line| digest.update(line.as_bytes()));
    }
    assert_eq!(
        (bgp_inspect_ebpf::maps::LAYOUT, digest.sum()),
        (1, 1_177_678_972),
        "raise LAYOUT, and note the new digest here"
    );
}

#[test]
fn a_start_does_not_wait_for_the_kernel_to_let_go_of_hundreds_of_links() {
    needs_root!();
    let (pair, pin, scratch) = (Pair::create(), PinFolder::mount(), folder());
    let links = (0..300).map(|number| format!("link add a{number} type veth peer name b{number}\n"));
    fs::write(scratch.path().join("links"), links.collect::<Vec<_>>().concat()).unwrap();
    pair.near.ip(&format!("-batch {}", scratch.path().join("links").display()));
    let start =
        |links: &str| Sensor::start(&pair.near, &format!("-i {links} --pin {}", pin.path().display()), CONFEDERATION);
    let pinned = || fs::read_dir(pin.path().join("links")).unwrap().count();
    let mut sensor = start("any");
    wait_until("every link", || sensor.watched().len() == 602);
    sensor.stop();
    let before = pinned();
    let sensor = start("eth0");
    leak(&pair.session(OUTWARD));
    sensor.finding(LEAK);
    let early = pinned();
    wait_until("the others to be let go", || pinned() == before / 602);
    assert!(early > pinned(), "the sensor answered only when all had been let go");
}

//! A burst that outruns the engine waits in the backlog. Holding the engine's thread stands for any work that keeps it
//! busy, such as a reload.

use std::net::TcpStream;

use nix::sys::ptrace;
use nix::sys::wait::waitpid;
use nix::unistd::Pid;

use crate::prelude::*;

const MIB: usize = 1 << 20;
/// A ring that a quick burst exceeds, and a history that is small beside it.
const SMALL: &str = "--ring-size 16MiB --history-size 1MiB";

/// Runs `work` while the sensor's main thread stands still, and its others go on.
fn with_engine_held(sensor: &Sensor, work: impl FnOnce()) {
    let engine = Pid::from_raw(sensor.process.child.id() as i32);
    ptrace::seize(engine, ptrace::Options::empty()).unwrap();
    // It must be caught waiting for events, and not with a lock.
    wait_until("the engine to rest", || {
        let rests = || fs::read_to_string(format!("/proc/{engine}/wchan")).unwrap().contains("poll");
        let switches = || sensor.process.status("voluntary_ctxt_switches");
        let (before, rested) = (switches(), rests());
        ptrace::interrupt(engine).unwrap();
        waitpid(engine, None).unwrap();
        let caught = rested && switches() <= before + 1;
        if !caught {
            ptrace::cont(engine, None).unwrap();
        }
        caught
    });
    work();
    ptrace::detach(engine, None).unwrap();
}

/// Sends in parts, each once the backlog has taken those before it, so that no race decides the test.
fn pour(sensor: &Sensor, [far, near]: &[TcpStream; 2], bytes: &[u8]) {
    let memory = || sensor.process.status("RssAnon") as usize * 1024;
    let before = memory();
    for (index, part) in bytes.chunks(MIB).enumerate() {
        transfer(far, near, part);
        wait_until("the backlog to grow", || memory() + 3 * MIB >= before + index * MIB);
    }
}

/// About 40 MiB, with a leak of five prefixes in every thousandth UPDATE.
fn burst() -> Vec<u8> {
    table(64500, 450_000, 5, |n| (n % 1000 == 0).then_some("(65002)")).concat()
}

#[test]
fn a_burst_larger_than_the_ring_is_judged_whole_and_its_memory_is_given_back() {
    needs_root!();
    let pair = Pair::create();
    let (sensor, session) =
        (Sensor::start(&pair.near, &format!("-i eth0 --no-routes {SMALL}"), CONFEDERATION), pair.session(OUTWARD));
    let at_rest = sensor.process.status("RssAnon");
    with_engine_held(&sensor, || pour(&sensor, &session, &burst()));
    let stats = sensor.stats_after(450_000);
    assert_eq!([&stats["findings"][LEAK], &stats["kernel"]["ring_drops"], &stats["gaps"]], [450, 0, 0]);
    let backlog = &stats["sensor"]["backlog"];
    assert!(count(&backlog["peak"]) > 32 << 20 && backlog["limit"] == 512 << 20 && backlog["bytes"] == 0, "{backlog}");
    wait_until("the memory to go back", || sensor.process.status("RssAnon") < at_rest + (8 << 10));
}

#[test]
fn past_the_backlogs_bound_the_ring_overflows_and_the_sensor_says_so() {
    needs_root!();
    let pair = Pair::create();
    let sensor =
        Sensor::start(&pair.near, "-i eth0", &format!("ring-size = '16MiB'\nbacklog-size = '8MiB'\n{CONFEDERATION}"));
    let [far, near] = pair.session(OUTWARD);
    with_engine_held(&sensor, || transfer(&far, &near, &burst()));
    assert!(sensor.firing("blind-ring-drops")["message"].as_str().unwrap().contains("--backlog-size"));
    let stats = sensor.stats();
    assert!(count(&stats["kernel"]["ring_drops"]) > 0 && stats["sensor"]["backlog"]["peak"] == 8 << 20, "{stats}");
}

#[test]
fn a_stop_with_pins_judges_the_backlog_first() {
    needs_root!();
    let (pair, state, pin) = (Pair::create(), folder(), PinFolder::mount());
    let arguments = format!("-i eth0 {SMALL} --state-dir {} --pin {}", state.path().display(), pin.path().display());
    let start = || Sensor::start(&pair.near, &arguments, CONFEDERATION);
    let (mut sensor, session) = (start(), pair.session(OUTWARD));
    with_engine_held(&sensor, || {
        pour(&sensor, &session, &burst());
        sensor.process.signal(Signal::SIGTERM);
    });
    assert!(sensor.process.wait().success());
    let sensor = start();
    crate::coverage::chat(&session);
    wait_until("every prefix", || sensor.alert(LEAK).is_some_and(|alert| alert["prefixes"] == 5 * 450));
    assert_eq!((&sensor.firing(LEAK)["exact"], &sensor.stats()["gaps"]), (&json!(true), &json!(0)));
}

#[test]
fn a_start_that_fails_leaves_a_pinned_ring_as_it_was() {
    needs_root!();
    let (pair, pin) = (Pair::create(), PinFolder::mount());
    let arguments = format!("-i eth0 --pin {}", pin.path().display());
    let (mut sensor, [far, near]) = (Sensor::start(&pair.near, &arguments, CONFEDERATION), pair.session(OUTWARD));
    sensor.stop();
    transfer(&far, &near, &table(64500, 100_000, 5, |_| None).concat());
    let mut failing = pair.near.command(Command::new(binary()));
    failing.arg("run").args(arguments.split(' ')).args(["--evidence", "/dev/null/evidence", "--socket"]);
    Outcome::of(failing.arg(sensor.process.path("control"))).fails_with("cannot write in");
    Sensor::start(&pair.near, &arguments, CONFEDERATION).stats_after(100_000);
}

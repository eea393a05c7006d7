//! The running sensor's messages: in memory, followed, and recorded.

use std::io::{BufRead, BufReader};
use std::path::Path;

use crate::prelude::*;

fn recorded(directory: &Path, options: &str) -> Vec<Value> {
    let arguments = format!("show --format json --kind update {options}");
    Outcome::of(Command::new(binary()).args(arguments.split_whitespace()).arg(directory)).records("message")
}

fn size_of_all(directory: &Path) -> u64 {
    fs::read_dir(directory).unwrap().filter_map(|entry| entry.unwrap().metadata().ok()).map(|file| file.len()).sum()
}

#[test]
fn memory_holds_the_latest_messages_and_the_recording_the_rest() {
    needs_root!();
    let (pair, directory) = (Pair::create(), folder());
    let arguments = format!("-i eth0 --history-size 1MiB --record {}", directory.path().display());
    let (sensor, session) = (Sensor::start(&pair.near, &arguments, CONFEDERATION), pair.session(OUTWARD));
    leak(&session);
    sensor.firing(LEAK);
    assert_eq!(sensor.ask(&format!("show --rule {LEAK}"))[0]["announced"], json!(["198.51.100.0/24"]));
    transfer(&session[0], &session[1], &table(64500, 50_000, 2, |_| None).concat());
    assert!(count(&sensor.stats_after(50_001)["sensor"]["history"]["forgotten"]) > 30_000);

    let latest = Outcome::of(&mut sensor.command(&format!("show --rule {LEAK}")));
    assert!(latest.out.is_empty() && latest.log.contains("no longer in memory"), "{}", latest.log);
    assert_eq!(sensor.ask(&format!("show --since 5m --rule {LEAK}")).len(), 1);
    assert_eq!(sensor.text("show --since 5m --kind update").lines().count(), 50_001);

    let saved = sensor.process.path("saved.pcapng");
    sensor.text(&format!("show --prefix 0.0.0.0/0 --write {}", saved.display()));
    let scanned = Outcome::of(Command::new(binary()).args(["scan", "--format", "json"]).arg(&saved)).summary();
    assert_eq!(
        (&scanned["messages"]["update"], &scanned["gaps"]),
        (present(&sensor.stats()["sensor"]["history"]["messages"]), &json!(0))
    );

    // What has been written needs no orderly stop.
    wait_until("the last write", || sensor.stats()["sensor"]["record"]["messages"] == 50_005);
    sensor.process.signal(Signal::SIGKILL);
    assert_eq!(recorded(directory.path(), "").len(), 50_001);
}

#[test]
fn a_follower_that_stops_reading_holds_nothing_up_and_is_told_what_it_missed() {
    needs_root!();
    let pair = Pair::create();
    let (sensor, session) = (Sensor::start(&pair.near, "-i eth0", CONFEDERATION), pair.session(OUTWARD));
    let mut follower = sensor
        .command("show --follow --since 1h --format json")
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(follower.stdout.take().unwrap())
        .lines()
        .map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert_eq!(lines.by_ref().take(4).last().unwrap()["kind"], "keepalive");
    transfer(&session[0], &session[1], &table(64500, 100_000, 50, |_| None).concat());
    assert_eq!(sensor.stats_after(100_000)["gaps"], 0);
    let (mut shown, mut missed) = (0, 0);
    while shown + missed < 100_000 {
        let record = lines.next().unwrap();
        shown += u64::from(record["type"] == "message");
        missed += record["count"].as_u64().unwrap_or(0);
    }
    assert!(missed > 0 && shown + missed == 100_000, "{shown} and {missed}");
    follower.kill().unwrap();
    follower.wait().unwrap();
}

#[test]
fn the_recording_stays_under_its_cap_and_a_period_needs_only_its_own_files() {
    needs_root!();
    let (pair, directory) = (Pair::create(), folder());
    // It is damaged, so any reading of it would be reported.
    let old = directory.path().join("bgp1-20010101T000000.000000Z.mrt.gz");
    let arguments = format!("-i eth0 --record-size 1MiB --record {}", directory.path().display());
    fs::write(&old, [7; 100]).unwrap();
    fs::write(directory.path().join("bgp1-20020101T000000.000000Z.mrt.gz"), []).unwrap();
    let (mut sensor, [far, near]) = (Sensor::start(&pair.near, &arguments, CONFEDERATION), pair.session(OUTWARD));
    transfer(&far, &near, &update("64500").bytes());
    wait_until("the first UPDATE", || recorded(directory.path(), "--since 1h").len() == 1);
    Outcome::of(Command::new(binary()).arg("show").arg(directory.path())).fails_with("20010101");
    transfer(&far, &near, &realistic_table(64500, 400_000).concat());
    sensor.stop();
    assert!((500_000..=1 << 20).contains(&size_of_all(directory.path())) && !old.exists());
    assert!(recorded(directory.path(), "").len() > 5000);
}

#[test]
fn a_full_disk_alerts_and_the_recording_goes_on_when_there_is_room() {
    needs_root!();
    let (pair, directory) = (Pair::create(), folder());
    // The mount belongs to this thread and the sensor that it starts.
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    let mount = format!("mount --make-rprivate / && mount -t tmpfs -o size=1m full {}", directory.path().display());
    run(Command::new("sh").arg("-c").arg(mount));
    let sensor = Sensor::start(&pair.near, &format!("-i eth0 --record {}", directory.path().display()), CONFEDERATION);
    let (session, filler) = (pair.session(OUTWARD), directory.path().join("filler"));
    wait_until("the OPENs", || sensor.stats()["sensor"]["record"]["messages"] == 4);
    fs::write(&filler, vec![0; 1 << 20]).unwrap_err();
    transfer(&session[0], &session[1], &realistic_table(64500, 20_000).concat());
    sensor.firing("blind-disk");
    fs::remove_file(filler).unwrap();
    leak(&session);
    sensor.firing(LEAK);
    wait_until("the leak", || recorded(directory.path(), "--as 65002").len() == 1);
    run(Command::new("umount").arg("--lazy").arg(directory.path()));
}

#[test]
fn every_route_behind_an_alert_is_listed_once() {
    needs_root!();
    let pair = Pair::create();
    let (sensor, [far, near]) = (Sensor::start(&pair.near, "-i eth0", CONFEDERATION), pair.session(OUTWARD));
    transfer(&far, &near, &table(64500, 10_000, 5, |_| Some("(65002)")).concat());
    transfer(&far, &near, &update("64500 {1}").prefixes(&["2001:db8::/32"]).bytes());
    sensor.stats_after(10_001);
    let listed = sensor.ask("alerts --prefixes");
    let distinct: std::collections::BTreeSet<_> =
        listed.iter().map(|route| route["prefix"].as_str().unwrap()).collect();
    assert_eq!((listed.len(), distinct.len()), (50_001, 50_001));
    assert_eq!((&listed[50_000]["rule"], &listed[0]["as_path"]), (&json!("as-set"), &json!("(65002)")));
}

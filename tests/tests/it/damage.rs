//! Files that are damaged or deleted, and kills that fall at a bad moment.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use crate::prelude::*;

fn kill(mut sensor: Sensor) {
    sensor.process.signal(Signal::SIGKILL);
    sensor.process.wait();
}

fn keeping(pair: &Pair, state: &Path, more: &str) -> Sensor {
    Sensor::start(&pair.near, &format!("-i eth0 --state-dir {} {more}", state.display()), CONFEDERATION)
}

fn recorded(directory: &Path) -> Outcome {
    Outcome::of(Command::new(binary()).args("show --format json --kind update".split(' ')).arg(directory))
}

/// A thousand routes, of which ten are leaked.
fn send_table([far, near]: &[std::net::TcpStream; 2]) {
    let updates = table(64500, 100, 10, |number| (number == 0).then_some("(65002)"));
    transfer(far, near, &[updates.concat(), end_of_rib().bytes()].concat());
}

/// The number of routes, and whether the sensor calls them all that there are.
fn held(sensor: &Sensor) -> (u64, bool) {
    let prefix = sensor.firing(LEAK)["examples"][0].as_str().unwrap().to_owned();
    (count(&sensor.stats()["routes"]), sensor.ask(&format!("routes {prefix}"))[0]["complete"] == true)
}

#[test]
fn a_stop_keeps_every_route_and_a_table_that_lacks_some_says_so() {
    needs_root!();
    let (pair, state) = (Pair::create(), folder());
    let (mut sensor, session) = (keeping(&pair, state.path(), ""), pair.session(OUTWARD));
    send_table(&session);
    sensor.stats_after(101);
    let resume = || {
        let sensor = keeping(&pair, state.path(), "");
        crate::coverage::chat(&session);
        wait_until("the session", || sensor.stats()["sessions"] == 1);
        sensor
    };
    for _ in 0..2 {
        sensor.stop();
        sensor = resume();
        assert_eq!((held(&sensor), count(&sensor.stats()["unjudged_sessions"])), ((1000, true), 0));
    }
    sensor.stop();
    let file = state.path().join("tables.bin");
    let mut bytes = fs::read(&file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(&file, bytes).unwrap();
    let sensor = resume();
    assert_eq!(held(&sensor), (10, false));
    assert!(sensor.process.log().contains("tables.bin"));
}

#[test]
fn whichever_page_of_the_state_file_is_zeroed_the_sensor_stores_again() {
    const PAGE: usize = 4096;
    needs_root!();
    let (pair, state) = (Pair::create(), folder());
    let (mut sensor, session) = (keeping(&pair, state.path(), ""), pair.session(OUTWARD));
    leak(&session);
    sensor.firing(LEAK);
    sensor.stop();
    let (whole, mut kept) = (fs::read(state.path().join("state.db")).unwrap(), 0);
    for page in 0..whole.len() / PAGE {
        let (state, mut bytes) = (folder(), whole.clone());
        bytes[page * PAGE..][..PAGE].fill(0);
        fs::write(state.path().join("state.db"), bytes).unwrap();
        let mut sensor = keeping(&pair, state.path(), "");
        assert!(sensor.ask("alerts --all").iter().all(|alert| alert["resolved_by"] != "configuration"), "page {page}");
        kept += usize::from(sensor.alert(LEAK).is_some() && state.path().join("state.db.damaged").exists());
        transfer(&session[0], &session[1], &update("64500 {1}").prefixes(&["10.0.0.0/8"]).bytes());
        sensor.firing("as-set");
        sensor.stop();
        let sensor = keeping(&pair, state.path(), "");
        assert!(sensor.alert("as-set").is_some() && sensor.alert("blind-disk").is_none(), "page {page}");
    }
    assert!(kept > whole.len() / PAGE / 2, "the alert outlived the damage to only {kept} pages");
}

#[test]
fn a_state_file_and_a_recording_that_are_deleted_are_made_again() {
    needs_root!();
    let (pair, state) = (Pair::create(), folder());
    let messages = state.path().join("messages");
    let record = format!("--record {}", messages.display());
    let (sensor, session) = (keeping(&pair, state.path(), &record), pair.session(OUTWARD));
    send_table(&session);
    wait_until("the recording", || sensor.stats()["sensor"]["record"]["messages"] == 105);
    fs::remove_dir_all(state.path()).unwrap();
    wait_until("the state", || {
        fs::read(state.path().join("state.db-wal")).is_ok_and(|log| String::from_utf8_lossy(&log).contains(LEAK))
    });
    transfer(&session[0], &session[1], &update("64500").prefixes(&["192.0.2.0/24"]).bytes());
    wait_until("the next message", || recorded(&messages).records("message").len() == 1);
    kill(sensor);
    assert_eq!(keeping(&pair, state.path(), "").firing(LEAK)["prefixes"], 10);
}

#[test]
fn a_state_file_or_its_log_that_is_cut_short_is_made_again() {
    needs_root!();
    for name in ["state.db", "state.db-wal"] {
        let (pair, state) = (Pair::create(), folder());
        let (sensor, session) = (keeping(&pair, state.path(), ""), pair.session(OUTWARD));
        let is_stored = || {
            fs::read(state.path().join("state.db-wal")).is_ok_and(|log| String::from_utf8_lossy(&log).contains(LEAK))
        };
        leak(&session);
        wait_until("the state", is_stored);
        // A write that is under way may take the new size for its own.
        wait_until("the file to be missed", || {
            fs::write(state.path().join(name), []).unwrap();
            (0..100).any(|_| {
                std::thread::sleep(std::time::Duration::from_millis(100));
                sensor.process.log().contains("cut short")
            })
        });
        wait_until("the state again", is_stored);
    }
}

#[test]
fn a_recording_has_each_message_once_through_twelve_kills_and_outlives_a_zeroed_file() {
    needs_root!();
    let (pair, state, pin) = (Pair::create(), folder(), PinFolder::mount());
    let messages = state.path().join("messages");
    let start =
        || keeping(&pair, state.path(), &format!("--pin {} --record {}", pin.path().display(), messages.display()));
    let (mut sensor, [far, near]) = (start(), pair.session(OUTWARD));
    // Each is sent twice, as a message that repeats must not be taken for one that the ring gave again.
    let updates = table(64500, 1200, 1, |number| (number % 50 == 0).then_some("(65002)"));
    for (round, updates) in updates.chunks(100).enumerate() {
        for update in updates {
            transfer(&far, &near, &update.repeat(2));
            std::thread::sleep(std::time::Duration::from_millis(2 + 2 * round as u64));
        }
        kill(sensor);
        sensor = start();
    }
    wait_until("every route", || sensor.alert(LEAK).is_some_and(|alert| alert["prefixes"] == 24));
    sensor.stop();
    let mut times = BTreeMap::new();
    for message in recorded(&messages).records("message") {
        *times.entry(message["announced"].to_string()).or_insert(0) += 1;
    }
    let wrong: Vec<_> = times.iter().filter(|(_, times)| **times != 2).collect();
    assert_eq!((times.len(), wrong), (1200, vec![]));

    let files: Vec<PathBuf> = fs::read_dir(&messages).unwrap().map(|entry| entry.unwrap().path()).collect();
    let largest = files.iter().max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    fs::write(largest, vec![0; largest.metadata().unwrap().len() as usize]).unwrap();
    let rest = recorded(&messages);
    assert!((1000..2400).contains(&rest.records("message").len()));
    assert!(rest.log.contains(largest.to_str().unwrap()), "{}", rest.log);
}

#[test]
fn a_page_that_a_webhook_had_not_answered_is_sent_after_a_kill() {
    needs_root!();
    let (pair, state) = (Pair::create(), folder());
    let listener = pair.near.enter(|| TcpListener::bind("127.0.0.1:8080")).unwrap();
    let settings =
        format!("{CONFEDERATION}[alerts]\ngroup-wait = 0\n[[sink]]\ntype = 'webhook'\nurl = 'http://127.0.0.1:8080/'");
    let start = || Sensor::start(&pair.near, &format!("-i eth0 --state-dir {}", state.path().display()), &settings);
    let (sensor, session) = (start(), pair.session(OUTWARD));
    leak(&session);
    let _unanswered = listener.accept().unwrap();
    wait_until("the page to be stored", || {
        fs::read(state.path().join("state.db-wal")).is_ok_and(|log| String::from_utf8_lossy(&log).contains("\"sent\""))
    });
    kill(sensor);
    let _sensor = start();
    let body = serve(&listener, "200 OK");
    assert_eq!([&body["alerts"][0]["rule"], &body["alerts"][0]["state"]], [LEAK, "firing"]);
}

#[test]
fn a_sensor_whose_output_nobody_reads_saves_and_exits() {
    needs_root!();
    let (pair, state, (_reader, writer)) = (Pair::create(), folder(), std::io::pipe().unwrap());
    let arguments = format!("-i eth0 --format json --state-dir {}", state.path().display());
    let mut sensor = Sensor::launch(&pair.near, binary(), &arguments, CONFEDERATION, Some(writer.into()));
    let [far, near] = pair.session(OUTWARD);
    transfer(&far, &near, &table(64500, 2000, 1, |_| Some("(65002)")).concat());
    sensor.stats_after(2000);
    sensor.stop();
    assert_eq!(keeping(&pair, state.path(), "").firing(LEAK)["prefixes"], 2000);
}

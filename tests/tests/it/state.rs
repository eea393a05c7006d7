//! Alerts over time: restarts, kills, full disks, old state files, and a mirror that is unplugged.

use std::path::Path;

use crate::prelude::*;

/// A state directory, and a file sink outside it.
struct Site {
    pair: Pair,
    state: tempfile::TempDir,
    sink: tempfile::TempDir,
}

impl Site {
    fn new() -> Self {
        Self { pair: Pair::create(), state: folder(), sink: folder() }
    }

    fn arguments(&self) -> String {
        format!("-i eth0 --span --state-dir {}", self.state.path().display())
    }

    fn start(&self, more: &str) -> Sensor {
        self.watch(&self.arguments(), more)
    }

    /// On the router itself, where a real connection is seen both ways.
    fn on_router(&self, more: &str) -> Sensor {
        self.watch(&self.arguments().replace("--span", ""), more)
    }

    fn watch(&self, arguments: &str, more: &str) -> Sensor {
        let sink = format!("[[sink]]\ntype = 'file'\npath = '{}/pages'", self.sink.path().display());
        let settings = format!("{CONFEDERATION}[alerts]\ngroup-wait = 0\nresolve-wait = 0\n{sink}\n{more}");
        Sensor::launch(&self.pair.near, binary(), arguments, &settings, Some(Stdio::null()))
    }

    fn pages(&self) -> Vec<Value> {
        let pages = json_lines(&fs::read_to_string(self.sink.path().join("pages")).unwrap());
        pages.into_iter().filter(|page| !page["rule"].as_str().unwrap().starts_with("blind-")).collect()
    }

    /// Waits for this many pages, and returns why each was sent.
    fn reasons(&self, pages: usize) -> Vec<Value> {
        wait_until("the pages", || self.pages().len() >= pages);
        self.pages()
            .iter()
            .map(|page| if page["state"] == "firing" { json!("firing") } else { page["resolved_by"].clone() })
            .collect()
    }

    fn mirror(&self, packets: impl IntoIterator<Item = Packet>) {
        let injector = self.pair.far.injector("eth0");
        packets.into_iter().for_each(|packet| injector.send(&packet.frame()));
    }

    /// What a sensor would find in the state directory if this one were killed now.
    fn stored_prefixes(&self) -> u64 {
        let other = Self::new();
        copy_files(self.state.path(), other.state.path());
        other.start("").alert(LEAK).map_or(0, |alert| count(&alert["prefixes"]))
    }
}

fn copy_files(from: &Path, to: &Path) {
    for entry in fs::read_dir(from).unwrap().flatten() {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

fn leaked(updates: u32) -> Vec<u8> {
    table(64500, updates, 100, |_| Some("(65002)")).concat()
}

#[test]
fn a_leaked_table_survives_a_restart_pages_once_and_resolves_when_it_is_mended() {
    needs_root!();
    let site = Site::new();
    let (mut first, [far, near]) = (site.on_router(""), site.pair.session(OUTWARD));
    transfer(&far, &near, &leaked(1000));
    first.stats_after(1000);
    assert_eq!(site.reasons(1), ["firing"]);
    first.stop();

    let second = site.on_router("");
    assert_eq!(second.alert(LEAK).unwrap()["prefixes"], 100_000);
    transfer(&far, &near, &table(64500, 1000, 100, |_| None).concat());
    assert_eq!(site.reasons(2), ["firing", "fixed"]);
}

#[test]
fn a_silenced_table_does_not_page_after_a_restart() {
    needs_root!();
    let (site, silence) = (Site::new(), "[[silence]]\nprefix = '0.0.0.0/1'");
    let (mut first, session) = (site.on_router(silence), site.pair.session(OUTWARD));
    transfer(&session[0], &session[1], &leaked(200));
    first.stats_after(200);
    first.stop();
    let second = site.on_router(silence);
    assert_eq!(second.stats()["standing_violations"], 20_000);
    transfer(&session[0], &session[1], &update("64500 {1}").bytes());
    assert_eq!((site.reasons(1).len(), &site.pages()[0]["rule"]), (1, &json!("as-set")));
}

#[test]
fn a_kill_at_any_moment_loses_nothing_that_was_stored() {
    needs_root!();
    let site = Site::new();
    let (mut sensor, [far, near]) = (site.on_router(""), site.pair.session(OUTWARD));
    let (bytes, mut known) = (leaked(3000), 1);
    transfer(&far, &near, &update("(65002)").prefixes(&["10.0.0.0/8"]).bytes());
    wait_until("the first route to be stored", || site.stored_prefixes() == known);
    for (round, part) in bytes.chunks(bytes.len() / 6).enumerate() {
        transfer(&far, &near, part);
        // Each kill falls later in the writing of this part, which begins within a second.
        std::thread::sleep(std::time::Duration::from_millis(900 + 60 * round as u64));
        drop(sensor);
        sensor = site.on_router("");
        let now = sensor.alert(LEAK).map_or(0, |alert| count(&alert["prefixes"]));
        assert!(now >= known && !sensor.process.log().contains("damaged"), "{now} after {known}");
        known = now;
    }
    transfer(&far, &near, &update("(65002)").bytes());
    wait_until("the last route to be stored", || site.stored_prefixes() == known + 1);
}

#[test]
fn a_full_disk_loses_nothing_that_was_stored_and_the_rest_follows_when_there_is_room() {
    needs_root!();
    let site = Site::new();
    // The mount belongs to this thread and the sensors that it starts.
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    let mount = format!("mount --make-rprivate / && mount -t tmpfs -o size=16m full {}", site.state.path().display());
    run(Command::new("sh").arg("-c").arg(mount));
    let (first, session, filler) = (site.on_router(""), site.pair.session(OUTWARD), site.state.path().join("filler"));
    leak(&session);
    wait_until("the route to be stored", || site.stored_prefixes() == 1);
    fs::write(&filler, vec![0; 16 << 20]).unwrap_err();
    drop(first);

    let second = site.on_router("");
    assert_eq!(second.alert(LEAK).unwrap()["prefixes"], 1);
    transfer(&session[0], &session[1], &leaked(300));
    wait_for("the failure", || second.alert("blind-disk"));
    assert_eq!(site.stored_prefixes(), 1);
    fs::remove_file(filler).unwrap();
    wait_until("the rest to be stored", || site.stored_prefixes() == 30_001);
    run(Command::new("umount").arg("--lazy").arg(site.state.path()));
}

/// Each fixture holds one leak of two prefixes on this connection, which has been paged.
fn opens_whole(fixture: &str, name: &str) -> Site {
    let site = Site::new();
    fs::copy(workspace().join("tests/fixtures").join(fixture), site.state.path().join(name)).unwrap();
    let never = "[[silence]]\nrule = 'as-zero'";
    site.start(never).stop();
    let (sensor, sent) = (site.start(never), site.pages().len());
    let alert = sensor.alert(LEAK).unwrap();
    assert_eq!(
        (&alert["examples"], &alert["as_path"]),
        (&json!(["198.51.100.0/24", "2001:db8::/32"]), &json!("(65002)"))
    );
    assert!(
        alert["first"].as_str().unwrap().starts_with("2026-12-21")
            && alert["message"].as_str().unwrap().contains("crossed")
    );
    assert_eq!(sensor.ask("sessions")[0]["kind_source"], "open");
    let mut tcp = Tcp { next: [1_005_000, 3_000_005_000], ..Tcp::new("198.51.100.1:40000", "198.51.100.2:179") };
    site.mirror([tcp.send(0, &end_of_rib().withdraw(&["198.51.100.0/24", "2001:db8::/32"]).bytes())]);
    wait_until("the page", || site.pages()[sent..].iter().any(|page| page["resolved_by"] == "fixed"));
    site
}

#[test]
fn a_state_file_of_every_version_opens_whole() {
    needs_root!();
    let site = opens_whole("state-v1.json", "state.json");
    assert!(site.state.path().join("state.json.v1").exists() && !site.state.path().join("state.json").exists());
    opens_whole("state-v2.db", "state.db");
    let site = opens_whole("state-v3.db", "state.db");
    let sensor = site.start("");
    let events: Vec<Value> =
        sensor.ask("events --until 2026-12-25 --peer 192.0.2.1").iter().map(|event| event["event"].clone()).collect();
    assert_eq!(events, ["up", "down"]);
    assert!(
        sensor
            .ask("alerts --all")
            .iter()
            .any(|alert| alert["rule"] == "as-set" && alert["resolved_by"] == "session-end")
    );
}

/// The fixtures hold a graceful restart that is half done: of three routes, the faulty one and a clean one are stale.
#[test]
fn the_first_tables_file_opens_whole() {
    needs_root!();
    let site = Site::new();
    for (fixture, name) in [("state-v5.db", "state.db"), ("tables-v1.bin", "tables.bin")] {
        fs::copy(workspace().join("tests/fixtures").join(fixture), site.state.path().join(name)).unwrap();
    }
    let sensor = site.start("");
    let stats = sensor.stats();
    assert_eq!([&stats["routes"], &stats["stale_routes"], &sensor.firing(LEAK)["prefixes"]], [3, 2, 1]);
    let mut tcp = Tcp { next: [1_000_133, 3_000_000_077], ..Tcp::new("198.51.100.1:40001", "198.51.100.2:179") };
    site.mirror([tcp.send(0, &end_of_rib().bytes()), tcp.send(1, &keepalive())]);
    sensor.wait_resolved(LEAK);
    let ranking = sensor.ask("routes 10.0.0.0/8").remove(0);
    let route = &ranking["candidates"][0];
    assert_eq!([&ranking["complete"], &route["as_path"], &route["med"]], [&json!(true), &json!("64500 7"), &json!(9)]);
    assert_eq!([&sensor.stats()["routes"], &sensor.stats()["gaps"]], [1, 0]);
}

#[test]
fn a_damaged_state_file_is_set_aside_and_a_newer_or_busy_one_stops_the_start() {
    needs_root!();
    let site = Site::new();
    let (path, database) =
        (|name: &str| site.state.path().join(name), fs::read(workspace().join("tests/fixtures/state-v2.db")).unwrap());
    let refused = |words: &str| {
        let mut command = site.pair.near.command(Command::new(binary()));
        Outcome::of(command.arg("run").args(site.arguments().split(' ')).arg("--socket").arg(path("other")))
            .fails_with(words);
    };
    for (name, bytes) in
        [("state.json", &b"{\"version\":1,\"conn"[..]), ("state.db", &[7; 5000]), ("state.db", &database[..9000])]
    {
        fs::write(path(name), bytes).unwrap();
        let mut sensor = site.start("");
        assert!(
            sensor.process.log().contains("damaged") && fs::read(path(&format!("{name}.damaged"))).unwrap() == bytes
        );
        sensor.stop();
    }
    fs::write(path("state.db"), &database).unwrap();
    let mut sensor = site.start("");
    refused("is in use");
    sensor.stop();
    // The version is at byte 60 of a SQLite file.
    fs::write(path("state.db"), [&database[..63], &[99], &database[64..]].concat()).unwrap();
    refused("format version 99");
    fs::remove_file(path("state.db")).unwrap();
    fs::write(path("state.json"), "{\"version\":99}").unwrap();
    refused("format version 99");
}

#[test]
#[ignore = "waits for most of a minute"]
fn an_unplugged_mirror_pages_nothing_and_the_alert_is_followed_when_it_is_back() {
    needs_root!();
    let (site, mut tcp) = (Site::new(), Tcp::new("198.51.100.1:40000", "198.51.100.2:179"));
    let sensor = site.start("");
    let opens =
        [open(64500, "198.51.100.1"), open(64496, "198.51.100.2")].map(|open| Open { hold_time: 3, ..open }.bytes());
    site.mirror([tcp.greet(opens), vec![tcp.send(0, &update("(65002)").bytes())]].concat());
    wait_until("the hold time to pass", || sensor.stats()["silent_sessions"] == 1);
    assert_eq!((&sensor.alert(LEAK).unwrap()["unseen"], site.reasons(1)), (&json!(true), vec![json!("firing")]));
    tcp.next = tcp.next.map(|next| next + 19 * 40);
    site.mirror([tcp.send(0, &update("64500").bytes())]);
    assert_eq!(site.reasons(2), ["firing", "fixed"]);
}

#[test]
fn one_transits_sets_are_one_page_however_many_neighbours_get_them() {
    needs_root!();
    let site = Site::new();
    let sensor = Sensor::start(&site.pair.near, "-i eth0 --span --metrics 127.0.0.1:9179", &{
        format!("asn = 64500\n[[sink]]\ntype = 'file'\npath = '{}/pages'", site.sink.path().display())
    });
    let mut sessions: Vec<Tcp> =
        (1..=10).map(|host| Tcp::new(&format!("198.51.100.{host}:40000"), "198.51.100.100:179")).collect();
    site.mirror(sessions.iter_mut().zip(700..).flat_map(|(tcp, asn)| tcp.establish([asn, 64500])));
    site.mirror([sessions[0].send(0, &update("700 {1,2}").bytes())]);
    site.mirror(sessions[1..].iter_mut().map(|tcp| tcp.send(1, &update("64500 700 {1,2}").bytes())));
    assert_eq!(
        (site.reasons(1).len(), &site.pages()[0]["src"], &site.pages()[0]["passed_on_to"]),
        (1, &json!("198.51.100.1"), &json!(9))
    );
    let metrics = site.pair.near.get(9179, "/metrics").unwrap().1;
    assert_eq!(
        metrics
            .lines()
            .filter(|line| line.starts_with("bgp_inspect_alerts_firing") && line.contains("derived=\"true\""))
            .count(),
        9
    );
    assert_eq!(sensor.text("alerts").matches("came in   198.51.100.1 (AS700)").count(), 9);
}

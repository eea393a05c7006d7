//! A planned change: `table`, `diff`, `trace`, `silence` and the gates.
//!
//! Host 2 is our edge, with the sensor. Host 1 is its provider, and host 3 its customer.

use crate::prelude::*;

const SETTINGS: &str = "asn = 64500
    neighbor = [{ asn = 700, relationship = 'provider' }, { asn = 900, relationship = 'customer' }]
    router = { name = 'transit', addresses = '192.0.2.1' }
    alerts = { group-wait = 1, resolve-wait = 0 }\n";

fn edge(to_provider: &str) -> String {
    bird_routes(&["11.0.0.0/16"])
        + &bird_session((2, 64500), (1, 700), &format!("ipv4 {{ import all; export {to_provider}; }};"))
        + &bird_session((2, 64500), (3, 900), "")
}

fn ask(sensor: &Sensor, arguments: &str) -> Outcome {
    Outcome::of(sensor.command(arguments).current_dir(sensor.process.path("")))
}

fn field(records: &[Value], name: &str) -> Vec<String> {
    records.iter().map(|record| record[name].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_whole_change_window_on_real_routers() {
    needs_root!();
    let (lan, state) = (Lan::create(3), folder());
    let options = format!("-i eth0 --metrics 127.0.0.1:9179 --state-dir {}", state.path().display());
    let mut sensor = Sensor::start(lan.host(2), &options, SETTINGS);
    let provider =
        lan.frr(1, 700, "neighbor 192.0.2.2 remote-as 64500\nneighbor 192.0.2.2 passive\nnetwork 13.0.0.0/16");
    let _customer = lan
        .bird(3, &(bird_routes(&["12.0.0.0/16", "12.1.0.0/16"]) + &bird_session((3, 900), (2, 64500), "passive yes;")));
    let router = lan.bird(2, &edge("all"));
    provider.wait_for_route("12.1.0.0/16");
    wait_until("the tables", || ask(&sensor, "table").out.contains("11 routes in 4 tables, all complete"));

    let listed =
        |filter: &str| field(&ask(&sensor, &format!("table {filter} --format json")).records("table-entry"), "prefix");
    let learned = provider.learned().into_iter().map(|route| route.prefix).collect::<Vec<_>>();
    assert_eq!((listed("--peer transit --sent"), learned.len()), (learned, 3));
    assert_eq!(listed("--received --peer 192.0.2.3"), ["12.0.0.0/16", "12.1.0.0/16"]);
    let metrics = lan.host(2).get(9179, "/metrics").unwrap().1;
    assert!(metrics.contains(r#"peering_prefixes{src="192.0.2.3",dst="192.0.2.2",direction="in"} 2"#), "{metrics}");
    ask(&sensor, "table --peer transit,192.0.2.99").fails_with("no session with 192.0.2.99");
    assert_eq!(ask(&sensor, "table --write before.mrt").code, 0);
    let dumped = run(tool("bgpdump").arg("-m").arg(sensor.process.path("before.mrt")));
    assert_eq!(dumped.lines().filter(|line| line.contains("|A|")).count(), 11, "{dumped}");

    let silence = sensor.ask("silence add --peer transit --for 1h --reason change").remove(0);
    router.reconfigure(&edge("none"));
    wait_until("the collapse", || sensor.stats()["silenced_alerts"] == 1);
    let diff = ask(&sensor, "diff before.mrt --sent");
    assert!(diff.code == 1 && diff.out.contains("3 prefixes to AS700 were lost"), "{}{}", diff.out, diff.log);
    assert_eq!(
        ["--max-lost 2", "--max-lost 3", "--max-gained 0"].map(|limit| ask(
            &sensor,
            &format!("diff before.mrt --sent {limit}")
        )
        .code),
        [1, 0, 0]
    );
    let hops = ask(&sensor, "trace 12.0.0.1 --format json").records("hop");
    assert_eq!([field(&hops, "src"), field(&hops, "outcome")], [["192.0.2.3"], ["stopped"]]);
    let quiet = ask(&sensor, "alerts --fail-on warning");
    assert!(quiet.code == 0 && quiet.out.contains("1 alert silenced"), "{}", quiet.out);

    sensor.text(&format!("silence remove {}", silence["id"].as_str().unwrap()));
    assert_eq!(sensor.firing("prefix-collapse")["baseline"], 3);
    assert_eq!(["warning", "error"].map(|level| ask(&sensor, &format!("alerts --fail-on {level}")).code), [1, 0]);

    router.reconfigure(&edge("filter { bgp_path.prepend(64500); accept; }"));
    wait_until("the prepends", || {
        ask(&sensor, "diff before.mrt").out.contains("3 prefixes to AS700 gained a prepend of AS64500")
    });
    router.reconfigure(&edge("all"));
    wait_until("the rollback", || ask(&sensor, "diff before.mrt").code == 0);
    sensor.wait_resolved("prefix-collapse");
    let hops = ask(&sensor, "trace 12.0.0.0/16 --format json").records("hop");
    assert_eq!(field(&hops, "outcome")[..2], ["passed-on", "unseen"]);

    router.ask("disable peer3");
    wait_until("the loss", || ask(&sensor, "diff before.mrt --peer 192.0.2.3").code == 1);
    router.ask("enable peer3");
    wait_until("the same routes again", || ask(&sensor, "diff before.mrt").code == 0);

    // A sensor that knows nothing of the sessions cannot tell.
    let before = sensor.process.path("before.mrt");
    sensor.stop();
    let fresh = Sensor::start(lan.host(2), "-i eth0", SETTINGS);
    ask(&fresh, &format!("diff {}", before.display())).fails_with("cannot tell");
}

#[test]
fn a_silence_outlasts_a_crash_and_a_reload_and_ends_by_itself() {
    needs_root!();
    let (pair, state) = (Pair::create(), folder());
    let options = format!("-i eth0 --state-dir {}", state.path().display());
    let sensor = Sensor::start(&pair.near, &options, CONFEDERATION);
    for (mistake, remedy) in [
        ("add --for 1h", "--rule"),
        ("add --rule as-set --for soon", "not a duration"),
        ("add --rule as-set --for 0", "too short"),
        ("add --rule as-set --for 9999d", "a year at most"),
        ("add --rule as_set --for 1h", "did you mean `as-set`?"),
        ("add --peer nobody --for 1h", "no peer is called `nobody`"),
        ("remove 1", "silence list"),
    ] {
        ask(&sensor, &format!("silence {mistake}")).fails_with(remedy);
    }
    let added = sensor.ask("silence add --prefix 198.51.0.0/16 --for 1h");
    sensor.process.signal(Signal::SIGKILL);
    drop(sensor);

    let sensor = Sensor::start(&pair.near, &options, CONFEDERATION);
    sensor.reload(&format!("{CONFEDERATION}silence = {{ rule = 'as-zero', reason = 'for good' }}"));
    let listed = sensor.ask("silence list");
    assert_eq!((&listed[..1], &listed[1]["id"]), (&added[..], &json!("config-1")));
    let session = pair.session(OUTWARD);
    leak(&session);
    assert_eq!((&sensor.stats_after(1)["silenced_alerts"], sensor.alert(LEAK)), (&json!(1), None));
    sensor.text("silence add --peer 192.0.2.1 --for 2s");
    sensor.text(&format!("silence remove {}", added[0]["id"].as_str().unwrap()));
    sensor.firing(LEAK);
    assert_eq!(sensor.ask("silence list").len(), 1);
}

#[test]
fn whoever_may_only_read_the_socket_cannot_silence() {
    use std::os::unix::fs::PermissionsExt;
    use std::os::unix::process::CommandExt;
    needs_root!();
    let sensor = Sensor::start(&Namespace::create(), "--bmp 127.0.0.1:11019", "");
    fs::copy(binary(), sensor.process.path("program")).unwrap();
    for name in ["", "control"] {
        fs::set_permissions(sensor.process.path(name), fs::Permissions::from_mode(0o777)).unwrap();
    }
    let as_nobody = |arguments: &str| {
        let mut command = Command::new("sh");
        // A copy cannot be run while another test's child has it open for writing.
        command
            .args(["-c", &format!("until ./program -V >&2; do sleep 1; done; ./program {arguments} --socket control")]);
        Outcome::of(command.current_dir(sensor.process.path("")).uid(65534))
    };
    assert_eq!(as_nobody("silence list").code, 0);
    as_nobody("silence add --rule as-set --for 1h").fails_with("use sudo");
}

#[test]
fn silences_lie_beside_the_socket_and_another_users_do_not_count() {
    needs_root!();
    let (namespace, scratch) = (Namespace::create(), folder());
    let ask = |arguments: &str| {
        let mut command = namespace.command(Command::new(binary()));
        command.args(arguments.split(' ')).arg("--socket").arg(scratch.path().join("control"));
        command
    };
    let after_a_start = |arguments: &str| {
        let _sensor = Process::start(&mut ask("run --bmp 127.0.0.1:11019"), folder(), None);
        wait_for("an answer", || Some(Outcome::of(&mut ask(arguments))).filter(|outcome| outcome.code == 0)).out
    };
    let added = after_a_start("silence add --rule as-set --for 1h");
    assert_eq!(after_a_start("silence list"), added);
    std::os::unix::fs::chown(scratch.path().join("control.silences"), Some(65534), None).unwrap();
    assert_eq!(after_a_start("silence list"), "No silence is in force.\n");
}

#[test]
fn one_route_in_five_sessions_is_one_notification_and_one_group_for_alertmanager() {
    needs_root!();
    let pair = Pair::create();
    let [webhook, alertmanager] =
        [8080, 9093].map(|port| pair.near.enter(|| std::net::TcpListener::bind(("127.0.0.1", port))).unwrap());
    let sinks = "sink = [{ type = 'webhook', url = 'http://127.0.0.1:8080' }, { type = 'alertmanager', url = 'http://127.0.0.1:9093' }]";
    let _sensor = Sensor::start(&pair.near, "-i eth0 --span --hook tc", &format!("asn = 64500\n{sinks}"));
    let packets = (11..16).flat_map(|host| {
        let mut tcp = Tcp::new("198.51.100.1:2000", &format!("198.51.100.{host}:179"));
        [tcp.establish(OUTWARD), vec![tcp.send(0, &update("64500 {1,2}").bytes())]].concat()
    });
    let mirror = pair.far.injector("eth0");
    packets.for_each(|packet| mirror.send(&packet.frame()));
    let told = serve(&webhook, "200 OK")["alerts"].take();
    assert_eq!((told.as_array().unwrap().len(), told[0]["related"].as_array().unwrap().len()), (1, 4));
    let all = serve(&alertmanager, "200 OK");
    let causes: Vec<&Value> = all.as_array().unwrap().iter().map(|alert| &alert["labels"]["cause"]).collect();
    assert_eq!(causes, ["as-set 198.51.100.1 198.51.100.11"; 5]);
}

#[test]
fn a_surge_and_a_flap_reach_the_sink_and_the_surge_resolves() {
    needs_root!();
    let pair = Pair::create();
    let settings =
        "asn = 64500\nalerts = { group-wait = 0, resolve-wait = 0 }\nsink = { type = 'file', path = 'pages' }";
    let sensor = Sensor::start(&pair.near, "-i eth0", settings);
    let [far, near] = pair.session([64496, 64500]);
    let send = |update: Update| transfer(&near, &far, &update.next_hop("192.0.2.2").bytes());
    let many: Vec<String> = (0..200).map(|number| format!("11.0.{number}.0/24")).collect();
    let many: Vec<&str> = many.iter().map(String::as_str).collect();
    send(update("64500"));
    transfer(&near, &far, &ends_of_rib());
    send(update("64500").prefixes(&many));
    for _ in 0..10 {
        transfer(&near, &far, &end_of_rib().withdraw(&["198.51.100.0/24"]).bytes());
        send(update("64500"));
    }
    let pages = || {
        let pages = json_lines(&sensor.process.read("pages"));
        field(&pages, "rule")
            .into_iter()
            .zip(field(&pages, "state"))
            .map(|(rule, state)| rule + " " + &state)
            .collect::<Vec<_>>()
    };
    wait_until("both pages", || {
        ["route-flapping firing", "prefix-surge firing"].iter().all(|page| pages().iter().any(|sent| sent == page))
    });
    transfer(&near, &far, &end_of_rib().withdraw(&many).bytes());
    wait_until("the end of the surge", || pages()[2..] == ["prefix-surge resolved"]);
}

fn capture(messages: &[Vec<u8>]) -> Vec<u8> {
    let mut tcp = Tcp::v4(2000);
    let mut packets = tcp.establish(OUTWARD);
    packets.extend(messages.iter().map(|message| tcp.send(0, message)));
    packets.push(tcp.send(1, &ends_of_rib()));
    pcap(&packets)
}

#[test]
fn files_are_compared_and_a_bad_snapshot_is_named() {
    let route = update("64500").prefixes(&["11.0.0.0/8", "12.0.0.0/8"]);
    let [before, after, unfinished] =
        [&[route.bytes(), ends_of_rib()][..], &[route.clone().med(5).bytes(), ends_of_rib()], &[route.bytes()]]
            .map(capture);
    let scratch = folder();
    let written = |filter: &str| {
        let path = scratch.path().join("snapshot");
        assert_eq!(inspect(&format!("table 0 {filter} --asn 64500 --write {}", path.display()), &[&before]).code, 0);
        fs::read(path).unwrap()
    };
    let snapshot = written("");
    let changes = inspect("diff 0 1 --format json", &[&snapshot, &after]).records("change");
    assert_eq!(
        (changes.len(), &changes[0]["change"], &changes[0]["after"]["attributes"]["med"]),
        (2, &json!("changed"), &json!(5))
    );
    assert_eq!(inspect("diff 0 1", &[&written("--sent --prefix 11.0.0.0/8"), &before]).code, 0);
    inspect("diff 0 1", &[&written("--prefix 11.0.0.0/8"), &written("--prefix 12.0.0.0/8")])
        .fails_with("different filters");
    inspect("diff 0 1", &[&snapshot, &[&before[..], &[0; 5]].concat()]).fails_with("truncated");
    inspect("diff 0 1 --max-lost 9", &[&snapshot, &unfinished]).fails_with("no End-of-RIB");
    inspect("diff 0 1", &[&snapshot[..snapshot.len() - 1], &before]).fails_with("0: the snapshot is cut short");
    inspect("diff 0 1", &[b"hello", &before]).fails_with("0");
    inspect("table 0 --write 0", &[&before]).fails_with("is being read");
    assert_eq!(inspect("trace 11.0.0.0/8 0 --format json", &[&snapshot]).records("hop").len(), 1);
    assert!(inspect("sessions 0 192.0.2.2 -v", &[&before]).out.contains("2 routes now"));
    assert!(
        inspect("show 0 --prefix 12.0.0.0/8", &[&before]).out.contains("announce 12.0.0.0/8 (+1 other prefix) path")
    );
}

#[test]
fn a_snapshot_and_silences_of_version_1_open() {
    let fixture = |name: &str| fs::read(workspace().join("tests/fixtures").join(name)).unwrap();
    let outcome = inspect("diff 0 1 --asn 64500", &[&fixture("snapshot-v1.mrt"), &fixture("lab/rr-modifies.pcap")]);
    assert_eq!((outcome.code, &*outcome.out), (0, "No change in 16 tables.\n"));
    needs_root!();
    let (state, stored) = (folder(), fixture("silences-v1.json"));
    let silences = |bytes: &[u8]| {
        fs::write(state.path().join("silences.json"), bytes).unwrap();
        let sensor = Sensor::start(
            &Namespace::create(),
            &format!("--bmp 127.0.0.1:11019 --state-dir {}", state.path().display()),
            "",
        );
        (field(&sensor.ask("silence list"), "reason"), sensor.process.log().contains("damaged"))
    };
    assert_eq!(
        [silences(&stored), silences(&stored[..50])],
        [(vec!["kept for good".to_owned()], false), (vec![], true)]
    );
}

#[test]
fn two_recordings_are_two_routers() {
    let [first, second] = ["e1", "e2"]
        .map(|name| fs::read(workspace().join(format!("tests/fixtures/field/two-sensors-{name}.mrt"))).unwrap());
    let ask = |command: &str| {
        inspect(
            &format!("{command} 198.51.100.64/28 0 1 --asn 64500 --members 65001,65002 --format json"),
            &[&first, &second],
        )
    };
    let rankings = ask("routes").records("route");
    let at_first = rankings.iter().find(|ranking| ranking["router"] == "192.0.2.1").unwrap();
    assert_eq!(at_first["candidates"].as_array().unwrap().len(), 1);
    let hops = ask("trace").records("hop");
    assert_eq!(
        hops.iter().filter(|hop| hop["src"] == "192.0.2.1" && hop["dst"] == "192.0.2.2" && hop["depth"] == 1).count(),
        1
    );
}

#[test]
fn help_shows_only_the_flags_that_matter_and_the_rest_are_taken() {
    let help = inspect("alerts --help", &[]).out;
    assert!(help.contains("--socket") && !help.contains("--members"), "{help}");
    assert_eq!(inspect("--port 5 explain as-set --asn 1 --bmp-port 6 --socket x", &[]).code, 0);
    assert!(inspect("rules", &[]).out.contains("prefix-collapse"));
}

//! Sinks, against small receivers of our own.

use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixDatagram;

use crate::prelude::*;

const PROMPT: &str = "[alerts]\ngroup-wait = 0\nresolve-wait = 0\n";

fn sensor_with(pair: &Pair, sinks: &str) -> Sensor {
    Sensor::start(&pair.near, "-i eth0", &format!("{CONFEDERATION}{PROMPT}{sinks}"))
}

#[test]
fn a_leaked_table_is_one_page_and_a_refused_post_is_tried_again() {
    needs_root!();
    let pair = Pair::create();
    let listener = pair.near.enter(|| TcpListener::bind("127.0.0.1:8080")).unwrap();
    let sinks = "[[sink]]\ntype = 'webhook'\nurl = 'http://user:SECRET@127.0.0.1:8080/SECRET?key=SECRET'";
    let sensor =
        Sensor::start(&pair.near, "-i eth0 --metrics 127.0.0.1:9179", &format!("{CONFEDERATION}{PROMPT}{sinks}"));
    let session = pair.session(OUTWARD);
    transfer(&session[0], &session[1], &table(64500, 5000, 4, |_| Some("(65002)")).concat());
    let tries =
        ["429 Too Many Requests\r\nRetry-After: 1", "503 Busy", "200 OK"].map(|answer| serve(&listener, answer));
    assert!(tries.iter().all(|body| *body == tries[0] && body["alerts"].as_array().unwrap().len() == 1));
    assert_eq!([&tries[0]["alerts"][0]["state"], &tries[0]["alerts"][0]["rule"]], ["firing", LEAK]);
    assert_eq!(
        tries[0]["alerts"][0]["runbook_url"],
        format!("file:///usr/share/doc/bgp-inspect/docs/alerts.md#{LEAK}")
    );
    drop(session);
    assert_eq!(serve(&listener, "404 Not Found")["alerts"][0]["state"], "resolved");
    let counts = json!({"name": "webhook 127.0.0.1:8080", "sent": 1, "failures": 3, "dropped": 1});
    wait_until("the counts", || sensor.stats()["sensor"]["sinks"][0] == counts);
    assert!(!(sensor.process.log() + &pair.near.get(9179, "/metrics").unwrap().1).contains("SECRET"));
}

#[test]
fn text_from_the_wire_stays_text_everywhere() {
    needs_root!();
    let (pair, sockets) = (Pair::create(), folder());
    let (slack, udp) =
        pair.near.enter(|| (TcpListener::bind("127.0.0.1:8080").unwrap(), UdpSocket::bind("127.0.0.1:514").unwrap()));
    let journal = UnixDatagram::bind(sockets.path().join("journal")).unwrap();
    let sinks = [
        "type = 'slack'\nurl = 'http://127.0.0.1:8080/'",
        "type = 'syslog'\naddress = 'udp://127.0.0.1'",
        "type = 'journald'\npath = '$D/journal'",
    ];
    let sinks = sinks.map(|sink| {
        format!("[[sink]]\nmin-severity = 'info'\n{}\n", sink.replace("$D", &sockets.path().to_string_lossy()))
    });
    let sensor = sensor_with(&pair, &sinks.concat());
    let [far, near] = pair.tcp("192.0.2.2");
    transfer(
        &far,
        &near,
        &Open { capabilities: b"\x49\x06\x04\x1b[2J\x00".to_vec(), ..open(64500, "192.0.2.1") }.bytes(),
    );
    let text = b"<!channel> &\nPRIORITY=0\x1b[2J\xc3\xa9";
    transfer(&far, &near, &message(3, &[&[6, 2, text.len() as u8][..], text].concat()));

    assert!(serve(&slack, "200 OK")["text"].as_str().unwrap().contains(concat!(
        r#"saying "&lt;!channel&gt; &amp;\nPRIORITY=0\u{1b}[2Jé""#,
        "\nWhat to do: `bgp-inspect explain notification`"
    )));
    let mut buffer = [0; 2048];
    let length = udp.recv(&mut buffer).unwrap();
    assert!(buffer.starts_with(b"<30>1 20") && buffer[..length].iter().all(|byte| (b' '..=b'~').contains(byte)));
    assert!(buffer[..length].ends_with(b"/alerts.md#notification"));
    let length = journal.recv(&mut buffer).unwrap();
    let fields = String::from_utf8_lossy(&buffer[..length]).into_owned();
    assert_eq!(fields.lines().filter(|line| line.starts_with("PRIORITY=")).collect::<Vec<_>>(), ["PRIORITY=6"]);
    assert!(fields.contains("DOCUMENTATION=file:///usr/share/doc/bgp-inspect/docs/alerts.md#notification\n"));
    let sessions = sensor.text("sessions 0.0.0.0/0") + &sensor.text("sessions");
    assert!(
        sessions.contains(r"host \u{1b}[2J")
            && !(sessions + &sensor.text("alerts --min-severity info")).contains('\x1b')
    );
}

#[test]
fn a_dead_or_stuck_sink_holds_up_nothing_and_a_rotated_file_is_let_go() {
    needs_root!();
    let pair = Pair::create();
    let never_answers = pair.near.enter(|| TcpListener::bind("127.0.0.1:8080")).unwrap();
    let sinks = "[[sink]]\ntype = 'webhook'\nurl = 'http://127.0.0.1:8080/'\n[[sink]]\ntype = 'syslog'\naddress = 'tcp://127.0.0.1:9'\n\
        [[sink]]\ntype = 'file'\npath = 'alerts'\n[[sink]]\ntype = 'file'\npath = 'errors'\nmin-severity = 'error'";
    let (sensor, session) = (sensor_with(&pair, sinks), pair.session(OUTWARD));
    transfer(&session[0], &session[1], &update("64500").local_pref(1).bytes());
    wait_until("the page", || sensor.process.read("alerts").contains("firing"));
    never_answers.set_nonblocking(true).unwrap();
    let mut stuck = wait_for("the POST", || never_answers.accept().ok()).0;
    fs::rename(sensor.process.path("alerts"), sensor.process.path("alerts.1")).unwrap();
    sensor.process.signal(Signal::SIGHUP);
    mend(&session);
    wait_until("the next page", || sensor.process.read("alerts").contains("\"state\":\"resolved\""));
    stuck.set_nonblocking(true).unwrap();
    let unread = stuck.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
    assert_eq!(unread, Err(std::io::ErrorKind::WouldBlock), "both pages came while the first POST was still waiting");
    assert_eq!(fs::read_to_string(sensor.process.path("errors")).unwrap(), "");
    assert!(count(&sensor.stats()["sensor"]["sinks"][1]["failures"]) > 0);
}

#[test]
fn slack_is_told_of_a_silence_as_a_silence() {
    needs_root!();
    let pair = Pair::create();
    let slack = pair.near.enter(|| TcpListener::bind("127.0.0.1:8080")).unwrap();
    let sink = "[[sink]]\ntype = 'slack'\nurl = 'http://127.0.0.1:8080/'\n";
    let (sensor, session) = (sensor_with(&pair, sink), pair.session(OUTWARD));
    let text = || serve(&slack, "200 OK")["text"].as_str().unwrap().to_owned();
    leak(&session);
    assert!(text().contains("\nerror confed-segment-external"));
    sensor.reload(&format!("{CONFEDERATION}{PROMPT}{sink}[[silence]]\npeer = '192.0.2.2'"));
    let text = text();
    assert!(
        text.contains("\nsilenced confed") && text.contains("still stands") && !text.contains("resolved"),
        "{text}"
    );
}

#[test]
fn tls_delivers_only_to_a_certificate_that_the_system_trusts() {
    needs_root!();
    let (pair, keys) = (Pair::create(), certificate());
    // The server hangs up at the end of its input, so that is a pipe which never ends.
    let (certificate, mut command) = (keys.path().join("cert"), pair.near.command(Command::new("sh")));
    command
        .current_dir(&keys)
        .args(["-c", "mkfifo in && exec openssl s_server -quiet -accept 127.0.0.1:8443 -key key -cert cert <> in"]);
    let server = Process::start(&mut command, keys, None);
    let sink = "[[sink]]\ntype = 'webhook'\nurl = 'https://127.0.0.1:8443/'";

    let doubter = sensor_with(&pair, sink);
    leak(&pair.session(OUTWARD));
    wait_until("the refusal", || doubter.process.log().contains("certificate"));
    assert!(!server.read("out").contains("POST"));
    drop(doubter);

    let (folder, mut command) = (folder(), pair.near.command(Command::new(binary())));
    fs::write(folder.path().join("config"), format!("{CONFEDERATION}{PROMPT}{sink}")).unwrap();
    command
        .current_dir(&folder)
        .env("SSL_CERT_FILE", certificate)
        .args("run -i eth0 --config config --socket control".split(' '));
    let believer = Process::start(&mut command, folder, None);
    wait_until("the socket", || believer.path("control").exists());
    leak(&pair.session(OUTWARD));
    wait_until("the POST", || server.read("out").contains(LEAK));
}

#[test]
fn a_refused_page_is_told_through_the_other_sinks_and_arrives_once_the_sink_is_mended() {
    needs_root!();
    let pair = Pair::create();
    let listener = pair.near.enter(|| TcpListener::bind("127.0.0.1:8080")).unwrap();
    let settings = |path: &str| {
        let sinks = format!(
            "[[sink]]\ntype = 'webhook'\nurl = 'http://127.0.0.1:8080/{path}'\n[[sink]]\ntype = 'file'\npath = 'alerts'"
        );
        format!("{CONFEDERATION}{PROMPT}{sinks}")
    };
    let (sensor, session) =
        (Sensor::start(&pair.near, "-i eth0 --metrics 127.0.0.1:9179", &settings("old")), pair.session(OUTWARD));
    leak(&session);
    serve(&listener, "404 Not Found");
    assert_eq!(sensor.firing("blind-sink")["sink"], "webhook 127.0.0.1:8080");
    wait_until("the other sink", || sensor.process.read("alerts").contains("refuses alerts (HTTP 404 Not Found)"));
    assert_eq!(pair.near.get(9179, "/healthz").unwrap().0, 503);

    let mut test = Process::start(&mut sensor.command("test-alert"), folder(), None);
    assert_eq!(serve(&listener, "403 Forbidden")["alerts"][0]["rule"], "test-alert");
    assert_eq!(test.wait().code(), Some(2));
    assert_eq!(test.read("out"), "FAIL  webhook 127.0.0.1:8080: HTTP 403 Forbidden\nok    file alerts: written\n");

    sensor.reload(&format!("{CONFEDERATION}{PROMPT}"));
    sensor.reload(&settings("new"));
    let (head, body) = take_post(&listener, "200 OK");
    assert!(head[0].contains("/new") && body["alerts"][0]["rule"] == LEAK, "{body}");
    sensor.wait_resolved("blind-sink");
}

#[test]
fn a_page_that_could_not_be_delivered_is_sent_after_a_restart() {
    needs_root!();
    let (pair, state) = (Pair::create(), folder());
    let sinks = "[[sink]]\ntype = 'webhook'\nurl = 'http://127.0.0.1:8080/'\n[[sink]]\ntype = 'syslog'\naddress = 'udp://127.0.0.1'";
    let start = || {
        Sensor::start(
            &pair.near,
            &format!("-i eth0 --state-dir {}", state.path().display()),
            &format!("{CONFEDERATION}{PROMPT}{sinks}"),
        )
    };
    let (sensor, session) = (start(), pair.session(OUTWARD));
    leak(&session);
    wait_until("both sinks to be called dead", || sensor.blind_spots().len() == 2);
    drop(sensor);
    let (listener, _sensor) = (pair.near.enter(|| TcpListener::bind("127.0.0.1:8080")).unwrap(), start());
    assert!(serve(&listener, "200 OK")["alerts"].as_array().unwrap().iter().any(|alert| alert["rule"] == LEAK));
}

#[test]
fn passwords_tokens_and_headers_arrive_and_reach_no_log() {
    needs_root!();
    let host = Namespace::create();
    let listener = host.enter(|| TcpListener::bind("127.0.0.1:8080")).unwrap();
    for (keys, expected) in [
        ("url = 'http://us%40er:SECRET%2F%3A%25@127.0.0.1:8080/'", "authorization: Basic dXNAZXI6U0VDUkVULzol"),
        ("url-file = 'url'\nbearer-token = 'SECRET'", "authorization: Bearer SECRET"),
        ("url-file = 'url'\nbearer-token-file = 'token'", "authorization: Bearer SECRET"),
        ("url-file = 'url'\nheaders = { X-Key = 'a SECRET' }", "x-key: a SECRET"),
        ("url-file = 'url'\n[sink.header-files]\nX-Key = 'token'", "x-key: SECRET"),
        ("url = 'http://127.0.0.1:8080/am/?key=SECRET'", "POST /am/api/v2/alerts?key=SECRET HTTP/1.1"),
    ] {
        let (folder, mut command) = (folder(), host.command(Command::new(binary())));
        let config = format!("[[sink]]\ntype = 'alertmanager'\n{keys}");
        for (name, text) in
            [("config", &*config), ("url", "http://127.0.0.1:8080/SECRET\n"), ("token", "\u{feff}SECRET\r\n")]
        {
            fs::write(folder.path().join(name), text).unwrap();
        }
        let mut test =
            Process::start(command.current_dir(&folder).args(["test-alert", "--config", "config"]), folder, None);
        let (head, _) = take_post(&listener, "401 Unauthorized");
        assert!(head.iter().any(|line| line == expected), "{head:?}");
        test.wait();
        assert!(test.read("out").contains("HTTP 401") && !(test.read("out") + &test.log()).contains("SECRET"));
    }
}

#[test]
fn every_alert_of_a_large_group_is_sent_and_slack_gets_a_message_a_second() {
    const PEERS: u32 = 10_001;
    needs_root!();
    let namespace = Namespace::create();
    let slack = namespace.enter(|| TcpListener::bind("127.0.0.1:8080")).unwrap();
    let sinks = "[[sink]]\ntype = 'file'\npath = 'pages'\n[[sink]]\ntype = 'slack'\nurl = 'http://127.0.0.1:8080/'";
    let settings = format!("asn = 64500\n[alerts]\ngroup-wait = 5\n{sinks}");
    let sensor = Sensor::launch(&namespace, binary(), "--bmp 127.0.0.1:11019", &settings, Some(Stdio::null()));
    let mut feed = namespace.enter(|| std::net::TcpStream::connect("127.0.0.1:11019")).unwrap();
    feed.write_all(&initiation("Junos", "edge")).unwrap();
    for number in 0..PEERS {
        let peer = bmp_peer(64496, 64500)
            .between(&std::net::Ipv4Addr::from_bits(0x0a00_0001 + number).to_string(), "192.0.2.2");
        feed.write_all(&[peer.up(), peer.routes(&update("64496 {1}"))].concat()).unwrap();
    }
    // One fault is over the limit on alerts, and the alert which says so is in the same group.
    wait_until("every page", || sensor.process.read("pages").lines().count() == PEERS as usize);
    assert_eq!(sensor.stats()["sensor"]["sinks"][0]["dropped"], 0);

    // A pause can only be longer than it should be, so this cannot fail on a busy machine.
    let lines = |body: Value| {
        body["text"]
            .as_str()
            .unwrap()
            .lines()
            .filter(|line| line.contains(" → "))
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    let began = std::time::Instant::now();
    let told: std::collections::BTreeSet<String> = (0..4).flat_map(|_| lines(serve(&slack, "200 OK"))).collect();
    assert!(told.len() == 80 && began.elapsed().as_secs() >= 3, "{told:?}");
    assert_eq!(sensor.stats()["sensor"]["sinks"][1]["dropped"], 0);
}

#[test]
fn the_first_sink_hears_of_what_fired_before_it() {
    needs_root!();
    let (pair, files) = (Pair::create(), folder());
    let (settings, path) = (format!("{CONFEDERATION}{PROMPT}"), files.path().join("alerts"));
    let sensor = Sensor::start(&pair.near, "-i eth0", &settings);
    let ends = pair.session(OUTWARD);
    leak(&ends);
    sensor.firing(LEAK);
    std::thread::sleep(std::time::Duration::from_secs(1));
    sensor.reload(&format!("{settings}[[sink]]\ntype = 'file'\npath = '{}'\n", path.display()));
    wait_until("the page", || fs::read_to_string(&path).is_ok_and(|text| text.contains(LEAK)));
}

#[test]
fn a_sink_that_follows_a_time_with_none_hears_of_what_an_earlier_one_was_told() {
    needs_root!();
    let (pair, files) = (Pair::create(), folder());
    let settings = format!("{CONFEDERATION}{PROMPT}");
    let (sensor, ends) = (Sensor::start(&pair.near, "-i eth0", &settings), pair.session(OUTWARD));
    leak(&ends);
    for path in ["first", "second"].map(|name| files.path().join(name)) {
        sensor.reload(&format!("{settings}[[sink]]\ntype = 'file'\npath = '{}'\n", path.display()));
        wait_until("the page", || fs::read_to_string(&path).is_ok_and(|text| text.contains(LEAK)));
        sensor.reload(&settings);
    }
}

#[test]
fn a_first_sink_that_comes_with_a_restart_hears_once_of_what_still_stands() {
    needs_root!();
    let (pair, files) = (Pair::create(), folder());
    let (arguments, path) = (format!("-i eth0 --state-dir {}", files.path().display()), files.path().join("alerts"));
    let start = |sink: &str| Sensor::start(&pair.near, &arguments, &format!("{CONFEDERATION}{PROMPT}{sink}"));
    let (mut sensor, ends) = (start(""), pair.session(OUTWARD));
    let announce = |path: &str| transfer(&ends[0], &ends[1], &update(path).prefixes(&["10.9.0.0/16"]).bytes());
    leak(&ends);
    announce("64500 {1}");
    sensor.firing("as-set");
    announce("64500");
    sensor.wait_resolved("as-set");
    // The pager looks once a second, and first tells of the firing.
    std::thread::sleep(std::time::Duration::from_secs(3));
    sensor.stop();

    let sink = format!("[[sink]]\ntype = 'file'\npath = '{}'\n", path.display());
    let firings = |rule: &str| {
        let told = json_lines(&fs::read_to_string(&path).unwrap_or_default());
        told.iter().filter(|alert| alert["rule"] == rule && alert["state"] == "firing").count()
    };
    sensor = start(&sink);
    wait_until("the page", || firings(LEAK) == 1);
    sensor.stop();
    start(&sink).stop();
    assert_eq!([firings(LEAK), firings("as-set")], [1, 0]);
}

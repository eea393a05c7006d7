//! Debian's real Alertmanager, rsyslog and Prometheus, inside namespaces.

use crate::prelude::*;

fn start(namespace: &Namespace, name: &str, config: &str, arguments: &str) -> Process {
    let (folder, mut command) = (folder(), namespace.command(tool(name)));
    let here = folder.path().to_string_lossy().into_owned();
    fs::write(folder.path().join("conf"), config.replace("$D", &here)).unwrap();
    command.current_dir(&folder).args(arguments.replace("$D", &here).split_whitespace());
    Process::start(&mut command, folder, None)
}

fn alertmanager(namespace: &Namespace) -> Process {
    let arguments =
        "--config.file=conf --storage.path=data --web.listen-address=127.0.0.1:9093 --cluster.listen-address=";
    // Debian's build reads its default templates from a fixed place, which an unpacked copy has to be given.
    if find_tool("prometheus-alertmanager").unwrap().starts_with(unpacked()) {
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
        let script =
            "mount --make-rprivate / && mount -t overlay -o lowerdir=\"$0\"/usr/share:/usr/share templates /usr/share";
        run(Command::new("sh").args(["-c", script]).arg(unpacked()));
    }
    start(namespace, "prometheus-alertmanager", "route: {receiver: none}\nreceivers: [{name: none}]", arguments)
}

fn rsyslog(namespace: &Namespace) -> Process {
    let config = r#"module(load="imudp") module(load="imtcp") module(load="imuxsock" SysSock.Use="off")
        input(type="imudp" address="127.0.0.1" port="514") input(type="imtcp" address="127.0.0.1" port="514")
        input(type="imuxsock" Socket="$D/dev-log")
        template(name="fields" type="string" string="%inputname% %programname% %syslogseverity-text% %msg:::drop-last-lf%\n")
        *.* action(type="omfile" file="$D/messages" template="fields")"#;
    let modules = [unpacked(), "/".into()]
        .iter()
        .flat_map(|root| library_folders(root))
        .map(|folder| folder.join("rsyslog"))
        .find(|folder| folder.exists());
    start(namespace, "rsyslogd", config, &format!("-n -f $D/conf -i $D/pid -M {}", modules.unwrap().display()))
}

fn fetch(namespace: &Namespace, port: u16, path: &str) -> Option<Value> {
    serde_json::from_str(&namespace.get(port, path)?.1).ok()
}

#[test]
fn a_real_leak_fires_and_resolves_in_alertmanager_and_rsyslog() {
    needs_root!();
    let lan = Lan::create(3);
    let host = lan.host(2);
    let (syslog, _manager) = (rsyslog(host), alertmanager(host));
    wait_until("the receivers", || fetch(host, 9093, "/api/v2/alerts").is_some() && syslog.path("dev-log").exists());
    let local = syslog.path("dev-log").to_string_lossy().into_owned();
    let sinks = ["udp://127.0.0.1", "tcp://127.0.0.1:514", &local]
        .map(|address| format!("[[sink]]\ntype = 'syslog'\naddress = '{address}'\n"));
    let manager = "[[sink]]\ntype = 'alertmanager'\nurl = 'http://127.0.0.1:9093'";
    let _sensor = Sensor::start(
        host,
        "-i eth0",
        &format!("{CONFEDERATION}[alerts]\nresolve-wait = '1s'\n{}{manager}", sinks.concat()),
    );
    let logged = |priority: &str, label: &str| {
        let line = |input: &str| {
            format!("{input} bgp-inspect {priority} {label} {LEAK} 192.0.2.2 (AS64500) -> 192.0.2.3 (AS64496)")
        };
        wait_until(label, || {
            ["imudp", "imtcp", "imuxsock"]
                .iter()
                .all(|input| syslog.read("messages").replace("  ", " ").contains(&line(input)))
        });
    };

    let [_origin, leaker, _victim] = lan.leak();
    let alert = wait_for("Alertmanager", || fetch(host, 9093, "/api/v2/alerts")?.get(0).cloned());
    assert_eq!(
        [&alert["labels"]["alertname"], &alert["labels"]["src"], &alert["annotations"]["prefixes"]],
        [LEAK, "192.0.2.2", "2"]
    );
    logged("err", "error");
    leaker.reconfigure(&edge(""));
    logged("notice", "resolved");
    wait_until("Alertmanager to resolve it", || fetch(host, 9093, "/api/v2/alerts") == Some(json!([])));
}

#[test]
fn alertmanager_follows_the_count_of_prefixes_and_a_change_of_severity() {
    needs_root!();
    let pair = Pair::create();
    let _manager = alertmanager(&pair.near);
    let settings = format!("{CONFEDERATION}[[sink]]\ntype = 'alertmanager'\nurl = 'http://127.0.0.1:9093'\n");
    let sensor = Sensor::start(&pair.near, "-i eth0", &format!("{settings}[rules]\n{LEAK} = 'warning'"));
    let ([far, near], leaks) = (pair.session(OUTWARD), table(64500, 500, 1, |_| Some("(65002)")));
    let shows = |severity: &str, prefixes: &str| {
        wait_until(prefixes, || {
            let alerts = fetch(&pair.near, 9093, "/api/v2/alerts").unwrap_or_default();
            alerts[1].is_null()
                && alerts[0]["labels"]["severity"] == severity
                && alerts[0]["annotations"]["prefixes"] == prefixes
        });
    };
    transfer(&far, &near, &leaks[0]);
    shows("warning", "1");
    transfer(&far, &near, &leaks.concat());
    shows("warning", "500");
    sensor.reload(&settings);
    shows("error", "500");
}

/// Debian's rules for who may ask for what, as they are. Only the places of its files are changed.
fn squid(namespace: &Namespace) -> Process {
    let root = if find_tool("squid").unwrap().starts_with(unpacked()) { unpacked() } else { "/".into() };
    let stock = fs::read_to_string(root.join("etc/squid/squid.conf")).unwrap();
    let rules =
        stock.lines().filter(|line| ["acl ", "http_access ", "http_port "].iter().any(|start| line.starts_with(start)));
    let share = root.join("usr/share/squid").display().to_string();
    let places = format!(
        "pid_filename none\naccess_log none\ncache_log /dev/null\nnetdb_filename none\npinger_enable off\n\
         mime_table /dev/null\nicon_directory /\nerror_directory {}\nunlinkd_program /bin/true\nlogfile_daemon /bin/true\n",
        if root == unpacked() { share + "-langpack/templates" } else { share + "/errors/templates" }
    );
    let name = format!("test{}", std::process::id());
    let process = start(
        namespace,
        "squid",
        &format!("{}\n{places}", rules.collect::<Vec<_>>().join("\n")),
        &format!("-N -d 1 -n {name} -f $D/conf"),
    );
    fs::set_permissions(&process.folder, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    wait_until("Squid", || namespace.enter(|| std::net::TcpStream::connect("127.0.0.1:3128").is_ok()));
    process
}

#[test]
fn stock_squid_carries_a_page_when_curl_would_use_it_and_only_then() {
    needs_root!();
    let pair = Pair::create();
    let (_squid, listener) =
        (squid(&pair.near), pair.far.enter(|| std::net::TcpListener::bind("192.0.2.1:8080")).unwrap());
    for (environment, proxied) in [
        ("http_proxy=http://127.0.0.1:3128", true),
        ("ALL_PROXY=127.0.0.1:3128 NO_PROXY=example.net", true),
        ("HTTPS_PROXY=http://127.0.0.1:3128 HTTP_PROXY=http://127.0.0.1:3128", false),
        ("http_proxy=http://127.0.0.1:3128 NO_PROXY=example.net,192.0.2.0/24", false),
    ] {
        let (folder, mut command) = (folder(), pair.near.command(Command::new(binary())));
        fs::write(
            folder.path().join("config"),
            "[[sink]]\ntype = 'webhook'\nurl = 'http://user:pw@192.0.2.1:8080/a?b'",
        )
        .unwrap();
        command.env_clear().envs(environment.split(' ').filter_map(|pair| pair.split_once('=')));
        let mut test =
            Process::start(command.current_dir(&folder).args(["test-alert", "--config", "config"]), folder, None);
        let (head, _) = take_post(&listener, "200 OK");
        assert!(
            head[0] == "POST /a?b HTTP/1.1" && head.contains(&"authorization: Basic dXNlcjpwdw==".to_owned()),
            "{head:?}"
        );
        assert_eq!(
            (head.iter().any(|line| line.starts_with("via: ")), test.wait().code()),
            (proxied, Some(0)),
            "{environment}"
        );
    }
}

#[test]
fn a_real_prometheus_joins_two_sensors_into_one_alert_and_answers_the_dashboard() {
    needs_root!();
    let lan = Lan::create(3);
    let mut sensors = [2, 3].map(|host| {
        Sensor::start(lan.host(host), &format!("-i eth0 --routes --metrics 0.0.0.0:917{host}"), CONFEDERATION)
    });
    let config = format!(
        "global: {{scrape_interval: 1s, evaluation_interval: 1s}}\nrule_files: [{}]\n\
         scrape_configs: [{{job_name: bgp-inspect, static_configs: [{{targets: ['192.0.2.2:9172', '192.0.2.3:9173']}}]}}]",
        workspace().join("packaging/prometheus/rules.yml").display()
    );
    let _prometheus = start(
        lan.host(1),
        "prometheus",
        &config,
        "--config.file=conf --storage.tsdb.path=data --web.listen-address=127.0.0.1:9090",
    );
    let series = |query: &str| {
        fetch(lan.host(1), 9090, &format!("/api/v1/query?query={query}"))?["data"]["result"].as_array().cloned()
    };
    // A rate needs a sample from before.
    wait_until("both sensors", || series("bgp_inspect_build_info").is_some_and(|series| series.len() == 2));
    let [origin, _leaker, _victim] = lan.leak();
    for metric in ["session_findings_total", "kernel_session_findings_total"] {
        let query = format!("bgp_inspect_{metric}%7Bsrc=%22192.0.2.2%22,dst=%22192.0.2.3%22,rule=%22{LEAK}%22%7D");
        wait_until("both sensors' counts", || series(&query).is_some_and(|series| series.len() == 2));
    }
    let alerts =
        wait_for("the alert", || series("ALERTS%7Balertstate=%22firing%22%7D").filter(|alerts| !alerts.is_empty()));
    assert!(alerts.len() == 1 && alerts[0]["metric"]["rule"] == LEAK, "{alerts:?}");

    let page = folder();
    fs::write(page.path().join("metrics"), lan.host(2).get(9172, "/metrics").unwrap().1).unwrap();
    run(tool("promtool").args(["check", "metrics"]).stdin(fs::File::open(page.path().join("metrics")).unwrap()));

    // Each panel of the dashboard has what it should, first with the leak and then with a router and a sensor dead.
    let dashboard = fs::read(workspace().join("packaging/grafana/dashboard.json")).unwrap();
    let mut panels = serde_json::from_slice::<Value>(&dashboard).unwrap()["panels"].as_array().unwrap().clone();
    let mut shows = |title: &str, rows: usize, part: &str| {
        let panel = panels.remove(panels.iter().position(|panel| panel["title"] == title).unwrap());
        let query = panel["targets"][0]["expr"].as_str().unwrap();
        let query = query.replace("$sensor", ".*").replace("$job", "bgp-inspect").replace("$__rate_interval", "10m");
        let query = query.bytes().map(|byte| format!("%{byte:02x}")).collect::<Vec<_>>().concat();
        wait_until(title, || {
            series(&query).is_some_and(|found| found.len() == rows && json!(found).to_string().contains(part))
        });
    };
    shows("Faults", 1, r#","1"]"#);
    shows("Faults by rule and router", 1, r#","2"]"#);
    shows("Faults by rule", 1, LEAK);
    shows("Sensors that answer", 1, r#","2"]"#);
    shows("UPDATEs a second", 2, "192.0.2.3:9173");
    shows("Gaps a second", 2, r#","0"]"#);
    shows("Findings a second", 1, LEAK);
    shows("Prefixes received", 3, r#","2"]"#);
    shows("Prefixes sent", 3, r#","2"]"#);
    shows("Silenced alerts", 2, r#","0"]"#);
    drop(origin);
    sensors[1].stop();
    shows("Peerings down", 1, r#","1"]"#);
    shows("Peerings that are down", 1, r#""src":"192.0.2.1""#);
    shows("Blind sensors", 1, r#","1"]"#);
    shows("Why sensors are blind", 1, "does not answer");
    assert!(panels.is_empty(), "not run: {panels:?}");
}

#[test]
fn the_shipped_alert_rules_pass_their_tests() {
    run(tool("promtool").args(["test", "rules"]).arg(workspace().join("packaging/prometheus/rules.test.yml")));
}

//! `run --web`: its API, and who may use it.

use std::net::TcpStream;

use crate::prelude::*;

const TOKEN: &str = "0123456789abcdef";

fn ask(namespace: &Namespace, line: &str, headers: &str) -> String {
    let (mut stream, mut reply) = (namespace.enter(|| TcpStream::connect("127.0.0.1:8179")).unwrap(), String::new());
    stream.write_all(format!("{line} HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes()).unwrap();
    let _ = stream.read_to_string(&mut reply);
    reply
}

#[test]
fn the_api_gives_the_records_of_the_commands() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i any --routes --web 127.0.0.1:8179", CONFEDERATION);
    let ends = pair.session(OUTWARD);
    leak(&ends);
    let alert = sensor.firing(LEAK);
    let api = |path: &str| -> Value {
        serde_json::from_str(&pair.near.get(8179, &format!("/api/v1/{path}")).unwrap().1).unwrap()
    };
    assert_eq!(api("alerts"), json!(sensor.ask("alerts --all")));
    assert_eq!(api("events"), json!(sensor.ask("events")));
    assert_eq!(api("stats")["findings"], json!({LEAK: 1}));
    let name = format!("alert={LEAK}+{}+{}", alert["src"].as_str().unwrap(), alert["dst"].as_str().unwrap());
    assert_eq!(api(&format!("violations?{name}")), json!([of_type(&sensor.ask("alerts --prefixes"), "violation")[0]]));
    assert_eq!(api(&format!("violations?{name}&search=10.9.9.9")), json!([]));
    assert_eq!(
        api(&format!("case?{name}"))[0]["path"],
        json!([{"type": "confed-sequence", "asns": [65002], "offending": [0]}])
    );
    assert_eq!(api("rates")[0]["updates"].as_array().unwrap().iter().map(count).sum::<u64>(), 1);
    assert_eq!(api("rates")[0]["senders"].to_string().matches(r#"{"src":"192.0.2.1","updates":1}"#).count(), 1);
    let prefix = alert["examples"][0].as_str().unwrap();
    assert_eq!(api(&format!("trace?prefix={prefix}"))[0], sensor.ask(&format!("trace {prefix}"))[0]);
    for (path, status) in [
        ("/api/v1/case", 400),
        ("/api/v1/trace?prefix=x", 400),
        ("/api/v1/evidence?alert=x", 404),
        ("/x", 404),
        ("/healthz", 200),
    ] {
        assert_eq!(pair.near.get(8179, path).unwrap().0, status, "{path}");
    }
}

#[test]
fn beyond_loopback_it_needs_a_token_and_a_name_that_it_knows() {
    needs_root!();
    let (namespace, folder) = (Namespace::create(), folder());
    let (file, listen) = (folder.path().join("token"), "--bmp 127.0.0.1:11019 --web 0.0.0.0:8179");
    let with_token = format!("{listen} --web-token-file {} --web-hosts sensor.example", file.display());
    fs::write(&file, "short\n").unwrap();
    for (arguments, why) in [(listen, "needs a token"), (&with_token, "16 characters")] {
        namespace.enter(|| inspect(&format!("run --socket control {arguments}"), &[])).fails_with(why);
    }
    fs::write(&file, format!("{TOKEN}\n")).unwrap();
    let _sensor = Sensor::start(&namespace, &with_token, "");
    let bearer = format!("Authorization: Bearer {TOKEN}");
    for (line, headers, status) in [
        ("GET /", "Host: localhost".to_owned(), "401"),
        ("GET /metrics", "Host: localhost".to_owned(), "401"),
        ("GET /api/v1/stats", format!("Host: localhost\r\n{bearer}0"), "401"),
        ("GET /api/v1/stats", format!("Host: 192.0.2.1:8179\r\n{bearer}"), "200"),
        ("GET /", "Host: Sensor.example\r\nAuthorization: Basic dTowMTIzNDU2Nzg5YWJjZGVm".to_owned(), "200"),
        ("GET /", format!("Host: other.example\r\n{bearer}"), "403"),
        ("GET /", bearer.clone(), "403"),
        ("POST /api/v1/stats", format!("Host: localhost\r\n{bearer}"), "405"),
    ] {
        let reply = ask(&namespace, line, &headers);
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{line} with {headers}: {reply}");
        assert!(reply.contains("Content-Security-Policy: default-src 'none'") && !reply.contains("'unsafe-"));
    }
}

#[test]
fn idle_and_oversized_clients_are_turned_away() {
    needs_root!();
    let namespace = Namespace::create();
    let _sensor = Sensor::start(&namespace, "--bmp 127.0.0.1:11019 --web 127.0.0.1:8179", "");
    let idle: Vec<TcpStream> =
        namespace.enter(|| (0..100).map(|_| TcpStream::connect("127.0.0.1:8179").unwrap()).collect());
    for mut stream in idle {
        stream.set_read_timeout(Some(std::time::Duration::from_mins(1))).unwrap();
        let closed = stream.read_to_end(&mut Vec::new());
        assert!(closed.is_ok() || closed.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionReset));
    }
    assert!(!ask(&namespace, "GET /", &format!("Host: localhost\r\nX: {}", "x".repeat(40_000))).contains(" 200 "));
    assert!(ask(&namespace, "GET /", "Host: localhost").starts_with("HTTP/1.1 200"));
}

#[test]
fn the_evidence_in_a_report_of_a_pasted_message_scans_to_the_same_fault() {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().concat();
    let page = inspect("report 0", &[hex(&update("64496 {1,2}").bytes()).as_bytes()]).out;
    let text = page.split("\"evidence\":\"").nth(1).unwrap().split('"').next().unwrap();
    let bytes: Vec<u8> =
        (0..text.len()).step_by(2).map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap()).collect();
    assert_eq!(inspect("scan 0 --format json", &[&bytes]).records("finding")[0]["rule"], "as-set");
}

#[test]
fn over_tls_it_serves_the_api_and_takes_up_a_renewed_certificate() {
    needs_root!();
    let (namespace, keys, renewed) = (Namespace::create(), certificate(), certificate());
    let file = |folder: &tempfile::TempDir, name: &str| folder.path().join(name).display().to_string();
    let (cert, key, listen) = (file(&keys, "cert"), file(&keys, "key"), "--bmp 127.0.0.1:11019 --web 127.0.0.1:8179");
    for (files, why) in [
        (format!("--web-cert-file {cert}"), "give both"),
        (format!("--web-cert-file {key} --web-key-file {key}"), "holds no certificate"),
        (format!("--web-cert-file {cert} --web-key-file {}", file(&renewed, "key")), "name a pair"),
    ] {
        namespace.enter(|| inspect(&format!("run --socket control {listen} {files}"), &[])).fails_with(why);
    }
    let sensor =
        Sensor::start(&namespace, &format!("{listen} --name edge1 --web-cert-file {cert} --web-key-file {key}"), "");
    let get = |authority: &str| {
        let client = "printf 'GET /api/v1/stats HTTP/1.0\\r\\nHost: localhost\\r\\n\\r\\n' | \
            openssl s_client -quiet -verify_return_error -verify_ip 127.0.0.1 -connect 127.0.0.1:8179 -CAfile $0";
        Outcome::of(namespace.command(Command::new("sh")).args(["-c", client, authority])).out
    };
    assert!(get(&cert).contains("\"name\":\"edge1\"") && get(&file(&renewed, "cert")).is_empty());
    assert!(sensor.process.log().contains("https://127.0.0.1:8179/"));
    assert_eq!(namespace.get(8179, "/").unwrap(), (400, "this port speaks TLS: use https://\n".to_owned()));

    fs::rename(&cert, file(&keys, "old")).unwrap();
    fs::copy(file(&renewed, "cert"), &cert).unwrap();
    assert!(get(&file(&keys, "old")).contains("200 OK"), "half a renewal changes nothing");
    fs::copy(file(&renewed, "key"), &key).unwrap();
    assert!(get(&cert).contains("200 OK") && get(&file(&keys, "old")).is_empty());
}

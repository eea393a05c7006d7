//! RPKI data from files, from StayRTR and from a scripted cache.

use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use crate::prelude::*;

const INVALID: &str = "rpki-invalid";
const BLIND: &str = "blind-rpki";
const OURS: &str = "asn = 64500";
/// It contradicts the route that [`announce`] sends, and the other allows it.
const WRONG: (&str, u8, u32) = ("198.51.100.0/24", 24, 7);
const RIGHT: (&str, u8, u32) = ("198.51.100.0/24", 24, 64500);

fn announce(pair: &Pair) -> [TcpStream; 2] {
    let ends = pair.session(OUTWARD);
    mend(&ends);
    ends
}

fn source(sensor: &Sensor) -> Value {
    sensor.stats()["sensor"]["rpki"][0].take()
}

#[track_caller]
fn blind_with(sensor: &Sensor, words: &str) {
    wait_until(words, || sensor.alert(BLIND).is_some_and(|alert| alert["message"].as_str().unwrap().contains(words)));
}

/// The state of each route that `show` lists.
fn states(outcome: &Outcome) -> Vec<String> {
    let messages = outcome.records("message");
    let routes = messages.iter().flat_map(|message| message["routes"].as_array().into_iter().flatten());
    routes.map(|route| route["rpki"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn every_command_that_judges_files_takes_vrps_compressed_or_not() {
    let json = export(&[WRONG, ("203.0.113.0/24", 24, 64500)], &[(64500, &[5])]);
    let mut tcp = Tcp::v4(40000);
    let mut packets = tcp.establish(OUTWARD);
    packets.push(tcp.send(0, &update("64500").prefixes(&["203.0.113.0/24", "198.51.100.0/24", "11.0.0.0/8"]).bytes()));
    let capture = pcap(&packets);
    let folder = folder();
    fs::write(folder.path().join("json"), &json).unwrap();
    let packed = ["gzip", "bzip2", "xz", "zstd"]
        .map(|name| tool(name).arg("-c").arg(folder.path().join("json")).output().unwrap().stdout);
    for vrps in packed.iter().map(Vec::as_slice).chain([json.as_bytes()]) {
        let scanned = inspect("scan 0 --vrps 1 --asn 64500 --format json", &[&capture, vrps]);
        assert_eq!((scanned.code, &scanned.records("finding")[0]["prefixes"]), (1, &json!(["198.51.100.0/24"])));
    }
    let settings = b"asn = 64500\nvrps = '1'\nneighbor = { asn = 64496, relationship = 'provider' }";
    let ask = |command: &str| inspect(&format!("{command} 0 --config 2"), &[&capture, json.as_bytes(), settings]);
    assert_eq!(states(&ask("show --format json")), ["valid", "invalid", "not-found"]);
    for (command, words) in [
        ("show", "198.51.100.0/24 (rpki invalid) 11.0.0.0/8 (rpki not-found) path 64500 (aspa valid)"),
        ("show -v", "! error rpki-invalid: the origin is wrong"),
        ("routes 198.51.100.7", "RPKI invalid, ASPA valid"),
        ("report", "the origin is wrong"),
    ] {
        assert!(ask(command).out.contains(words), "{command}: {}", ask(command).out);
    }
    inspect("scan 0 --vrps 0", &[&capture]).fails_with("0: it is not a list of VRPs");
    inspect("scan 0 --vrps 1", &[&capture, &packed[0][..40]]).fails_with("1: it cannot be read");
    inspect("scan 0 --vrps none", &[&capture]).fails_with("cannot open the VRPs in none");
    inspect("show --vrps 0", &[json.as_bytes()]).fails_with("give --vrps to `run`");
}

#[test]
fn origin_validation_equals_birds() {
    needs_root!();
    let rng = &mut fastrand::Rng::with_seed(26);
    let mut prefix = |longest: u8| {
        let length = rng.u8(12..=longest);
        let bits = (0x0b00_0000 | rng.u32(..1 << 24)) & !(u32::MAX >> length);
        let text = if rng.bool() {
            std::net::Ipv4Addr::from(bits).to_string()
        } else {
            format!("{:x}:{:x}::", bits >> 16, bits as u16)
        };
        (format!("{text}/{length}"), length + rng.u8(..4), rng.u32(..4))
    };
    let vrps: std::collections::BTreeSet<_> = (0..100).map(|_| prefix(20)).collect();
    let vrps = Vec::from_iter(vrps);
    let routes: Vec<(String, u32)> = (0..3000).map(|_| prefix(22)).map(|(prefix, _, asn)| (prefix, asn + 1)).collect();
    let record = |(prefix, origin): &(String, u32)| {
        bgp4mp(1, 700, &update(&format!("700 {origin}")).prefixes(&[prefix]).bytes())
    };
    let json = export(&vrps.iter().map(|(prefix, length, asn)| (&**prefix, *length, *asn)).collect::<Vec<_>>(), &[]);
    let ours = states(&inspect(
        "show 0 --vrps 1 --format json",
        &[&routes.iter().flat_map(record).collect::<Vec<_>>(), json.as_bytes()],
    ));
    assert_eq!(ours, roa_check(&Namespace::create(), &vrps, &routes));
    assert!(["valid", "invalid", "not-found"].iter().all(|state| ours.iter().any(|own| own == state)));
}

#[test]
fn a_cache_of_each_version_that_is_lost_or_empty_resolves_nothing() {
    needs_root!();
    for version in 0..=2 {
        let (pair, state) = (Pair::create(), folder());
        let options =
            format!("-i eth0 --rtr {} --metrics 127.0.0.1:9179 --state-dir {}", Cache::ADDRESS, state.path().display());
        let mut sensor = Sensor::start(&pair.near, &options, OURS);
        let _ends = announce(&pair);
        blind_with(&sensor, "cannot be reached");
        let cache = Cache::start(&pair.near, version, &export(&[WRONG], &[]));
        assert_eq!(sensor.firing(INVALID)["severity"], "error");
        sensor.wait_resolved(BLIND);
        wait_until("the version", || source(&sensor)["version"] == version);
        assert!(
            pair.near.get(9179, "/metrics").unwrap().1.contains(r#"bgp_inspect_rpki_vrps{source="127.0.0.1:8282"} 1"#)
        );

        cache.serve(&export(&[], &[]));
        blind_with(&sensor, "it is empty");
        drop(cache);
        blind_with(&sensor, "cannot be reached");
        sensor.stop();
        let sensor = Sensor::start(&pair.near, &options, OURS);
        blind_with(&sensor, "cannot be reached");
        assert!(sensor.alert(INVALID).is_some());
        let _cache = Cache::start(&pair.near, version, &export(&[("11.0.0.0/8", 8, 7)], &[]));
        sensor.wait_resolved(INVALID);
    }
}

#[test]
fn a_file_is_followed_and_a_reload_changes_the_sources() {
    needs_root!();
    let (pair, folder) = (Pair::create(), folder());
    let path = folder.path().join("vrps.json");
    fs::write(&path, export(&[RIGHT], &[])).unwrap();
    let sensor = Sensor::start(&pair.near, "-i eth0", OURS);
    let _ends = announce(&pair);
    sensor.stats_after(1);
    sensor.reload(&format!("{OURS}\nvrps = '{}'", path.display()));
    assert!(
        sensor.text("routes 198.51.100.0/24").contains("RPKI valid") && sensor.text("show").contains("(rpki valid)")
    );
    fs::write(&path, export(&[WRONG], &[])).unwrap();
    sensor.firing(INVALID);
    fs::write(&path, "{\"roas\":[").unwrap();
    blind_with(&sensor, "not a list of VRPs");
    fs::remove_file(&path).unwrap();
    blind_with(&sensor, "cannot open");
    assert_eq!(source(&sensor)["vrps"], 1);
    assert!(sensor.alert(INVALID).is_some());
    fs::write(&path, export(&[RIGHT], &[]).replace("\"asn\"", "\"expires\":1,\"asn\"")).unwrap();
    sensor.wait_resolved(INVALID);
    blind_with(&sensor, "expired at 1970");
    sensor.reload(OURS);
    sensor.wait_resolved(BLIND);
}

/// The cache's end of one connection.
struct Script(TcpStream);

impl Script {
    fn accept(listener: &TcpListener) -> Self {
        listener.set_nonblocking(true).unwrap();
        let stream = wait_for("the sensor to connect", || listener.accept().ok()).0;
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        Self(stream)
    }

    /// The next PDU's version, type, and session id or error code.
    fn read(&mut self) -> [u8; 3] {
        let mut header = [0; 8];
        self.0.read_exact(&mut header).unwrap();
        self.0.read_exact(&mut vec![0; usize::from(u16::from_be_bytes([header[6], header[7]])) - 8]).unwrap();
        [header[0], header[1], header[3]]
    }

    fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }
}

#[test]
fn a_faulty_cache_gets_its_report_and_its_data_lasts_until_it_expires() {
    needs_root!();
    let pair = Pair::create();
    let listener = pair.near.enter(|| TcpListener::bind(Cache::ADDRESS)).unwrap();
    let sensor = Sensor::start(&pair.near, "-i eth0 --rtr localhost:8282", OURS);
    let _ends = announce(&pair);
    // One refusal is in words, and the other is silent.
    let mut refusing = Script::accept(&listener);
    assert_eq!(refusing.read(), [2, 2, 0]);
    refusing.send(&Rtr(1).error(4, "too new"));
    assert_eq!(Script::accept(&listener).read(), [1, 2, 0]);
    assert_eq!(Script::accept(&listener).read(), [0, 2, 0]);

    let (mut cache, pdus) = (Script::accept(&listener), Rtr(2));
    assert_eq!(cache.read(), [2, 2, 0]);
    let sent = Instant::now();
    cache.send(&pdus.response(
        1,
        [1, 7200, 15],
        &[pdus.vrp(true, WRONG.0, WRONG.1, WRONG.2), pdus.aspa(true, 7, &[8])],
    ));
    assert_eq!(cache.read(), [2, 1, 7]);
    assert!(sent.elapsed() >= Duration::from_secs(1), "it asked before the refresh timer ran out");
    cache.send(&pdus.response(
        2,
        [1; 3],
        &[pdus.vrp(true, RIGHT.0, RIGHT.1, RIGHT.2), pdus.vrp(true, "10.0.0.0/8", 4, 7)],
    ));
    assert_eq!(cache.read(), [2, 10, 0]);
    blind_with(&sensor, "breaks the RTR protocol");
    let state = || sensor.ask("routes 198.51.100.0/24")[0]["candidates"][0]["rpki"].take();
    assert_eq!((state(), source(&sensor)["aspas"].take()), ("invalid".into(), 1.into()));
    wait_until("the data to expire", || state() == "unknown");
    assert!(sent.elapsed() >= Duration::from_secs(15) && sensor.alert(INVALID).is_some());
    assert!(listener.accept().is_err(), "it came back before the retry timer ran out");
}

//! The files that `--evidence` saves.

use std::path::{Path, PathBuf};

use crate::prelude::*;

fn files(directory: &Path) -> Vec<PathBuf> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Runs a sensor on a mirror of these packets, until it has raised this many alerts. Returns its evidence.
fn mirrored(packets: &[Packet], settings: &str, alerts: usize) -> tempfile::TempDir {
    let (pair, evidence) = (Pair::create(), folder());
    let mut sensor =
        Sensor::start(&pair.near, &format!("-i eth0 --span --evidence {}", evidence.path().display()), settings);
    let mirror = pair.far.injector("eth0");
    sensor.process.signal(Signal::SIGSTOP);
    for packet in packets {
        mirror.send(&packet.frame());
    }
    sensor.process.signal(Signal::SIGCONT);
    wait_until("the alerts", || sensor.ask("alerts").len() == alerts);
    sensor.stop();
    evidence
}

#[test]
fn evidence_decodes_in_tshark_and_stays_under_its_cap() {
    needs_root!();
    let (pair, evidence) = (Pair::create(), folder());
    let settings = format!("{CONFEDERATION}[limits]\nevidence = '8KiB'");
    let mut sensor = Sensor::start(&pair.near, &format!("-i eth0 --evidence {}", evidence.path().display()), &settings);
    for address in ["192.0.2.2", "192.0.2.2", "192.0.2.2", "2001:db8::2"] {
        leak(&greet(pair.tcp(address), OUTWARD));
        wait_until("the alert to resolve", || sensor.alert(LEAK).is_none());
    }
    sensor.stop();
    assert_eq!(files(evidence.path()).len(), 2);
    for file in files(evidence.path()) {
        let fields = "-o tcp.check_checksum:TRUE -T fields -e bgp.type -e tcp.checksum.status -e bgp.update.path_attribute.as_path_segment.type";
        assert_eq!(run(tool("tshark").arg("-r").arg(&file).args(fields.split(' '))), "1\t1\t\n1\t1\t\n2\t1\t3\n");
        assert_eq!(inspect("scan 0 --config 1", &[&fs::read(file).unwrap(), CONFEDERATION.as_bytes()]).code, 1);
    }
}

#[test]
fn two_thousand_alerts_at_once_each_get_evidence() {
    needs_root!();
    let session = |number: u32| {
        let mut tcp = Tcp::new(&format!("10.0.{}.{}:40000", number / 200, number % 200), "198.51.100.2:179");
        [tcp.establish([700, 64500]), vec![tcp.send(0, &update("700 {1}").bytes())]].concat()
    };
    let evidence = mirrored(&(0..2000).flat_map(session).collect::<Vec<_>>(), CONFEDERATION, 2000);
    assert_eq!(files(evidence.path()).len(), 2000);
}

#[test]
fn evidence_gives_the_same_finding_under_scan_whatever_it_rests_on() {
    needs_root!();
    let neighbour = |host: u8| Tcp::new(&format!("198.51.100.{host}:40000"), "198.51.100.100:179");
    let [mut inferred, mut revised, mut clashing, mut inbound, mut outbound, mut client] =
        [1, 2, 3, 4, 5, 6].map(neighbour);
    let role = |asn: u32, id: &str| Open { capabilities: vec![9, 1, 0], ..open(asn, id) }.bytes();
    let add_path = message(6, &[0, 69, 4, 0, 1, 1, 3]);
    let cycle =
        [("10 100", 10), ("6 100", 1)].repeat(3).into_iter().map(|(path, med)| update(path).local_pref(100).med(med));
    inferred.ends[1] = "198.51.100.200:179".parse().unwrap();
    let packets = [
        ["7", "7 8", "7 9", "(65002) 7"].map(|path| inferred.send(0, &update(path).bytes())).to_vec(),
        revised.establish([700, 64500]),
        vec![
            revised.send(0, &add_path),
            revised.send(1, &add_path),
            revised.send(0, &update("700 {1}").path_id(9).bytes()),
        ],
        clashing.greet([role(700, "198.51.100.3"), role(64500, "198.51.100.100")]),
        [inbound.establish([800, 64500]), outbound.establish([900, 64500]), client.establish([64500; 2])].concat(),
        vec![
            inbound.send(0, &update("800").community(0xffff_ff01).bytes()),
            outbound.send(1, &update("64500 800").bytes()),
        ],
        cycle.map(|update| client.send(1, &update.prefixes(&["10.0.0.0/8"]).bytes())).collect(),
    ];
    let settings = "asn = 64500\nroutes = true";
    let (evidence, mut reproduced) = (mirrored(&packets.concat(), settings, 5), Vec::new());
    for file in files(evidence.path()) {
        let findings = inspect("scan 0 --config 1 --format json", &[&fs::read(&file).unwrap(), settings.as_bytes()])
            .records("finding");
        let name =
            |finding: &Value| ["rule", "src", "dst"].map(|field| finding[field].as_str().unwrap().to_owned()).join("-");
        let same = findings.iter().find(|finding| file.to_string_lossy().contains(&name(finding)));
        reproduced.push(
            same.unwrap_or_else(|| panic!("{}: {findings:?}", file.display()))["rule"].as_str().unwrap().to_owned(),
        );
    }
    reproduced.sort();
    assert_eq!(reproduced, ["as-set", LEAK, "med-oscillation", "no-export-propagated", "role-mismatch"]);
}

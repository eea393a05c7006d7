//! `show` on files.

use std::path::{Path, PathBuf};

use crate::prelude::*;

const OURS: &str = "--asn 64500 --members 65001,65002,65003";

fn capture(messages: &[Vec<u8>]) -> Vec<u8> {
    let mut tcp = Tcp::v4(40000);
    let mut packets = tcp.establish(OUTWARD);
    packets.extend(messages.iter().map(|message| tcp.send(0, message)));
    pcap(&packets)
}

fn shown(options: &str, file: &[u8]) -> Vec<Value> {
    let outcome = inspect(&format!("show 0 {OURS} --format json {options}"), &[file]);
    assert_eq!(outcome.code, 0, "{}", outcome.log);
    outcome.records("message")
}

#[test]
fn filters_combine_and_a_prefix_takes_its_more_specifics() {
    let updates = [
        update("64500 700").prefixes(&["10.1.1.0/24"]),
        update("64500 {800}").prefixes(&["10.1.0.0/16"]),
        update("64500 800").prefixes(&["10.0.0.0/8"]),
        end_of_rib().withdraw(&["10.1.2.0/24"]),
    ];
    let file = capture(&updates.map(|update| update.bytes()));
    for (options, count) in [
        ("", 8),
        ("--kind update,open", 6),
        ("--prefix 10.1.0.0/16", 3),
        ("--prefix 10.1.0.0/16 --as 800", 1),
        ("--as AS800 --as 700", 3),
        ("--rule as-set", 1),
        ("--peer 192.0.2.0/30 --kind keepalive", 2),
        ("--peer 192.0.2.9", 0),
        ("--until 2001-01-01", 0),
        ("--since 2001-01-01T00:00:00+02:00", 8),
    ] {
        assert_eq!(shown(options, &file).len(), count, "{options}");
    }
    inspect("show 0 --rule as_set", &[&file]).fails_with("did you mean `as-set`?");
    inspect("show 0 --since yesterday", &[&file]).fails_with("10m");
    inspect("show 0 --peer 192.0.2.256", &[&file]).fails_with("not an address");
    inspect("show 0 --write 0", &[&file]).fails_with("another file");
}

#[test]
fn every_attribute_is_decoded_or_shown_in_hex_and_the_offending_bytes_are_marked() {
    let rich = update("64500 {1,2}")
        .community(0xffff_ff01)
        .attribute(0xc0, 16, &[0, 2, 0xfb, 0xf4, 0, 0, 0, 7, 0x77, 0, 0, 0, 0, 0, 0, 1])
        .attribute(0xc0, 32, &[0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3])
        .attribute(0x80, 26, &[1, 0, 11, 0, 0, 0, 0, 0, 0, 0, 9])
        .attribute(0xc0, 35, &[0, 0, 0xfb, 0xf4])
        .attribute(0xc0, 40, &[1, 0, 7, 0, 0, 0, 0, 0, 0, 42])
        .attribute(0xc0, 23, &[0, 8, 0, 4, 8, 2, 0x12, 0xb5])
        .attribute(0xc0, 99, &[0xab]);
    let file = capture(&[rich.bytes()]);
    let message = shown("--kind update --hex", &file).remove(0);
    let expected = json!({
        "origin": "igp", "next_hop": "192.0.2.1", "communities": ["no-export"],
        "extended_communities": ["rt:64500:7", "0x7700000000000001"], "large_communities": ["1:2:3"], "aigp": 9, "otc": 64500,
        "prefix_sid": [{"label_index": 42}], "tunnel_encapsulation": [{"tunnel_type": "vxlan", "sub_tlvs": [{"udp_port": 4789}]}],
        "undecoded": [{"name": "unknown", "code": 99, "flags": "0xc0", "data": "0xab"}],
    });
    assert_eq!((&message["attributes"], &message["findings"]), (&expected, &json!(["as-set"])));
    let [offset, length] = ["offset", "length"].map(|field| 2 * count(&message["marks"][0][field]) as usize);
    assert_eq!(&message["hex"].as_str().unwrap()[offset..offset + length], "01020000000100000002");
    let text = inspect(&format!("show 0 {OURS} --kind update -v --hex"), &[&file]).out;
    assert_eq!(text.matches("^^").count(), 10, "{text}");
    assert!(text.contains("attribute 99") && text.contains("! error as-set"), "{text}");
}

#[test]
fn text_from_the_wire_stays_text() {
    let hostile = b"\x1b[2J\n\xe2\x80\xaex";
    let name = [&[73, 11, 9][..], hostile, &[0], &[75, 10, 9], hostile].concat();
    let mut tcp = Tcp::v4(40000);
    let mut packets = tcp.greet(
        [Open { capabilities: name, ..open(64500, "192.0.2.1") }, open(64496, "192.0.2.2")].map(|open| open.bytes()),
    );
    packets.push(tcp.send(0, &message(3, &[&[6, 2, 9][..], hostile].concat())));
    for command in ["show 0", "show 0 -v --hex", "show 0 --format json", "events 0", "events 0 --format json"] {
        let out = inspect(command, &[&pcap(&packets)]).out;
        assert!(out.contains("[2J") && !out.contains(['\x1b', '\u{202e}']) && !out.contains("\nx"), "{out}");
    }
}

fn fixtures() -> Vec<PathBuf> {
    let folders = ["lab", "field"].map(|name| workspace().join("tests/fixtures").join(name));
    folders.iter().flat_map(|folder| fs::read_dir(folder).unwrap()).map(|entry| entry.unwrap().path()).collect()
}

fn records(command: &str, file: &Path, kind: &str) -> Vec<Value> {
    let arguments = format!("{command} {OURS} --min-severity info --format json");
    let outcome = Outcome::of(Command::new(binary()).args(arguments.split(' ')).arg(file));
    assert!(outcome.code < 2, "{}", outcome.log);
    outcome.records(kind)
}

#[test]
fn what_is_written_is_judged_alike_and_read_by_tshark_and_bgpdump() {
    let scratch = folder();
    let verdicts = |file: &Path| {
        let findings = records("scan", file, "finding").into_iter();
        let mut verdicts: Vec<String> = findings
            .map(|found| json!(["rule", "src", "prefixes"].map(|key| present(&found[key]))).to_string())
            .collect();
        verdicts.sort();
        // An MRT record names the peer's AS, so there an OPEN that got no answer can be judged too.
        verdicts.dedup_by(|next, last| next == last && last.contains("confed-open-mismatch"));
        verdicts
    };
    for (index, fixture) in fixtures().iter().enumerate() {
        let messages = records("show", fixture, "message");
        let is_dump = messages.iter().any(|message| message["kind"] == "rib-entry");
        let mut announced: Vec<String> =
            messages.iter().filter_map(|message| message.get("announced")).flat_map(strings).collect();
        announced.sort();
        for name in ["saved.mrt", "saved.pcapng"].into_iter().take(if is_dump { 1 } else { 2 }) {
            let saved = scratch.path().join(name);
            run(Command::new(binary()).arg("show").args(OURS.split(' ')).arg(fixture).arg("--write").arg(&saved));
            assert_eq!(verdicts(&saved), verdicts(fixture), "{} as {name}", fixture.display());
            if name == "saved.mrt" {
                let lines = run(tool("bgpdump").args(["-q", "-m"]).arg(&saved));
                let fields = lines
                    .lines()
                    .map(|line| line.split('|').collect::<Vec<_>>())
                    .filter(|fields| matches!(fields[2], "A" | "B"));
                let mut read: Vec<&str> = fields.map(|fields| fields[5]).collect();
                read.sort_unstable();
                assert_eq!(read, announced, "{}", fixture.display());
            } else if index % 6 == 0 {
                let types = run(tool("tshark").args(["-T", "fields", "-e", "bgp.type", "-r"]).arg(&saved));
                let updates = messages.iter().filter(|message| message["kind"] == "update").count();
                assert_eq!(
                    types.split([',', '\n']).filter(|kind| *kind == "2").count(),
                    updates,
                    "{}",
                    fixture.display()
                );
            }
        }
    }
}

/// Only the first three UPDATEs show that the session is external. One of them has a fault, which is later mended.
#[test]
fn a_selection_of_a_session_that_was_joined_late_is_judged_alike_and_holds_nothing_else() {
    let (scratch, mut tcp) = (folder(), Tcp::v4(40000));
    let paths = [("64496 {1,2}", 1), ("64496", 2), ("64496", 3), ("64496", 1)];
    let mut messages =
        paths.map(|(path, third)| update(path).prefixes(&[&format!("11.0.{third}.0/24")]).bytes()).to_vec();
    messages.push(update("64496").local_pref(100).prefixes(&["11.0.9.0/24"]).bytes());
    let file = pcap(&messages.iter().map(|message| tcp.send(0, message)).collect::<Vec<_>>());
    let saved = scratch.path().join("saved.pcapng");
    assert_eq!(inspect(&format!("show 0 {OURS} --prefix 11.0.9.0/24 --write {}", saved.display()), &[&file]).code, 0);
    let rules: Vec<Value> = records("scan", &saved, "finding").iter().map(|found| found["rule"].clone()).collect();
    assert_eq!(rules, ["local-pref-external"]);
    assert_eq!(records("show", &saved, "message").len(), 1);
}

#[test]
fn a_prefix_finds_the_evpn_routes_and_flow_specifications_for_it() {
    let evpn = [&[5, 34][..], &[0; 22], &[24, 10, 1, 1, 0], &[0; 7]].concat();
    let file = capture(&[
        update("64500").prefixes(&[]).reach(25, 70, &[192, 0, 2, 1], &evpn).bytes(),
        update("64500").prefixes(&[]).reach(1, 133, &[], &[5, 1, 24, 10, 1, 2]).bytes(),
    ]);
    let found = ["10.1.0.0/16", "10.1.1.0/24", "10.1.2.0/24", "10.2.0.0/16"];
    assert_eq!(found.map(|prefix| shown(&format!("--prefix {prefix}"), &file).len()), [2, 1, 1, 0]);
}

#[test]
fn a_file_is_not_emptied_for_an_input_that_cannot_be_read() {
    let scratch = folder();
    let kept = scratch.path().join("kept.mrt");
    std::fs::write(&kept, "precious").unwrap();
    inspect(&format!("show absent.pcap --write {}", kept.display()), &[]).fails_with("absent.pcap");
    assert_eq!(std::fs::read(&kept).unwrap(), b"precious");
    assert_eq!(inspect(&format!("show 0 --peer 192.0.2.9 --write {}", kept.display()), &[&capture(&[])]).code, 0);
    assert!(std::fs::read(&kept).unwrap().is_empty());
}

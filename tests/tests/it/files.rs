//! `scan` on the files that operators have.

use crate::prelude::*;

const SCAN: &str = "scan --format json --asn 64500 --members 65001,65002";

/// A session with one leak among 40 UPDATEs.
fn session(mut tcp: Tcp) -> Vec<Packet> {
    let bytes = table(64500, 40, 2, |number| (number == 20).then_some("(65002)")).concat();
    [tcp.establish(OUTWARD), tcp.stream(0, &bytes, || 700)].concat()
}

#[track_caller]
fn finds_the_leak(file: &[u8], what: &str) {
    let outcome = inspect(&format!("{SCAN} 0"), &[file]);
    let summary = outcome.summary();
    assert_eq!((outcome.code, &*outcome.log), (1, ""), "{what}");
    assert_eq!(
        (&summary["findings"], &summary["messages"]["update"], &summary["gaps"]),
        (&json!({LEAK: 1}), &json!(40), &json!(0)),
        "{what}"
    );
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_recorded_leak_reads_as_the_interface_promises() {
    let file = fs::read(workspace().join("tests/fixtures/rs-client-leak.pcap")).unwrap();
    let text = inspect("scan 0 --asn 64500 --members 65001,65002", &[&file]);
    let expected = "error  confed-segment-external  192.0.2.2 (AS64500) → 192.0.2.3 (AS64496), external\n  path      (65002)\n  \
        prefixes  198.51.100.0/24, 203.0.113.0/24\n  effect    routes that 192.0.2.3 must treat as withdrawn (RFC 5065 §5)\n";
    assert!(text.code == 1 && text.out.starts_with(expected), "{}", text.out);

    let finding = inspect(&format!("{SCAN} 0"), &[&file]).records("finding").remove(0);
    let expected = json!({
        "rule": LEAK, "severity": "error", "src": "192.0.2.2", "dst": "192.0.2.3", "session_kind": "external", "as_path": "(65002)",
        "prefixes": LEAKED, "action": "treat-as-withdraw", "reference": "RFC 5065 §5", "source": "agent",
    });
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&finding[key], value));

    let unconfigured = inspect("scan 0", &[&file]);
    assert!(
        unconfigured.code == 0
            && unconfigured.out.contains("confed-first-as-mismatch")
            && unconfigured.out.contains("set --asn")
    );
    assert_eq!(inspect("scan 0 --fail-on warning", &[&file]).code, 1);
}

#[test]
fn repeats_are_grouped_in_text() {
    let mut tcp = Tcp::v4(40000);
    let packets =
        [tcp.establish([700, 64500]), tcp.stream(0, &table(700, 1000, 2, |_| Some("700 {1,2}")).concat(), || 1448)];
    let out = inspect("scan 0", &[&pcap(&packets.concat())]).out;
    assert!(
        out.matches("error  as-set").count() == 1 && out.contains("1,000 times") && out.contains("and 1,996 more"),
        "{out}"
    );
}

#[test]
fn every_container_and_compression() {
    let frames = || session(Tcp::v4(40000)).into_iter().map(|packet| packet.frame());
    for (big_endian, nanoseconds) in [(false, false), (true, false), (false, true), (true, true)] {
        let file = Pcap { big_endian, nanoseconds, ..Pcap::default() }.write(frames());
        finds_the_leak(&file, "pcap");
        assert_eq!(
            inspect(&format!("{SCAN} 0"), &[&file]).records("finding")[0]["time"],
            "2026-01-01T00:00:00.008000Z"
        );
    }
    let by_direction = |packet: Packet| if packet.src.port() == 179 { (0, packet.frame()) } else { (1, packet.ip()) };
    let file = pcapng(&[1, 101], session(Tcp::v6(40000)).into_iter().map(by_direction));
    finds_the_leak(&file, "pcapng");
    finds_the_leak(&[gzip(&file[..1000]), gzip(&file[1000..])].concat(), "gzip in two members");
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(&file).unwrap();
    finds_the_leak(&encoder.finish().unwrap(), "bzip2");
    for name in ["xz", "zstd"] {
        let pack = |bytes: &[u8]| {
            let folder = folder();
            fs::write(folder.path().join("file"), bytes).unwrap();
            tool(name).arg("--stdout").arg(folder.path().join("file")).output().unwrap().stdout
        };
        finds_the_leak(&[pack(&file[..1000]), pack(&file[1000..])].concat(), name);
        let packed = pack(&file);
        let outcome = inspect(&format!("{SCAN} 0"), &[&packed[..packed.len() / 2]]);
        assert!(outcome.log.contains("truncated"), "{name}: {}", outcome.log);
    }
}

#[test]
fn every_link_type() {
    let headers: [(u32, &[u8]); 13] = [
        (113, &[0, 0, 0, 1, 0, 6, 0, 0, 0, 0, 0, 0, 0, 0, 8, 0]),
        (276, &[8, 0, 0, 0, 0, 0, 0, 2, 0, 1, 0, 6, 0, 0, 0, 0, 0, 0, 0, 0]),
        (101, &[]),
        (0, &[2, 0, 0, 0]),
        (108, &[0, 0, 0, 2]),
        (9, &[0xff, 3, 0, 0x21]),
        (9, &[0x21]),
        (50, &[0x0f, 0, 8, 0]),
        (104, &[0x0f, 0, 8, 0]),
        (107, &[0x18, 0x41, 3, 0xcc]),
        (107, &[0x18, 0x41, 8, 0]),
        (178, b"MGC\x80\x00\x03\x03\x01\x01\x02\0\0\0\0\x02\x02\0\0\0\0\x01\x08\0"),
        (178, b"MGC\x83\x00\x03\x03\x01\x01\x02\0\0\0"),
    ];
    for (link_type, header) in headers {
        let frames = session(Tcp::v4(40000)).into_iter().map(|packet| [header, &packet.ip()].concat());
        finds_the_leak(&Pcap { link_type, ..Pcap::default() }.write(frames), &format!("link type {link_type}"));
    }
    let logged = session(Tcp::v4(40000)).into_iter().map(|packet| {
        let length = (packet.ip().len() as u16 + 4).to_le_bytes();
        [&[2, 0, 0, 1, 5, 0, 10, 0, 0, 0, 0, 0][..], &length, &[9, 0], &packet.ip()].concat()
    });
    finds_the_leak(&Pcap { link_type: 239, ..Pcap::default() }.write(logged), "NFLOG");
}

#[test]
fn every_encapsulation_and_fragments() {
    for tcp in [Tcp::v4(40000), Tcp::v6(40000)] {
        let packets = session(tcp);
        for wrapping in Wrapping::DIRECT.into_iter().chain(Wrapping::TUNNELS) {
            let frames = packets.iter().map(|packet| wrapping.wrap(packet));
            finds_the_leak(
                &Pcap::default().write(frames.flat_map(|frame| [frame.clone(), frame])),
                &format!("{wrapping:?}"),
            );
        }
        let fragments = packets.iter().zip(0..).flat_map(|(packet, id)| packet.fragments(id, 256).into_iter().rev());
        finds_the_leak(&Pcap::default().write(fragments), "fragments");
    }
}

#[test]
fn tshark_reads_each_encapsulation_as_we_build_it() {
    let (folder, mut tcp) = (folder(), Tcp::v4(40000));
    // It has no decoder for the Nexus tag.
    let wrappings = [
        Wrapping::CiscoMetadata,
        Wrapping::VnTag,
        Wrapping::FabricPath,
        Wrapping::Arista(8),
        Wrapping::Arista(6),
        Wrapping::Backbone,
        Wrapping::Snap,
        Wrapping::Geneve(7),
        Wrapping::VxlanGpe,
    ];
    let frames = wrappings.map(|wrapping| wrapping.wrap(&tcp.send(0, &update("700").bytes())));
    fs::write(folder.path().join("file"), Pcap::default().write(frames)).unwrap();
    let types = run(tool("tshark").args(["-T", "fields", "-e", "bgp.type", "-r"]).arg(folder.path().join("file")));
    assert_eq!(types, "2\n".repeat(wrappings.len()));
}

#[test]
fn the_same_addresses_in_other_vlans_and_vnis_are_other_sessions() {
    for wrappings in [[Wrapping::Vlan(10), Wrapping::Vlan(20)], [Wrapping::Vxlan(0), Wrapping::Geneve(1)]] {
        let other = session(Tcp { next: [7, 900_000_000], ..Tcp::v4(40000) });
        let frames = session(Tcp::v4(40000)).into_iter().zip(other);
        let frames = frames.flat_map(|(first, second)| [wrappings[0].wrap(&first), wrappings[1].wrap(&second)]);
        assert_eq!(
            inspect(&format!("{SCAN} 0"), &[&Pcap::default().write(frames)]).summary()["findings"],
            json!({LEAK: 2})
        );
    }
}

#[test]
fn a_session_stays_one_whatever_becomes_of_its_tags() {
    for (what, frames) in retagged(&session(Tcp::v4(40000))) {
        finds_the_leak(&Pcap::default().write(frames), what);
    }
}

#[test]
fn a_capture_of_one_direction_says_so() {
    let mut packets = session(Tcp::v4(40000));
    assert_eq!(inspect(&format!("{SCAN} 0"), &[&pcap(&packets)]).summary()["one_way_sessions"], 0);
    packets.retain(|packet| packet.dst.port() == 179);
    let outcome = inspect(&format!("{SCAN} 0"), &[&pcap(&packets)]);
    assert_eq!(outcome.summary()["one_way_sessions"], 1);
    assert!(outcome.log.contains("one direction") && outcome.log.contains("192.0.2.1"), "{}", outcome.log);
}

#[test]
fn frames_that_hide_bgp_are_counted_and_named() {
    let packets = session(Tcp::v4(40000));
    let hidden = || packets.iter().map(|packet| ethernet(0x9999, &[&[0; 6][..], &packet.ip()].concat()));
    inspect("scan 0", &[&Pcap::default().write(hidden())]).fails_with("EtherType 0x9999");
    let mixed = Pcap::default().write(hidden().chain(session(Tcp::v6(40000)).iter().map(Packet::frame)));
    let outcome = inspect(&format!("{SCAN} 0"), &[&mixed]);
    assert!(
        outcome.summary()["unknown_frames"] == packets.len() && outcome.log.contains("not judged"),
        "{}",
        outcome.log
    );

    let ends = ["192.0.2.1", "192.0.2.2"].map(|address| address.parse().unwrap());
    let encrypted = ethernet(0x0800, &ip_packet(ends[0], ends[1], 50, &[7; 80]));
    inspect("scan 0", &[&Pcap::default().write([encrypted])]).fails_with("IPsec");
}

#[test]
fn a_message_in_hex_is_judged_bare_or_in_a_log() {
    let digits: Vec<String> = update("700 {200000,2}").bytes().iter().map(|byte| format!("{byte:02X}")).collect();
    let rows = |prefix: &str, group: usize| {
        let row = |row: &[String]| row.chunks(group).map(<[String]>::concat).collect::<Vec<_>>().join(" ");
        digits.chunks(16).map(|bytes| format!("{prefix}{}\r\n", row(bytes))).collect::<Vec<_>>().concat()
    };
    let logged =
        format!("%BGP-4-MSGDUMP: unsupported or mal-formatted message received from 192.0.2.9:\n{}", rows("", 2));
    for text in [digits.concat(), rows("", 1), rows("", 4), logged] {
        let findings = inspect("scan 0 --format json", &[text.as_bytes()]).records("finding");
        assert!(findings.len() == 1 && findings[0]["as_path"] == "700 {200000,2}", "{text}");
        assert_eq!(findings[0]["src"] == "192.0.2.9", text.contains("192.0.2.9"));
    }
    assert_eq!(inspect(&format!("scan {}", digits.concat()), &[]).code, 1);
    assert_eq!(inspect(&format!("scan {}", digits[..30].concat()), &[]).code, 2);
}

#[test]
fn rotated_files_are_one_timeline_in_any_order() {
    let packets = session(Tcp::v4(40000));
    let part = |from: usize, to: usize| {
        Pcap { offset: 60_000 * from as u32, ..Pcap::default() }.write(packets[from..to].iter().map(Packet::frame))
    };
    let summary = inspect(&format!("{SCAN} 0 1 2"), &[&part(8, packets.len()), &part(0, 7), &part(7, 8)]).summary();
    assert_eq!((&summary["findings"], &summary["messages"]["update"]), (&json!({LEAK: 1}), &json!(40)));
}

#[test]
fn a_pipe_is_reported_on_as_it_goes_even_past_a_gap() {
    let mut packets = session(Tcp::v4(40000));
    packets.remove(6);
    let mut command = Command::new(binary());
    let mut scan = command
        .args(SCAN.split(' '))
        .arg("-")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    scan.stdin.as_ref().unwrap().write_all(&pcap(&packets)).unwrap();
    let mut start = [0; 100];
    scan.stdout.as_mut().unwrap().read_exact(&mut start).unwrap();
    assert!(String::from_utf8_lossy(&start).contains(LEAK));
    assert_eq!(scan.wait().unwrap().code(), Some(1));
}

#[test]
fn every_mrt_subtype() {
    let mut file = mrt(11, 0, &[0; 8]);
    for subtype in [1, 4, 6, 7, 8, 9, 10, 11] {
        let update = update("700 {1,2}").width(if matches!(subtype, 4 | 7 | 9 | 11) { 4 } else { 2 });
        let body = bgp4mp_body(subtype, 1, 700, &if subtype >= 8 { update.path_id(9) } else { update }.bytes());
        file.extend([mrt(16, subtype, &body), mrt(17, subtype, &[&[0, 0, 0, 6][..], &body].concat())].concat());
    }
    let attributes = sized(&update("700 {1,2}").width(2).attribute_bytes());
    file.extend(mrt(
        12,
        1,
        &[&[0, 0, 0, 0, 198, 51, 100, 0, 24, 1, 0, 0, 0, 0, 192, 0, 2, 1, 2, 188][..], &attributes].concat(),
    ));
    file.extend(table_dump(&[700], &[("198.51.100.0/24", vec![(0, update("700 {1,2}"))])]));
    let outcome = inspect("scan 0 --format json", &[&file]);
    let findings = outcome.records("finding");
    assert!(
        findings.len() == 18
            && findings.iter().all(|f| f["as_path"] == "700 {1,2}" && f["prefixes"] == json!(["198.51.100.0/24"]))
    );
    assert_eq!(findings.iter().filter(|finding| finding["src"] == "192.0.2.254").count(), 8);
    assert_eq!(
        (&outcome.summary()["rib_entries"], &findings[1]["time"]),
        (&json!(2), &json!("2026-01-01T00:00:00.000006Z"))
    );
    assert!(outcome.log.contains("1 OSPFv2"));
}

#[test]
fn the_peers_of_a_table_dump_are_listed_with_their_routes() {
    let entries = ["10.0.0.0/8", "11.0.0.0/8"].map(|prefix| (prefix, vec![(0, update("700"))]));
    let listing = inspect("sessions 0", &[&table_dump(&[700], &entries)]).out;
    let [titles, values] = [0, 1].map(|line| listing.lines().nth(line).expect(&listing));
    assert!(values.starts_with("192.0.2.1 ") && values[titles.find(" IN ").unwrap()..].starts_with(" 2 "), "{listing}");
}

#[test]
fn link_local_peers_of_a_dump_have_a_table_each_whatever_their_order() {
    let dump = |peers: [u32; 2]| {
        let routes = (0..).zip(peers).map(|(place, asn)| (place, update(&asn.to_string()))).collect();
        let dump = table_dump(&peers, &[("10.0.0.0/8", routes)]);
        // Each entry of the peer index has a type, an identifier and then the address.
        [25, 38].into_iter().fold(dump, |mut dump, address| {
            dump[address..][..4].copy_from_slice(&[169, 254, 0, 1]);
            dump
        })
    };
    assert_eq!(
        inspect("diff 0 1 --asn 64500", &[&dump([700, 900]), &dump([900, 700])]).out,
        "No change in 2 tables.\n"
    );
}

#[test]
fn impact_and_routes_answer_from_a_table_dump() {
    let set = || (0, update("700 800 {1,2}").aggregator(800));
    let entries =
        [("10.0.0.0/8", vec![set(), (1, update("900"))]), ("10.1.0.0/16", vec![set()]), ("2001:db8::/32", vec![set()])];
    let (dump, vrps) =
        (table_dump(&[700, 900], &entries), br#"{"roas":[{"asn":"AS800","prefix":"2001:db8::/32","maxLength":32}]}"#);
    let impacts = inspect("impact 0 --vrps 1 --format json", &[&dump, vrps]).records("impact");
    let outcomes: Vec<_> = impacts
        .iter()
        .map(|impact| (impact["router"].as_str().unwrap(), impact["outcome"].as_str().unwrap()))
        .collect();
    assert_eq!(outcomes, [("192.0.2.254", "other-path"), ("192.0.2.254", "covered"), ("192.0.2.254", "lost")]);
    assert_eq!(
        (&impacts[2]["routes"][0]["rpki"], &impacts[2]["routes"][0]["rpki_after"]),
        (&json!("invalid"), &json!("valid"))
    );
    assert!(inspect("impact 0", &[&dump]).out.contains("Lost, origin AS800, aggregated by 203.0.113.1 (AS800)"));

    let withdrawal = bgp4mp(2, 900, &end_of_rib().withdraw(&["10.0.0.0/8"]).bytes());
    let impacts = inspect("impact 0 1 --format json", &[&dump, &withdrawal]).records("impact");
    assert_eq!(impacts.iter().map(|impact| &impact["outcome"]).collect::<Vec<_>>(), ["lost"; 3]);
    let later = table_dump(&[700, 900], &[("10.0.0.0/8", vec![set()])]);
    assert_eq!(inspect("impact 0 1 --format json", &[&dump, &later]).records("impact")[0]["outcome"], "lost");
    assert!(inspect("routes 10.9.9.9 0", &[&dump]).out.contains("must be ignored: as-set"));
    inspect("impact 0 --vrps 0", &[&dump]).fails_with("not a list of VRPs");
}

#[test]
fn a_truncated_file_is_judged_up_to_the_cut() {
    let file = pcap(&session(Tcp::v4(40000)));
    let zipped = gzip(&file);
    for cut in [&file[..file.len() - 100], &zipped[..zipped.len() - 20]] {
        let outcome = inspect(&format!("{SCAN} 0"), &[cut]);
        assert!(outcome.code == 1 && outcome.log.contains("truncated"), "{}", outcome.log);
    }
}

#[test]
fn input_that_cannot_be_judged_never_looks_clean() {
    let frames = || session(Tcp::v4(40000)).into_iter().map(|packet| packet.frame());
    let other_port = pcap(&session(Tcp::new("192.0.2.1:40000", "192.0.2.2:1179")));
    let cases: [(&[u8], &str); 6] = [
        (&Pcap { snap_length: 96, ..Pcap::default() }.write(frames()), "snap length"),
        (&Pcap { snap_length: 30, ..Pcap::default() }.write(frames()), "snap length"),
        (&Pcap { link_type: 127, ..Pcap::default() }.write(frames()), "link type 127"),
        (b"router bgp 64500\n neighbor 192.0.2.1", "not a pcap, pcapng or MRT file"),
        (b"", "is empty"),
        (&other_port, "--port"),
    ];
    for (file, words) in cases {
        inspect("scan 0", &[file]).fails_with(words);
    }
    inspect("scan absent", &[]).fails_with("cannot open absent");
    assert_eq!(inspect(&format!("{SCAN} --port 1179 0"), &[&other_port]).code, 1);
}

#[test]
fn huge_records_and_endless_zeroes_are_refused_in_little_memory() {
    let zeroes = gzip(&vec![0; 16 << 20]).repeat(256);
    let (pcap, pcapng, mrt) = (pcap(&[]), pcapng(&[1], []), bgp4mp(1, 700, &keepalive()));
    let cases = [
        [&pcap[..], &[1; 8], &[0xff; 8]].concat(),
        [&pcapng[..], &[9, 0, 0, 0, 0xfc, 0xff, 0xff, 0xff], &[0; 40]].concat(),
        [&mrt[..8], &[0xff; 40]].concat(),
        zeroes.clone(),
        [gzip(&pcap), zeroes.clone()].concat(),
        [gzip(&pcapng), zeroes.clone()].concat(),
        [gzip(&mrt), zeroes].concat(),
    ];
    for file in cases {
        let folder = folder();
        fs::write(folder.path().join("file"), file).unwrap();
        let outcome = Outcome::of(
            Command::new("sh")
                .args(["-c", "ulimit -v 1048576; exec \"$0\" scan file"])
                .arg(binary())
                .current_dir(&folder),
        );
        assert!(
            outcome.code == 2 && (outcome.log.contains("damaged") || outcome.log.contains("not a pcap")),
            "{}",
            outcome.log
        );
    }
}

#[test]
#[ignore = "computes for twenty seconds"]
fn damaged_files_never_panic() {
    // The field is left out when it is empty.
    let warns = |summary: &Value| summary.get("warnings").is_some();
    let mut warned = false;
    for seed in 0..1500 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let (messages, mut tcp) = (random_messages(rng, 6, 4, true), Tcp::v4(40000));
        let packets = [tcp.establish(OUTWARD), tcp.stream(0, &messages.concat(), || 300)].concat();
        let mut file = match seed % 4 {
            0 => pcap(&packets),
            1 => pcapng(
                &[1],
                packets
                    .iter()
                    .map(|packet| (0, Wrapping::TUNNELS[seed as usize / 4 % Wrapping::TUNNELS.len()].wrap(packet))),
            ),
            2 => messages.iter().flat_map(|message| bgp4mp(1, 700, message)).collect(),
            _ => table_dump(&[700], &[("10.0.0.0/8", vec![(0, random_update(rng, 4))])]),
        };
        let whole = bgp_inspect::internals::scan(file.clone(), "routes = true").unwrap();
        assert!(!warns(&whole), "seed {seed}: {whole}");
        damage(rng, &mut file);
        let damaged = bgp_inspect::internals::scan(file, "routes = true\nmin-severity = 'info'");
        warned |= damaged.as_ref().is_ok_and(warns);
    }
    assert!(warned);
}

#[test]
fn a_prefix_that_is_sent_again_is_counted_once_in_text() {
    let (mut tcp, routes) = (Tcp::v4(40000), table(700, 50, 2, |_| Some("700 {1,2}")).concat());
    let v6 = update("700 {1,2}").prefixes(&["2001:db8::/32"]).bytes();
    let packets = [tcp.establish([700, 64500]), tcp.stream(0, &[routes, v6].concat().repeat(3), || 1400)].concat();
    let text = inspect("scan 0 --asn 64500", &[&pcap(&packets)]).out;
    assert!(text.contains("and 97 more") && text.contains("153 times"), "{text}");
}

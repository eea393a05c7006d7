//! Writes each target's first inputs, from the project's own builder.

use std::fs;
use std::path::Path;

use bgp_inspect_testkit::*;
use bgp_inspect_tests::lab::workspace;

const FRR: &str = "hostname a\ninterface e\n ip address 192.0.2.1/24\nrouter bgp 65001\n bgp router-id 192.0.2.1\n \
    bgp cluster-id 1\n bgp confederation identifier 64500\n bgp confederation peers 65002\n neighbor G peer-group\n \
    neighbor G remote-as internal\n neighbor G route-reflector-client\n neighbor 192.0.2.2 peer-group G\n \
    neighbor 192.0.2.2 description b\n bgp listen range 10.0.0.0/8 peer-group G\nrouter bgp 1 vrf v\n";
const BIRD: &str = "p BGP --- up 1\n  BGP state: Established\n    Neighbor address: fe80::1%e\n    Neighbor AS: 1\n    \
    Local AS: 2\n    Session: internal route-reflector route-server\n    Source address: fe80::2\n";

fn save(target: &str, bytes: &[u8]) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&folder).expect("a corpus folder");
    let name = bytes.iter().fold(0_u64, |hash, byte| hash.wrapping_mul(31).wrapping_add((*byte).into()));
    fs::write(folder.join(format!("seed-{name:x}")), bytes).expect("a seed");
}

fn main() {
    for (wrapping, seed) in Wrapping::DIRECT.into_iter().chain(Wrapping::TUNNELS).zip(0_u8..) {
        let rng = &mut fastrand::Rng::with_seed(seed.into());
        let rich = update("700 {1,2}")
            .local_pref(1)
            .med(1)
            .aggregator(700)
            .as4_path("200000")
            .originator("192.0.2.1")
            .clusters(&["192.0.2.2"]);
        let mut messages = random_messages(rng, 3, if seed & 4 == 0 { 4 } else { 2 }, false);
        messages.extend([
            rich.community(0xffff_ff01).bytes(),
            message(3, b"\x06\x02\x02hi"),
            open(1, "10.0.0.1").bytes(),
        ]);
        let items: Vec<u8> = messages.iter().flat_map(|message| sized(&message[18..])).collect();
        save("messages", &[&[seed][..], &items].concat());
        save("differential", &[&[seed, seed * 9][..], &items].concat());

        let mut tcp = if seed % 2 == 0 { Tcp::v4(40000) } else { Tcp::v6(40000) };
        let packets = [tcp.establish([64500, 700]), vec![tcp.send(0, &messages[0])]].concat();
        save("frames", &Pcap::default().write(packets.iter().map(|packet| wrapping.wrap(packet))));
        save("frames", &pcapng(&[1], packets[6].fragments(1, 48).into_iter().map(|frame| (0, frame))));
        save(
            "mrt",
            &messages
                .iter()
                .flat_map(|message| mrt(16, seed.into(), &bgp4mp_body(seed.into(), 1, 700, message)))
                .collect::<Vec<_>>(),
        );
        save("mrt", &table_dump(&[700], &[("10.0.0.0/8", vec![(0, random_update(rng, 4))])]));
        let peer = bmp_peer(700, 64500);
        let view = [peer.post_policy(), peer.outbound().post_policy(), peer.loc_rib(), peer.vrf(1)]
            [usize::from(seed % 4)]
        .clone();
        let feed = [
            initiation(["FRRouting", "Junos"][usize::from(seed % 3 % 2)], "edge"),
            peer.up(),
            peer.routes(&update("64500 700 {1,2}")),
            view.message(0, &messages[0]),
            view.routes(&update("700 {1,2}")),
            peer.errored(&messages[1]),
            peer.routes(&end_of_rib()),
            if seed % 5 == 0 { termination(0) } else { peer.down(seed % 7, &messages[4]) },
            view.up(),
        ];
        save(
            "bmp",
            &[seed * 9].into_iter().chain(feed.iter().flat_map(|message| sized(&message[5..]))).collect::<Vec<_>>(),
        );
        save("reassembly", &(0..8).flat_map(|index| [seed & 1, ACK, 0, index * 30, 30 + seed, 0]).collect::<Vec<_>>());
    }
    let sample = fs::read_to_string(workspace().join("packaging/config.toml")).expect("the sample");
    let sample: Vec<&str> =
        sample.lines().filter_map(|line| line.strip_prefix('#')).filter(|line| !line.starts_with(' ')).collect();
    [FRR, BIRD, &sample.join("\n")].into_iter().for_each(|text| save("configuration", text.as_bytes()));
    // These are included, so that lint notices if one moves.
    for text in [
        include_str!("../../crates/import/src/tests/junos.conf"),
        include_str!("../../crates/import/src/tests/junos-set.conf"),
        include_str!("../../crates/import/src/tests/ios.conf"),
        include_str!("../../crates/import/src/tests/ios-xr.conf"),
        include_str!("../../crates/import/src/tests/nx-os.conf"),
        include_str!("../../crates/import/src/tests/eos.conf"),
    ] {
        save("configuration", text.as_bytes());
    }
    for cache in (0..=2).map(bgp_inspect_testkit::Rtr) {
        let [first, second] = [cache.vrp(true, "10.0.0.0/8", 16, 7), cache.vrp(true, "2001:db8::/32", 48, 0)];
        for aspas in [
            [true, false].map(|flag| cache.aspa(flag, 7, &[8])),
            [true, false].map(|flag| cache.older_aspa(flag, 7, &[8])),
        ] {
            let [added, removed] = aspas.map(|aspa| if cache.0 == 2 { aspa } else { Vec::new() });
            let whole = cache.response(1, [9; 3], &[first.clone(), added]);
            let change = cache.response(2, [9; 3], &[second.clone(), cache.vrp(false, "10.0.0.0/8", 16, 7), removed]);
            save(
                "rpki",
                &[vec![30], whole, cache.notify(2), change, cache.pdu(8, 0, &[]), cache.error(2, "none")].concat(),
            );
        }
    }
    save("rpki", br#"{"roas":[{"asn":"AS7","prefix":"10.0.0.0/8","maxLength":9,"expires":1}],"aspas":[{"customer":7,"providers":[8]}]}"#);
    for request in [
        r#""stats""#,
        r#""impact""#,
        r#""alerts","all":true"#,
        r#""sessions","explain":true"#,
        r#""snapshot","peers":[{"name":"a"}],"way":"sent""#,
        r#""routes","prefix":"10.0.0.1/32""#,
    ] {
        save("control", format!("{{\"command\":{request}}}\n").as_bytes());
    }
}

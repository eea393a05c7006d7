//! The live sensor on real veth pairs.

use crate::prelude::*;

fn planted(first: u32, updates: u32) -> Vec<u8> {
    let leak = if first == 64500 { "(65002) 7" } else { "(65010) 7" };
    let set = if first == 64500 { "64500 {7,8}" } else { "64496 {7,8}" };
    table(first, updates, 3, |n| if n % 100 == 7 { Some(leak) } else { (n % 250 == 9).then_some(set) }).concat()
}

pub fn exact_counts_both_ways(hook: &str, updates: u32) {
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, &format!("-i eth0 --hook {hook}"), CONFEDERATION);
    assert_eq!(sensor.stats()["sensor"]["interfaces"][0]["hook"], hook);
    for address in ["192.0.2.2", "2001:db8::2"] {
        let [far, near] = greet(pair.tcp(address), OUTWARD);
        transfer(&far, &near, &planted(64500, updates));
        transfer(&near, &far, &planted(64496, updates));
    }
    let stats = sensor.stats_after(4 * u64::from(updates));
    let expected = json!({"as-set": 4 * updates / 250, LEAK: 4 * updates / 100});
    assert_eq!((&stats["findings"], &stats["kernel"]["findings"]), (&expected, &expected), "{stats}");
    assert_eq!((&stats["kernel"]["updates"], &stats["messages"]["update"]), (&json!(4 * updates), &json!(4 * updates)));
    assert_eq!([&stats["gaps"], &stats["kernel"]["ring_drops"], &stats["kernel"]["unscanned_bytes"]], [0, 0, 0]);
    wait_until("every finding to be printed", || {
        sensor.findings().len() as u32 == 4 * updates / 250 + 4 * updates / 100
    });
}

#[test]
fn kernel_and_agent_count_exactly_on_each_hook() {
    needs_root!();
    for hook in ["xdp", "xdp-generic", "tc"] {
        exact_counts_both_ways(hook, 10_000);
    }
}

#[test]
fn the_kernel_stays_exact_while_the_agent_is_frozen_and_the_ring_overruns() {
    needs_root!();
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0 --ring-size 1MiB", CONFEDERATION);
    sensor.process.signal(Signal::SIGSTOP);
    let [far, near] = pair.session(OUTWARD);
    transfer(
        &far,
        &near,
        &table(64500, 2_000_000, 1, |n| (n > 1_000_000 && n % 1000 == 1).then_some("(65002)")).concat(),
    );
    // The ring is full, so all that the agent learns of this second session comes from a flag.
    let unseen = greet(pair.tcp("2001:db8::2"), OUTWARD);
    transfer(&unseen[0], &unseen[1], &update("64500 {1}").bytes().repeat(40));
    sensor.process.signal(Signal::SIGCONT);

    let (finding, other) = (sensor.finding(LEAK), sensor.finding("as-set"));
    assert_eq!(
        (&finding["source"], &finding["src"], &finding["prefixes"]),
        (&json!("kernel"), &json!("192.0.2.1"), &json!([]))
    );
    assert_eq!((&other["src"], &other["session_kind"]), (&json!("2001:db8::1"), &json!("external")));
    let stats = sensor.stats();
    assert_eq!(
        (&stats["kernel"]["findings"], &stats["kernel"]["updates"]),
        (&json!({"as-set": 40, LEAK: 1000}), &json!(2_000_040))
    );
    assert!(
        count(&stats["kernel"]["ring_drops"]) > 0
            && count(&stats["gaps"]) > 0
            && stats["findings"].as_object().unwrap().len() == 2,
        "{stats}"
    );
    assert!(
        sensor.alert(LEAK).is_some()
            && sensor.alert("blind-ring-drops").is_some()
            && sensor.process.log().contains("--ring-size")
    );

    transfer(&far, &near, &update("64500 [1]").bytes().repeat(2));
    assert_eq!(sensor.finding("as-confed-set")["source"], "agent");
}

#[test]
fn a_mirror_that_sends_each_frame_twice_is_counted_exactly_in_every_encapsulation() {
    needs_root!();
    for hook in ["xdp", "tc"] {
        let pair = Pair::create();
        let sensor = Sensor::start(&pair.near, &format!("-i eth0 --span --hook {hook}"), CONFEDERATION);
        assert!(pair.near.run("ip", "-d link show eth0").contains("promiscuity 1"));
        let (mirror, mut updates) = (pair.far.injector("eth0"), 0);
        let both_vlans = [(Wrapping::Vlan(20), 2001), (Wrapping::Vxlan(8), 2013)];
        for (wrapping, port) in Wrapping::DIRECT.into_iter().chain(Wrapping::TUNNELS).zip(2000..).chain(both_vlans) {
            let mut tcp = Tcp::new(&format!("198.51.100.1:{port}"), "198.51.100.2:179");
            for packet in [tcp.establish(OUTWARD), tcp.stream(0, &planted(64500, 500), || 1400)].concat() {
                (0..2).for_each(|_| mirror.send(&wrapping.wrap(&packet)));
            }
            updates += 500;
            sensor.stats_after(updates);
        }
        let (stats, expected) = (sensor.stats(), json!({"as-set": updates / 250, LEAK: updates / 100}));
        assert_eq!(
            (&stats["findings"], &stats["kernel"]["findings"], &stats["kernel"]["updates"]),
            (&expected, &expected, &json!(updates))
        );
    }
}

#[test]
fn the_two_directions_may_arrive_on_different_interfaces() {
    needs_root!();
    let pair = Pair::create();
    pair.far.connect("eth1", &pair.near, "eth1");
    let sensor = Sensor::start(&pair.near, "-i eth0 -i eth1 --span", CONFEDERATION);
    let (taps, mut tcp) =
        (["eth0", "eth1"].map(|name| pair.far.injector(name)), Tcp::new("198.51.100.1:2000", "198.51.100.2:179"));
    let mut packets = tcp.establish(OUTWARD);
    packets.push(tcp.send(0, &update("(65002)").bytes()));
    for packet in &packets {
        taps[usize::from(packet.src.port() == 179)].send(&packet.frame());
    }
    assert_eq!(sensor.finding(LEAK)["kind_source"], "open");
}

#[test]
fn what_the_agent_learns_mid_session_reaches_the_kernel() {
    needs_root!();
    let pair = Pair::create();
    let session = pair.session(OUTWARD);
    let sensor = Sensor::start(&pair.near, "-i eth0", "routes = false");
    (0..3).for_each(|_| mend(&session));
    sensor.stats_after(3);
    let facts = sensor.ask("sessions").remove(0);
    assert_eq!(
        [&facts["session_kind"], &facts["kind_source"], &facts["as_width_source"]],
        ["external", "inferred", "inferred"]
    );
    assert!(sensor.text("sessions 192.0.2.1").contains("routes are not kept"));
    leak(&session);
    assert_eq!(
        (&sensor.finding(LEAK)["source"], &sensor.stats()["kernel"]["findings"]),
        (&json!("agent"), &json!({LEAK: 1}))
    );
}

#[test]
fn a_link_with_no_ethernet_header_is_watched_through_tc() {
    needs_root!();
    let host = Namespace::create();
    host.ip("tuntap add tun0 mode tun");
    let sensor = Sensor::start(&host, "-i tun0", "");
    assert!(sensor.process.log().contains("ingress on tc because the link has no Ethernet header"));

    let mut kernel = bgp_inspect::internals::kernel("").unwrap();
    let mut tcp = Tcp::v4(2000);
    let packet = tcp.send(0, &update("7 {200000}").bytes()).ip();
    let program: &mut aya::programs::SchedClassifier =
        kernel.programs.get("bgp_inspect_ip").unwrap().try_into().unwrap();
    aya::programs::TestRun::test_run(
        program,
        aya::programs::TestRunOptions { data_in: Some(&packet), ..Default::default() },
    )
    .unwrap();
    assert_eq!(bgp_inspect::internals::kernel_summary(&kernel.maps).unwrap().findings["as-set"], 1);
}

#[test]
fn neighbours_that_share_a_link_local_address_are_told_apart_by_interface() {
    needs_root!();
    for hook in ["xdp", "tc"] {
        let (router, neighbours) = (Namespace::create(), [(); 2].map(|()| Namespace::create()));
        for (neighbour, link) in neighbours.iter().zip(["swp1", "swp2"]) {
            neighbour.connect("eth0", &router, link);
            neighbour.ip("address add fe80::1/64 dev eth0 nodad");
            router.ip(&format!("address add fe80::2/64 dev {link} nodad"));
        }
        let sensor = Sensor::start(&router, &format!("-i swp1 -i swp2 --hook {hook}"), CONFEDERATION);
        let listener = router.enter(|| std::net::TcpListener::bind("[::]:179")).unwrap();
        let sessions = [0, 1].map(|index| {
            let connect = || {
                let scope = nix::net::if_::if_nametoindex("eth0").unwrap();
                std::net::TcpStream::connect(std::net::SocketAddrV6::new("fe80::2".parse().unwrap(), 179, 0, scope))
            };
            let (far, asn) = (neighbours[index].enter(connect).unwrap(), 700 + index as u32);
            let session = greet([far, listener.accept().unwrap().0], [asn, 64500]);
            transfer(&session[0], &session[1], &update(&format!("{asn} {{1}}")).bytes());
            session
        });
        let blamed = || {
            sensor.ask("alerts").iter().map(|alert| json!([alert["interface"], alert["src_as"]])).collect::<Vec<_>>()
        };
        sensor.stats_after(2);
        assert_eq!(blamed(), [json!(["swp1", 700]), json!(["swp2", 701])]);
        transfer(&sessions[0][0], &sessions[0][1], &update("700").bytes());
        sensor.stats_after(3);
        assert_eq!(blamed(), [json!(["swp2", 701])]);
        assert!(sensor.text("sessions fe80::1").contains("external, interface swp1"));
    }
}

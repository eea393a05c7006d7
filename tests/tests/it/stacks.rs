//! VLANs, bonds, VRFs and MPLS, in a virtual machine whose kernel has them all.

use crate::coverage::{chat, says};
use crate::prelude::*;

#[test]
#[ignore = "boots a virtual machine"]
fn sessions_are_seen_through_vlans_bonds_vrfs_and_labels() {
    let Some(guest) = Guest::prepare() else { return };
    let vlans = ["net/llc/llc", "net/802/stp", "net/802/garp", "net/802/mrp", "net/8021q/8021q"];
    let mpls = ["net/ipv4/ip_tunnel", "net/mpls/mpls_router", "net/mpls/mpls_iptunnel"];
    let others = ["net/tls/tls", "drivers/net/bonding/bonding", "drivers/net/vrf", "drivers/net/dummy"];
    guest
        .with_modules(&[&vlans[..], &mpls, &others].concat())
        .with_tools(&["bird", "birdc", "bgpd", "zebra"])
        .run("stacks::inside");
}

#[test]
#[ignore = "runs inside the virtual machine"]
fn inside() {
    assert_in_guest();
    a_trunk_on_each_hook();
    a_bond_that_is_down_at_the_start();
    a_vrf();
    a_labelled_loopback_session();
    an_frr_edge();
}

fn add_vlan(pair: &Pair, parent: &str, id: u8) {
    for end in [&pair.far, &pair.near] {
        end.ip(&format!("link add {parent}.{id} link {parent} up type vlan id {id}"));
    }
    pair.number_link(&format!("{parent}.{id}"), id);
}

/// The near end leaks to the far one, and both tiers must see that as one session's fault.
#[track_caller]
fn sees_a_leak(sensor: &Sensor, [far, near]: &[std::net::TcpStream; 2], count: u64) {
    transfer(near, far, &update("(65002)").bytes());
    let stats = sensor.stats_after(count);
    assert_eq!(
        [&stats["findings"][LEAK], &stats["kernel"]["findings"][LEAK], &stats["sessions"]],
        [count; 3],
        "{stats}"
    );
}

const INWARD: [u32; 2] = [64496, 64500];

fn a_trunk_on_each_hook() {
    for arguments in ["-i any", "-i eth0 --hook xdp", "-i eth0 -i eth0.10"] {
        let pair = Pair::create();
        add_vlan(&pair, "eth0", 10);
        let sensor = Sensor::start(&pair.near, arguments, CONFEDERATION);
        let session = pair.session_on(10, INWARD);
        sees_a_leak(&sensor, &session, 1);
        assert_eq!((&sensor.firing(LEAK)["vlans"], sensor.blind_spots()), (&json!([10]), vec![]), "{arguments}");
    }
}

fn a_bond_that_is_down_at_the_start() {
    let pair = Pair::create();
    for end in [&pair.far, &pair.near] {
        end.ip("link add bond0 type bond mode balance-rr");
    }
    let sensors = ["-i any", "-i bond0"].map(|arguments| Sensor::start(&pair.near, arguments, CONFEDERATION));
    let _mirror = Sensor::start(&pair.near, "-i bond0 --span", "");
    // A member with no XDP support would be refused if the bond had an XDP program.
    pair.near.ip("link add plain master bond0 type dummy");
    pair.near.ip("link delete plain");
    for name in ["swp1", "swp2"] {
        pair.far.connect(name, &pair.near, name);
        for end in [&pair.far, &pair.near] {
            for change in ["down", "master bond0"] {
                end.ip(&format!("link set {name} {change}"));
            }
            end.ip("link set bond0 up");
        }
    }
    add_vlan(&pair, "bond0", 7);
    wait_until("the members to be let go", || sensors[0].watched() == ["bond0", "eth0", "lo"]);
    let [far, near] = pair.session_on(7, INWARD);
    transfer(&near, &far, &update("(65002)").bytes());
    for sensor in &sensors {
        assert_eq!((&sensor.finding(LEAK)["kind_source"], sensor.blind_spots()), (&json!("open"), vec![]));
    }
}

fn a_vrf() {
    let pair = Pair::create();
    pair.far.connect("swp1", &pair.near, "swp1");
    pair.near.ip("link add red up type vrf table 10");
    pair.near.ip("link set swp1 master red");
    pair.number_link("swp1", 1);
    let [any, device] = ["-i any", "-i red"].map(|arguments| Sensor::start(&pair.near, arguments, CONFEDERATION));
    let listener = pair.near.enter(|| {
        fs::write("/proc/sys/net/ipv4/tcp_l3mdev_accept", "1").unwrap();
        std::net::TcpListener::bind("0.0.0.0:179").unwrap()
    });
    let far = pair.far.enter(|| std::net::TcpStream::connect("10.0.1.2:179")).unwrap();
    let session = greet([far, listener.accept().unwrap().0], INWARD);
    sees_a_leak(&any, &session, 1);
    let alert = device.firing("blind-unwatched");
    assert!(alert["interface"] == "swp1" && says(&alert, "VRF device red"), "{alert}");
    assert_eq!((&any.firing(LEAK)["interface"], any.blind_spots()), (&json!("red"), vec![]));
}

fn a_labelled_loopback_session() {
    let pair = Pair::create();
    for (end, own, other) in [(&pair.far, 1, 2), (&pair.near, 2, 1)] {
        for (name, value) in [("platform_labels", "1000"), ("conf/eth0/input", "1")] {
            end.enter(|| fs::write(format!("/proc/sys/net/mpls/{name}"), value)).unwrap();
        }
        end.ip(&format!("address add 10.0.9.{own}/32 dev lo"));
        end.ip(&format!("route add 10.0.9.{other} encap mpls 0 via 192.0.2.{other} src 10.0.9.{own}"));
    }
    let sensor = Sensor::start(&pair.near, "-i eth0", CONFEDERATION);
    let session = pair.session_on(9, INWARD);
    chat(&session);
    sees_a_leak(&sensor, &session, 1);
    assert_eq!(sensor.blind_spots(), [] as [Value; 0]);
}

/// A member on a trunk feeds the edge, which has an unnumbered, a trunked and a dual-stack outsider.
fn an_frr_edge() {
    let pair = Pair::create();
    for name in ["swp1", "swp2"] {
        pair.far.connect(name, &pair.near, name);
    }
    for id in [10, 20] {
        add_vlan(&pair, "swp2", id);
    }
    for (end, host) in [(&pair.far, 1), (&pair.near, 2)] {
        end.ip("-6 address flush dev swp1");
        end.ip(&format!("address add fe80::{host}/64 dev swp1 nodad"));
    }
    let outsiders = ["swp1", "10.0.10.1", "192.0.2.1", "2001:db8::1"];
    let (edge, _zebra) = Router::frr_with_zebra(
        &pair.near,
        2,
        "router bgp 65001\n bgp router-id 192.0.2.2\n no bgp ebgp-requires-policy\n coalesce-time 0\n\
         bgp confederation identifier 64500\n bgp confederation peers 65002\n\
         neighbor 10.0.20.1 remote-as 65002\n neighbor swp1 interface remote-as 64497\n\
         neighbor 10.0.10.1 remote-as 64496\n neighbor 192.0.2.1 remote-as 64498\n neighbor 2001:db8::1 remote-as 64498\n\
         neighbor 2001:db8::1 capability extended-nexthop\n",
    );
    let session = |name: &str, ends: &str, export: &str| {
        format!(
            "protocol bgp {name} from quick {{ {ends}; ipv4 {{ extended next hop; import none; export {export}; }}; }}\n"
        )
    };
    let neighbours = [
        bird_routes(&LEAKED),
        "protocol radv { interface \"swp1\" { max ra interval 4; }; }\n".to_owned(),
        session("origin65002", &format!("{MEMBER} local 10.0.20.1 as 65002; neighbor 10.0.20.2 as 65001"), "all"),
        session("unnumbered", "local fe80::1 as 64497; neighbor fe80::2 external; interface \"swp1\"", "none"),
        session("trunked", "local 10.0.10.1 as 64496; neighbor 10.0.10.2 as 64500", "none"),
        session("dual4", "local 192.0.2.1 as 64498; neighbor 192.0.2.2 as 64500", "none"),
        session("dual6", "local 2001:db8::1 as 64498; neighbor 2001:db8::2 as 64500", "none"),
    ];
    let _neighbours = Router::bird(&pair.far, 1, &neighbours.concat());
    wait_until("every session", || edge.ask("show bgp ipv4 summary json").matches("\"Established\"").count() == 5);
    edge.wait_for_route(LEAKED[1]);

    let sensor = Sensor::start(&pair.near, "-i any --asn 64500 --members 65001,65002", "");
    edge.ask("clear bgp * soft out");
    let external = || sensor.ask("sessions").iter().filter(|session| session["session_kind"] == "external").count();
    wait_until("the boundary to be known", || external() == 4);
    assert_eq!(sensor.alert(LEAK), None);
    let fault = outsiders.map(|peer| format!("neighbor {peer} attribute-unchanged as-path")).join(";");
    edge.ask(&format!("configure; router bgp 65001; {fault}; end; clear bgp * soft out"));
    let leaks = || sensor.ask("alerts").iter().filter(|alert| alert["rule"] == LEAK && alert["prefixes"] == 2).count();
    wait_until("a leak to each outsider", || leaks() == 4);
    // A session between members looks just like a leak, until its OPENs are seen.
    let doubt = sensor.firing("blind-boundary");
    assert!([&doubt["src"], &doubt["dst"]].contains(&&json!("10.0.20.1")), "{doubt}");
    edge.ask("clear bgp 10.0.20.1");
    wait_until("the member", || {
        sensor.ask("sessions").iter().any(|session| session["session_kind"] == "confed-external")
    });
    std::thread::sleep(crate::coverage::PATIENCE);
    assert_eq!(sensor.blind_spots().iter().map(|alert| &alert["state"]).collect::<Vec<_>>(), ["resolved"]);
}

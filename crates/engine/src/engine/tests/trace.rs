//! A prefix's way through several routers.

use crate::engine::testing::*;

const SETTINGS: &str = "asn = 64500\nmembers = [65001, 65002]\nroutes = true";

fn traced(bench: &Bench) -> Vec<String> {
    let hops = bench.tables().trace("198.51.100.1/32".parse().unwrap());
    let each = hops.iter().map(|hop| {
        let rule = hop.rule.as_ref().map_or(String::new(), |rule| format!("{rule}: "));
        format!("{} {}>{} {:?} {rule}{}", hop.depth, hop.ends.src, hop.ends.dst, hop.outcome, hop.changes.join(", "))
    });
    each.map(|text| text.replace("192.0.2.", "").trim_end().to_owned()).collect()
}

fn send(bench: &mut Bench, ends: [(u8, u32); 2], update: &Update) -> Tcp {
    let mut tcp = bench.link(ends);
    bench.feed([tcp.send(0, &update.clone().next_hop("203.0.113.1").bytes())]);
    tcp
}

#[test]
fn hops_come_in_the_order_of_travel_however_they_were_seen() {
    let mut bench = Bench::new(SETTINGS);
    let inside = update("900").local_pref(200);
    send(&mut bench, [(4, 64500), (8, 800)], &update("(65002 65001) 900"));
    send(&mut bench, [(4, 64500), (7, 700)], &update("64500 900").med(5));
    send(&mut bench, [(3, 65001), (4, 65002)], &inside.clone().path("(65001) 900"));
    send(&mut bench, [(2, 65001), (3, 65001)], &inside.clone().originator("192.0.2.1").clusters(&["192.0.2.2"]));
    send(&mut bench, [(1, 65001), (2, 65001)], &inside);
    send(&mut bench, [(9, 900), (1, 64500)], &update("900"));
    send(&mut bench, [(10, 901), (1, 64500)], &update("901 900"));
    let hops = traced(&bench);
    assert_eq!(
        hops,
        [
            "0 9>1 PassedOn",
            "1 1>2 PassedOn gained LOCAL_PREF 200",
            "2 2>3 PassedOn gained ORIGINATOR_ID 1, gained CLUSTER_LIST 2",
            "3 3>4 PassedOn gained (65001) at the front of the path, lost ORIGINATOR_ID 1, lost CLUSTER_LIST 2",
            "4 4>8 Rejected confed-segment-external: gained (65002) at the front of the path, lost LOCAL_PREF 200",
            "4 4>7 Unseen lost the confederation segments, gained 64500 at the front of the path, gained MED 5, lost LOCAL_PREF 200",
            "0 10>1 Stopped",
        ]
    );
}

#[test]
fn a_route_has_stopped_only_where_all_that_is_sent_is_known() {
    let mut bench = Bench::new(SETTINGS);
    let mut source = send(&mut bench, [(9, 900), (1, 64500)], &update("900"));
    assert_eq!(traced(&bench), ["0 9>1 Unseen"]);
    bench.link([(1, 64500), (7, 700)]);
    bench.feed([source.send(1, &update("64500 900").next_hop("203.0.113.1").bytes())]);
    assert_eq!(traced(&bench), ["0 9>1 Stopped", "1 1>9 Rejected as-loop: gained 64500 at the front of the path"]);
    bench.feed([Tcp::new("192.0.2.1:5", "192.0.2.8:179").send(0, &update("64500").prefixes(&["11.0.0.0/8"]).bytes())]);
    bench.finish();
    assert_eq!(traced(&bench)[0], "0 9>1 Unseen");
}

#[test]
fn an_origin_does_not_pass_on_the_echo_of_its_route() {
    let mut bench = Bench::new(SETTINGS);
    let mut first = send(&mut bench, [(9, 900), (1, 64500)], &update("900"));
    bench.feed([first.send(1, &update("64500 900").next_hop("203.0.113.1").bytes())]);
    send(&mut bench, [(9, 900), (2, 64500)], &update("900"));
    assert_eq!(traced(&bench).iter().map(|hop| &hop[..5]).collect::<Vec<_>>(), ["0 9>1", "1 1>9", "0 9>2"]);
}

#[test]
fn bmp_names_the_neighbour_whose_route_policy_rejected() {
    let mut bench = Bench::new(SETTINGS);
    let mut messages = Vec::new();
    for (host, asn, is_accepted) in [(7, 700, false), (8, 800, true)] {
        let peer = bmp_peer(asn, 64500).between(&format!("192.0.2.{host}"), "192.0.2.2");
        let route = update(&asn.to_string());
        messages.extend([peer.up(), peer.routes(&route), peer.routes(&end_of_rib())]);
        messages.extend(is_accepted.then(|| peer.post_policy().routes(&route)));
        messages.push(peer.post_policy().routes(&end_of_rib()));
    }
    bench.connect_router("Junos", &messages);
    assert_eq!(traced(&bench), ["0 7>2 Rejected", "0 8>2 Unseen"]);
    assert!(bench.tables().trace("198.51.100.0/24".parse().unwrap())[0].message.ends_with("the route from 192.0.2.7"));
}

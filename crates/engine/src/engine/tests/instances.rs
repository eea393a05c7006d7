//! What a BMP message is about, and what its table can answer for.

use crate::engine::testing::*;

fn set() -> Update {
    update("64496 {1,2}")
}

fn table(peer: &BmpPeer, route: &Update) -> Vec<Vec<u8>> {
    vec![peer.up(), peer.routes(route), peer.routes(&end_of_rib())]
}

fn reported(tables: &[Vec<Vec<u8>>]) -> Bench {
    let mut bench = Bench::new("asn = 64500\nroutes = true");
    bench.connect_router("Example", &tables.concat());
    bench.idle(5);
    assert_eq!(bench.engine.summary().gaps, 0);
    bench
}

/// The messages, with these bytes in place of others.
fn with(at: usize, bytes: &[u8], mut messages: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    for message in &mut messages {
        message[at..][..bytes.len()].copy_from_slice(bytes);
    }
    messages
}

#[test]
fn instances_that_share_a_distinguisher_and_loc_ribs_that_share_one_stay_apart() {
    const PEER_TYPE: usize = 6;
    const IDENTIFIER: usize = 36;
    let (peer, loc_rib) = (bmp_peer(64496, 64500).vrf(7), bmp_peer(64496, 64500).loc_rib());
    for (peer, at, other) in [(peer, PEER_TYPE, &[2][..]), (loc_rib, IDENTIFIER, &[10, 0, 0, 9])] {
        let bench = reported(&[table(&peer, &set()), with(at, other, table(&peer, &update("64496")))]);
        assert_eq!((bench.counts(), bench.engine.summary().routes), (vec![1], Some(2)));
        assert!(bench.peering_events().iter().all(|event| !event.starts_with("Down")));
    }
}

#[test]
fn the_second_loc_rib_keeps_its_table_when_the_first_goes() {
    let first = bmp_peer(64496, 64500).loc_rib();
    let mut second = first.clone();
    second.opens[0].id = "10.0.0.9".parse().unwrap();
    let changes = vec![first.down(6, &[]), second.routes(&end_of_rib().withdraw(&["198.51.100.0/24"]))];
    assert!(reported(&[table(&first, &set()), table(&second, &set()), changes]).counts().is_empty());
}

#[test]
fn a_loc_rib_says_what_it_cannot_tell_and_a_filtered_one_is_incomplete() {
    let loc_rib = bmp_peer(64496, 64500).loc_rib();
    for (flags, is_complete) in [(0, true), (0x80, false)] {
        let impact = reported(&[table(&loc_rib.flagged(flags), &set())]).impact().remove(0);
        assert!(impact.complete == is_complete && impact.caveats[0].contains("only chosen routes"));
    }
    assert!(reported(&[table(&bmp_peer(64496, 64500), &set())]).impact()[0].caveats.is_empty());
}

#[test]
fn a_routers_own_routes_under_its_own_address_are_no_session() {
    const PORTS: usize = 64;
    let own = bmp_peer(64500, 64500).between("192.0.2.2", "192.0.2.2");
    let routes = table(&own, &update("").prefixes(&["10.0.0.0/8"]));
    let own = [with(PORTS, &[0; 4], routes[..1].to_vec()), routes[1..].to_vec()].concat();
    let bench = reported(&[own, table(&bmp_peer(64496, 64500).loc_rib(), &set())]);
    assert_eq!((bench.impact().len(), bench.peerings().len()), (1, 0));
}

#[test]
fn a_path_id_that_looks_like_a_prefix_is_believed_where_add_path_is_agreed() {
    let mut peer = bmp_peer(64496, 64500);
    peer.opens.iter_mut().for_each(|open| open.capabilities.extend(ADD_PATH));
    assert_eq!(reported(&[table(&peer, &set().path_id(0x18cb_0071))]).impact().len(), 1);
}

#[test]
fn refresh_markers_in_route_monitoring_drop_what_is_not_sent_between_them() {
    let peer = bmp_peer(64496, 64500);
    let refresh = vec![peer.message(0, &begin_refresh()), peer.routes(&set()), peer.message(0, &end_refresh())];
    let both = set().prefixes(&["198.51.100.0/24", "10.0.0.0/8"]);
    assert_eq!(reported(&[table(&peer, &both)[1..].to_vec(), refresh]).counts(), [1]);
}

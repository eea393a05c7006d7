//! What a BMP message is about, and what its table can answer for.

use std::time::Duration;

use bgp_inspect_capture::Clocks;

use crate::alerts::paging::{Paged, Pager};
use crate::engine::testing::*;
use crate::records::Alert;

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

#[test]
fn neighbours_that_share_a_link_local_address_are_paged_apart_and_an_older_page_is_not_sent_again() {
    let bench = reported(&[1, 2].map(|number| table(&unnumbered_peer(number), &set())));
    let alerts = bench.engine.firing();
    let (paging, clocks) = (bench.engine.settings().paging, Clocks::default());
    let sent = |mut pager: Pager| {
        for alert in &alerts {
            pager.note(alert.clone(), clocks.now, paging);
        }
        pager.take_due(clocks.now + Duration::from_mins(10), paging).len()
    };
    assert_eq!(sent(Pager::default()), 2);

    let mut older = serde_json::to_value(&alerts[0]).unwrap();
    older.as_object_mut().unwrap().remove("link");
    let alert: Alert = serde_json::from_value(older).unwrap();
    assert!(bench.engine.evidence(&alert.identity()).is_some());
    let mut restored = Pager::default();
    restored.restore(Paged { alert, sent: clocks.time, untold: false }, clocks);
    assert_eq!(sent(restored), 1);
}

#[test]
fn a_quiet_peering_is_unseen_only_since_its_feed_was_lost() {
    let mut bench = Bench::new("asn = 64500");
    let feed = bench.connect_router("Example", &table(&bmp_peer(64496, 64500), &set()));
    bench.idle(600);
    bench.lose(feed);
    bench.idle(7);
    let standing = bench.peerings().remove(0).standing;
    assert_eq!((standing.state.name(), standing.seconds), ("unseen", 7));
}

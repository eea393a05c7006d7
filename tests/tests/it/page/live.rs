//! What a reader does with the page of a running sensor.

use std::net::TcpStream;

use super::{PAGE, open_report};
use crate::prelude::*;

/// Faulty routes whose text is alike, and whose values are not.
pub const SEARCHED: [(&str, &str); 4] = [
    ("11.1.2.0/24", "64496 174 {1,2}"),
    ("111.1.2.0/24", "64496 1740 {1,2}"),
    ("174.0.0.0/8", "64496 3174 {1,2}"),
    ("2001:db8::/48", "64496 {1,2}"),
];

/// The sensor and a report's script each have their own search, and both must pass this.
pub fn searches_match_values(browser: &Browser<'_>) {
    browser.wait_for(".alert", "as-set");
    browser.click(".alert summary");
    browser.wait_for(".case .note", "4 routes");
    for (search, place) in [("AS174", 0), ("11.1.2.0/24", 0), ("174.9.9.9", 2), ("2001:0DB8:0:0::/48", 3), ("111.1", 1)]
    {
        for (input, notes, prefixes) in [
            (".case input", ".case .note", ".case .routes td:first-child"),
            ("#impact-search", "#impact-body .note", "#impact-body td:nth-child(2) a"),
        ] {
            browser.type_in(input, search);
            browser.wait_for(notes, &format!("matching “{search}”"));
            assert_eq!(browser.texts(prefixes), [SEARCHED[place].0], "{search} in {input}");
        }
    }
}

#[test]
#[ignore = "needs Chromium"]
fn on_the_wire_it_shows_what_the_sensor_has_learned_and_keeps_a_selection() {
    needs_root!();
    let pair = Pair::create();
    let vrps = folder();
    let file = vrps.path().join("vrps.json");
    fs::write(&file, export(&[("20.0.0.0/8", 24, 64496)], &[])).unwrap();
    let settings = "asn = 64500\nneighbor = { asn = 64496, relationship = 'customer' }";
    let arguments = format!("-i eth0 --web 127.0.0.1:8179 --vrps {}", file.display());
    let sensor = Sensor::start(&pair.near, &arguments, settings);
    let [far, near] = pair.session([64496, 64500]);
    let announce = |prefix: &str, path: &str| transfer(&far, &near, &update(path).prefixes(&[prefix]).bytes());
    for (prefix, path) in SEARCHED {
        announce(prefix, path);
    }
    announce("20.1.0.0/16", "64496");
    sensor.stats_after(5);
    let browser = Browser::start(&pair.near);
    browser.open(PAGE);
    searches_match_values(&browser);
    browser.wait_for(".case dl", "send “64496 174”");
    browser.wait_for("#bursts li", "from 192.0.2.1");
    browser.wait_for("#drawing text", "AS64496, customer");
    browser.wait_for("#rpki-body", "1 VRP");
    browser.wait_for("#rpki-body td", "192.0.2.1");
    assert_eq!(browser.texts("#rpki-body td.number"), ["0", "4", "1"]);
    browser.type_in("#trace-prefix", "20.1.2.3");
    browser.wait_for("#hops", "RPKI valid");

    browser.click("#peering-rows a");
    browser.wait_for("#peering-card", "5 routes from 192.0.2.1");
    let selected = "getSelection().toString()";
    browser.eval("getSelection().selectAllChildren(document.querySelector('#peering-rows tr'))");
    let row = browser.eval(selected);
    announce("20.2.0.0/16", "64496");
    browser.wait_for("#peering-card", "6 routes from 192.0.2.1");
    assert!(row.to_string().contains("customer") && browser.eval(selected) == row, "{row}");
    browser.eval("getSelection().removeAllRanges()");

    sensor.text("silence add --rule as-set --for 1h --reason <b>ticket-7</b>");
    browser.wait_for("#silences td", "<b>ticket-7</b>");
    let report = sensor.text("report");

    let hold_timer_expired = message(3, &[4, 0]);
    transfer(&far, &near, &hold_timer_expired);
    browser.wait_for(".alert[data-state=firing]", "session-down");
    assert_eq!(browser.texts(".verdict strong")[0], "Yes: 1 peering down");
    assert_eq!(browser.texts(".alert[data-state=firing] .who b, #drawing .down .flag"), ["down", "session-down"]);
    assert_eq!(browser.complaints(), [Value::Null; 0]);

    open_report(&browser, &report);
    browser.wait_for("#silences td", "ticket-7");
    assert_eq!(browser.texts("#rpki-body td.number"), ["0", "4", "2"]);
}

#[test]
#[ignore = "needs Chromium"]
fn the_peerings_of_a_lost_feed_look_unseen_and_those_joined_late_look_unjudged() {
    needs_root!();
    let pair = Pair::create();
    let [far, near] = pair.session([64496, 64500]);
    let _sensor = Sensor::start(&pair.near, "-i eth0 --bmp 127.0.0.1:11019 --web 127.0.0.1:8179", "asn = 64500");
    let browser = Browser::start(&pair.near);
    browser.become_a_phone();
    browser.open(PAGE);
    browser.wait_for("#peering-rows td", "nothing has been heard of its session");
    assert_eq!(browser.texts("#peering-rows [data-title=Peer], #drawing .flag.unseen"), ["unseen", "192.0.2.1"]);
    browser.wait_for(".verdict.info", "0 of 1 peering seen to be up");

    transfer(&far, &near, &update("64496").bytes());
    transfer(&near, &far, &keepalive());
    let peer = bmp_peer(64497, 64500).between("198.18.0.1", "198.18.0.2");
    let mut feed = pair.near.enter(|| TcpStream::connect("127.0.0.1:11019")).unwrap();
    feed.write_all(&[initiation("Junos", "core7"), peer.up(), peer.routes(&end_of_rib())].concat()).unwrap();
    browser.wait_for(".verdict a", "1 of 2 peerings not yet judged");
    assert_eq!(browser.texts("#drawing .unjudged").len(), 1);
    let scale = "(svg => svg.clientWidth / svg.viewBox.baseVal.width)(document.querySelector('#drawing svg'))";
    assert!(browser.eval(scale).as_f64() > Some(0.75), "the map's labels are too small to read");
    browser.click(".verdict a");
    assert_eq!(browser.texts("#peering-rows .remarks"), ["not yet judged"]);

    browser.type_in("#peering-filter", "core7");
    assert_eq!(browser.texts("#peering-rows .tag"), ["up"]);
    drop(feed);
    browser.wait_for("#peering-rows td", "the BMP feed of core7 (127.0.0.1) is lost");
    assert_eq!(browser.texts("#peering-rows .tag.unseen, #drawing .flag.unseen"), ["unseen", "unseen"]);
    browser.type_in("#peering-filter", "unseen");
    pair.near.ip("link delete eth0");
    browser.wait_for("#peering-note", "2 of 2 peerings matching");
    assert_eq!(browser.eval("document.documentElement.scrollWidth"), 360);
}

#[test]
#[ignore = "needs Chromium"]
fn impact_is_searched_by_the_name_of_a_bmp_router_live_and_in_a_report() {
    needs_root!();
    let namespace = Namespace::create();
    let sensor = Sensor::start(&namespace, "--bmp 127.0.0.1:11019 --web 127.0.0.1:8179", "asn = 64500");
    let _feeds = [("core1", 1), ("core10", 10)].map(|(name, number)| {
        let peer = bmp_peer(64496, 64500).between(&format!("198.18.{number}.1"), &format!("198.18.{number}.2"));
        let routes = SEARCHED[..2].iter().map(|(prefix, path)| peer.routes(&update(path).prefixes(&[prefix])));
        let messages: Vec<_> = [initiation("Junos", name), peer.up()].into_iter().chain(routes).collect();
        let mut feed = namespace.enter(|| TcpStream::connect("127.0.0.1:11019")).unwrap();
        feed.write_all(&messages.concat()).unwrap();
        feed
    });
    sensor.stats_after(4);
    let browser = Browser::start(&namespace);
    let searches_find_the_router = || {
        for (search, count) in [("core1", 2), ("Core1 AS174", 1)] {
            browser.type_in("#impact-search", search);
            browser.wait_for("#impact-body .note", &format!("matching “{search}”"));
            let routers = browser.texts("#impact-body tr:has(a) td:first-child");
            assert!(routers.len() == count && routers.iter().all(|name| name.starts_with("core1 (")), "{routers:?}");
        }
    };
    browser.open(PAGE);
    browser.wait_for("#impact-body td", "core10");
    searches_find_the_router();
    open_report(&browser, &sensor.text("report"));
    searches_find_the_router();
}

#[test]
#[ignore = "needs Chromium"]
fn a_link_leads_to_a_section_that_fills_late_and_a_lost_feed_shows_in_an_outage_and_a_trace() {
    needs_root!();
    let namespace = Namespace::create();
    let sensor = Sensor::start(&namespace, "--bmp 127.0.0.1:11019 --web 127.0.0.1:8179", "asn = 64500");
    let fallen = bmp_peer(64497, 64500).between("198.19.0.1", "192.0.2.2");
    let mut feed = namespace.enter(|| TcpStream::connect("127.0.0.1:11019")).unwrap();
    feed.write_all(&[super::feed("edge", 3, 60), fallen.up(), fallen.down(4, &[])].concat()).unwrap();
    sensor.firing("session-down");
    let browser = Browser::start(&namespace);
    browser.open(&format!("{PAGE}#impact&trace=20.0.0.0/24"));
    browser.wait_for("#impact-body td", "20.0.59.0/24");
    browser.wait_for("#hops", "1 of 1 hop");
    assert_eq!(browser.eval("Math.abs(document.querySelector('#impact').getBoundingClientRect().top) < 50"), true);
    assert!(!browser.texts("#hops")[0].contains("This session's table"));

    drop(feed);
    browser.wait_for(".verdict strong", "1 peering down when last seen");
    browser.wait_for("#peering-rows .remarks", "is lost; the peering was down when last seen");
    assert_eq!(browser.texts("#peering-rows .tag"), ["unseen"; 4]);
    browser.wait_for("#hops", "This session's table was not seen whole");
}

//! What a reader does with a report of files.

use super::live::{SEARCHED, searches_match_values};
use super::{feed, open_report, report_url};
use crate::prelude::*;

fn report_of(fixture: &str) -> String {
    inspect("report 0 --asn 64500", &[&fs::read(workspace().join("tests/fixtures").join(fixture)).unwrap()]).out
}

#[test]
#[ignore = "needs Chromium"]
fn an_alert_and_a_filter_have_addresses_that_outlast_a_reload_and_back() {
    needs_root!();
    let namespace = Namespace::create();
    let browser = Browser::start(&namespace);
    open_report(&browser, &inspect("report 0 --asn 64500", &[&feed("edge", 30, 3)]).out);
    let is_in_sight = "Math.abs(document.querySelector('.alert[open]').getBoundingClientRect().top) < 50";
    browser.click(".alert summary");
    wait_until("the address", || browser.eval("location.hash") == "#alert=as-set+198.18.0.31+192.0.2.2");
    browser.type_in("#peering-filter", "AS 3007");
    browser.reload();
    assert_eq!(browser.texts("#peering-rows td:first-child"), ["198.18.0.8"]);
    browser.back();
    browser.wait_for("#peering-note", "25 of 30 peerings.");
    assert_eq!(browser.eval(is_in_sight), true);
    browser.back();
    wait_until("the alert to close", || browser.texts(".alert[open]").is_empty());

    browser.open(&format!("{}#peering=192.0.2.2+198.18.0.30", report_url(&browser)));
    browser.wait_for("#peering-rows [aria-current]", "198.18.0.30");
    browser.open(&format!("{}#alert=as-set+192.0.2.8+192.0.2.9", report_url(&browser)));
    browser.wait_for("#alert-missing", "This report does not hold it");
    assert_eq!(browser.complaints(), [Value::Null; 0]);
}

#[test]
#[ignore = "needs Chromium"]
fn searches_and_filters_match_values_and_give_the_true_count() {
    needs_root!();
    let namespace = Namespace::create();
    let browser = Browser::start(&namespace);
    let peer = bmp_peer(64496, 64500);
    let routes = SEARCHED.map(|(prefix, path)| peer.routes(&update(path).prefixes(&[prefix])));
    let default = peer.routes(&update("64496").prefixes(&["0.0.0.0/0"]));
    let stream = [feed("edge1", 40, 0), peer.up(), routes.concat(), default].concat();
    open_report(&browser, &inspect("report 0 --asn 64500", &[&stream]).out);
    searches_match_values(&browser);
    browser.wait_for("#impact-body td", "only the default route");

    for (filter, count) in [
        ("AS 3001", "1 of 1 peering matching"),
        ("300", "No peering matching “300”, among 41."),
        ("198.18.0.2", "1 of 1"),
        ("198.18.0.0/27", "25 of 30 peerings matching “198.18.0.0/27”, among 41."),
        ("192.0.2.2", "25 of 41"),
        ("edge1 as64496", "1 of 1"),
    ] {
        browser.type_in("#peering-filter", filter);
        browser.wait_for("#peering-note", count);
    }
}

#[test]
#[ignore = "needs Chromium"]
fn the_map_names_the_gravest_fault_and_shows_an_outage_once_and_a_fault_in_a_loc_rib() {
    needs_root!();
    let namespace = Namespace::create();
    let browser = Browser::start(&namespace);
    let peer = bmp_peer(64496, 64500);
    let sent = |path: &str, prefix: &str| peer.outbound().post_policy().routes(&update(path).prefixes(&[prefix]));
    let stream = [initiation("Junos", "edge"), peer.up(), sent("64500 {1,2}", LEAKED[0]), sent("(65002)", LEAKED[1])];
    open_report(&browser, &inspect("report 0 --asn 64500 --members 65001,65002", &[&stream.concat()]).out);
    assert_eq!(browser.texts("#drawing .flag"), [format!("{LEAK} +1")]);

    open_report(&browser, &report_of("page/hold-timer-mtu.pcap"));
    assert_eq!(browser.texts(".verdict strong")[0], "Yes: 1 peering down");
    assert_eq!(browser.texts("#drawing .down .flag"), ["down"]);
    assert_eq!(browser.texts("#drawing .warning, #events .warning"), [""; 0]);

    open_report(&browser, &report_of("page/loc-rib-filtered.bmp"));
    assert_eq!(browser.texts("#drawing [role=button] text"), ["r1", "Loc-RIB: as-set"]);
    browser.wait_for("#impact-body td", "r1 (192.0.2.2)");
    browser.type_in("#impact-search", "R1");
    browser.wait_for("#impact-body .note", "matching “R1”");
    assert_eq!(browser.texts("#impact-body td:nth-child(2) a"), ["198.51.100.128/25"]);
    browser.click("#drawing .faulty");
    browser.wait_for(".alert[open] .routes", "198.51.100.128/25");
}

#[test]
#[ignore = "needs Chromium"]
fn on_a_phone_a_report_says_who_made_each_set_and_who_sent_a_burst() {
    needs_root!();
    let namespace = Namespace::create();
    let browser = Browser::start(&namespace);
    browser.become_a_phone();
    open_report(&browser, &report_of("field/three-aggregators.pcap"));
    let is_whole = "(map => map.scrollWidth <= map.clientWidth)(document.querySelector('#drawing'))";
    assert_eq!(browser.eval(is_whole), true, "a map of two routers must fit");
    browser.click("#drawing .error[role=button] .sign");
    for host in 1..=3 {
        let asn = 64504 + host;
        let facts = browser.wait_for(".case dl", &format!("198.51.100.{host} (AS{asn})"));
        assert!(facts.contains(&format!("send “64496 {asn}”, origin AS{asn}")), "{facts}");
    }
    browser.wait_for(".case", "192.0.2.1 must treat the routes as withdrawn");
    browser.wait_for(".case code", "bgp-inspect explain as-set");
    assert_eq!(browser.eval("document.documentElement.scrollWidth"), 360);

    open_report(&browser, &report_of("page/report-noisy-flap.pcap.gz"));
    let burst = browser.wait_for("#bursts li", "from 192.0.2.11");
    assert!(burst.starts_with("2023-11-14 22:"), "{burst}");
    browser.type_in("#event-filter", "up AS64496");
    assert_eq!(browser.texts("#events .tag"), ["up", "up"]);
    assert_eq!(browser.eval("document.documentElement.scrollWidth"), 360);
}

#[test]
#[ignore = "needs Chromium"]
fn a_printed_report_has_every_alert_with_its_prefixes_and_its_fix_on_white() {
    needs_root!();
    let namespace = Namespace::create();
    let browser = Browser::start(&namespace);
    let others = (1..30).map(|host| bmp_peer(64496, 64500).between(&format!("198.19.0.{host}"), "192.0.2.2"));
    let others = others.flat_map(|peer| [peer.up(), peer.routes(&update("64496 {1,2}"))]).flatten();
    let stream: Vec<u8> = feed("edge", 1, 172).into_iter().chain(others).collect();
    open_report(&browser, &inspect("report 0 --asn 64500", &[&stream]).out);
    let counts = "['.alert[open]', '.case .routes tr', '#peering-rows tr', '[data-key=Fix]']
        .map(selector => document.querySelectorAll(selector).length)";
    assert_eq!(browser.print(counts), [json!([30, 172 + 29, 30, 1])]);
    assert_eq!(browser.eval(counts), json!([0, 0, 25, 0]));

    let colour = "getComputedStyle(document.body).backgroundColor";
    browser.use_medium("screen");
    assert_eq!(browser.eval(colour), "rgb(15, 19, 26)");
    browser.use_medium("print");
    assert_eq!(browser.eval(colour), "rgb(255, 255, 255)");
    assert_eq!(browser.eval("document.querySelector('#peering-head button').checkVisibility()"), true);
}

#[test]
#[ignore = "needs Chromium"]
fn many_faults_of_one_router_are_readable_keep_their_place_and_are_not_hidden_in_silence() {
    needs_root!();
    let namespace = Namespace::create();
    let browser = Browser::start(&namespace);
    let with_routes = |fixture: &str| {
        let file = fs::read(workspace().join("tests/fixtures/field").join(fixture)).unwrap();
        inspect("report 0 --asn 64500 --routes", &[&file]).out
    };
    open_report(&browser, &report_of("field/no-export-64-neighbours.pcap.gz"));
    browser.wait_for(".verdict.good", "alert only with --routes");

    open_report(&browser, &with_routes("oscillation-16-clients.pcap.gz"));
    assert_eq!(browser.texts("#drawing .count, #drawing .flag"), ["med-oscillation", "16"]);
    let overlaps = "[...document.querySelectorAll('#drawing text')].map(text => text.getBoundingClientRect())
        .some((a, index, all) => all.slice(0, index).some(b => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom))";
    assert_eq!(browser.eval(overlaps), false, "labels overlap");

    open_report(&browser, &with_routes("no-export-64-neighbours.pcap.gz"));
    browser.click("#more-alerts");
    browser.click(".alert:last-child summary");
    wait_until("the address", || browser.eval("location.hash.startsWith('#alert=')") == true);
    browser.reload();
    let top = browser.eval("document.querySelector('.alert[open]').getBoundingClientRect().top");
    assert!((0.0..50.0).contains(&top.as_f64().unwrap()), "{top}");
}

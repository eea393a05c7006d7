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
    assert_eq!(browser.texts("#drawing .count, #drawing .flag"), ["med-oscillation +15", "16"]);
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

#[test]
#[ignore = "needs Chromium"]
fn neighbours_that_share_their_addresses_each_have_an_alert_a_mark_and_a_table() {
    needs_root!();
    let namespace = Namespace::create();
    let browser = Browser::start(&namespace);
    let in_vrfs = [1, 2].map(|number| bmp_peer(64496 + number, 64500).vrf(number.into()));
    let mut stream = initiation("Junos", "edge");
    for peer in [1, 2].map(unnumbered_peer).iter().chain(&in_vrfs) {
        let route = update(&format!("{} {{1,2}}", peer.opens[0].asn));
        stream.extend([peer.up(), peer.routes(&route), peer.routes(&end_of_rib())].concat());
    }
    assert_eq!(inspect("table 0 --asn 64500 --received --format json", &[&stream]).records("table").len(), 4);
    open_report(&browser, &inspect("report 0 --asn 64500", &[&stream]).out);
    assert_eq!((browser.texts(".alert").len(), browser.texts("#drawing .link.faulty").len()), (4, 4));
    assert_eq!(browser.texts(".verdict.error a").into_iter().collect::<std::collections::BTreeSet<_>>().len(), 4);
    assert_eq!(browser.texts("#bursts li a + a"), ["192.0.2.1 VRF 0:1", "192.0.2.1 VRF 0:2", "fe80::1 AS64497"]);

    browser.type_in("#impact-search", "edge VRF 0:2");
    browser.wait_for("#impact-body .note", "1 prefix matching");
    assert_eq!(browser.texts("#impact-body tr:has(a) td:first-child"), ["edge VRF 0:2 (192.0.2.2)"]);

    browser.open(&format!("{}#alert=as-set+fe80::1+fe80::2", report_url(&browser)));
    browser.wait_for(".alert[open] summary", "AS64497");
    assert_eq!(browser.texts("#peering-rows [data-title=Name]").concat().matches("10.0.0.").count(), 2);
    for (peering, asn) in [
        ("192.0.2.1+192.0.2.2+VRF+0:2", "AS64498"),
        ("fe80::1+fe80::2", "AS6449"),
        ("fe80::2+fe80::1+link+ca000204", "AS64498"),
    ] {
        browser.open(&format!("{}#peering={peering}", report_url(&browser)));
        browser.wait_for("#peering-card", asn);
        browser.click("#peering-card a[href^='#timeline']");
        let events = browser.texts("#events li");
        assert!(events.len() == 2 && events.iter().all(|event| event.contains(asn)), "{events:?}");
    }
}

#[test]
#[ignore = "needs Chromium"]
fn a_report_has_the_summary_of_scan_and_its_findings_at_info_if_asked() {
    needs_root!();
    let namespace = Namespace::create();
    let browser = Browser::start(&namespace);
    let peer = bmp_peer(64496, 64500);
    let stream = [initiation("Junos", "edge"), peer.up(), peer.routes(&update("64496 64500 1"))].concat();
    open_report(&browser, &inspect("report 0 --asn 64500", &[&stream]).out);
    browser.wait_for("#summary pre", "1 as-loop");
    browser.wait_for("#summary .note", "--min-severity info");
    assert!(browser.texts(".alert").is_empty());
    open_report(&browser, &inspect("report 0 --asn 64500 --min-severity info", &[&stream]).out);
    assert_eq!(browser.texts(".alert .who b"), ["as-loop"]);
    let sink = b"asn = 64500\nsink = { type = 'journald', min-severity = 'info' }";
    open_report(&browser, &inspect("report 0 --config 1", &[&stream, sink]).out);
    assert_eq!(browser.texts(".alert .who b"), ["as-loop"]);
}

#[test]
#[ignore = "needs Chromium"]
fn a_trace_names_the_leak_and_no_label_of_our_routers_covers_another() {
    needs_root!();
    let namespace = Namespace::create();
    let browser = Browser::start(&namespace);
    let mut stream = Vec::new();
    for number in 1..=4 {
        let own = format!("198.51.100.{}", 100 + number);
        let [from, to] =
            [64496, 64497].map(|asn| bmp_peer(asn, 64500).between(&format!("10.{number}.0.{}", asn % 256), &own));
        let (received, sent) =
            (from.routes(&update("64496")), to.outbound().post_policy().routes(&update("64500 64496")));
        stream.push(
            [initiation("Junos", &format!("edge-router-{number}.ams")), from.up(), to.up(), received, sent].concat(),
        );
    }
    let settings = "asn = 64500\nrules.bogon-prefix = 'off'
        neighbor = [{ asn = 64496, relationship = 'provider' }, { asn = 64497, relationship = 'provider' }]";
    let inputs: Vec<&[u8]> = stream.iter().map(Vec::as_slice).chain([settings.as_bytes()]).collect();
    open_report(&browser, &inspect("report 0 1 2 3 --config 4", &inputs).out);
    let overlaps = "(boxes => boxes.filter(a => boxes.some(b => a != b && a.left < b.right && b.left < a.right && a.top == b.top)).length)
        ([...document.querySelectorAll('#drawing .in-member[role=button] text')].map(text => text.getBoundingClientRect()))";
    assert_eq!((browser.texts("#drawing .in-member[role=button] text").len(), browser.eval(overlaps)), (4, json!(0)));

    let prefix = &inspect("table 0 --asn 64500 --format json", &[&stream[0]]).records("table-entry")[0]["prefix"];
    browser.type_in("#trace-prefix", prefix.as_str().unwrap());
    browser.wait_for("#drawing .flag", "route-leak, not seen further");
    assert_eq!(browser.texts("#hops a .tag"), ["route-leak"; 4]);
}

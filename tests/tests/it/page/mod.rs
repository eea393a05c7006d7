//! The page in real Chromium: live beside real routers, and as a report.

mod live;
mod reports;

use crate::prelude::*;

const PAGE: &str = "http://127.0.0.1:8179/";

fn report_url(browser: &Browser<'_>) -> String {
    format!("file://{}", browser.driver.path("report.html").display())
}

fn open_report(browser: &Browser<'_>, report: &str) {
    fs::write(browser.driver.path("report.html"), report).unwrap();
    browser.open(&report_url(browser));
}

#[test]
#[ignore = "needs Chromium"]
fn a_leak_appears_without_a_reload_opens_by_keyboard_and_goes_when_it_is_fixed() {
    needs_root!();
    let lan = Lan::create(3);
    let mut sensor = Sensor::start(lan.host(2), "-i eth0 --routes --web 127.0.0.1:8179", CONFEDERATION);
    let browser = Browser::start(lan.host(2));
    browser.open(PAGE);
    browser.wait_for(".verdict", "It has seen no session");
    browser.eval("window.isFirstLoad = true");

    let [_origin, leaker, _victim] = lan.leak();
    browser.wait_for(".verdict.error", "192.0.2.2 → 192.0.2.3, 2 prefixes");
    assert_eq!(browser.texts("#drawing .area"), ["Confederation AS64500", "AS65001", "AS65002"]);
    assert_eq!((browser.texts("#drawing .flag"), browser.texts("#drawing .arrow").len()), (vec![LEAK.to_owned()], 1));

    let legend = ["router", "outsider", "between members", "error", "a fault's direction"];
    assert_eq!(browser.texts("#legend li"), legend);

    browser.tab_to("#drawing .error[role=button]");
    browser.press([ENTER]);
    assert_eq!(browser.wait_for(".path mark", "65002"), "(65002)");
    browser.wait_for(".case", "rs client");
    browser.wait_for(".case pre", "UPDATE");
    browser.wait_for(".case .routes", LEAKED[0]);
    browser.tab_to(".case input");
    browser.press("203.0.113.77".chars());
    wait_until("the search", || browser.texts(".case .routes td:first-child") == [LEAKED[1]]);
    browser.tab_to(".case .bar button");
    browser.press([ENTER]);
    let file = browser.driver.path(&format!("{LEAK}-192.0.2.2-192.0.2.3.pcapng"));
    let evidence = wait_for("the download", || fs::read(&file).ok().filter(|bytes| !bytes.is_empty()));
    let scan = inspect("scan 0 --asn 64500 --members 65001,65002 --format json", &[&evidence]);
    assert_eq!(scan.records("finding")[0]["rule"], LEAK);
    browser.click(".case .routes a");
    browser.wait_for("#hops", "2 of 2 hops");
    assert_eq!(browser.texts("#drawing .hop-number").len(), 2);
    browser.wait_for("#drawing .flag", "rejected");
    let report = sensor.text("report");
    browser.back();

    leaker.reconfigure(&edge(""));
    browser.wait_for(".alert[data-state=resolved]", LEAK);
    browser.wait_for(".verdict.good", "2 of 2 peerings up");
    assert!(browser.texts("#drawing .faulty").is_empty() && browser.eval("window.isFirstLoad") == true);
    assert_eq!(browser.complaints(), [Value::Null; 0]);

    // A page that has lost its sensor must not go on saying that all is well.
    sensor.stop();
    browser.wait_for(".verdict.error", "It does not answer");
    browser.wait_for(".verdict.error", "the connection to 127.0.0.1:8179 failed");
    assert!(browser.texts(".verdict.good").is_empty());
    assert_eq!(browser.texts("#peering-rows .tag"), ["unseen", "unseen"]);
    assert_eq!(browser.texts("#drawing .link.unseen").len(), 2);

    open_report(&browser, &report);
    browser.tab_to(".alert summary");
    browser.press([ENTER]);
    browser.wait_for(".case .routes", LEAKED[1]);
    browser.type_in("#trace-prefix", "198.51.100.7");
    browser.wait_for("#hops", "must reject it");
}

/// One router with this many neighbours, of which the last sends this many prefixes with a set.
fn feed(name: &str, neighbours: u32, prefixes: u32) -> Vec<u8> {
    let mut messages = vec![initiation("Junos", name)];
    let peer = |number: u32| {
        bmp_peer(3000 + number, 64500).between(&format!("198.18.{}.{}", number / 250, number % 250 + 1), "192.0.2.2")
    };
    for mut peer in (1..=neighbours).map(peer) {
        let capability = [&[73, name.len() as u8 + 2, name.len() as u8], name.as_bytes(), &[0]].concat();
        peer.opens[0].capabilities.extend(capability);
        messages.extend([peer.up(), peer.routes(&end_of_rib())]);
    }
    let all: Vec<String> = (0..prefixes)
        .map(|number| format!("{}/24", std::net::Ipv4Addr::from_bits((20 << 24) + (number << 8))))
        .collect();
    for some in all.chunks(500) {
        let some: Vec<&str> = some.iter().map(String::as_str).collect();
        messages.push(peer(neighbours).routes(&update(&format!("{} {{1,2}}", 3000 + neighbours)).prefixes(&some)));
    }
    messages.concat()
}

#[test]
#[ignore = "needs Chromium"]
fn a_large_report_stays_small_on_the_screen_and_its_text_stays_text() {
    needs_root!();
    let markup = "</script><img src=x onerror=alert(1)>";
    let namespace = Namespace::create();
    let browser = Browser::start(&namespace);
    open_report(&browser, &inspect("report 0 --asn 64500", &[&feed(markup, 500, 100_000)]).out);
    browser.wait_for(".verdict.error", "100,000 prefixes");
    assert_eq!(browser.texts("#drawing .count"), ["499"]);
    assert_eq!(browser.texts("#drawing .faulty").len(), 1);
    browser.wait_for("#peering-rows td", markup);
    browser.wait_for("#impact-body", "99,000 more");

    browser.tab_to(".alert summary");
    browser.press([ENTER]);
    browser.wait_for(".case .note", "The first 100");
    browser.tab_to(".case input");
    browser.press("21.134.159.9".chars());
    wait_until("the last prefix", || browser.texts(".case .routes td:first-child") == ["21.134.159.0/24"]);

    browser.tab_to("th button[data-key=AS]");
    for first in ["3001", "3500"] {
        browser.press([ENTER]);
        assert_eq!(browser.texts("#peering-rows td:nth-child(3)")[0], first);
    }
    browser.open(&format!("{}#impact=21.134.159.9&trace=21.134.159.9", report_url(&browser)));
    browser.wait_for("#impact-body td", "21.134.159.0/24");
    browser.wait_for("#hops", "had room to trace only 200 prefixes");
    assert!(browser.texts("img").is_empty());
    assert_eq!(browser.eval("performance.getEntriesByType('resource').length"), 0);
    assert_eq!(browser.complaints(), [Value::Null; 0]);
}

#[test]
#[ignore = "needs Chromium"]
fn a_report_of_a_damaged_capture_does_not_say_all_clear() {
    needs_root!();
    let namespace = Namespace::create();
    let (browser, whole) = (Browser::start(&namespace), feed("edge", 2, 0));
    for (bytes, expected) in
        [(&whole[..], ["No", "Yes"]), (&whole[..whole.len() - 5], ["Nothing in what was seen", "Not everything"])]
    {
        open_report(&browser, &inspect("report 0 --asn 64500", &[bytes]).out);
        assert_eq!(browser.texts(".verdict strong"), expected);
    }
}

#[test]
#[ignore = "needs Chromium"]
fn a_report_keeps_the_routes_and_drops_that_are_over_and_names_no_directory() {
    needs_root!();
    let (namespace, peer) = (Namespace::create(), bmp_peer(64496, 64500));
    let browser = Browser::start(&namespace);
    let report = |messages: &[Vec<u8>]| {
        let file = browser.driver.path("feed.bmp");
        fs::write(&file, [&[initiation("Junos", "edge"), peer.up()], messages].concat().concat()).unwrap();
        let page = inspect(&format!("report {} --asn 64500", file.display()), &[]).out;
        assert!(!page.contains(file.parent().unwrap().to_str().unwrap()));
        open_report(&browser, &page);
    };
    report(&[peer.routes(&update("64496 {1,2}").prefixes(&LEAKED)), peer.routes(&end_of_rib().withdraw(&LEAKED[..1]))]);
    browser.eval("document.querySelector('.alert').open = true");
    browser.wait_for(".case .routes", "ended");
    browser.wait_for(".case p", "Give these commands this report's files");
    assert_eq!(browser.texts(".case .routes td:first-child"), [LEAKED[1], LEAKED[0]]);
    report(&[peer.down(4, &[])]);
    browser.wait_for("#impact-body", "No routes have been seen");
    report(&[peer.down(4, &[]), peer.up()]);
    browser.wait_for(".verdict.info", "1 unplanned drop");
}

#[test]
#[ignore = "needs Chromium"]
fn an_open_alert_follows_its_routes_or_says_that_it_is_behind() {
    needs_root!();
    let pair = Pair::create();
    let _sensor = Sensor::start(&pair.near, "-i eth0 --web 127.0.0.1:8179", CONFEDERATION);
    let (browser, [far, near]) = (Browser::start(&pair.near), pair.session(OUTWARD));
    let leak = |prefix: &str| transfer(&far, &near, &update("(65002)").prefixes(&[prefix]).bytes());
    leak("10.1.0.0/16");
    browser.open(PAGE);
    browser.wait_for(".alert", LEAK);
    browser.eval("document.querySelector('.alert').open = true");
    browser.wait_for(".case .routes", "10.1.0.0/16");
    leak("10.2.0.0/16");
    browser.wait_for(".case .routes", "10.2.0.0/16");
    browser.tab_to(".case input");
    browser.press("AS65002".chars());
    browser.wait_for(".case .note", "2 routes matching");
    leak("10.3.0.0/16");
    browser.wait_for(".stale", "has changed");
    browser.eval("document.querySelector('.stale button').click()");
    browser.wait_for(".case .routes", "10.3.0.0/16");
}

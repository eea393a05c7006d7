//! The Kafka sink, beside librdkafka's mock cluster and its consumer.

mod broker;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use broker::{Broker, FRONT, Guard, PASSWORD, mutual_tls};

use crate::prelude::*;

const ALL: &str = "records = ['alert', 'event', 'finding', 'message']";

fn sink(broker: &str, more: &str) -> String {
    format!("{CONFEDERATION}name = 'edge1'\n[[sink]]\ntype = 'kafka'\nbrokers = ['{broker}']\ntopic = 'bgp'\n{more}\n")
}

fn is_alert(rule: &str, state: &str) -> impl Fn(&Value) -> bool {
    move |record| record["type"] == "alert" && record["rule"] == rule && record["state"] == state
}

fn account(sensor: &Sensor) -> Value {
    sensor.stats()["sensor"]["sinks"][0].clone()
}

/// The numbers that the consumer has, once those are as many as the sensor has sent.
fn numbers(broker: &Broker, sensor: &Sensor) -> BTreeSet<u64> {
    wait_for("every record", || {
        let numbers: BTreeSet<u64> = broker.records().iter().map(|(.., record)| count(&record["sequence"])).collect();
        let account = account(sensor);
        (account["queued_bytes"] == 0 && account["sent"] == numbers.len()).then_some(numbers)
    })
}

#[test]
fn records_are_those_of_the_commands_in_order_and_fit_the_published_schema() {
    needs_root!();
    let pair = Pair::create();
    let (broker, mock) = Broker::start(&pair.near, Guard::default());
    let sensor = Sensor::launch(&pair.near, binary(), "-i any", &sink(&mock, ALL), None);
    (1..=5).for_each(|link| pair.add_link(&format!("swp{link}"), link));
    wait_until("the links", || sensor.watched().len() >= 6);
    let sessions: Vec<_> = (1..=5).map(|link| pair.session_on(link, OUTWARD)).collect();
    for ends in &sessions {
        (0..3).for_each(|_| leak(ends));
        transfer(&ends[0], &ends[1], &[update("64500 {1,2}").bytes(), message(3, &[6, 2])].concat());
    }
    sensor.stats_after(20);
    wait_until("the last ends", || {
        broker.records().iter().filter(|(.., record)| record["event"] == "down").count() == 5
    });
    let numbers = numbers(&broker, &sensor);
    assert!(numbers.iter().copied().eq(1..=numbers.len() as u64));

    let mut schemas = boon::Schemas::new();
    let file = workspace().join("docs/reference/records.schema.json");
    let schema = boon::Compiler::new().compile(&file.to_string_lossy(), &mut schemas).unwrap();
    let (mut places, mut bare) = (BTreeMap::new(), Vec::new());
    for (partition, key, mut record) in broker.records() {
        schemas.validate(&record, schema).unwrap();
        let (place, last) = places.entry(key).or_insert((partition, 0));
        assert!(*place == partition && std::mem::replace(last, count(&record["sequence"])) < *last);
        assert!(record["sensor"] == "edge1" && record["lost"] == 0);
        record.as_object_mut().unwrap().retain(|name, _| !["sensor", "run", "sequence", "lost"].contains(&&**name));
        assert!(schemas.validate(&record, schema).is_err());
        bare.push(record);
    }
    assert!(places.len() == 5 && places.contains_key("10.0.1.1 10.0.1.2"), "{places:?}");
    assert!(places.values().map(|(partition, _)| partition).collect::<BTreeSet<_>>().len() > 1);
    let sorted = |records: Vec<Value>| records.iter().map(Value::to_string).collect::<BTreeSet<_>>();
    assert_eq!(sorted(of_type(&bare, "message")), sorted(sensor.ask("show")));
    assert_eq!(sorted(of_type(&bare, "event")), sorted(sensor.ask("events")));
    assert_eq!(of_type(&bare, "finding").iter().filter(|finding| finding["rule"] == LEAK).count(), 15);
    assert_eq!(bare.iter().filter(|record| is_alert(LEAK, "resolved")(record)).count(), 5);
}

#[test]
fn an_outage_loses_nothing_and_a_lost_answer_repeats_a_record() {
    needs_root!();
    let pair = Pair::create();
    let (broker, _) = Broker::start(&pair.near, Guard::default());
    broker.switches.is_down.store(true, Relaxed);
    let sensor = Sensor::start(&pair.near, "-i eth0", &sink(FRONT, "compression = 'gzip'"));
    assert_eq!(sensor.firing("blind-export")["sink"], "kafka 127.0.0.1:9092/bgp");
    let ends = pair.session(OUTWARD);
    leak(&ends);
    sensor.firing(LEAK);
    assert!(broker.records().is_empty());
    broker.switches.is_down.store(false, Relaxed);
    broker.wait_for("the end of the outage", is_alert("blind-export", "resolved"));

    broker.switches.loses_answer.store(true, Relaxed);
    mend(&ends);
    wait_until("the repeat", || {
        broker.records().iter().filter(|(.., record)| is_alert(LEAK, "resolved")(record)).count() == 2
    });
    assert!(numbers(&broker, &sensor).into_iter().eq(1..=5));
    let kinds: BTreeSet<String> = broker.records().iter().map(|(.., record)| record["type"].to_string()).collect();
    assert_eq!((kinds.len(), &account(&sensor)["dropped"]), (2, &json!(0)));
}

#[test]
fn a_full_queue_drops_messages_before_alerts_and_the_numbers_show_how_many() {
    needs_root!();
    let pair = Pair::create();
    let (broker, _) = Broker::start(&pair.near, Guard::default());
    broker.switches.is_down.store(true, Relaxed);
    let sensor = Sensor::start(&pair.near, "-i eth0", &sink(FRONT, &format!("{ALL}\n[limits]\nexport = '1MiB'")));
    let ends = pair.session(OUTWARD);
    transfer(&ends[0], &ends[1], &table(64500, 30_000, 1, |_| None).concat());
    sensor.stats_after(30_000);
    leak(&ends);
    sensor.firing(LEAK);
    sensor.firing("blind-export");
    assert!(count(&account(&sensor)["queued_bytes"]) <= 1 << 20);
    broker.switches.is_down.store(false, Relaxed);
    broker.wait_for("the leak", is_alert(LEAK, "firing"));
    mend(&ends);
    let last = broker.wait_for("its end", is_alert(LEAK, "resolved"));
    let (numbers, dropped) = (numbers(&broker, &sensor), count(&account(&sensor)["dropped"]));
    assert!(dropped > 20_000 && last["lost"] == dropped, "{dropped} {last}");
    assert_eq!(numbers.last().unwrap() - numbers.len() as u64, dropped);
    assert!(sensor.firing("blind-export")["message"].as_str().unwrap().contains("was dropped"));
}

#[test]
fn a_record_that_is_too_large_is_counted_and_holds_up_no_other() {
    needs_root!();
    let pair = Pair::create();
    let (broker, _) = Broker::start(&pair.near, Guard::default());
    broker.switches.is_narrow.store(true, Relaxed);
    let sensor = Sensor::start(&pair.near, "-i eth0", &sink(FRONT, "records = ['message']\ncompression = 'none'"));
    let [far, near] = pair.session(OUTWARD);
    transfer(&far, &near, &[table(64500, 1, 500, |_| None), table(64500, 20, 1, |_| None)].concat().concat());
    assert!(sensor.firing("blind-export")["message"].as_str().unwrap().contains("max.message.bytes"));
    wait_until("the others", || numbers(&broker, &sensor).len() == 24);
    assert_eq!(account(&sensor)["dropped"], 1);
}

#[test]
fn tls_and_each_sasl_mechanism_deliver_and_no_output_shows_the_password() {
    needs_root!();
    let (pair, keys, stranger) = (Pair::create(), certificate(), certificate());
    let (broker, _) = Broker::start(&pair.near, Guard { tls: Some(mutual_tls(keys.path())), sasl: true });
    let (here, elsewhere) = (keys.path().display(), stranger.path().display());
    fs::write(keys.path().join("right"), format!("{PASSWORD}\n")).unwrap();
    fs::write(keys.path().join("wrong"), format!("{PASSWORD}-not\n")).unwrap();
    let identity = format!("cert-file = '{here}/cert'\nkey-file = '{here}/key'");
    let tls = format!("ca-file = '{here}/cert'\n{identity}");
    let login = |mechanism: &str, file: &str| {
        format!("sasl = '{mechanism}'\nusername = 'sensor'\npassword-file = '{here}/{file}'")
    };
    for (keys, answer) in [
        (format!("{tls}\n{}", login("plain", "right")), "acknowledged"),
        (format!("{tls}\n{}", login("scram-sha-256", "right")), "acknowledged"),
        (format!("{tls}\n{}", login("SCRAM-SHA-512", "right")), "acknowledged"),
        (format!("{tls}\n{}", login("plain", "wrong")), "refuse the account"),
        (format!("{tls}\n{}", login("scram-sha-256", "wrong")), "refuse the account"),
        (format!("{tls}\n{}", login("plain", "none")), "cannot read"),
        (format!("ca-file = '{elsewhere}/cert'\n{identity}\n{}", login("plain", "right")), "certificate"),
        (login("plain", "right"), "whether it needs `tls`"),
        (tls.clone(), "whether it needs `sasl`"),
    ] {
        let outcome = pair.near.enter(|| inspect("test-alert --config 0", &[sink(FRONT, &keys).as_bytes()]));
        let said = outcome.out + &outcome.log;
        assert!(said.contains(answer) && !said.contains(PASSWORD), "{keys}: {said}");
        assert_eq!(outcome.code == 0, answer == "acknowledged");
    }
    wait_until("the three tests", || broker.records().len() == 3);

    // A corrected file is taken up with no reload.
    let sensor =
        Sensor::start(&pair.near, "-i eth0", &sink(FRONT, &format!("{tls}\n{}", login("scram-sha-512", "wrong"))));
    let ends = pair.session(OUTWARD);
    leak(&ends);
    assert!(sensor.firing("blind-export")["message"].as_str().unwrap().contains("refuse the account"));
    fs::write(keys.path().join("wrong"), PASSWORD).unwrap();
    broker.wait_for("the leak", is_alert(LEAK, "firing"));
    assert!(![sensor.process.log(), sensor.process.read("out"), sensor.text("stats")].concat().contains(PASSWORD));
}

#[test]
fn a_stop_sends_what_waits_and_the_next_run_repeats_what_is_firing() {
    needs_root!();
    let (pair, state) = (Pair::create(), folder());
    let (broker, mock) = Broker::start(&pair.near, Guard::default());
    let arguments = format!("-i eth0 --state-dir {}", state.path().display());
    let mut sensor = Sensor::start(&pair.near, &arguments, &sink(&mock, "records = 'alert'"));
    let ends = pair.session(OUTWARD);
    leak(&ends);
    sensor.stop();
    let first = broker.wait_for("the leak", is_alert(LEAK, "firing"));
    let _sensor = Sensor::start(&pair.near, &arguments, &sink(&mock, "records = 'alert'"));
    let again = broker.wait_for("the next run", |record| record["run"] != first["run"] && record["rule"] == LEAK);
    assert_eq!([&again["first"], &again["sequence"]], [&first["first"], &json!(1)]);
}

//! The running sensor when little happens.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::Ipv4Addr;
use std::process::Stdio;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use bgp_inspect_testkit::{Tcp, keepalive, update};
use bgp_inspect_tests::lab::{CONFEDERATION, Pair, Sensor, binary, transfer};

use crate::burst::{OUTWARD, settle};
use crate::table::Table;
use crate::{Score, median, row};

fn memory(table: &Table) -> Score {
    let pair = Pair::create();
    let sensor = Sensor::start(&pair.near, "-i eth0", CONFEDERATION);
    let ([far, near], before) = (pair.session(OUTWARD), sensor.process.private_memory());
    transfer(&far, &near, &table.bytes().repeat(10));
    assert_eq!(settle(&sensor, 10 * table.count()).0, 0);
    thread::sleep(Duration::from_secs(1));
    let after = sensor.process.private_memory();
    row(
        "Agent memory at rest after ten tables, rings excluded",
        &format!("{after:.1} MiB"),
        &format!("before them: {before:.1} MiB"),
    );
    Score::at_most("Memory at rest", after, " MiB", 32.0)
}

fn latency() -> Score {
    let (pair, (reader, writer)) = (Pair::create(), std::io::pipe().expect("a pipe"));
    let _sensor = Sensor::launch(&pair.near, binary(), "-i eth0 --format json", CONFEDERATION, Some(writer.into()));
    let ([mut far, mut near], mut lines, fault) =
        (pair.session(OUTWARD), BufReader::new(reader).lines(), update("(65002)").bytes());
    let sample = |_| {
        thread::sleep(Duration::from_millis(5));
        let start = Instant::now();
        far.write_all(&fault).expect("to send");
        assert!(lines.any(|line| line.is_ok_and(|line| line.contains("\"finding\""))));
        let elapsed = start.elapsed().as_secs_f64() * 1e3;
        near.read_exact(&mut fault.clone()).expect("to receive");
        elapsed
    };
    let mut samples: Vec<f64> = (0..1000).map(sample).collect();
    samples.sort_by(f64::total_cmp);
    row(
        "From a fault on the wire to standard output, idle",
        &format!("{:.2} ms at p99, {:.2} ms median", samples[989], samples[500]),
        "",
    );
    Score {
        name: "Fault to alert, p99",
        text: format!("{:.2} ms; target 10 ms", samples[989]),
        margin: 10.0 / samples[989],
    }
}

/// How long the engine takes to notice a message while a million-prefix alert is searched without a break.
fn searched() -> Score {
    let (pair, (reader, writer)) = (Pair::create(), std::io::pipe().expect("a pipe"));
    let arguments = "-i eth0 --format json --web 127.0.0.1:8179";
    let sensor = Sensor::launch(&pair.near, binary(), arguments, CONFEDERATION, Some(writer.into()));
    let ([mut far, mut near], (said, heard)) = (pair.session(OUTWARD), mpsc::channel());
    let is_probe = |line: &String| line.contains("\"finding\"") && line.contains("as-set");
    thread::spawn(move || {
        BufReader::new(reader).lines().map_while(Result::ok).filter(is_probe).try_for_each(|_| said.send(()))
    });
    for block in 0..2000 {
        let prefix = |number: u32| format!("{}/24", Ipv4Addr::from_bits((20 << 24) + ((block * 500 + number) << 8)));
        let prefixes: Vec<String> = (0..500).map(prefix).collect();
        transfer(
            &far,
            &near,
            &update("(65002)").prefixes(&prefixes.iter().map(String::as_str).collect::<Vec<_>>()).bytes(),
        );
    }
    assert_eq!(
        (settle(&sensor, 2000).0, &sensor.firing("confed-segment-external")["prefixes"]),
        (0, &1_000_000.into())
    );
    let search = || {
        let (start, mut from) = (Instant::now(), String::new());
        loop {
            let (_, body) = pair.near.get(8179, &format!("/api/v1/violations?search=absent{from}")).expect("an answer");
            let records: Vec<serde_json::Value> = serde_json::from_str(&body).expect("JSON");
            let Some(next) = records.last().and_then(|more| more["from"].as_str()) else {
                assert!(!from.is_empty(), "a search of a million prefixes takes more than one page");
                break start.elapsed().as_secs_f64();
            };
            from = next.bytes().fold("&from=".to_owned(), |text, byte| text + &format!("%{byte:02x}"));
        }
    };
    let (fault, mut samples) = (update("64500 {1,2}").bytes(), Vec::new());
    let searches = thread::scope(|scope| {
        let searcher = scope.spawn(|| (0..15).map(|_| search()).collect());
        while !searcher.is_finished() {
            thread::sleep(Duration::from_millis(5));
            let start = Instant::now();
            far.write_all(&fault).expect("to send");
            heard.recv().expect("a finding");
            samples.push(start.elapsed().as_secs_f64() * 1e3);
            near.read_exact(&mut fault.clone()).expect("to receive");
        }
        searcher.join().expect("the searches")
    });
    samples.sort_by(f64::total_cmp);
    let slow = samples[samples.len() * 99 / 100];
    let what = "The same while the page searches a million-prefix alert";
    row(what, &format!("{slow:.2} ms at p99"), &format!("one search: {:.2} s", median(searches)));
    Score::at_most("Fault to alert in a search, p99", slow, " ms", 10.0)
}

/// Each end of each session sends one keepalive in the 30 seconds measured, evenly spread.
fn idle() -> Score {
    let pair = Pair::create();
    let sensor = Sensor::launch(&pair.near, binary(), "-i eth0", CONFEDERATION, Some(Stdio::null()));
    let (wire, mut sessions) = (
        pair.far.injector("eth0"),
        (2000..3000).map(|port| Tcp::new(&format!("198.51.100.1:{port}"), "198.51.100.2:179")).collect::<Vec<_>>(),
    );
    sessions.iter_mut().flat_map(|tcp| tcp.establish(OUTWARD)).for_each(|packet| wire.send(&packet.frame()));
    assert_eq!(sensor.stats()["sessions"], 1000);
    let (before, start) = (sensor.process.cpu_time(), Instant::now());
    for (index, side) in [0, 1].into_iter().flat_map(|side| (0..1000).map(move |index| (index, side))) {
        for packet in [sessions[index].send(side, &keepalive()), sessions[index].send(1 - side, &[])] {
            wire.send(&packet.frame());
        }
        thread::sleep(Duration::from_millis(15));
    }
    let percent = sensor.process.cpu_time().saturating_sub(before).div_duration_f64(start.elapsed()) * 100.0;
    assert_eq!(sensor.stats()["messages"]["keepalive"], 4000);
    row("1,000 idle sessions, keepalives every 30 s", &format!("{percent:.3}% of a core"), "");
    Score { name: "1,000 idle sessions", text: format!("{percent:.3}% of a core; target 0.1%"), margin: 0.1 / percent }
}

pub fn run(table: &Table) -> Vec<Score> {
    vec![latency(), searched(), memory(table), idle()]
}

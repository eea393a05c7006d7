//! The kernel programs under BPF_PROG_TEST_RUN. No driver is involved, so these are not packet rates on a NIC.

use aya::programs::{Program, TestRun, TestRunOptions};
use bgp_inspect::internals::{self, Kernel};
use bgp_inspect_tests::build::{Packet, Tcp, end_of_rib, keepalive, table};
use bgp_inspect_tests::lab::CONFEDERATION;

use crate::{Score, median, row};

const XDP: &str = "bgp_inspect_xdp";
const TC: &str = "bgp_inspect_tc";
/// A full-size frame with its preamble and gap, at 10 Gbit/s.
const FRAME_TIME: f64 = 1230.0;

/// Nanoseconds for each run, as the kernel times them.
fn time(program: &Program, frame: &[u8], repeat: u32) -> f64 {
    let options = TestRunOptions { data_in: Some(frame), repeat, ..TestRunOptions::new() };
    let result = match program {
        Program::Xdp(program) => program.test_run(options),
        Program::SchedClassifier(program) => program.test_run(options),
        _ => unreachable!(),
    };
    let result = result.expect("a test run");
    assert!(matches!(result.return_value, 2 | u32::MAX));
    result.duration.as_nanos() as f64
}

/// The mean over one session's segments, each run once and in order. The ring is emptied as it fills.
fn segments(kernel: &mut Kernel, name: &str, port: u16, bytes: &[u8]) -> f64 {
    let mut tcp = Tcp::v4(port);
    let (greeting, data) = (tcp.establish([64500, 64496]), tcp.stream(0, bytes, || 1448));
    let frames: Vec<Vec<u8>> = greeting.iter().chain(&data).map(Packet::frame).collect();
    let mut times = Vec::new();
    for batch in frames.chunks(500) {
        times.extend(batch.iter().map(|frame| time(kernel.programs.get(name).expect("a program"), frame, 1)));
        kernel.maps.rings.read_bytes(usize::MAX, |_, _| {});
    }
    // A run that an interrupt landed in says nothing about the program.
    let usual = median(times.clone());
    times.retain(|time| *time < 3.0 * usual);
    times.iter().sum::<f64>() / times.len() as f64
}

pub fn run() -> Vec<Score> {
    let mut kernel = internals::kernel(CONFEDERATION).expect("to load");
    let other = Tcp::new("192.0.2.1:40000", "192.0.2.2:443").send(0, &[0; 64]).frame();
    let mut per_frame = |name: &str| {
        median((0..21).map(|_| time(kernel.programs.get(name).expect("a program"), &other, 500_000)).collect())
    };
    let [empty, xdp, empty_tc, tc] = ["empty_xdp", XDP, "empty_tc", TC].map(&mut per_frame);
    row("A non-BGP frame in XDP", &format!("{xdp} ns, {:.2}×", xdp / empty), &format!("an empty program: {empty} ns"));
    row("The same in TC", &format!("{tc} ns, {:.2}×", tc / empty_tc), &format!("an empty program: {empty_tc} ns"));

    let (table, mut ports) = (table(64500, 50_000, 6, |n| (n % 1000 == 0).then_some("(65002)")).concat(), 2000..);
    let mut rounds = |kernel: &mut Kernel, name: &str, bytes: &[u8]| {
        median(ports.by_ref().take(7).map(|port| segments(kernel, name, port, bytes)).collect())
    };
    let [full, full_tc] = [XDP, TC].map(|name| rounds(&mut kernel, name, &table));
    let counts = kernel.maps.summary().expect("the counters");
    assert_eq!(
        [counts.updates, counts.findings["confed-segment-external"], counts.ring_drops, counts.unscanned_bytes],
        [700_000, 700, 0, 0]
    );
    let frame_time = format!("a frame at 10 GbE: {FRAME_TIME} ns");
    row(
        "A full segment of UPDATEs in XDP, scanned and copied",
        &format!("{full:.0} ns, {:.2}×", full / FRAME_TIME),
        &frame_time,
    );
    row("The same in TC", &format!("{full_tc:.0} ns, {:.2}×", full_tc / FRAME_TIME), &frame_time);

    let tiny = (0..470)
        .fold(end_of_rib().prefixes(&["10.0.0.0/8"]), |update, _| update.repeat(0xc0, 99, &[]))
        .path("64500")
        .bytes();
    for (what, bytes) in [
        ("19-byte messages", keepalive().repeat(76_000)),
        ("3-byte attributes", tiny.repeat(1000)),
        ("all ones", vec![0xff; 1_448_000]),
    ] {
        let time = rounds(&mut kernel, XDP, &bytes);
        row(&format!("A full segment of {what}"), &format!("{time:.0} ns, {:.1}×", time / FRAME_TIME), &frame_time);
    }
    let verified = [XDP, TC].map(|name| {
        kernel
            .programs
            .get(name)
            .expect("a program")
            .info()
            .expect("its details")
            .verified_instruction_count()
            .unwrap_or(0)
    });
    row(
        "Instructions that the verifier checks",
        &format!("XDP {}, TC {}", verified[0], verified[1]),
        "its limit: 1,000,000",
    );
    vec![
        Score {
            name: "Non-BGP frame in XDP",
            text: format!("{:.2}× an empty program; target 1.3×", xdp / empty),
            margin: 1.3 * empty / xdp,
        },
        Score {
            name: "Full segment of UPDATEs",
            text: format!("{full:.0} ns; target {FRAME_TIME} ns"),
            margin: FRAME_TIME / full,
        },
    ]
}

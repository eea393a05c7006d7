//! The kernel programs under BPF_PROG_TEST_RUN. No driver is involved, so these are not packet rates on a NIC.

use aya::programs::{Program, TestRun, TestRunOptions};
use bgp_inspect::internals;
use bgp_inspect_linux::kernel::ring::Ring;
use bgp_inspect_linux::kernel::{Kernel, Programs};
use bgp_inspect_testkit::{Packet, Tcp, costly_streams, realistic_table};
use bgp_inspect_tests::lab::CONFEDERATION;

use crate::table::Table;
use crate::{Score, row};

/// Each hook's name, its program, and the two that it is compared with.
const HOOKS: [[&str; 4]; 2] =
    [["XDP", "bgp_inspect_xdp", "copy_xdp", "empty_xdp"], ["TC", "bgp_inspect_tc", "copy_tc", "empty_tc"]];
const ROUNDS: usize = 7;
const SEGMENT: usize = 1448;

/// Nanoseconds for each run, as the kernel times them.
fn time(programs: &mut Programs, name: &str, frame: &[u8], repeat: u32) -> f64 {
    let options = TestRunOptions { data_in: Some(frame), repeat, ..TestRunOptions::new() };
    let result = match programs.get(name).expect("a program") {
        Program::Xdp(program) => program.test_run(options),
        Program::SchedClassifier(program) => program.test_run(options),
        _ => unreachable!(),
    };
    let result = result.expect("a test run");
    assert!(matches!(result.return_value, 2 | u32::MAX));
    result.duration.as_nanos() as f64
}

/// A run that took far longer than nearly all others had an interrupt land in it.
fn mean(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    let limit = 2.0 * times[times.len() * 9 / 10];
    times.retain(|time| *time < limit);
    times.iter().sum::<f64>() / times.len() as f64
}

struct Rig {
    kernel: Kernel,
    baseline: Programs,
    copies: Ring,
    port: u16,
}

impl Rig {
    /// One session's segments, each run once and in order. Returns the mean of the sensor's program and of the copy,
    /// both less the empty program's. They take turns, so that they meet the same machine.
    fn session(&mut self, [_, ours, copy, empty]: [&str; 4], bytes: &[u8], reorder: bool) -> [f64; 2] {
        self.port += 1;
        let mut tcp = Tcp::v4(self.port);
        for packet in tcp.establish([64500, 64496]) {
            time(&mut self.kernel.programs, ours, &packet.frame(), 1);
        }
        let mut frames: Vec<Vec<u8>> = tcp.stream(0, bytes, || SEGMENT).iter().map(Packet::frame).collect();
        frames.chunks_mut(2).filter(|_| reorder).for_each(<[_]>::reverse);
        let mut times: [Vec<f64>; 3] = Default::default();
        for batch in frames.chunks(250) {
            times[0].extend(batch.iter().map(|frame| time(&mut self.kernel.programs, ours, frame, 1)));
            times[1].extend(batch.iter().map(|frame| time(&mut self.baseline, copy, frame, 1)));
            times[2].extend(batch.iter().map(|frame| time(&mut self.baseline, empty, frame, 1)));
            self.kernel.bytes.read(|_| {});
            self.copies.read(|_| {});
        }
        let [ours, copy, empty] = times.map(mean);
        [ours - empty, copy - empty]
    }

    /// Prints the round with the median ratio, and returns that.
    fn compare(&mut self, what: &str, hook: [&str; 4], bytes: &[u8], reorder: bool) -> f64 {
        let mut rounds: Vec<[f64; 2]> = (0..ROUNDS).map(|_| self.session(hook, bytes, reorder)).collect();
        rounds.sort_by(|a, b| (a[0] / a[1]).total_cmp(&(b[0] / b[1])));
        let [ours, copy] = rounds[ROUNDS / 2];
        let what = format!("A full segment of {what}, in {}", hook[0]);
        row(&what, &format!("{:.1}× ({ours:.0} ns)", ours / copy), &format!("a plain copy: {copy:.0} ns"));
        ours / copy
    }

    fn other_traffic(&mut self, [hook, ours, _, empty]: [&str; 4]) -> f64 {
        let frame = Tcp::new("192.0.2.1:40000", "192.0.2.2:443").send(0, &[0; 64]).frame();
        let mut round = |_| {
            [time(&mut self.kernel.programs, ours, &frame, 200_000), time(&mut self.baseline, empty, &frame, 200_000)]
        };
        // The kernel reports whole nanoseconds, so a median would be too coarse.
        let rounds: Vec<[f64; 2]> = (0..31).map(&mut round).collect();
        let [ours, empty] = [0, 1].map(|column| mean(rounds.iter().map(|round| round[column]).collect()));
        let ratio = ours / empty;
        row(
            &format!("A non-BGP frame, in {hook}"),
            &format!("{ratio:.2}×"),
            &format!("an empty program: {empty:.1} ns"),
        );
        ratio
    }
}

pub fn run(table: &Table) -> Vec<Score> {
    let (baseline, copies) = Programs::baseline().expect("to load");
    let mut rig = Rig { kernel: internals::kernel(CONFEDERATION).expect("to load"), baseline, copies, port: 2000 };
    let start = std::time::Instant::now();
    let [xdp, tc] = HOOKS.map(|[_, name, ..]| {
        let about = rig.kernel.programs.get(name).expect("a program").info().expect("its details");
        about.verified_instruction_count().expect("a count")
    });
    let result = format!("XDP {xdp}, TC {tc}; {:.1} s for both", start.elapsed().as_secs_f64());
    row("Instructions that the verifier checks", &result, "its limit: 1,000,000");

    let worst = |ratios: &[f64]| ratios.iter().copied().fold(0.0, f64::max);
    let other = worst(&HOOKS.map(|hook| rig.other_traffic(hook)));

    let bytes = table.bytes();
    let full = worst(&HOOKS.map(|hook| rig.compare("the table", hook, &bytes, false)));
    rig.compare("the table, leaked", HOOKS[0], &table.leaked().bytes(), false);
    let (counts, rounds) =
        (bgp_inspect::internals::kernel_summary(&rig.kernel.maps).expect("the counters"), ROUNDS as u64);
    assert_eq!(
        [counts.updates, counts.findings["as-set"], counts.findings["confed-segment-external"]],
        [3 * rounds * table.count(), 3 * rounds * table.sets(), rounds * table.announcements()]
    );
    // The attribute that comes first is MP_REACH_NLRI.
    let v6: Vec<u8> = realistic_table(64500, 400_000).into_iter().filter(|update| update[24] == 14).flatten().collect();
    rig.compare("generated IPv6 UPDATEs", HOOKS[0], &v6, false);
    let counts = bgp_inspect::internals::kernel_summary(&rig.kernel.maps).expect("the counters");
    assert_eq!([counts.ring_drops, counts.unscanned_bytes], [0, 0]);

    let mut crafted = Vec::new();
    for (what, message) in costly_streams() {
        let bytes = message.repeat(1000 * SEGMENT / message.len());
        crafted.push(rig.compare(what, HOOKS[0], &bytes, false));
        if what == "3-byte attributes" {
            crafted.push(rig.compare(&format!("{what}, out of order"), HOOKS[0], &bytes, true));
        }
    }
    vec![
        Score::at_most("Non-BGP frame", other, "× an empty program", 1.15),
        Score::at_most("Full segment of a table", full, "× a copy", 2.5),
        Score::at_most("Costliest crafted segment", worst(&crafted), "× a copy", 15.0),
    ]
}

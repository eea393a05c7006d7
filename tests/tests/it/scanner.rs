//! The kernel's scanner against the agent's decoder, on the host and in the real kernel.

use aya::programs::{Program, TestRun, TestRunOptions};
use bgp_inspect::internals;
use bgp_inspect_ebpf::session::Kind;
use bgp_inspect_ebpf::triage;
use bgp_inspect_ebpf::walk::{Layer, Options, Walk};
use bgp_inspect_linux::kernel::Kernel;
use bgp_inspect_tests::tiers::{Counts, counts, scan_on_host};
use fastrand::Rng;

use crate::prelude::*;

const XDP: &str = "bgp_inspect_xdp";
const TC: &str = "bgp_inspect_tc";

struct Case {
    packets: Vec<Packet>,
    kind: Kind,
    peer_width: u32,
}

fn case(seed: u64, largest: usize) -> Case {
    let rng = &mut Rng::with_seed(seed);
    let (asns, kind) =
        [(OUTWARD, Kind::External), ([65001, 65002], Kind::ConfedExternal), ([65001; 2], Kind::Internal)]
            [rng.usize(..3)];
    let mut opens =
        [0, 1].map(|side| Open { extended: rng.u8(..4) == 0, ..open(asns[side], &format!("192.0.2.{}", side + 1)) });
    for open in &mut opens {
        open.four_octet = rng.u8(..4) != 0;
    }
    let width = if opens[0].four_octet && opens[1].four_octet { 4 } else { 2 };
    let mut tcp = if rng.bool() { Tcp::v4(1024 + seed as u16) } else { Tcp::v6(1024 + seed as u16) };
    tcp.next[0] = u32::MAX - rng.u32(..10_000);
    let mut packets = vec![tcp.segment(0, SYN, &[]), tcp.segment(1, SYN | ACK, &[]), tcp.send(1, &opens[1].bytes())];
    let count = if largest > 9000 { 400 } else { 60 };
    let bytes = [vec![opens[0].bytes(), keepalive()], random_messages(rng, count, width, true)].concat().concat();
    packets.extend(tcp.stream(0, &bytes, || random_size(rng, largest)));
    Case { packets, kind, peer_width: if opens[1].four_octet { 4 } else { 2 } }
}

fn agent(packets: &[Packet]) -> Counts {
    let summary = internals::scan(pcap(packets), CONFEDERATION).unwrap();
    counts(&summary["messages"]["update"], &summary["findings"])
}

#[test]
#[ignore = "computes for a minute"]
fn the_scanner_agrees_with_the_decoder_on_the_host() {
    let mut hits = [0; 5];
    for seed in 0..1000 {
        let Case { packets, kind, peer_width } = case(seed, 4096);
        let found = scan_on_host(&packets, kind as u32, peer_width);
        assert_eq!(found, agent(&packets), "seed {seed}");
        hits = std::array::from_fn(|index| hits[index] + found[index]);
    }
    assert!(hits.iter().all(|count| *count > 1000));
}

#[test]
fn the_scanner_agrees_with_the_decoder_on_updates_that_are_nearly_the_usual_ones() {
    let (usual, rng) = (realistic_table(64500, 2000), &mut Rng::with_seed(3));
    let paths = ["", "(65002)", "(65002) 7", "(65002) (65003)", "(65002) {7}", "7 (65002)", "[65002] 7"];
    let others: Vec<Vec<u8>> = paths.iter().map(|path| update(path).bytes()).collect();
    for round in 0..300 {
        let (asns, kind) = [(OUTWARD, Kind::External), ([65001, 65002], Kind::ConfedExternal)][round % 2];
        let near_miss = |_| {
            let mut bytes = rng.choice(if round % 3 == 0 { &others } else { &usual }).unwrap().clone();
            let at = rng.usize(19..bytes.len().min(80));
            bytes[at] = [bytes[at], bytes[at] ^ 0x10, bytes[at].wrapping_add(1), rng.u8(..5), 14][rng.usize(..5)];
            bytes
        };
        let (bytes, mut tcp): (Vec<u8>, _) = ((0..100).flat_map(near_miss).collect(), Tcp::v4(2000));
        let packets = [tcp.establish(asns), tcp.stream(0, &bytes, || random_size(rng, 1448))].concat();
        assert_eq!(scan_on_host(&packets, kind as u32, 4), agent(&packets), "round {round}");
    }
}

/// Runs a frame through a real program, which must pass it on unchanged.
fn run_frame(kernel: &mut Kernel, name: &str, frame: &[u8]) {
    let mut after = vec![0; frame.len() + 64];
    let options = TestRunOptions { data_in: Some(frame), data_out: Some(&mut after), ..TestRunOptions::new() };
    let (result, pass) = match kernel.programs.get(name).unwrap() {
        Program::Xdp(program) => (program.test_run(options), 2),
        Program::SchedClassifier(program) => (program.test_run(options), u32::MAX),
        _ => unreachable!(),
    };
    // The kernel will not build a socket buffer from a frame that is too short for its own ethertype.
    let Ok(result) = result else { return assert!(name != XDP && frame.len() < 54) };
    assert_eq!((result.return_value, &after[..result.data_size_out as usize]), (pass, frame));
}

fn totals(kernel: &Kernel) -> Value {
    serde_json::to_value(bgp_inspect::internals::kernel_summary(&kernel.maps).unwrap()).unwrap()
}

fn counted(kernel: &mut Kernel, name: &str, frames: impl IntoIterator<Item = Vec<u8>>) -> Counts {
    let read = |kernel: &Kernel| counts(&totals(kernel)["updates"], &totals(kernel)["findings"]);
    let before = read(kernel);
    frames.into_iter().for_each(|frame| run_frame(kernel, name, &frame));
    let after = read(kernel);
    std::array::from_fn(|index| after[index] - before[index])
}

pub fn agreement_in_the_kernel(seeds: u64) {
    let mut kernel = internals::kernel(CONFEDERATION).unwrap();
    for seed in 0..seeds {
        let (name, largest) = [(XDP, 1448), (XDP, 60_000), (TC, 3000)][seed as usize % 3];
        let (packets, rng) = (case(seed, largest).packets, &mut Rng::with_seed(seed));
        let wrapping = Wrapping::DIRECT[rng.usize(..Wrapping::DIRECT.len())];
        let retransmitted = packets.iter().flat_map(|packet| vec![wrapping.wrap(packet); rng.usize(1..3)]);
        assert_eq!(counted(&mut kernel, name, retransmitted), agent(&packets), "seed {seed}");
    }
    assert_eq!(totals(&kernel)["unscanned_bytes"], 0);
}

#[test]
fn the_scanner_agrees_with_the_decoder_in_the_kernel() {
    needs_root!();
    agreement_in_the_kernel(300);
}

#[test]
fn the_kernel_keeps_a_session_one_whatever_becomes_of_its_tags_and_twins_apart() {
    needs_root!();
    let mut kernel = internals::kernel(&format!("span = true\n{CONFEDERATION}")).unwrap();
    for index in 0..retagged(&[]).len() {
        let (greeting, data) = leaky(3000 + index as u16);
        let (what, frames) = retagged(&[greeting, data].concat()).remove(index);
        assert_eq!(counted(&mut kernel, XDP, frames), [600, 200, 0, 0, 0], "{what}");
    }
    // The same addresses and ports, with other sequence numbers or even the same ones. Only the first is external.
    for (port, next) in [(4000, [7, 900_000_000]), (4001, Tcp::v4(4001).next)] {
        let session = |mut tcp: Tcp, asns: [u32; 2], vlan: u16| {
            let packets = [tcp.establish(asns), vec![tcp.send(0, &update("(65002)").bytes())]].concat();
            packets.into_iter().map(move |packet| Wrapping::Vlan(vlan).wrap(&packet))
        };
        let twins = session(Tcp::v4(port), OUTWARD, 10).zip(session(Tcp { next, ..Tcp::v4(port) }, [65002, 65001], 20));
        assert_eq!(counted(&mut kernel, XDP, twins.flat_map(<[_; 2]>::from)), [2, 1, 0, 0, 0]);
    }
}

/// A session that has 600 UPDATEs with a leak in every third, in full-size segments.
fn leaky(port: u16) -> (Vec<Packet>, Vec<Packet>) {
    let mut tcp = Tcp::v4(port);
    (
        tcp.establish(OUTWARD),
        tcp.stream(0, &table(64500, 600, 4, |n| (n % 3 == 0).then_some("(65002) 7")).concat(), || 1448),
    )
}

#[test]
fn the_kernel_stays_exact_when_segments_are_overtaken_resent_or_forged() {
    needs_root!();
    let mut kernel = internals::kernel(CONFEDERATION).unwrap();
    let changes: [fn(&mut Vec<Packet>); 6] =
        [
            |data| data.chunks_mut(2).for_each(<[Packet]>::reverse),
            |data| data[3..20].rotate_left(4),
            |data| {
                data.insert(
                    5,
                    Packet {
                        payload: [&data[4].payload[700..], &data[5].payload[..900]].concat(),
                        seq: data[4].seq + 700,
                        ..data[4].clone()
                    },
                );
            },
            |data| data.insert(5, Packet { payload: vec![0x55; 50], seq: data[5].seq + 1_000_000, ..data[5].clone() }),
            |data| data.insert(5, Packet { payload: vec![0x55; 50], seq: data[5].seq + (1 << 30), ..data[5].clone() }),
            |data| {
                drop(data.splice(
                    5..5,
                    [SYN, RST].map(|flags| Packet { payload: vec![], flags, seq: 77, ..data[5].clone() }),
                ));
            },
        ];
    for (change, port) in changes.into_iter().zip(2000..) {
        let (greeting, mut data) = leaky(port);
        change(&mut data);
        assert_eq!(
            counted(&mut kernel, XDP, greeting.iter().chain(&data).map(Packet::frame)),
            [600, 200, 0, 0, 0],
            "port {port}"
        );
    }
}

#[test]
fn the_kernel_carries_on_after_loss_and_counts_what_it_missed() {
    needs_root!();
    let (mut kernel, (greeting, mut data)) = (internals::kernel(CONFEDERATION).unwrap(), leaky(2000));
    data.remove(5);
    let [updates, leaks, ..] = counted(&mut kernel, XDP, greeting.iter().chain(&data).map(Packet::frame));
    assert_eq!([updates, leaks], agent(&[greeting, data].concat())[..2]);
    assert!((580..600).contains(&updates) && totals(&kernel)["unscanned_bytes"].as_u64() >= Some(1448));
}

#[test]
fn the_smallest_ordinary_updates_stay_within_the_kernels_allowance_with_or_without_the_opens() {
    needs_root!();
    let mut kernel = internals::kernel(CONFEDERATION).unwrap();
    let streams = [
        end_of_rib().withdraw(&["10.0.0.0/8"]).bytes().repeat(3000),
        end_of_rib().withdraw(&["2001:db8::/32"]).bytes().repeat(3000),
        update("").bytes().repeat(3000),
        update("(65002) 7 {1}").prefixes(&["2001:db8::/32"]).med(1).local_pref(1).community(1).bytes().repeat(3000),
        realistic_table(64500, 20_000)[..3000].concat(),
        update("(65002) [65003] 7 {1} 8 {2}").bytes().repeat(3000),
        (100..111)
            .fold(update("7").prefixes(&["2001:db8::/32"]), |sent, code| sent.attribute(0xc0, code, &[0; 4]))
            .bytes()
            .repeat(3000),
    ];
    for (index, bytes) in (0..).zip(streams) {
        for (port, greeted, size) in [(2000, true, 1448), (3000, false, 1448), (4000, false, 60_000)] {
            let mut tcp = Tcp::v4(port + index);
            let greeting = if greeted { tcp.establish(OUTWARD) } else { vec![tcp.send(0, &keepalive())] };
            let frames = [greeting, tcp.stream(0, &bytes, || size)].concat();
            assert_eq!(counted(&mut kernel, XDP, frames.iter().map(Packet::frame))[0], 3000, "port {}", port + index);
        }
    }
    assert_eq!(totals(&kernel)["unscanned_bytes"], 0);
}

#[test]
fn what_a_crafted_segment_would_cost_is_left_to_the_agent_and_counted() {
    needs_root!();
    let mut kernel = internals::kernel(CONFEDERATION).unwrap();
    for (what, port) in [("3-byte attributes", 2000), ("6-byte path segments", 2001)] {
        let (_, message) = costly_streams().into_iter().find(|(name, _)| *name == what).unwrap();
        let (mut tcp, before) = (Tcp::v4(port), count(&totals(&kernel)["unscanned_bytes"]));
        let packets = [tcp.establish(OUTWARD), vec![tcp.send(0, &message), tcp.send(0, &update("(65002)").bytes())]];
        assert_eq!(counted(&mut kernel, XDP, packets.concat().iter().map(Packet::frame))[..2], [1, 1], "{what}");
        assert_eq!(count(&totals(&kernel)["unscanned_bytes"]) - before, message.len() as u64);
        assert_eq!(agent(&packets.concat())[0], 2);
    }
}

#[test]
fn bare_acks_stay_out_of_the_ring_unless_they_show_that_bytes_were_missed() {
    needs_root!();
    let (mut kernel, mut tcp) = (internals::kernel(CONFEDERATION).unwrap(), Tcp::v4(2000));
    let mut records = |packets: Vec<Packet>| {
        counted(&mut kernel, TC, packets.iter().map(Packet::frame));
        let mut records = 0;
        kernel.bytes.read(|_| records += 1);
        records
    };
    records(tcp.establish(OUTWARD));
    // One goes through every few milliseconds, so a slow machine lets a few more pass.
    assert!((1..500).contains(&records(vec![tcp.send(1, &[]); 1000])));
    tcp.send(0, &update("(65002)").bytes());
    assert_eq!([1, 0].map(|side| records(vec![tcp.send(side, &[]); 100])), [100; 2]);
}

#[test]
fn the_kernel_joins_mid_session_without_inventing() {
    needs_root!();
    let routers =
        "[[router]]\naddresses = '192.0.2.0/24'\nasn = 64496\n[[router]]\naddresses = '192.0.2.1'\nasn = 65001";
    let mut kernel = internals::kernel(&format!("{CONFEDERATION}{routers}")).unwrap();
    let carrier = update("64500").attribute(0xc0, 200, &update("1 {2,200000}").bytes()).bytes();
    let bytes = [&carrier[5..], &update("197000 197378 200000").bytes(), &update("(65002)").bytes()].concat();
    assert_eq!(counted(&mut kernel, XDP, [Tcp::v4(2000).send(0, &bytes).frame()]), [2, 1, 0, 0, 0]);
    assert_eq!(totals(&kernel)["undecided"], 1);
}

#[test]
fn a_reused_port_pair_starts_afresh_in_the_kernel() {
    needs_root!();
    let mut kernel = internals::kernel(CONFEDERATION).unwrap();
    for (asns, leaks) in [(OUTWARD, 1), ([65001, 65002], 0), (OUTWARD, 1)] {
        let mut tcp = Tcp::v4(2000);
        let packets = [
            tcp.establish(asns),
            vec![tcp.send(0, &update("(65001)").bytes()), tcp.segment(0, FIN, &[]), tcp.segment(1, FIN, &[])],
        ];
        assert_eq!(counted(&mut kernel, TC, packets.concat().iter().map(Packet::frame)), [1, leaks, 0, 0, 0]);
    }
}

#[test]
fn tunnels_are_opened_only_on_a_span_port() {
    needs_root!();
    let (mut kernel, (greeting, data)) = (internals::kernel(CONFEDERATION).unwrap(), leaky(2000));
    let frames = Wrapping::TUNNELS
        .into_iter()
        .flat_map(|wrapping| greeting.iter().chain(&data).map(move |packet| wrapping.wrap(packet)));
    assert_eq!((counted(&mut kernel, XDP, frames), totals(&kernel)["bgp_packets"].as_u64()), ([0; 5], Some(0)));
}

fn hostile_frame(rng: &mut Rng) -> Vec<u8> {
    let mut tcp = if rng.bool() { Tcp::v4(rng.u16(1..9)) } else { Tcp::v6(rng.u16(1..9)) };
    tcp.next[0] += rng.u32(..5000);
    let payload = random_messages(rng, 3, 4, true).concat();
    let wrapping = [&Wrapping::DIRECT[..], &Wrapping::TUNNELS].concat()[rng.usize(..15)];
    let mut frame = wrapping.wrap(&tcp.segment(0, rng.u8(..), &payload[..payload.len().min(2500)]));
    if rng.u8(..10) == 0 {
        rng.fill(&mut frame);
    } else {
        damage(rng, &mut frame);
    }
    frame.resize(frame.len().max(14), 0);
    frame
}

pub fn hostile_frames_pass_unchanged(count: u32) {
    for settings in ["span = false", "span = true"] {
        let (mut kernel, rng) = (internals::kernel(settings).unwrap(), &mut Rng::with_seed(1));
        for _ in 0..count {
            let frame = hostile_frame(rng);
            for name in [XDP, TC, "bgp_inspect_ip"] {
                run_frame(&mut kernel, name, &frame);
            }
        }
        assert!(totals(&kernel)["bgp_packets"].as_u64() > Some((count / 4).into()));
    }
}

#[test]
fn random_and_damaged_frames_pass_unchanged_through_every_program() {
    needs_root!();
    hostile_frames_pass_unchanged(20_000);
}

#[test]
fn the_quick_looks_at_a_frame_agree_with_the_walk() {
    let (rng, mut ruled_out) = (&mut Rng::with_seed(2), 0);
    for round in 0..50_000 {
        let (frame, options, mut walk) =
            (hostile_frame(rng), Options { port: 179, tunnels: round % 2 == 0 }, Walk::default());
        walk.begin(Layer::Ethernet, 0, frame.len() as u32, frame.len() as u32);
        walk.run(&frame, options);
        let mut hurried = Walk::default();
        hurried.begin(Layer::Ethernet, 0, frame.len() as u32, frame.len() as u32);
        hurried.hurry(&frame[..], options);
        hurried.run(&frame, options);
        assert_eq!(format!("{hurried:?}"), format!("{walk:?}"));
        if triage::irrelevant(&frame[..], options) {
            assert_ne!(walk.layer, Layer::Payload);
            ruled_out += 1;
        }
    }
    assert!(ruled_out > 5000);
}

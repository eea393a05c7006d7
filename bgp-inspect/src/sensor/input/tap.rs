//! The kernel's side of a sensor that watches interfaces.

use std::collections::VecDeque;

use anyhow::Result;
use bgp_inspect_capture::clock::{Clocks, Monotonic};
use bgp_inspect_capture::tcp::Segment;
use bgp_inspect_ebpf::maps::{Counters, Flag, SYN};
use bgp_inspect_ebpf::session::{Offer, RULES};
use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::records::{KernelSummary, counts};
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_linux::backlog::{Backlog, Intake};
use bgp_inspect_linux::interfaces::{InterfaceNames, LastLinks};
use bgp_inspect_linux::kernel::Maps;
use bgp_inspect_linux::watcher::{Survey, Watcher};
use bgp_inspect_linux::{Hook, Network, TapSettings};
use bgp_inspect_wire::HEADER_LEN;
use bgp_inspect_wire::side::Side;
use zerocopy::FromBytes;

use crate::config::{self, Config, SensorSettings};

/// Flags that wait for the bytes before them. Any more stay in their ring.
const MAX_FLAGS: usize = 16_384;

pub struct Tap {
    pub maps: Maps,
    pub backlog: Backlog,
    pub watcher: Watcher,
    pub interfaces: InterfaceNames,
    pub last_links: LastLinks,
    flags: VecDeque<Flag>,
    /// Whether the ring has dropped records since we last asked the kernel how far each flow has got.
    pub behind: bool,
}

impl Tap {
    pub fn new(maps: Maps, backlog: Backlog, watcher: Watcher) -> Self {
        let (interfaces, last_links, flags) = Default::default();
        Self { maps, backlog, watcher, interfaces, last_links, flags, behind: false }
    }

    /// Takes in what the watcher has found.
    pub fn take_survey(&mut self, engine: &mut Engine) -> Survey {
        let survey = self.watcher.survey.borrow_and_update().clone();
        self.interfaces = survey.names.clone();
        engine.set_local(survey.local.clone());
        survey
    }

    /// Reads a batch from the rings, and returns how far in time they have been read.
    pub fn read(&mut self, engine: &mut Engine, start: Clocks) -> (Intake, Monotonic) {
        if self.flags.len() < MAX_FLAGS {
            self.maps.flags.read(|record| self.flags.extend(Flag::read_from_bytes(record)));
        }
        let interfaces = &mut self.interfaces;
        let mut latest = Monotonic::default();
        let intake = self.backlog.read(|header, payload| {
            if !interfaces.knows(header.interface) {
                interfaces.learn(&self.watcher.survey.borrow().names);
            }
            if payload.len() == HEADER_LEN || header.flags & SYN != 0 {
                self.last_links.note(&header.key, header.interface);
            }
            latest = Monotonic::from_nanos(header.time);
            engine.advance(latest);
            engine.segment(&Segment {
                time: start.to_time(latest),
                key: header.key,
                interface: interfaces.of(&header.key, header.interface),
                side: Side::from_index(header.side),
                seq: header.seq,
                ack: header.ack,
                flags: header.flags,
                payload,
                missing: header.missing.into(),
            });
        });

        let caught_up = intake != Intake::Part;
        while let Some(flag) = self.flags.pop_front_if(|flag| caught_up || Monotonic::from_nanos(flag.time) < latest) {
            engine.flag(
                flag,
                self.interfaces.of(&flag.key, flag.interface),
                start.to_time(Monotonic::from_nanos(flag.time)),
            );
        }

        (intake, if caught_up { start.now } else { latest })
    }

    /// What the ring dropped at the end of a stream leaves no later segment to show it.
    pub fn make_up_for_drops(&mut self, engine: &mut Engine) {
        if std::mem::take(&mut self.behind) {
            engine.catch_up(|key| self.maps.flows.get(key).map(|flow| flow.map(|flow| flow.next)));
        }
    }
}

pub fn kernel_summary(maps: &Maps) -> Result<KernelSummary> {
    let cpus = maps.counters()?;
    let sum = |counter: &dyn Fn(&Counters) -> u64| cpus.iter().map(counter).sum::<u64>();
    Ok(KernelSummary {
        packets: sum(&|cpu| cpu.packets),
        bgp_packets: sum(&|cpu| cpu.bgp_packets),
        updates: sum(&|cpu| cpu.updates),
        ring_drops: sum(&|cpu| cpu.ring_drops),
        unscanned_bytes: sum(&|cpu| cpu.skipped_bytes).saturating_sub(sum(&|cpu| cpu.recovered_bytes)),
        findings: counts(RULES.into_iter().enumerate().map(|(rule, id)| (id, sum(&|cpu| cpu.findings[rule])))),
        flag_drops: sum(&|cpu| cpu.flag_drops),
        fragments: sum(&|cpu| cpu.fragments),
        undecided: sum(&|cpu| cpu.undecided),
        untracked: sum(&|cpu| cpu.untracked),
        evicted: sum(&|cpu| cpu.evicted),
        unknown_frames: sum(&|cpu| cpu.unknown),
    })
}

pub fn settings(config: &Config) -> TapSettings {
    let hook = match config.sensor.hook {
        config::Hook::Auto => Hook::Auto,
        config::Hook::Xdp => Hook::Xdp,
        config::Hook::XdpGeneric => Hook::XdpGeneric,
        config::Hook::Tc => Hook::Tc,
    };
    let SensorSettings { ref interfaces, ring_size, .. } = config.sensor;
    TapSettings { interfaces: interfaces.clone(), span: config.engine.span, hook, port: config.ports.bgp, ring_size }
}

pub fn network(settings: &Settings) -> Network {
    let mut routers = Vec::new();
    for router in settings.routers.entries() {
        let width = router.four_octet_as.map_or(0, |four| if four { 4 } else { 2 });
        let offer = Offer { asn: router.asn.map_or(0, |asn| asn.0), width };
        routers.extend(router.addresses.iter().map(|net| (*net, offer)));
    }
    Network { asn: settings.asn, identifier: settings.identifier(), members: settings.members.clone(), routers }
}

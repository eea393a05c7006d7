//! The kernel's side of the sensor: the rings, the maps and the thread that follows the links.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use anyhow::Result;
use bgp_inspect_capture::tcp::Segment;
use bgp_inspect_capture::{Clocks, Monotonic};
use bgp_inspect_ebpf::maps::{Counters, Facts, Flag, Key};
use bgp_inspect_ebpf::session::RULES;
use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::records::{BacklogSummary, KernelFlow, KernelSummary, PeeringReport, SessionReport, counts};
use bgp_inspect_linux::attach::selection::Selection;
use bgp_inspect_linux::backlog::{Backlog, BacklogUsage, Intake};
use bgp_inspect_linux::interfaces::{InterfaceNames, LastLinks};
use bgp_inspect_linux::kernel::Maps;
use bgp_inspect_linux::watcher::{Survey, Watcher};
use bgp_inspect_wire::Side;
use bgp_inspect_wire::address::is_link_local;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use zerocopy::FromBytes;

use crate::config::Config;

/// The most flags that wait for the bytes before them. Any more stay in their ring.
const MAX_FLAGS: usize = 16_384;

type ProgramLog = aya_log::EbpfLogger<&'static dyn log::Log>;

/// The default tap is that of a sensor that takes only BMP. It is attached to nothing, and never has anything to read.
#[derive(Default)]
pub struct Tap {
    pub survey: Survey,
    attached: Option<Attached>,
}

struct Attached {
    maps: Maps,
    backlog: Backlog,
    watcher: Watcher,
    log: ProgramLog,
    bytes_ready: AsyncFd<OwnedFd>,
    flags_ready: AsyncFd<OwnedFd>,
    log_ready: AsyncFd<OwnedFd>,
    interfaces: InterfaceNames,
    last_links: LastLinks,
    flags: VecDeque<Flag>,
    /// Whether the ring has dropped records since we last asked the kernel how far each flow has got.
    behind: bool,
}

#[expect(unsafe_code, reason = "tokio cannot know that a descriptor stays open")]
fn readiness(descriptor: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: the result owns the descriptor, which therefore stays open and the same for as long as the result lives.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?)
}

impl Attached {
    /// Takes in what the watcher has found.
    fn take_survey(&mut self, engine: &mut Engine) -> Survey {
        let survey = self.watcher.survey.borrow_and_update().clone();
        self.interfaces = survey.names.clone();
        engine.set_local(survey.local.clone());
        survey
    }

    fn read(&mut self, engine: &mut Engine, start: Clocks) -> (Intake, Monotonic) {
        if self.flags.len() < MAX_FLAGS {
            self.maps.flags.read(|record| self.flags.extend(Flag::read_from_bytes(record)));
        }
        let interfaces = &mut self.interfaces;
        let mut latest = Monotonic::default();
        let intake = self.backlog.read(|header, payload| {
            if !interfaces.knows(header.interface) {
                interfaces.learn(&self.watcher.survey.borrow().names);
            }
            self.last_links.note(&header.key, header.interface);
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
}

impl Tap {
    pub fn new(maps: Maps, backlog: Backlog, watcher: Watcher, log: ProgramLog) -> io::Result<Self> {
        let attached = Attached {
            bytes_ready: readiness(backlog.descriptor()?)?,
            flags_ready: readiness(maps.flags.as_fd().try_clone_to_owned()?)?,
            log_ready: readiness(log.as_fd().try_clone_to_owned()?)?,
            maps,
            backlog,
            watcher,
            log,
            interfaces: InterfaceNames::default(),
            last_links: LastLinks::default(),
            flags: VecDeque::new(),
            behind: false,
        };
        Ok(Self { survey: Survey::default(), attached: Some(attached) })
    }

    /// Tells a new engine about this machine, and about the connections that pinned programs followed before.
    /// Returns the ring drops that an earlier run has alerted on.
    pub fn introduce(&mut self, engine: &mut Engine) -> u64 {
        let Some(tap) = &mut self.attached else { return 0 };
        self.survey = tap.take_survey(engine);
        if tap.maps.adopted {
            engine.adopt(tap.maps.flows.offers());
        }
        tap.maps.reported_drops()
    }

    pub fn backlog(&self) -> Option<&Backlog> {
        self.attached.as_ref().map(|tap| &tap.backlog)
    }

    /// Waits until the kernel announces records, or has diagnostics, which are then logged.
    pub async fn wait(&mut self) -> io::Result<()> {
        let Some(tap) = &mut self.attached else { return std::future::pending().await };
        tokio::select! {
            ready = tap.bytes_ready.readable() => ready?.clear_ready(),
            ready = tap.flags_ready.readable() => ready?.clear_ready(),
            ready = tap.log_ready.readable() => {
                ready?.clear_ready();
                tap.log.flush();
            }
        }
        Ok(())
    }

    /// Takes in the watcher's survey, if there is a new one.
    pub fn follow_links(&mut self, engine: &mut Engine) {
        if let Some(tap) = self.attached.as_mut().filter(|tap| tap.watcher.survey.has_changed().unwrap_or(false)) {
            self.survey = tap.take_survey(engine);
        }
    }

    /// Reads a batch from the rings, and returns how far in time they have been read.
    pub fn read(&mut self, engine: &mut Engine, start: Clocks) -> (Intake, Monotonic) {
        self.attached.as_mut().map_or((Intake::Nothing, start.now), |tap| tap.read(engine, start))
    }

    /// Batches of the connections that carried messages before they were watched.
    pub fn missed(&self) -> impl Iterator<Item = Vec<Key>> {
        self.attached.iter().flat_map(|tap| tap.watcher.missed.try_iter())
    }

    /// Gives `report` the number of records that the rings have dropped. `report` says whether that has risen.
    pub fn check_drops(&mut self, report: impl FnOnce(u64) -> bool) {
        if let Some(tap) = &mut self.attached
            && let Ok(drops) = kernel_summary(&tap.maps).map(|kernel| kernel.ring_drops + kernel.flag_drops)
            && report(drops)
        {
            tap.behind = true;
            tap.maps.note_reported_drops(drops);
        }
    }

    /// What the ring dropped at the end of a stream leaves no later segment to show it.
    pub fn make_up_for_drops(&mut self, engine: &mut Engine) {
        if let Some(tap) = self.attached.as_mut().filter(|tap| tap.behind) {
            tap.behind = false;
            engine.catch_up(|key| tap.maps.flows.get(key).map(|flow| flow.map(|flow| flow.next)));
        }
    }

    pub fn hint(&mut self, key: &Key, facts: Option<Facts>) {
        if let Some(tap) = &mut self.attached {
            tap.maps.hint(key, facts);
        }
    }

    pub fn forget_inherited_hints(&mut self) {
        if let Some(tap) = &mut self.attached {
            tap.maps.forget_inherited_hints();
        }
    }

    /// Gives the kernel new settings. On an error the old ones stay.
    pub fn configure(&mut self, old: &Config, new: &Config) -> Result<()> {
        if let Some(tap) = &mut self.attached
            && let Err(error) = tap.maps.configure(&new.network())
        {
            tap.maps.configure(&old.network())?;
            return Err(error.into());
        }
        Ok(())
    }

    /// Has the watcher attach to these links and no others. The watcher then logs that the reload is done.
    pub fn select(&mut self, selection: Selection) {
        if let Some(tap) = &mut self.attached {
            tap.watcher.select(selection);
        }
    }

    /// Stops following the links, and detaches unless pinned.
    pub fn stop(&mut self) {
        if let Some(tap) = &mut self.attached {
            tap.watcher.stop();
        }
    }

    pub fn summary(&self) -> Option<KernelSummary> {
        kernel_summary(&self.attached.as_ref()?.maps).ok()
    }

    pub fn backlog_summary(&self) -> BacklogSummary {
        let summary = |BacklogUsage { bytes, peak, limit }| BacklogSummary { bytes, peak, limit };
        self.backlog().map(Backlog::usage).map(summary).unwrap_or_default()
    }

    /// Adds the kernel's own counts to a session that was seen on the wire.
    pub fn complete_session(&self, session: &mut SessionReport) {
        let Some(tap) = self.attached.as_ref().filter(|_| session.ends.feed.is_none()) else { return };
        for (half, flow) in session.directions.iter_mut().zip(tap.maps.flows.get(&session.key)) {
            half.kernel = flow.map(|flow| KernelFlow {
                updates: flow.updates,
                findings: counts(RULES.into_iter().zip(flow.findings)),
            });
        }
    }

    /// Adds the link that a peering was last seen on.
    pub fn complete_peering(&self, peering: &mut PeeringReport) {
        let Some(tap) = &self.attached else { return };
        let ends = &peering.ends;
        let link = tap.last_links.get([ends.src, ends.dst]).filter(|_| !is_link_local(ends.src));
        let name = link.and_then(|index| tap.interfaces.name(index));
        peering.seen_on = name.or(ends.interface.as_deref()).map(str::to_owned).or(peering.seen_on.take());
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

//! The running sensor: rings into the engine, and its events out to people.

use std::collections::VecDeque;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bgp_inspect_ebpf::maps::Flag;
use nix::time::{ClockId, clock_gettime};
use nix::unistd::{AccessFlags, eaccess};

use super::blindness::Blindness;
use super::evidence::EvidenceWriter;
use super::interfaces::InterfaceNames;
use super::kernel::Kernel;
use super::kernel::hooks::Hooks;
use super::metrics;
use super::servers::Question;
use super::sinks::Sinks;
use super::spool::Spool;
use super::store::{Batch, Store};
use crate::alerts::paging::Pager;
use crate::alerts::{Alert, AlertState};
use crate::config::{Config, Severity};
use crate::control::{self, Request};
use crate::engine::report::{SensorSummary, SessionReport, Summary};
use crate::engine::{Engine, Event};
use crate::limit::Limit;
use crate::output::{Format, Printer, Record, wants_colour};
use crate::rules::Offence;
use crate::side::Side;
use crate::tcp::{Segment, Timeouts};
use crate::time::{Clocks, Monotonic, Time};
use crate::words::counted;

/// Records read before anything else gets a turn.
pub const BATCH: usize = 256;
const OUTPUT_BUFFER: usize = 16 << 20;
/// Every so many ticks of a second: show repeats, look at the links and for silent sessions, and see what has drifted.
const GROUP_TICKS: u64 = 5;
const CHECK_TICKS: u64 = 10;
const DRIFT_TICKS: u64 = 60;
/// The routes that are stored in one step, and how often to look whether the next step can begin.
const STORED_AT_ONCE: usize = 20_000;
const STORE_POLL: Duration = Duration::from_millis(10);
/// How long a stop waits for a disk that takes nothing.
const DISK_WAIT: Duration = Duration::from_secs(5);

/// Timers run on the kernel's monotonic clock, so a step of the time of day only changes what is shown.
fn clocks() -> Clocks {
    let nanos = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(0, |time| Duration::from(time).as_nanos() as u64);
    Clocks { time: Time::now(), now: Monotonic::from_nanos(nanos) }
}

/// Creates a directory, and checks that it can be written with the capabilities that we have kept.
fn prepare(directory: &Path) -> Result<()> {
    let result = std::fs::create_dir_all(directory)
        .and_then(|()| Ok(eaccess(directory, AccessFlags::W_OK | AccessFlags::X_OK)?));
    result.with_context(|| {
        format!("cannot write in {}: it must belong to the user that runs the sensor", directory.display())
    })
}

pub struct Sensor {
    pub kernel: Kernel,
    hooks: Hooks,
    engine: Engine,
    printer: Printer,
    text: Vec<u8>,
    output: Spool,
    pager: Pager,
    sinks: Sinks,
    store: Option<Store>,
    evidence: Option<EvidenceWriter>,
    interfaces: InterfaceNames,
    blindness: Blindness,
    flags: VecDeque<Flag>,
    started: Time,
    /// How far the ring has been read.
    now: Monotonic,
    ticks: u64,
    next_tick: Monotonic,
    /// Whether more has changed than the last batch could hold.
    backlog: bool,
    /// Whether the ring has dropped records since we last asked the kernel how far each flow has got.
    behind: bool,
}

impl Sensor {
    /// This starts threads, so privileges must have been shed.
    pub fn start(kernel: Kernel, hooks: Hooks, config: Config, format: Format) -> Result<Self> {
        [&config.sensor.state_dir, &config.sensor.evidence]
            .into_iter()
            .flatten()
            .try_for_each(|directory| prepare(directory))?;
        Sinks::check(&config.sinks)?;
        let (store, stored) = config.sensor.state_dir.as_deref().map(Store::open).transpose()?.unzip();
        let evidence = config.sensor.evidence.clone().map(EvidenceWriter::start).transpose()?;
        let started = clocks();
        let mut sensor = Self {
            kernel,
            hooks,
            engine: Engine::new(config, Timeouts::LIVE),
            printer: Printer::new(format, true, wants_colour()),
            text: Vec::new(),
            output: Spool::start("output", OUTPUT_BUFFER, std::io::stdout())?,
            pager: Pager::default(),
            sinks: Sinks::default(),
            store,
            evidence,
            interfaces: InterfaceNames::default(),
            blindness: Blindness::default(),
            flags: VecDeque::new(),
            started: started.time,
            now: started.now,
            ticks: 0,
            next_tick: started.now,
            backlog: false,
            behind: false,
        };
        if let Some(stored) = stored {
            stored.pages.into_iter().for_each(|paged| sensor.pager.restore(paged, started));
            sensor.engine.restore(stored.snapshot, started);
        }
        sensor.configure_sinks()?;
        Ok(sensor)
    }

    fn configure_sinks(&mut self) -> Result<()> {
        self.sinks.configure(&self.engine.config().sinks, &self.pager.paged())
    }

    /// Reads a batch from the rings and does what is due. Returns the number of records.
    pub fn work(&mut self) -> usize {
        self.flags.extend(std::iter::from_fn(|| self.kernel.rings.next_flag()).take(BATCH * 64 - self.flags.len()));
        let (start, engine, interfaces) = (clocks(), &mut self.engine, &mut self.interfaces);
        let mut latest = Monotonic::default();
        let count = self.kernel.rings.read_bytes(BATCH, |header, payload| {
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
        // Time passes for the engine only as far as the ring has been read, so a backlog is never taken for a gap.
        let caught_up = count < BATCH;
        self.now = self.now.max(if caught_up { start.now } else { latest });
        while let Some(flag) = self.flags.pop_front_if(|flag| caught_up || Monotonic::from_nanos(flag.time) < latest) {
            self.engine.flag(
                flag,
                self.interfaces.of(&flag.key, flag.interface),
                start.to_time(Monotonic::from_nanos(flag.time)),
            );
        }
        self.engine.set_time(start.to_time(self.now));
        self.engine.advance(self.now);
        if start.now >= self.next_tick {
            self.tick();
        } else if self.backlog {
            self.save();
        }
        // What the ring dropped at the end of a stream leaves no later segment to show it.
        if caught_up && std::mem::take(&mut self.behind) {
            self.engine.catch_up(|key| self.kernel.flows(key).map(|flow| flow.map(|(_, next)| next)));
        }
        self.dispatch();
        count
    }

    /// How long nothing needs doing, unless a ring wakes us.
    pub fn idle_time(&self) -> Duration {
        let idle =
            self.engine.deadline().map_or(self.next_tick, |deadline| deadline.min(self.next_tick)) - clocks().now;
        if self.backlog { idle.min(STORE_POLL) } else { idle }
    }

    fn tick(&mut self) {
        let now = clocks().now;
        self.ticks += 1;
        self.next_tick = now + Duration::from_secs(1);
        if self.ticks.is_multiple_of(GROUP_TICKS) {
            let _ = self.printer.flush_groups(&mut self.text);
        }
        if self.ticks % CHECK_TICKS == 1 {
            self.engine.reap();
            self.check_links(&[]);
        }
        if self.ticks.is_multiple_of(DRIFT_TICKS) {
            self.engine.note_drift(false);
        }
        self.check_coverage();
        self.dispatch();
        if self.pager.deadline().is_some_and(|deadline| deadline <= now) {
            self.page(now);
        }
        self.save();
    }

    fn page(&mut self, now: Monotonic) {
        self.pager.refresh(self.firing());
        self.sinks.send(self.pager.take_due(now, self.engine.config().paging));
    }

    fn check_coverage(&mut self) {
        let blindness = &mut self.blindness;
        blindness.clocks = clocks();
        if let Ok(kernel) = self.kernel.summary() {
            let message = "the ring overflowed and dropped BGP data, so only the kernel's four rules saw it all: raise --ring-size";
            self.behind |= blindness.counter("ring-drops", kernel.ring_drops + kernel.flag_drops, message);
        }
        let message = "BGP data was missed, leaving gaps that were not judged: `bgp-inspect sessions` shows where";
        blindness.counter("gaps", self.engine.gaps(), message);
        let message = "standard output is blocked or full, so findings were dropped from it; they are still counted";
        blindness.counter("output", self.output.dropped_lines(), message);
        let failures =
            self.store.as_ref().map_or(0, Store::failures) + self.evidence.as_ref().map_or(0, EvidenceWriter::failures);
        blindness.counter("disk", failures, "the state file or evidence could not be written: check the disk");
        for (limit, count) in self.engine.limits() {
            match limit {
                Limit::Routes => {
                    blindness.condition(limit.name(), None, Severity::Warning, (count != 0).then(|| limit.advice()));
                }
                Limit::Alerts => _ = blindness.counter(limit.name(), count + self.pager.lost, limit.advice()),
                _ => _ = blindness.counter(limit.name(), count, limit.advice()),
            }
        }
    }

    pub fn check_links(&mut self, deleted: &[u32]) {
        self.hooks.check(&mut self.kernel, deleted);
        self.interfaces.forget();
        self.blindness.clocks = clocks();
        for (name, problem) in self.hooks.problems() {
            self.blindness.condition("interface", Some(name), Severity::Error, problem);
        }
    }

    fn dispatch(&mut self) {
        let blind = self.blindness.changes.drain(..).map(|alert| Event::Alert(Box::new(alert), None));
        let events: Vec<Event> = self.engine.events().chain(blind).collect();
        for event in events {
            match event {
                Event::Finding(finding) => self.print(&Record::Finding(finding)),
                Event::Alert(alert, evidence) => self.alert(alert, evidence),
                Event::Hint(key, facts) => self.kernel.hint(&key, facts),
            }
        }
        self.flush_text();
    }

    fn print(&mut self, record: &Record) {
        // Writing to memory cannot fail.
        let _ = self.printer.print(&mut self.text, record);
        if self.text.len() > 64 << 10 {
            self.flush_text();
        }
    }

    fn flush_text(&mut self) {
        if !self.text.is_empty() {
            self.output.push(&self.text);
            self.text.clear();
        }
    }

    fn alert(&mut self, alert: Box<Alert>, offence: Option<Box<Offence>>) {
        let config = self.engine.config();
        if let Some((evidence, offence)) = self.evidence.as_ref().zip(offence) {
            evidence.queue(&alert, &offence, config.limits.evidence);
        }
        self.pager.note((*alert).clone(), clocks().now, config.paging);
        // In text, a finding that has just been shown says all that its firing alert would.
        let fresh = alert.findings != 0 && alert.ends().is_some() && !alert.unseen;
        let said = self.printer.format() == Format::Text && alert.state == AlertState::Firing && fresh;
        if alert.severity >= config.min_severity && !said {
            self.print(&Record::Alert(alert));
        }
    }

    /// Hands the store what has changed, unless it is still busy with the last batch.
    fn save(&mut self) {
        let Some(store) = &self.store else {
            self.pager.take_unsaved(Clocks::default());
            return;
        };
        if store.is_idle() && (self.engine.has_unsaved() || self.pager.has_unsaved()) {
            let changes = self.engine.take_unsaved(STORED_AT_ONCE);
            self.backlog = self.engine.has_unsaved();
            store.write(Batch { changes, pages: self.pager.take_unsaved(clocks()) });
        } else if store.is_idle() || store.is_failing() {
            self.backlog = false;
        }
    }

    fn save_all(&mut self) {
        self.engine.note_drift(true);
        let mut progress = Instant::now();
        while let Some(store) = &self.store {
            if store.is_idle() && !self.engine.has_unsaved() && !self.pager.has_unsaved() {
                return;
            } else if store.is_idle() {
                self.save();
                progress = Instant::now();
            } else if progress.elapsed() > DISK_WAIT || (store.is_failing() && progress.elapsed() > DISK_WAIT / 4) {
                return log::warn!("the latest changes to the state could not be stored");
            }
            std::thread::sleep(STORE_POLL);
        }
    }

    fn firing(&self) -> Vec<Alert> {
        self.blindness.alerts(false).chain(self.engine.firing()).collect()
    }

    fn complete_summary(&self, summary: &mut Summary) {
        summary.kernel = self.kernel.summary().ok();
        summary.sensor = Some(SensorSummary {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            started: self.started,
            interfaces: self.hooks.summary(),
            sinks: self.sinks.summary(),
            output_drops: self.output.dropped_lines(),
        });
    }

    fn complete_session(&self, session: &mut SessionReport) {
        for (half, flow) in session.directions.iter_mut().zip(self.kernel.flows(&session.key)) {
            half.kernel = flow.map(|(counts, _)| counts);
        }
    }

    /// A client that has left needs no answer, so failures to reply are ignored.
    pub fn answer(&mut self, question: Question) {
        self.check_coverage();
        match question {
            Question::Control(request, reply) => {
                let mut answer = control::answer(&self.engine, &request).map_err(|reason| reason.to_string());
                for record in answer.iter_mut().flatten() {
                    match record {
                        Record::Summary(summary) => self.complete_summary(summary),
                        Record::Session(session) => self.complete_session(session),
                        _ => {}
                    }
                }
                if let (Request::Alerts { all }, Ok(records)) = (request, &mut answer) {
                    records.splice(..0, self.blindness.alerts(all).map(Box::new).map(Record::Alert));
                }
                let _ = reply.send(answer);
            }
            Question::Metrics(reply) => {
                let (mut summary, mut sessions) =
                    (self.engine.summary(), self.engine.sessions(metrics::MAX_SESSIONS, false));
                self.complete_summary(&mut summary);
                for session in &mut sessions {
                    self.complete_session(session);
                }
                let _ = reply.send(metrics::render(&summary, &sessions, &self.firing()));
            }
            Question::Health(reply) => {
                _ = reply.send(self.blindness.alerts(false).map(|alert| alert.headline()).collect());
            }
        }
    }

    /// Applies new settings. On an error the old ones stay.
    pub fn reload(&mut self, mut config: Config) -> Result<()> {
        let old = self.engine.config();
        Sinks::check(&config.sinks)?;
        if (&config.sensor, config.port, config.routes) != (&old.sensor, old.port, old.routes) {
            log::warn!("changes to the interfaces, hooks, ports, paths or `routes` take effect at the next start");
            (config.sensor, config.port, config.routes) = (old.sensor.clone(), old.port, old.routes);
        }
        if let Err(error) = self.kernel.configure(&config) {
            self.kernel.configure(old)?;
            return Err(error);
        }
        let widened = self.engine.reconfigure(config) as u64;
        if widened != 0 {
            log::warn!(
                "the clean routes of {} were not kept, so the new settings apply only as they are sent again: ask for a route refresh, or run with --routes",
                counted(widened, "table")
            );
        }
        self.configure_sinks()
    }

    /// Whether there is nobody left to tell: the reader of standard output has gone, and nothing else listens.
    pub fn is_unheard(&self) -> bool {
        self.output.is_closed() && self.sinks.is_empty() && self.engine.config().sensor.metrics.is_none()
    }

    /// Detaches, judges what is left, and gives the output, the sinks and the disk a moment to finish.
    pub fn stop(mut self) {
        self.hooks.detach();
        while self.work() == BATCH {}
        self.engine.finish();
        self.dispatch();
        let _ = self.printer.flush_groups(&mut self.text);
        self.flush_text();
        self.page(clocks().now + self.engine.config().paging.group_wait);
        self.save_all();
        if let Some(store) = self.store.take() {
            store.close(DISK_WAIT);
        }
        self.evidence.iter().for_each(|evidence| evidence.drain(DISK_WAIT));
        self.sinks.drain();
        self.output.drain();
    }
}

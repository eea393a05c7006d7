//! The running sensor: rings into the engine, and its events out to people.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Result;
use bgp_inspect_ebpf::maps::Flag;
use nix::time::{ClockId, clock_gettime};

use super::blindness::Blindness;
use super::disk::{self, Disk, Job};
use super::kernel::Kernel;
use super::kernel::hooks::Hooks;
use super::metrics;
use super::servers::Question;
use super::sinks::Sinks;
use super::spool::Spool;
use super::state::{self, State};
use crate::alerts::paging::Pager;
use crate::alerts::{self, Alert, Evidence};
use crate::config::{Config, Severity};
use crate::control::{self, Request};
use crate::engine::report::{Limit, SensorSummary, SessionReport, Summary};
use crate::engine::{Engine, Event};
use crate::output::{Format, Printer, Record, wants_colour};
use crate::stream::{Patience, Segment};
use crate::time::Time;

/// Records read before anything else gets a turn.
pub const BATCH: usize = 256;
const OUTPUT_BUFFER: usize = 16 << 20;
/// Every so many ticks of a second: show repeats, look at the links and for dead sessions, and save the state.
const GROUP_TICKS: u64 = 5;
const CHECK_TICKS: u64 = 10;
const SAVE_TICKS: u64 = 60;
/// How long saved sessions are waited for.
const REMEMBER_TICKS: u64 = 900;

fn monotonic() -> i64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(0, |time| Duration::from(time).as_micros() as i64)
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
    disk: Disk,
    blindness: Blindness,
    flags: VecDeque<Flag>,
    started: Time,
    /// Timers run on the monotonic clock plus this, so a step of the system's clock only changes what is shown.
    epoch: i64,
    /// How far the ring has been read, on that clock.
    now: Time,
    ticks: u64,
    next_tick: Time,
    unsaved: bool,
    /// Whether the ring has dropped records since we last asked the kernel how far each flow has got.
    behind: bool,
}

impl Sensor {
    /// This starts threads, so privileges must have been shed.
    pub fn start(kernel: Kernel, hooks: Hooks, config: Config, format: Format) -> Result<Self> {
        [&config.sensor.state_dir, &config.sensor.evidence]
            .into_iter()
            .flatten()
            .try_for_each(|directory| disk::prepare(directory))?;
        Sinks::check(&config.sinks)?;
        let state = config.sensor.state_dir.as_deref().map(state::load).transpose()?.unwrap_or_default();
        let started = Time::now();
        let mut sensor = Self {
            kernel,
            hooks,
            engine: Engine::new(config, Patience::LIVE),
            printer: Printer::new(format, true, wants_colour()),
            text: Vec::new(),
            output: Spool::start("output", OUTPUT_BUFFER, std::io::stdout())?,
            pager: Pager::default(),
            sinks: Sinks::default(),
            disk: Disk::start()?,
            blindness: Blindness::default(),
            flags: VecDeque::new(),
            started,
            epoch: started.0 - monotonic(),
            now: started,
            ticks: 0,
            next_tick: started,
            unsaved: false,
            behind: false,
        };
        sensor.engine.remember(state.connections);
        state.paged.into_iter().for_each(|paged| sensor.pager.restore(paged, started));
        sensor.configure_sinks()?;
        Ok(sensor)
    }

    fn configure_sinks(&mut self) -> Result<()> {
        let firing: Vec<Alert> = self.pager.paged().into_iter().map(|paged| paged.alert).collect();
        self.sinks.configure(&self.engine.config().sinks, &firing)
    }

    fn clock(&self) -> Time {
        Time(self.epoch + monotonic())
    }

    /// Reads a batch from the rings and does what is due. Returns the number of records.
    pub fn work(&mut self) -> usize {
        self.flags.extend(std::iter::from_fn(|| self.kernel.rings.next_flag()).take(BATCH * 64 - self.flags.len()));
        let start = monotonic();
        let (epoch, wall, engine) = (self.epoch, Time::now().0 - start, &mut self.engine);
        let mut latest = 0;
        let count = self.kernel.rings.read_bytes(BATCH, |record, payload| {
            latest = (record.time / 1000) as i64;
            engine.advance(Time(epoch + latest));
            let (side, flags) = (usize::from(record.side & 1), record.flags as u8);
            let (key, seq, ack, missing) = (record.key, record.seq, record.ack, record.missing);
            engine.segment(&Segment { time: Time(wall + latest), key, side, seq, ack, flags, payload, missing });
        });
        // Time passes for the engine only as far as the ring has been read, so a backlog is never taken for a gap.
        let caught_up = count < BATCH;
        self.now = self.now.max(Time(epoch + if caught_up { start } else { latest }));
        let read = |flag: &mut Flag| caught_up || ((flag.time / 1000) as i64) < latest;
        while let Some(flag) = self.flags.pop_front_if(read) {
            self.engine.flag(flag, Time(wall + (flag.time / 1000) as i64));
        }
        self.engine.advance(self.now);
        if self.clock() >= self.next_tick {
            self.tick();
        }
        if caught_up && std::mem::take(&mut self.behind) {
            self.count_dropped_tails();
        }
        self.dispatch();
        count
    }

    /// What the ring dropped at the end of a stream leaves no later segment to show it.
    fn count_dropped_tails(&mut self) {
        for key in self.engine.keys() {
            for (side, flow) in self.kernel.flows(&key).into_iter().enumerate() {
                if let Some((_, next)) = flow {
                    self.engine.kernel_reached(key, side, next);
                }
            }
        }
    }

    /// How long nothing needs doing, unless a ring wakes us.
    pub fn idle_time(&self) -> Duration {
        self.engine.deadline().map_or(self.next_tick, |deadline| deadline.min(self.next_tick)) - self.clock()
    }

    fn tick(&mut self) {
        let (now, time) = (self.clock(), Time::now());
        self.ticks += 1;
        self.next_tick = now + Duration::from_secs(1);
        self.engine.set_time(time);
        if self.ticks.is_multiple_of(GROUP_TICKS) {
            let _ = self.printer.flush_groups(&mut self.text);
        }
        if self.ticks % CHECK_TICKS == 1 {
            self.engine.reap();
            self.check_links(&[]);
        }
        if self.ticks == REMEMBER_TICKS {
            self.engine.remember(Vec::new());
        }
        self.check_coverage();
        self.dispatch();
        if self.pager.deadline().is_some_and(|deadline| deadline <= now) {
            self.page(now);
        }
        if std::mem::take(&mut self.unsaved) || self.ticks.is_multiple_of(SAVE_TICKS) {
            self.save();
        }
    }

    fn page(&mut self, now: Time) {
        self.pager.refresh(self.firing());
        self.sinks.send(self.pager.take_due(now, self.engine.config().paging));
        self.unsaved = true;
    }

    fn check_coverage(&mut self) {
        let blindness = &mut self.blindness;
        blindness.now = (Time(self.epoch + monotonic()), Time::now());
        if let Ok(kernel) = self.kernel.summary() {
            let message = "the ring overflowed and dropped BGP data, so only the kernel's four rules saw it all: raise --ring-size";
            self.behind |= blindness.counter("ring-drops", kernel.ring_drops + kernel.flag_drops, message);
        }
        let message = "BGP data was missed, leaving gaps that were not judged: `bgp-inspect sessions` shows where";
        blindness.counter("gaps", self.engine.gaps(), message);
        let message = "standard output is blocked or full, so findings were dropped from it; they are still counted";
        blindness.counter("output", self.output.dropped_lines(), message);
        blindness.counter(
            "disk",
            self.disk.failures(),
            "the state file or evidence could not be written: check the disk",
        );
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
        self.blindness.now = (self.clock(), Time::now());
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
                Event::Hint(key, facts) => {
                    self.kernel.hint(&key, facts);
                    self.unsaved = true;
                }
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

    fn alert(&mut self, alert: Box<Alert>, evidence: Option<Evidence>) {
        let config = self.engine.config();
        if let Some((directory, evidence)) = config.sensor.evidence.clone().zip(evidence) {
            self.disk.queue(Job::Evidence(directory, config.limits.evidence, alert.clone(), evidence));
        }
        self.pager.note((*alert).clone(), self.clock(), config.paging);
        self.unsaved = true;
        // In text, the finding just before it has said all that a firing alert would.
        let said =
            self.printer.format() == Format::Text && alert.state == alerts::State::Firing && alert.ends.is_some();
        if alert.severity >= config.min_severity && !said {
            self.print(&Record::Alert(alert));
        }
    }

    fn save(&self) {
        if let Some(directory) = self.engine.config().sensor.state_dir.clone() {
            self.disk.queue(Job::State(directory, State::new(self.engine.save(), self.pager.paged())));
        }
    }

    fn firing(&self) -> Vec<Alert> {
        self.blindness.alerts(false).chain(self.engine.alerts().firing()).collect()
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
                let mut answer = control::answer(&mut self.engine, &request);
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
        self.engine.reconfigure(config);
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
        self.page(self.clock() + self.engine.config().paging.group_wait);
        self.save();
        self.disk.drain();
        self.sinks.drain();
        self.output.drain();
    }
}

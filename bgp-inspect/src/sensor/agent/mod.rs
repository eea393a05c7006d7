//! The running sensor: rings and feeds into the engine, and its events out to people.

mod answers;
mod checks;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_capture::{Clocks, Monotonic};
use bgp_inspect_engine::engine::saved::Drift;
use bgp_inspect_engine::engine::{Engine, Event};
use bgp_inspect_engine::records::{Alert, AlertState, Record, Unjudged};
use bgp_inspect_engine::rules::{Condition, Violation};
use bgp_inspect_engine::settings::{Settings, Silence};
use bgp_inspect_linux::attach::selection::Selection;
use bgp_inspect_linux::backlog::Intake;
use bgp_inspect_linux::{clocks, memory};
use bgp_inspect_output::control;
use bgp_inspect_output::text::Format;
use bgp_inspect_sinks::Sinks;
use bgp_inspect_sinks::settings::RecordKind;
use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::{counted, join};
use nix::unistd::{AccessFlags, eaccess};

use super::health::conditions::Conditions;
use super::input::feeds;
use super::input::feeds::Feeds;
use super::input::rpki::RpkiSources;
use super::input::station::Station;
use super::input::tap::Tap;
use super::outputs::Outputs;
use super::storage::evidence::EvidenceWriter;
use super::storage::messages::Messages;
use super::storage::saver::{DISK_WAIT, Parts, STORE_POLL, Saver};
use super::storage::silences::AddedSilences;
use super::storage::store::Store;
use crate::config::Config;

/// How long a stop lets the backlog take new records while it judges the old.
const STOP_PATIENCE: Duration = Duration::from_secs(10);
/// Every so many ticks of a second: show repeats, look for silent sessions, and see what has drifted.
const GROUP_TICKS: u64 = 5;
const CHECK_TICKS: u64 = 10;
const DRIFT_TICKS: u64 = 60;
/// By this tick every live session has been heard.
const HEARD_TICKS: u64 = 15 * 60;
/// When the tables have shrunk by this many bytes, the memory goes back to the system.
const WORTH_RETURNING: usize = 4 << 20;
/// The batches that are read before an answer or a stop, if so many wait.
const CATCH_UP: usize = 64;

/// Creates a directory, and checks that it can be written with the capabilities that we have kept.
fn prepare(directory: &Path) -> Result<()> {
    let result = std::fs::create_dir_all(directory)
        .and_then(|()| Ok(eaccess(directory, AccessFlags::W_OK | AccessFlags::X_OK)?));
    result.with_context(|| {
        format!("cannot write in {}: it must belong to the user that runs the sensor", directory.display())
    })
}

fn start_rpki(config: &Config) -> Result<Option<RpkiSources>> {
    let sources = RpkiSources::start(&config.rpki)?;
    if sources.is_some() && !config.engine.keeps_routes() {
        log::warn!("routes are not kept, so a change in the RPKI applies to a valid route only when it is sent again");
    }
    Ok(sources)
}

fn engine_settings(config: &Config, rpki: Option<&mut RpkiSources>, added: &[Silence]) -> Settings {
    Settings {
        rpki: rpki.map(RpkiSources::current),
        silences: [&config.engine.silences, added].concat(),
        ..config.engine.clone()
    }
}

pub struct Sensor {
    config: Config,
    pub tap: Tap,
    feeds: Option<Feeds>,
    rpki: Option<RpkiSources>,
    /// The sensor's loop never takes this lock. It has a copy of the silences instead.
    silence_file: Arc<Mutex<AddedSilences>>,
    added_silences: Vec<Silence>,
    engine: Engine,
    outputs: Outputs,
    saver: Option<Saver>,
    evidence: Option<EvidenceWriter>,
    messages: Messages,
    /// Each thread that answers `show` holds a copy.
    viewers: Arc<()>,
    /// The alerts that resolved before this start, the oldest first.
    past_alerts: Vec<Alert>,
    conditions: Conditions,
    started: Time,
    /// The OPENs that contradict the configuration, and have been logged.
    contradictions: BTreeSet<String>,
    /// The tables that kept only their faults at the last tick.
    faults_only: usize,
    /// What was unjudged at the last tick.
    unjudged: Option<Unjudged>,
    reload_failures: u64,
    reload_error: Option<String>,
    /// How far the ring has been read.
    now: Monotonic,
    ticks: u64,
    next_tick: Monotonic,
}

impl Sensor {
    /// This starts threads, so privileges must have been shed.
    pub fn start(tap: Tap, station: Option<Station>, config: Config, format: Format) -> Result<Self> {
        [&config.sensor.state_dir, &config.sensor.evidence, &config.sensor.record]
            .into_iter()
            .flatten()
            .try_for_each(|directory| prepare(directory))?;
        Sinks::check(&config.sinks)?;
        let mut rpki = start_rpki(&config)?;
        let (store, stored) = config.sensor.state_dir.as_deref().map(Store::open).transpose()?.unzip();
        let silence_file = AddedSilences::open(&config)?;
        let added_silences = silence_file.silences();
        let evidence = config.sensor.evidence.clone().map(EvidenceWriter::start).transpose()?;
        let pinned = config.sensor.pin.is_some() && config.attaches();
        let messages = Messages::start(&config)?;
        let started = clocks();

        let mut sensor = Self {
            tap,
            feeds: station.map(Feeds::new),
            engine: Engine::new(engine_settings(&config, rpki.as_mut(), &added_silences), Timeouts::LIVE),
            silence_file: Arc::new(Mutex::new(silence_file)),
            added_silences,
            rpki,
            outputs: Outputs::start(format, &config.sensor.name)?,
            config,
            saver: None,
            evidence,
            messages,
            viewers: Arc::default(),
            past_alerts: Vec::new(),
            conditions: Conditions::default(),
            started: started.time,
            contradictions: BTreeSet::new(),
            faults_only: 0,
            unjudged: None,
            reload_failures: 0,
            reload_error: None,
            now: started.now,
            ticks: 0,
            next_tick: started.now,
        };
        sensor.engine.log_messages();
        sensor.engine.bound_events();
        sensor.conditions.start_from(Condition::RING_DROPS, sensor.tap.introduce(&mut sensor.engine));
        if let Some((store, stored)) = store.zip(stored) {
            for paged in stored.pages {
                sensor.conditions.carry_over(&paged.alert, started);
                sensor.engine.resume_count(&paged.alert, started);
                sensor.outputs.pager.restore(paged, started);
            }
            let clean = sensor.config.engine.keeps_routes().then(|| store.clean_routes());
            sensor.engine.restore(stored.snapshot, clean.into_iter().flatten(), started);
            memory::give_back_soon();
            let recording = sensor.messages.recording();
            sensor.saver = Some(Saver::new(store, pinned, recording, stored.past_alerts.clone().into()));
            sensor.past_alerts = stored.past_alerts;
            feeds::forget_barred(&mut sensor.engine, &sensor.config);
        }
        // What was firing before a restart is still among the engine's events.
        sensor.outputs.configure(&sensor.config, &mut sensor.engine, &[])?;
        Ok(sensor)
    }

    /// Waits until the kernel, a feed, a source of RPKI data or a station that we feed has something for [`Self::work`].
    pub async fn await_input(&mut self) -> std::io::Result<()> {
        tokio::select! {
            ready = self.tap.wait() => return ready,
            Some(()) = async { self.feeds.as_mut()?.wait().await; Some(()) } => {}
            Some(()) = async { self.rpki.as_mut()?.wait().await; Some(()) } => {}
            () = self.outputs.stations.wait() => {}
        }
        // A busy feed must not keep the runtime from seeing signals and questions.
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Reads a batch from the rings and one from the feeds, and does what is due.
    pub fn work(&mut self) -> Intake {
        self.read().0
    }

    /// Also returns whether the feeds had anything.
    fn read(&mut self) -> (Intake, bool) {
        self.tap.follow_links(&mut self.engine);
        self.follow_rpki();
        let start = clocks();
        let (intake, reached) = self.tap.read(&mut self.engine, start);
        // Time passes for the engine only as far as the ring has been read, so a backlog is never taken for a gap.
        self.now = self.now.max(reached);
        self.engine.set_time(start.to_time(self.now));
        self.engine.advance(self.now);
        let fed = self
            .feeds
            .as_mut()
            .is_some_and(|feeds| feeds.read(&mut self.engine, &self.config, start.to_time(self.now)));
        if start.now >= self.next_tick {
            self.tick();
        } else if self.is_storing() {
            self.save();
        }
        if intake != Intake::Part {
            self.tap.make_up_for_drops(&mut self.engine);
        }
        self.dispatch();
        (intake, fed)
    }

    fn follow_rpki(&mut self) {
        let news = self.rpki.as_mut().and_then(RpkiSources::take_news);
        if let Some(rpki) = news.filter(|rpki| Some(rpki) != self.engine.settings().rpki.as_ref()) {
            self.engine.set_time(clocks().time);
            self.engine.set_rpki(rpki);
            self.outputs.topics.set_settings(self.engine.settings());
            memory::give_back_soon();
        }
    }

    /// Reads what has come by now, unless that is very much.
    pub fn catch_up(&mut self) {
        let _ = (0..CATCH_UP).all(|_| matches!(self.read(), (Intake::Part, _) | (_, true)));
    }

    fn is_storing(&self) -> bool {
        self.saver.as_ref().is_some_and(|saver| saver.is_due(&self.engine))
    }

    /// How long nothing needs doing, unless a ring wakes us.
    pub fn idle_time(&self) -> Duration {
        let idle =
            self.engine.deadline().map_or(self.next_tick, |deadline| deadline.min(self.next_tick)) - clocks().now;
        let idle = idle.min(self.messages.patience());
        if self.is_storing() { idle.min(STORE_POLL) } else { idle }
    }

    fn tick(&mut self) {
        let now = clocks().now;
        self.ticks += 1;
        self.next_tick = now + Duration::from_secs(1);
        if self.ticks.is_multiple_of(GROUP_TICKS) {
            self.outputs.formatter.flush_groups();
            self.engine.note_drift(Drift::Some);
            self.outputs.sinks.refresh(|| self.firing());
        }
        if self.ticks % CHECK_TICKS == 1 {
            self.engine.reap();
        }
        if self.ticks.is_multiple_of(DRIFT_TICKS) {
            self.engine.note_drift(Drift::Far);
        }
        if self.ticks == HEARD_TICKS {
            self.tap.forget_inherited_hints();
        }
        if self.engine.has_freed(WORTH_RETURNING) {
            memory::give_back_soon();
        }
        self.check_coverage();
        self.check_sessions();
        self.dispatch();
        if self.outputs.pager.deadline().is_some_and(|deadline| deadline <= now) {
            self.outputs.page(self.firing(), now, self.engine.settings().paging);
        }
        if self.saver.is_some() {
            self.outputs.note_undelivered();
        }
        self.save();
    }

    fn dispatch(&mut self) {
        let blind = self.conditions.changes.drain(..).map(|alert| Event::Alert(Box::new(alert), None));
        let events: Vec<Event> = self.engine.events().chain(blind).collect();
        self.outputs.export(&mut self.engine);
        for event in events {
            match event {
                Event::Finding(finding) => self.outputs.finding(finding),
                Event::Series(series) => self.outputs.formatter.print(Record::Series(series)),
                Event::Alert(alert, evidence) => self.alert(alert, evidence),
                Event::Hint(key, facts) => self.tap.hint(&key, facts),
            }
        }
        self.outputs.formatter.send();
        self.pass_messages(false);
    }

    /// Hands the engine's messages to the history, the recording and Kafka. With `all`, the latest messages do not
    /// wait for their block to fill.
    fn pass_messages(&mut self, all: bool) {
        let is_awaited = self.messages.take_due() || self.outputs.topics.takes(RecordKind::Message);
        for block in self.engine.take_messages(all || is_awaited) {
            self.outputs.topics.send_messages(&block);
            self.messages.keep(block);
        }
    }

    fn alert(&mut self, alert: Box<Alert>, violation: Option<Box<Violation>>) {
        let config = &self.config;
        if let Some((evidence, violation)) = self.evidence.as_ref().zip(violation) {
            evidence.queue(&alert, &violation, config.evidence_size);
        }
        if let Some(saver) = self.saver.as_mut().filter(|_| alert.state == AlertState::Resolved) {
            saver.remember((*alert).clone());
        }
        self.outputs.alert(alert, &config.engine);
    }

    fn save(&mut self) {
        self.dispatch();
        self.pass_messages(self.messages.recorder.is_some());
        match &mut self.saver {
            Some(saver) => {
                saver.save(&mut Parts {
                    engine: &mut self.engine,
                    pager: &mut self.outputs.pager,
                    ring: self.tap.backlog(),
                });
            }
            None => _ = self.outputs.pager.take_unsaved(Clocks::default()),
        }
    }

    fn firing(&self) -> Vec<Alert> {
        self.conditions.alerts(false).chain(self.engine.firing()).collect()
    }

    /// Applies new settings, and returns what they leave undone. On an error the old ones stay.
    pub fn reload(&mut self, config: Result<Config>) -> Result<Vec<String>, control::Error> {
        let result = config.and_then(|config| self.apply(&config)).map_err(|error| format!("{error:#}"));
        self.reload_error = result.clone().err();
        self.reload_failures += u64::from(result.is_err());
        result.map_err(control::Error::Reload).inspect_err(|error| log::error!("{error}"))
    }

    fn apply(&mut self, wanted: &Config) -> Result<Vec<String>> {
        let config = wanted.applicable_to(&self.config);
        let selection = self
            .config
            .attaches()
            .then(|| Selection::new(&config.sensor.interfaces, config.engine.span))
            .transpose()?;
        let mut warnings = Vec::new();
        if config != *wanted {
            let keys = join(wanted.keys_that_wait(&config).iter().map(|key| format!("`{key}`")), ", ");
            warnings.push(format!("the change to {keys} takes effect at the next start"));
        }
        let other_sources = (config.rpki != self.config.rpki).then(|| start_rpki(&config)).transpose()?;
        self.tap.configure(&self.config, &config)?;
        if let Some(sources) = other_sources {
            self.rpki = sources;
        }
        if let Some(feeds) = &self.feeds {
            feeds.configure(&config.station);
        }
        let widened =
            self.engine.reconfigure(engine_settings(&config, self.rpki.as_mut(), &self.added_silences)) as u64;
        self.config = config;
        if widened != 0 {
            warnings.push(format!(
                "the clean routes of {} were not kept, so the new settings apply only as they are sent again: ask for a route refresh",
                counted(widened, "table")
            ));
        }
        for warning in &warnings {
            log::warn!("{warning}");
        }
        self.dispatch();
        let firing = self.firing();
        self.outputs.configure(&self.config, &mut self.engine, &firing)?;
        feeds::forget_barred(&mut self.engine, &self.config);
        self.check_sessions();
        match selection {
            Some(selection) => self.tap.select(selection),
            None => log::info!("reloaded the configuration"),
        }
        Ok(warnings)
    }

    /// Whether there is nobody left to tell: the reader of standard output has gone, and nothing else listens.
    pub fn is_unheard(&self) -> bool {
        let settings = &self.config.sensor;
        self.outputs.are_unheard() && settings.metrics.or(settings.web).is_none()
    }

    /// Detaches unless pinned, and judges what the kernel has left.
    fn empty_rings(&mut self) {
        self.tap.stop();
        if self.config.sensor.pin.is_none() {
            while self.work() == Intake::Part {}
            return;
        }
        // What has left the ring would be lost to the next run.
        let waits = |sensor: &Self| sensor.tap.backlog().is_some_and(|backlog| backlog.waiting() != 0);
        let patience = Instant::now() + STOP_PATIENCE;
        while waits(self) && Instant::now() < patience {
            self.work();
        }
        if let Some(backlog) = self.tap.backlog() {
            backlog.close();
        }
        while waits(self) {
            self.work();
        }
        self.catch_up();
        // A retransmission that came after the stop would be taken for one that had been read.
        let patience = Instant::now() + Timeouts::LIVE.settling();
        while !self.engine.is_settled() && Instant::now() < patience {
            std::thread::sleep(STORE_POLL);
            self.catch_up();
        }
    }

    /// Judges what is left, and gives the output, the sinks and the disk a moment to finish.
    pub fn stop(mut self) {
        if let Some(feeds) = &mut self.feeds {
            feeds.station.news.close();
            self.catch_up();
        }
        if self.config.attaches() {
            self.empty_rings();
        }
        if self.saver.is_some() {
            self.engine.suspend();
        } else {
            self.engine.finish();
        }
        self.check_coverage();
        self.dispatch();
        self.pass_messages(true);
        self.outputs.formatter.flush_groups();
        let paging = self.engine.settings().paging;
        self.outputs.page(self.firing(), clocks().now + paging.group_wait, paging);
        self.outputs.sinks.drain();
        self.outputs.note_undelivered();
        if let Some(saver) = self.saver.take() {
            saver.finish(&mut Parts {
                engine: &mut self.engine,
                pager: &mut self.outputs.pager,
                ring: self.tap.backlog(),
            });
        }
        if let Some(evidence) = &self.evidence {
            evidence.drain(DISK_WAIT);
        }
        if let Some(recording) = self.messages.recording() {
            recording.catch_up(DISK_WAIT);
        }
        self.outputs.stop();
    }
}

//! The live sensor: starting, the event loop, and stopping.

mod agent;
mod api;
pub mod doctor;
mod export;
mod formatter;
mod health;
mod input;
mod outputs;
mod spool;
mod storage;

use std::path::Path;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use agent::Sensor;
use anyhow::{Context, Result};
use api::questions::{Question, Questions};
use api::servers;
use api::servers::Claim;
use api::web::HttpPorts;
pub use api::web::tls;
use bgp_inspect_linux::attach::Attachments;
use bgp_inspect_linux::attach::selection::Selection;
use bgp_inspect_linux::backlog::{Backlog, Intake};
use bgp_inspect_linux::kernel::Kernel;
use bgp_inspect_linux::kernel::pins::Pins;
use bgp_inspect_linux::watcher::Surveyor;
use bgp_inspect_linux::{attach, clocks, kernel, privileges};
use bgp_inspect_output::text;
use bgp_inspect_output::text::Format;
use input::station;
use input::station::Station;
use input::tap::Tap;
#[cfg(feature = "internals")]
pub use input::tap::kernel_summary;
use sd_notify::NotifyState;
use spool::Spool;
use storage::store::Store;
use tokio::net::UnixListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::config::Config;

const NAP: Duration = Duration::from_nanos(bgp_inspect_ebpf::maps::NAP_NANOS);

/// `load` reads the settings, at the start and on each reload.
pub fn run(load: impl Fn() -> Result<Config> + Send + 'static, format: Format) -> Result<u8> {
    let config = load()?;
    if config.attaches() {
        Selection::new(&config.sensor.interfaces, config.engine.span)?;
        kernel::require_version()?;
        privileges::require()?;
    }
    privileges::raise_file_limit();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(start(config, load, format))?;
    Ok(0)
}

/// Removes what `--pin` left in a directory, and returns the number of programs that were attached.
pub fn detach(directory: &Path) -> Result<usize> {
    let context =
        || format!("cannot read {}: run it as the user that the sensor ran as, or as root", directory.display());
    Ok(if directory.try_exists().with_context(context)? { attach::detach(directory)? } else { 0 })
}

/// Attaches, gives up privileges, and only then starts threads.
fn attach(config: &Config, pins: Option<Pins>, claim: &Claim) -> Result<(Tap, UnixListener)> {
    let pinned_at =
        pins.as_ref().filter(|pins| pins.inherited).and_then(|pins| pins.maps().metadata().ok()?.modified().ok());
    let earlier = config.sensor.state_dir.as_deref().and_then(Store::last_written).max(pinned_at);
    let absent_since = earlier.map(|time| clocks().now.earlier_by(time.elapsed().unwrap_or_default()));
    let settings = config.tap();
    let Kernel { mut programs, maps, bytes } = Kernel::load(&settings, &config.network(), pins.as_ref())?;
    let logger = programs.logger()?;
    let attachments = Attachments::new(programs, pins, &settings)?;
    let surveyor = Surveyor::attach(attachments, maps.flows.clone(), &settings, absent_since)?;
    // Scripts take the socket as the sign that the programs are attached.
    let control = claim.listen()?;
    let priority = privileges::Priority::raise();
    privileges::shed(true).context("cannot give up privileges")?;
    let backlog = Backlog::start(
        bytes,
        config.sensor.backlog_size,
        config.sensor.pin.is_some() && config.sensor.state_dir.is_some(),
    )?;
    priority.ease();
    if config.sensor.pin.is_some() && config.sensor.state_dir.is_none() {
        log::info!("with no --state-dir, a restart misses no message but forgets the faults that stand");
    }
    Ok((Tap::new(maps, backlog, surveyor.start()?, logger)?, control))
}

fn assemble(config: Config, pins: Option<Pins>, claim: &Claim, format: Format) -> Result<(Sensor, UnixListener)> {
    let listener = config.sensor.bmp.map(station::listen).transpose()?;
    let (tap, control) = if config.attaches() {
        attach(&config, pins, claim)?
    } else {
        let control = claim.listen()?;
        privileges::shed(false).context("cannot give up privileges")?;
        (Tap::default(), control)
    };
    if config.engine.asn.is_none() {
        log::info!("no --asn is set, so a session between two ASes counts as external only once that can be inferred");
    }
    let station = listener.map(|listener| Station::start(listener, config.station.clone())).transpose()?;
    // Millions of stored routes take longer to read than a start is given.
    notify(&[NotifyState::ExtendTimeoutUsec(120_000_000)]);
    Ok((Sensor::start(tap, station, config, format)?, control))
}

/// Starts the thread that reloads for SIGHUP.
fn start_reloader(questions: Questions) -> Result<SyncSender<()>> {
    let (requests, queue) = std::sync::mpsc::sync_channel(1);
    // The sensor logs the outcome.
    let serve = move || queue.iter().for_each(|()| drop(questions.reload()));
    std::thread::Builder::new().name("reload".to_owned()).spawn(serve)?;
    Ok(requests)
}

async fn start(config: Config, load: impl Fn() -> Result<Config> + Send + 'static, format: Format) -> Result<()> {
    let signals = Signals::new()?;
    let claim = Claim::take(&config.sensor.socket)?;
    let http = HttpPorts::bind(&config)?;
    let pins = config.sensor.pin.as_deref().filter(|_| config.attaches()).map(Pins::open).transpose()?;
    let fresh = pins.as_ref().filter(|pins| !pins.inherited).map(|pins| pins.directory().to_owned());
    // A first start that fails leaves nothing attached. After a later one, the programs go on filling the ring.
    let (mut sensor, control) =
        assemble(config, pins, &claim, format).inspect_err(|_| drop(fresh.as_deref().map(detach)))?;
    let (questions, queue) = Questions::new(load);
    let reloader = start_reloader(questions.clone())?;

    // From here on a blocked standard error must not stop inspection either.
    let logs = Spool::start("logs", 1 << 20, std::io::stderr())?;
    let writer = logs.clone();
    text::log::redirect(Some(Box::new(move |line| writer.push(line))));
    http.start(&questions)?;
    let result = tokio::select! {
        result = watch(&mut sensor, signals, queue, reloader) => result,
        () = servers::control(control, questions) => Ok(()),
    };
    // Millions of routes take a while to write, too.
    notify(&[NotifyState::Stopping, NotifyState::ExtendTimeoutUsec(120_000_000)]);
    drop(claim);
    sensor.stop();
    logs.drain();
    text::log::redirect(None);
    result
}

struct Signals {
    interrupt: tokio::signal::unix::Signal,
    terminate: tokio::signal::unix::Signal,
    hang_up: tokio::signal::unix::Signal,
}

impl Signals {
    fn new() -> Result<Self> {
        let [interrupt, terminate, hang_up] =
            [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(signal);
        Ok(Self { interrupt: interrupt?, terminate: terminate?, hang_up: hang_up? })
    }
}

/// Outside systemd this does nothing.
fn notify(states: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(false, states);
}

async fn watch(
    sensor: &mut Sensor,
    mut signals: Signals,
    mut questions: mpsc::Receiver<Question>,
    reloader: SyncSender<()>,
) -> Result<()> {
    let mut watchdog_micros = 0;
    let watchdog =
        sd_notify::watchdog_enabled(false, &mut watchdog_micros).then(|| Duration::from_micros(watchdog_micros / 4));
    let mut petted = Instant::now();
    if let Some(backlog) = sensor.tap.backlog() {
        backlog.open();
    }
    notify(&[NotifyState::Ready]);
    while !sensor.is_unheard() {
        let intake = sensor.work();
        if watchdog.is_some_and(|interval| petted.elapsed() >= interval) {
            petted = Instant::now();
            notify(&[NotifyState::Watchdog]);
        }
        // The kernel counts on another look after this pause, and wakes us for nothing that comes in it.
        if intake == Intake::All {
            std::thread::sleep(NAP);
        }
        let idle = watchdog.map_or(sensor.idle_time(), |interval| interval.min(sensor.idle_time()));
        tokio::select! {
            _ = signals.interrupt.recv() => break,
            _ = signals.terminate.recv() => break,
            // A request that is waiting already will read the file as it is by then.
            _ = signals.hang_up.recv() => reloader.try_send(()).unwrap_or(()),
            Some(question) = questions.recv() => question(sensor),
            ready = sensor.await_input() => ready?,
            () = tokio::task::yield_now(), if intake != Intake::Nothing => {}
            () = tokio::time::sleep(idle) => {}
        }
    }
    Ok(())
}

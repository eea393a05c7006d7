//! The live sensor: starting, the event loop, and stopping.

mod blindness;
pub mod doctor;
mod evidence;
mod interfaces;
pub mod kernel;
mod metrics;
mod privileges;
mod sensor;
mod servers;
mod sinks;
mod spool;
mod store;

use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sd_notify::NotifyState;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::config::Config;
use crate::output::{self, Format};
use kernel::hooks::{self, Hooks};
use kernel::{Kernel, netlink};
use sensor::{BATCH, Sensor};
use servers::{Claim, Question};
use spool::Spool;

const NAP: Duration = Duration::from_nanos(bgp_inspect_ebpf::maps::NAP_NANOS);

/// `load` reads the settings, at the start and on each SIGHUP.
pub fn run(load: &dyn Fn() -> Result<Config>, format: Format) -> Result<u8> {
    let config = load()?;
    ensure!(
        !config.sensor.interfaces.is_empty(),
        "no interface was given: name one with -i IFACE, or set `interfaces` in the file"
    );
    config.sensor.interfaces.iter().try_for_each(|name| hooks::find(name).map(drop))?;
    kernel::require_version()?;
    privileges::require()?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(start(config, load, format))?;
    Ok(0)
}

async fn start(config: Config, load: &dyn Fn() -> Result<Config>, format: Format) -> Result<()> {
    let signals = Signals::new()?;
    let claim = Claim::take(&config.sensor.socket)?;
    let web = match config.sensor.metrics {
        Some(address) => Some(
            TcpListener::bind(address)
                .await
                .with_context(|| format!("cannot serve metrics on {address}: choose another with --metrics"))?,
        ),
        None => None,
    };
    let links = readiness(netlink::watch()?)?;
    let mut kernel = Kernel::load(&config)?;
    let hooks = Hooks::attach(&mut kernel, &config.sensor)?;
    let control = claim.listen()?;
    privileges::raise_priority();
    privileges::shed().context("cannot give up privileges")?;
    if config.asn.is_none() {
        log::info!("no --asn is set, so a session between two ASes counts as external only once that can be inferred");
    }
    let mut sensor = Sensor::start(kernel, hooks, config, format)?;

    // From here on a blocked standard error must not stop inspection either.
    let logs = Spool::start("logs", 1 << 20, std::io::stderr())?;
    let writer = logs.clone();
    output::log::redirect(Some(Box::new(move |line| writer.push(line))));
    let (questions, queue) = mpsc::channel(1);
    let result = tokio::select! {
        result = watch(&mut sensor, signals, links, queue, load) => result,
        () = servers::control(control, questions.clone()) => Ok(()),
        () = servers::metrics(web, questions) => Ok(()),
    };
    notify(&[NotifyState::Stopping]);
    drop(claim);
    sensor.stop();
    logs.drain();
    output::log::redirect(None);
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

#[expect(unsafe_code, reason = "tokio cannot know that a descriptor stays open")]
fn readiness(descriptor: OwnedFd) -> std::io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: the descriptor is owned by the result, so it stays open and the same for as long as that lives.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?)
}

/// Outside systemd this does nothing.
fn notify(states: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(false, states);
}

async fn watch(
    sensor: &mut Sensor,
    mut signals: Signals,
    links: AsyncFd<OwnedFd>,
    mut questions: mpsc::Receiver<Question>,
    load: &dyn Fn() -> Result<Config>,
) -> Result<()> {
    let bytes = readiness(sensor.kernel.rings.bytes.as_fd().try_clone_to_owned()?)?;
    let flags = readiness(sensor.kernel.rings.flags.as_fd().try_clone_to_owned()?)?;
    let mut logger = sensor.kernel.logger()?;
    let diagnostics = readiness(logger.as_fd().try_clone_to_owned()?)?;
    let mut watchdog_micros = 0;
    let watchdog =
        sd_notify::watchdog_enabled(false, &mut watchdog_micros).then(|| Duration::from_micros(watchdog_micros / 4));
    let mut petted = Instant::now();
    notify(&[NotifyState::Ready]);
    while !sensor.is_unheard() {
        let count = sensor.work();
        if watchdog.is_some_and(|interval| petted.elapsed() >= interval) {
            petted = Instant::now();
            notify(&[NotifyState::Watchdog]);
        }
        // The kernel counts on another look after this pause, and wakes us for nothing that comes in it.
        if (1..BATCH).contains(&count) {
            std::thread::sleep(NAP);
        }
        let idle = watchdog.map_or(sensor.idle_time(), |interval| interval.min(sensor.idle_time()));
        tokio::select! {
            _ = signals.interrupt.recv() => break,
            _ = signals.terminate.recv() => break,
            _ = signals.hang_up.recv() => match load().and_then(|config| sensor.reload(config)) {
                Ok(()) => log::info!("reloaded the configuration"),
                Err(error) => log::error!("the reload failed, and the old settings stay: {error:#}"),
            },
            Some(question) = questions.recv() => {
                // An answer covers what was on the wire before the question, unless the backlog is long.
                let _ = (0..64).all(|_| sensor.work() == BATCH);
                sensor.answer(question);
                std::thread::sleep(NAP);
            }
            ready = links.readable() => {
                ready?.clear_ready();
                sensor.check_links(&netlink::deleted(links.get_ref()));
            }
            ready = diagnostics.readable() => {
                ready?.clear_ready();
                logger.flush();
            }
            ready = bytes.readable() => ready?.clear_ready(),
            ready = flags.readable() => ready?.clear_ready(),
            () = tokio::task::yield_now(), if count != 0 => {}
            () = tokio::time::sleep(idle) => {}
        }
    }
    Ok(())
}

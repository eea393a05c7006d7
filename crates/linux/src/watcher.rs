//! The thread that talks to netlink. It follows the links, and publishes what it finds for the engine's thread.

use std::cell::OnceCell;
use std::io::{Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bgp_inspect_capture::{Interface, LocalRouter, Monotonic, OwnSockets};
use bgp_inspect_ebpf::maps::Key;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tokio::sync::watch;

use crate::attach::selection::Selection;
use crate::attach::{Attachments, InterfaceState};
use crate::clock::clocks;
use crate::error::{Result, Step};
use crate::interfaces;
use crate::interfaces::InterfaceNames;
use crate::kernel::flows::FlowTable;
use crate::netlink::host::Host;
use crate::netlink::{host, sockets};
use crate::settings::TapSettings;
use crate::unwatched::{Lookout, Review, Suspects, Unwatched};

/// How often the sockets are looked at while something is in doubt or has changed, and otherwise. Each look has the
/// kernel walk its whole table of connections, however few there are.
const SOCKET_INTERVAL: Duration = Duration::from_secs(2);
const CALM_SOCKET_INTERVAL: Duration = Duration::from_secs(10);
/// How often the links are looked at with no news.
const LINK_INTERVAL: Duration = Duration::from_secs(10);
/// Attaching takes the kernel milliseconds for each link. A start waits this long for it, and later rounds this long.
const FIRST_ROUND: Duration = Duration::from_secs(5);
const ROUND: Duration = Duration::from_secs(1);
/// Listing the links holds a lock that routing daemons need, so a storm of news gets this share of the time at most.
const PAUSE_FACTOR: u32 = 4;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Survey {
    pub interfaces: Vec<InterfaceState>,
    /// Interfaces that show nothing, and why.
    pub problems: Vec<(String, String)>,
    pub names: InterfaceNames,
    pub local: LocalRouter,
    pub unwatched: Vec<Unwatched>,
    pub sockets: Option<OwnSockets>,
    /// Why the links, and the sockets, cannot be listed.
    pub link_failure: Option<String>,
    pub socket_failure: Option<String>,
}

/// The state of the thread, before it starts.
pub struct Surveyor {
    attachments: Attachments,
    flows: Arc<FlowTable>,
    news: OwnedFd,
    host: Host,
    suspects: Suspects,
    missed: Vec<Key>,
    survey: watch::Sender<Survey>,
    /// The BGP port, unless this machine's own sessions are not what we are here for.
    port: Option<u16>,
    /// Whether there are links yet to be attached.
    unfinished: bool,
    pause_until: Instant,
}

fn describe(sockets: &[sockets::LocalSocket], host: &Host) -> OwnSockets {
    let bound_to = |index: u32| host.links.get(&index).map(|link| Interface::new(&link.name));
    sockets.iter().map(|socket| ([socket.local, socket.peer], bound_to(socket.bound))).collect()
}

impl Surveyor {
    /// Attaches to the links that are there. An earlier agent watched until `absent_since`, if one did.
    pub fn attach(
        mut attachments: Attachments,
        flows: Arc<FlowTable>,
        settings: &TapSettings,
        absent_since: Option<Monotonic>,
    ) -> Result<Self> {
        attachments.load_programs()?;
        let now = clocks().now;
        let present = sockets::established(settings.port).ok();
        let suspects = Suspects::new(present.as_deref().unwrap_or_default(), &flows, now, absent_since);
        let mut surveyor = Self {
            attachments,
            flows,
            news: host::subscribe().step("cannot listen for changes to the interfaces")?,
            host: Host::default(),
            suspects,
            missed: Vec::new(),
            survey: watch::Sender::new(Survey::default()),
            port: (!settings.span).then_some(settings.port),
            unfinished: false,
            pause_until: Instant::now(),
        };
        surveyor.follow_links(false, FIRST_ROUND);
        let listed = present.filter(|_| !settings.span).map(|sockets| describe(&sockets, &surveyor.host));
        surveyor.publish(|survey| survey.sockets = listed);
        surveyor.attachments.require_named()?;
        if let Some(line) = surveyor.attachments.describe_unnamed(&surveyor.host) {
            log::info!("{line}");
        }
        Ok(surveyor)
    }

    fn publish(&self, change: impl FnOnce(&mut Survey)) {
        let mut survey = self.survey.borrow().clone();
        change(&mut survey);
        if survey != *self.survey.borrow() {
            self.survey.send_replace(survey);
        }
    }

    fn follow_links(&mut self, thorough: bool, time: Duration) {
        let began = Instant::now();
        let host = Host::read();
        self.pause_until = Instant::now() + began.elapsed() * PAUSE_FACTOR;
        self.host = match host {
            Ok(host) => host,
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => return self.unfinished = true,
            Err(error) => {
                self.unfinished = false;
                self.attachments.has_leftovers = false;
                let failure = format!("cannot list the interfaces, so changes to them are not followed: {error}");
                return self.publish(|survey| survey.link_failure = Some(failure));
            }
        };
        // A link's name is known before its first packet is.
        self.publish(|survey| {
            survey.link_failure = None;
            survey.names = InterfaceNames::of_host(&self.host);
            survey.local = self.port.map(|_| interfaces::local_router(&self.host)).unwrap_or_default();
        });
        self.unfinished = !self.attachments.follow(&self.host, thorough, time);
        self.publish(|survey| {
            survey.interfaces = self.attachments.summary(&self.host);
            survey.problems = self.attachments.problems(&self.host);
        });
    }

    fn review_sockets(&mut self) {
        // A link that waits its turn is no news to the operator. What it misses meanwhile is counted afterwards.
        let Some(port) = self.port.filter(|_| !self.unfinished) else { return };
        let lookout = Lookout {
            host: &self.host,
            attachments: &self.attachments,
            flows: &self.flows,
            now: clocks().now,
            others: OnceCell::new(),
        };
        let listed = sockets::established(port);
        let all = listed.as_deref().ok().map(|sockets| describe(sockets, &self.host));
        let (Review { unwatched, missed }, failure) = match listed {
            Ok(sockets) => (self.suspects.review(&sockets, &lookout), None),
            Err(error) => (
                Review::default(),
                Some(format!(
                    "cannot list this machine's BGP connections, so one that is not watched would go unnoticed ({error}): load the tcp_diag module"
                )),
            ),
        };
        self.missed.extend(missed);
        self.publish(|survey| {
            survey.unwatched = unwatched;
            survey.sockets = all;
            survey.socket_failure = failure;
        });
    }

    fn reload(&mut self, selection: Selection) {
        let overtaken: Vec<u32> = self.survey.borrow().unwatched.iter().filter_map(|found| found.overtaken).collect();
        for index in overtaken {
            self.attachments.remove(index);
        }
        self.attachments.select(selection);
        self.follow_links(true, FIRST_ROUND);
        self.review_sockets();
        log::info!("reloaded the configuration");
    }

    fn run(mut self, mut bell: &UnixStream, selections: &mpsc::Receiver<Selection>, missed: &mpsc::Sender<Vec<Key>>) {
        let mut sockets_due = Instant::now();
        let mut links_due = Instant::now() + LINK_INTERVAL;
        loop {
            let is_busy = self.unfinished || self.attachments.has_leftovers;
            let wait = if is_busy { Duration::ZERO } else { sockets_due.min(links_due) - Instant::now() };
            let mut waited = [self.news.as_fd(), bell.as_fd()].map(|source| PollFd::new(source, PollFlags::POLLIN));
            let _ = poll(&mut waited, PollTimeout::try_from(wait).unwrap_or(PollTimeout::MAX));
            let [news, rung] = waited.map(|source| source.any() == Some(true));
            if rung && bell.read(&mut [0; 64]).is_ok_and(|count| count == 0) {
                return;
            }
            for selection in selections.try_iter() {
                self.reload(selection);
                sockets_due = Instant::now() + SOCKET_INTERVAL;
            }
            let is_due = Instant::now() >= links_due;
            if news || is_due || is_busy {
                std::thread::sleep(self.pause_until - Instant::now());
                let deleted = host::take_news(&self.news);
                self.follow_links(deleted || is_due, ROUND);
                if !is_due {
                    sockets_due = sockets_due.min(Instant::now() + SOCKET_INTERVAL);
                }
            }
            if is_due {
                links_due = Instant::now() + LINK_INTERVAL;
            }
            if Instant::now() + Duration::from_millis(1) >= sockets_due {
                self.review_sockets();
                let calm = self.suspects.is_calm() && !self.unfinished;
                sockets_due = Instant::now() + if calm { CALM_SOCKET_INTERVAL } else { SOCKET_INTERVAL };
            }
            if !self.missed.is_empty() {
                let _ = missed.send(std::mem::take(&mut self.missed));
            }
        }
    }

    /// This starts a thread, so privileges must have been shed.
    pub fn start(self) -> Result<Watcher> {
        let (bell, other_end) = UnixStream::pair()?;
        let (selections, queue) = mpsc::channel();
        let survey = self.survey.subscribe();
        bell.set_nonblocking(true)?;
        let (report, missed) = mpsc::channel();
        let thread = std::thread::Builder::new()
            .name("links".to_owned())
            .spawn(move || self.run(&other_end, &queue, &report))?;
        Ok(Watcher { survey, missed, selections, bell, thread: Some(thread) })
    }
}

/// Dropping it detaches, unless the programs are pinned.
pub struct Watcher {
    pub survey: watch::Receiver<Survey>,
    /// Connections that carried data before they were watched.
    pub missed: mpsc::Receiver<Vec<Key>>,
    selections: mpsc::Sender<Selection>,
    bell: UnixStream,
    thread: Option<JoinHandle<()>>,
}

impl Watcher {
    /// Completes a reload.
    pub fn select(&self, selection: Selection) {
        let _ = self.selections.send(selection);
        // If the socket is full, the thread has been told already.
        let _ = (&self.bell).write(&[0]);
    }

    pub fn stop(&mut self) {
        let _ = self.bell.shutdown(std::net::Shutdown::Write);
        self.thread.take().map(JoinHandle::join);
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.stop();
    }
}

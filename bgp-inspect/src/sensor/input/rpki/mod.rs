//! Follows the sources of RPKI data. Each has a thread, which builds the new data aside, so the engine only swaps it in.

mod cache;
mod file;

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use bgp_inspect_engine::records::RpkiSource;
use bgp_inspect_linux::privileges;
use bgp_inspect_rpki::{Records, Rpki};
use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::{counted, join};
use tokio::sync::watch;

use crate::config::{RpkiSettings, read_export};

/// How long a cache is given for its first answer, before that is an alert.
const FIRST_CONTACT: Duration = Duration::from_secs(15);
const UNANSWERED: &str = "it has not given its data yet";

#[derive(Clone)]
struct Published {
    rpki: Rpki,
    sources: Vec<RpkiSource>,
}

struct Shared {
    records: Mutex<Vec<Option<Arc<Records>>>>,
    published: watch::Sender<Published>,
}

/// Where one source's thread tells its news.
struct Slot {
    shared: Arc<Shared>,
    place: usize,
}

impl Slot {
    /// False once a reload has replaced the sources.
    fn is_wanted(&self) -> bool {
        !self.shared.published.is_closed()
    }

    fn describe(&self, change: impl FnOnce(&mut RpkiSource)) {
        self.shared.published.send_modify(|published| change(&mut published.sources[self.place]));
    }

    /// The data that is in use stays so.
    fn fail(&self, problem: impl Into<String>) {
        self.describe(|source| source.problem = Some(problem.into()));
    }

    fn replace(&self, records: Option<Arc<Records>>, change: impl FnOnce(&mut RpkiSource)) {
        let [vrps, aspas] = records.as_ref().map_or([0; 2], |records| [records.vrps.len(), records.aspas.len()]);
        let mut all = self.shared.records.lock().unwrap_or_else(PoisonError::into_inner);
        let is_same = all[self.place].as_ref().map(Arc::as_ptr) == records.as_ref().map(Arc::as_ptr);
        all[self.place] = records;
        let is_partial = all.iter().any(|records| records.as_ref().is_none_or(|records| records.vrps.is_empty()));
        let rpki = (!is_same).then(|| Rpki { is_partial, ..Rpki::of(all.iter().cloned()) });
        self.shared.published.send_modify(|published| {
            if let Some(rpki) = rpki {
                published.rpki = rpki;
            }
            let source = &mut published.sources[self.place];
            source.vrps = vrps as u64;
            source.aspas = aspas as u64;
            change(source);
        });
    }

    /// Takes all that the source has. A validator that has lost its data serves no VRP, so that proves nothing.
    fn take(&self, records: Arc<Records>) {
        let is_empty = records.vrps.is_empty();
        let problem = if records.is_empty() { "it is empty" } else { "it has no VRP" };
        self.replace(Some(records), |source| {
            source.updated = Some(Time::now());
            let before = std::mem::replace(&mut source.problem, is_empty.then(|| problem.to_owned()));
            if before.is_some() && !is_empty {
                log::info!(
                    "{} gives {} and {}",
                    source.name,
                    counted(source.vrps, "VRP"),
                    counted(source.aspas, "ASPA")
                );
            }
        });
    }

    fn spawn(self, follow: impl FnOnce(&Self) + Send + 'static) -> std::io::Result<()> {
        let work = move || {
            privileges::yield_priority();
            follow(&self);
        };
        std::thread::Builder::new().name("rpki".to_owned()).spawn(work).map(drop)
    }
}

/// The threads end soon after this is dropped.
pub struct RpkiSources {
    published: watch::Receiver<Published>,
    started: Instant,
}

impl RpkiSources {
    /// `None` if no source is set. A file is read at once, so that a mistake in it is an error.
    pub fn start(RpkiSettings { caches, file }: &RpkiSettings) -> Result<Option<Self>> {
        let names = caches.iter().cloned().chain(file.iter().map(|path| path.display().to_string()));
        let waiting = |name| RpkiSource { name, problem: Some(UNANSWERED.to_owned()), ..RpkiSource::default() };
        let sources: Vec<RpkiSource> = names.map(waiting).collect();
        if sources.is_empty() {
            return Ok(None);
        }
        let records = Mutex::new(vec![None; sources.len()]);
        let (sender, published) = watch::channel(Published { rpki: Rpki::of([None]), sources });
        let shared = Arc::new(Shared { records, published: sender });
        let slot = |place| Slot { shared: Arc::clone(&shared), place };
        if let Some(path) = file {
            let slot = slot(caches.len());
            let mut follower = file::Follower::new(path.clone());
            follower.take(read_export(path)?, &slot);
            slot.spawn(move |slot| follower.run(slot))?;
        }
        for (place, address) in caches.iter().cloned().enumerate() {
            slot(place).spawn(move |slot| cache::follow(&address, slot))?;
        }
        Ok(Some(Self { published, started: Instant::now() }))
    }

    /// Waits for news, and leaves it for [`Self::take_news`].
    pub async fn wait(&mut self) {
        match self.published.changed().await {
            Ok(()) => self.published.mark_changed(),
            Err(_) => std::future::pending().await,
        }
    }

    pub fn current(&mut self) -> Rpki {
        self.published.borrow_and_update().rpki.clone()
    }

    /// The data, if anything has happened since it was last taken.
    pub fn take_news(&mut self) -> Option<Rpki> {
        self.published.has_changed().unwrap_or(false).then(|| self.current())
    }

    pub fn summaries(&self) -> Vec<RpkiSource> {
        self.published.borrow().sources.clone()
    }

    /// What is wrong with any source, in one sentence.
    pub fn problem(&self) -> Option<String> {
        let is_early = self.started.elapsed() < FIRST_CONTACT;
        let problems =
            self.summaries().into_iter().filter_map(|RpkiSource { name, problem, vrps, aspas, updated, .. }| {
                let problem = problem.filter(|problem| !is_early || problem != UNANSWERED)?;
                let kept =
                    updated.filter(|_| vrps + aspas != 0).map(|time| format!(", so its data of {time:.0} is used"));
                Some(format!("{name}: {problem}{}", kept.unwrap_or_default()))
            });
        let problems = Some(join(problems, "; ")).filter(|problems| !problems.is_empty())?;
        Some(format!("RPKI data is missing or out of date, so invalid routes may pass: {problems}"))
    }
}

//! How other threads get answers from the sensor's loop, which judges nothing while it is being visited.

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, PoisonError};

use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::records::{Alert, Record, Summary};
use bgp_inspect_linux::memory;
use bgp_inspect_output::answer::{self, AT_ONCE, Visit};
use bgp_inspect_output::control::{Ask, Emit, Error, Request};
use bgp_inspect_sinks::Sinks;
use tokio::sync::{mpsc, oneshot};

use super::silences;
use crate::config::Config;
use crate::sensor::agent::Sensor;
use crate::sensor::health::metrics;

/// A short piece of work for the sensor's loop.
pub type Question = Box<dyn FnOnce(&mut Sensor) + Send>;

/// Reads the settings afresh.
type Load = dyn Fn() -> anyhow::Result<Config> + Send;

#[derive(Clone)]
pub struct Questions {
    queue: mpsc::Sender<Question>,
    /// A reload holds the lock until its settings apply, so that an older file never replaces a newer.
    load: Arc<Mutex<Load>>,
}

impl Questions {
    pub fn new(load: impl Fn() -> anyhow::Result<Config> + Send + 'static) -> (Self, mpsc::Receiver<Question>) {
        let (queue, receiver) = mpsc::channel(1);
        (Self { queue, load: Arc::new(Mutex::new(load)) }, receiver)
    }

    /// Reads the settings on the caller's thread, as a file can keep its reader waiting. Returns the sensor's warnings.
    pub fn reload(&self) -> Result<Vec<String>, Error> {
        let load = self.load.lock().unwrap_or_else(PoisonError::into_inner);
        let config = load().and_then(|config| Ok(Sinks::check(&config.sinks).map(|()| config)?));
        self.wait_for(|sensor| sensor.reload(config))?
    }

    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Sensor) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        // A client that has left needs no answer.
        self.queue.send(Box::new(move |sensor| drop(reply.send(work(sensor))))).await.map_err(|_| Error::Stopping)?;
        answer.await.map_err(|_| Error::Stopping)
    }

    /// As [`Self::call`], for a thread that may wait.
    pub(super) fn wait_for<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Sensor) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        self.queue
            .blocking_send(Box::new(move |sensor| drop(reply.send(work(sensor)))))
            .map_err(|_| Error::Stopping)?;
        answer.blocking_recv().map_err(|_| Error::Stopping)
    }

    /// The engine's answer, with what only the sensor knows added to each record.
    fn completed(&self, request: &Request, emit: &mut Emit<'_>) -> Result<(), Error> {
        let mut flush = |records: Vec<Record>| match self.wait_for(move |sensor| sensor.complete(records)) {
            Ok(records) => records.into_iter().try_for_each(&mut *emit).map_break(Ok),
            Err(error) => ControlFlow::Break(Err(error)),
        };
        let mut waiting = Vec::new();
        let mut flow = ControlFlow::Continue(());
        answer::answer(self, request, &mut |record| {
            waiting.push(record);
            if waiting.len() == AT_ONCE {
                flow = flush(std::mem::take(&mut waiting));
            }
            if flow.is_break() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        flow.break_value().or_else(|| flush(waiting).break_value()).unwrap_or(Ok(()))
    }

    /// Answers from what the sensor has read so far.
    fn respond(&self, request: &Request, emit: &mut Emit<'_>) -> Result<(), Error> {
        match *request {
            Request::Stats | Request::Sessions { .. } | Request::Peerings | Request::Map => {
                self.completed(request, emit)
            }
            Request::Alerts { all } => {
                let [blind, past] = self.wait_for(move |sensor| sensor.own_alerts(all))?;
                let records = |alerts: Vec<Alert>| alerts.into_iter().map(Box::new).map(Record::Alert);
                let mut found: Vec<Record> = records(blind).collect();
                answer::answer(self, request, &mut |record| {
                    found.push(record);
                    ControlFlow::Continue(())
                })?;
                let _ = found.into_iter().chain(records(past)).try_for_each(emit);
                Ok(())
            }
            Request::Silences | Request::AddSilence { .. } | Request::RemoveSilence { .. } => {
                let silences =
                    silences::answer(self, request.clone()).map_err(|error| Error::Silence(format!("{error:#}")))?;
                let _ = silences.into_iter().map(Record::Silence).try_for_each(emit);
                Ok(())
            }
            Request::TestAlert => {
                let sinks = self.wait_for(|sensor| sensor.sinks())?;
                let _ = sinks.test().into_iter().map(Record::SinkTest).try_for_each(emit);
                Ok(())
            }
            Request::Reload => {
                let _ = self.reload()?.into_iter().map(|message| Record::Warning { message }).try_for_each(emit);
                Ok(())
            }
            Request::Impact | Request::RpkiTotals | Request::Violations { .. } | Request::Snapshot(_) => {
                // The sensor has copied whatever changed while the snapshot was being read.
                answer::answer(self, request, emit).inspect(|()| memory::give_back())
            }
            _ => answer::answer(self, request, emit),
        }
    }

    pub fn metrics(&self) -> Result<String, Error> {
        let mut summary = Summary::default();
        let mut sessions = Vec::new();
        let mut peerings = Vec::new();
        let mut alerts = Vec::new();
        let requests =
            [Request::Stats, Request::Sessions { explain: false }, Request::Peerings, Request::Alerts { all: false }];
        let mut take = |record: Record| {
            match record {
                Record::Summary(found) => summary = *found,
                Record::Session(_) if sessions.len() == metrics::MAX_SESSIONS => return ControlFlow::Break(()),
                Record::Session(session) => sessions.push(*session),
                Record::Peering(peering) => peerings.push(*peering),
                Record::Alert(alert) => alerts.push(*alert),
                _ => {}
            }
            ControlFlow::Continue(())
        };
        self.wait_for(Sensor::prepare_to_answer)?;
        requests.iter().try_for_each(|request| self.respond(request, &mut take))?;
        Ok(metrics::render(&summary, &sessions, &peerings, &alerts))
    }
}

impl Visit for Questions {
    fn visit<T: Send + 'static>(&self, read: impl FnOnce(&Engine) -> T + Send + 'static) -> Result<T, Error> {
        self.wait_for(|sensor| read(sensor.engine()))
    }
}

impl Ask for Questions {
    fn each(&self, request: &Request, emit: &mut Emit<'_>) -> Result<(), Error> {
        self.wait_for(Sensor::prepare_to_answer)?;
        self.respond(request, emit)
    }
}

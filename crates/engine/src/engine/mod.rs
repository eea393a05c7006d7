//! Joins the stages. It is synchronous, does no I/O, and takes its time from its input.
//!
//! Segments go through [`Connections`] to [`Transport`], which gives each connection a session in [`Peers`]. MRT
//! records go through [`Collectors`] to the same place, and BMP through [`Monitors`]. [`Pipeline`] takes the sessions' events through the rules, the
//! tables and the alerts.

pub mod coverage;
mod feeds;
mod findings;
mod flags;
pub mod log;
pub mod map;
pub mod peerings;
mod pipeline;
mod quoted;
pub mod rates;
mod recorded;
mod repeats;

mod recent_updates;
pub mod saved;
mod status;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
mod tests;
mod transport;
pub mod violations;

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::LocalRouter;
use bgp_inspect_capture::clock::Monotonic;
use bgp_inspect_capture::tcp::{Connections, Listener, Segment, Timeouts};
use bgp_inspect_ebpf::maps::{Facts, Key, RST, SYN};
use bgp_inspect_wire::side::Side;
use bgp_inspect_wire::time::Time;
use foldhash::HashSet;
use ipnet::IpNet;
use pipeline::Pipeline;
use rates::Rates;
use transport::Transport;

use crate::limit::Limit;
use crate::records::{Alert, Finding, Impact, Overview, Ranking, RateSeries, Record, Series};
use crate::rib::Rib;
use crate::rules::{Policy, Violation};
use crate::session::{Collectors, Monitors, Peers};
use crate::settings::Settings;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const MANY_EVENTS: usize = 64;

/// What the engine has to tell its caller.
#[derive(Debug)]
pub enum Event {
    Finding(Box<Finding>),
    /// In place of findings in UPDATEs, after [`Engine::count_repeats`].
    Series(Box<Series>),
    /// With the fault that made it fire, if evidence is kept.
    Alert(Box<Alert>, Option<Box<Violation>>),
    /// What the kernel should know of a connection, or `None` once it may forget it.
    Hint(Key, Option<Facts>),
}

impl Event {
    pub fn into_record(self) -> Option<Record> {
        match self {
            Self::Finding(finding) => Some(Record::Finding(finding)),
            Self::Series(series) => Some(Record::Series(series)),
            Self::Alert(alert, _) => Some(Record::Alert(alert)),
            Self::Hint(..) => None,
        }
    }
}

/// Why there are no route tables to ask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoTables {
    NotKept,
    OverLimit,
}

impl std::fmt::Display for NoTables {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::NotKept => "it keeps no route tables: start it with --routes",
            Self::OverLimit => Limit::Routes.advice(),
        })
    }
}

impl std::error::Error for NoTables {}

pub struct Engine {
    connections: Connections,
    collectors: Collectors,
    monitors: Monitors,
    transport: Transport,
    flags: VecDeque<flags::PendingFlag>,
    timeouts: Timeouts,
    now: Monotonic,
    next_sweep: Monotonic,
    rates: Rates,
}

impl Engine {
    pub fn new(settings: Settings, timeouts: Timeouts) -> Self {
        let settings = Arc::new(settings);
        Self {
            connections: Connections::new(timeouts, settings.limits.connections),
            collectors: Collectors::default(),
            monitors: Monitors::default(),
            transport: Transport::new(Peers::new(Arc::clone(&settings), timeouts), Pipeline::new(settings, timeouts)),
            flags: VecDeque::new(),
            timeouts,
            now: Monotonic::default(),
            next_sweep: Monotonic::default(),
            rates: Rates::default(),
        }
    }

    fn pipeline(&self) -> &Pipeline {
        &self.transport.pipeline
    }

    pub fn policy(&self) -> &Policy {
        &self.pipeline().policy
    }

    pub fn settings(&self) -> &Settings {
        &self.pipeline().policy.settings
    }

    pub fn firing(&self) -> Vec<Alert> {
        self.pipeline().alerts.firing(self.pipeline().observed())
    }

    /// Newest first.
    pub fn recently_resolved(&self) -> impl Iterator<Item = &Alert> {
        self.pipeline().alerts.recently_resolved()
    }

    /// The fault that describes an alert, by [`Alert::identity`]. One that has resolved has it only if evidence is kept.
    pub fn violation(&self, alert: &str) -> Option<(Alert, Violation)> {
        self.pipeline().alerts.violation(alert, self.pipeline().observed())
    }

    fn updates(&self) -> u64 {
        self.transport.peers.totals().messages.update + self.transport.peers.totals().rib_entries
    }

    pub fn rates(&self) -> impl Iterator<Item = RateSeries> {
        let mut rates = self.rates.clone();
        rates.note(self.pipeline().clocks.time, self.updates());
        rates.into_series()
    }

    fn tables(&self) -> Result<&Rib, NoTables> {
        let missing = if self.settings().routes { NoTables::OverLimit } else { NoTables::NotKept };
        Some(&self.pipeline().rib).filter(|rib| rib.keeps_all_routes()).ok_or(missing)
    }

    pub fn overview(&self) -> Result<Overview, NoTables> {
        Ok(self.tables()?.overview())
    }

    pub fn impact(&self) -> Result<Vec<Impact>, NoTables> {
        Ok(self.tables()?.impact(self.transport.peers.routers(), &self.pipeline().policy))
    }

    pub fn rank(&self, prefix: IpNet) -> Result<Vec<Ranking>, NoTables> {
        Ok(self.tables()?.rank(prefix, self.transport.peers.routers(), &self.pipeline().policy))
    }

    #[inline]
    pub fn events(&mut self) -> impl Iterator<Item = Event> {
        self.transport.pipeline.series.iter_mut().for_each(repeats::OpenSeries::close);
        self.transport.pipeline.events.drain(..)
    }

    /// Whether so many have gathered that they should be taken before more is fed.
    #[inline]
    pub fn has_many_events(&self) -> bool {
        self.pipeline().events.len() >= MANY_EVENTS
    }

    /// For output that shows one finding of each cause, and only counts the rest.
    pub fn count_repeats(&mut self) {
        self.transport.pipeline.series.get_or_insert_default();
    }

    /// From now on every message is kept until it is [taken](Self::take_messages).
    pub fn log_messages(&mut self) {
        self.transport.pipeline.log.get_or_insert_default();
    }

    /// The blocks that are full, and with `all` the rest too.
    pub fn take_messages(&mut self, all: bool) -> Vec<Arc<log::MessageBlock>> {
        self.transport.pipeline.log.as_mut().map(|log| log.take(all)).unwrap_or_default()
    }

    /// From now on nothing is kept of how peerings fare, which a file of many connections would fill memory with.
    pub fn ignore_peerings(&mut self) {
        self.transport.pipeline.peerings.ignored = true;
    }

    /// From now on the oldest events and rates make room for new ones.
    pub fn bound_events(&mut self) {
        self.transport.pipeline.peerings.changes.bounded = true;
        self.rates.bounded = true;
    }

    pub fn peerings(&self) -> &peerings::Peerings {
        &self.pipeline().peerings
    }

    /// Notices the peerings whose hold time has passed in silence, or that are heard again. This is for a live sensor.
    /// `is_hidden` says whether the sensor knows that it cannot see between two addresses.
    /// `sockets` are the ends of this machine's established connections, its own first.
    pub fn check_peerings(
        &mut self,
        sockets: Option<&BTreeSet<[(IpAddr, u16); 2]>>,
        is_hidden: impl Fn([IpAddr; 2]) -> bool,
    ) {
        let span = self.settings().span;
        let one_way =
            self.connections.one_way().into_iter().filter(|(_, one_way)| one_way.since.is_some() && !one_way.never);
        let one_way: HashSet<_> = one_way.filter_map(|(id, _)| Some(self.transport.session_on(id)?.id)).collect();
        let Transport { peers, pipeline, .. } = &mut self.transport;
        let mirror_heard = peers
            .sessions()
            .filter(|session| span && session.facts().monitored.is_none())
            .map(|session| session.active)
            .max();
        pipeline.peerings.note_sockets(sockets);
        pipeline.peerings.check_returns(pipeline.clocks.time);
        for session in peers.sessions().filter(|session| session.is_up() && session.facts().monitored.is_none()) {
            let is_seen =
                || !one_way.contains(&session.id) && !is_hidden(Side::BOTH.map(|side| session.speaker(side).address));
            pipeline.peerings.check_silence(session, peerings::Outlook { is_seen, mirror_heard }, pipeline.clocks);
        }
    }

    /// Applies new settings to the sessions and routes as they are.
    /// Returns how many more tables now lack clean routes that the new settings might find a fault in.
    pub fn reconfigure(&mut self, settings: Settings) -> usize {
        let settings = Arc::new(settings);
        let Transport { peers, pipeline, .. } = &mut self.transport;
        self.connections.set_capacity(settings.limits.connections);
        let widened = pipeline.rib.widened();
        let old = std::mem::replace(&mut pipeline.policy, Policy::new(Arc::clone(&settings), pipeline.clocks.time));
        if pipeline.policy.may_find_more_than(&old) {
            pipeline.rib.widen();
        }
        peers.reconfigure(settings, pipeline);
        pipeline.rib.reconfigure(&pipeline.policy, old.judges_like(&pipeline.policy));
        peers.sessions().for_each(|session| pipeline.rejudge_opens(session));
        pipeline.alerts.reconfigure(&pipeline.policy);
        pipeline.settle();
        pipeline.rib.widened().saturating_sub(widened)
    }

    /// Says which router the input comes from.
    pub fn set_local(&mut self, router: LocalRouter) {
        self.transport.peers.set_local(router, &mut self.transport.pipeline);
    }

    #[inline]
    pub fn segment(&mut self, segment: &Segment<'_>) {
        self.set_time(segment.time);
        if segment.flags & (SYN | RST) != 0 && !self.transport.has_handled(segment) {
            self.transport.pipeline.peerings.note_segment(segment, self.now);
        }
        self.connections.push(segment, &mut self.transport);
        self.relieve();
    }

    /// Checks routes early if too many wait.
    #[inline]
    fn relieve(&mut self) {
        if self.pipeline().rib.is_crowded() {
            self.transport.pipeline.run_checks(self.now);
        }
    }

    /// Notes the time of day, by which silences end.
    #[inline]
    pub fn set_time(&mut self, time: Time) {
        if time >= self.rates.until {
            self.rates.note(time, self.updates());
        }
        self.transport.pipeline.set_time(time);
    }

    /// Moves the clock that timers run on. It never goes back.
    #[inline]
    pub fn advance(&mut self, now: Monotonic) {
        if now > self.now {
            self.now = now;
            self.connections.set_clock(now);
            self.transport.set_clock(now);
            if now >= self.next_sweep || self.deadline().is_some_and(|deadline| deadline <= now) {
                self.run_timers();
            }
        }
    }

    fn run_timers(&mut self) {
        self.connections.run_timers(&mut self.transport);
        self.transport.peers.run_timers(&mut self.transport.pipeline);
        self.settle_flags(self.now);
        self.transport.pipeline.run_checks(self.now);
        if self.now >= self.next_sweep {
            self.next_sweep = self.now + SWEEP_INTERVAL;
            self.monitored(Monitors::sweep);
            self.transport.pipeline.sweep();
            self.transport.forget_spent();
        }
    }

    /// When [`Self::advance`] next has something to do, apart from its work each second.
    #[inline]
    pub fn deadline(&self) -> Option<Monotonic> {
        let flag = self.flags.front().map(|flag| flag.due);
        let deadlines =
            [self.connections.deadline(), self.transport.peers.deadline(), self.pipeline().rib.deadline(), flag];
        Some(deadlines.into_iter().flatten().fold(Monotonic::NEVER, Ord::min))
            .filter(|deadline| *deadline != Monotonic::NEVER)
    }

    /// Notices the sessions that have fallen silent, and forgets ended connections.
    /// This is for a live sensor: a file may have been filtered, so silence in it proves nothing.
    pub fn reap(&mut self) {
        self.transport.peers.check_hold_timers(&mut self.transport.pipeline);
        self.connections.remove_idle(&mut self.transport);
        self.monitored(Monitors::expire);
    }

    /// The input is over: judges everything that was waiting. Sessions stay as they are.
    pub fn finish(&mut self) {
        self.flush(false);
        let pipeline = &mut self.transport.pipeline;
        pipeline.peerings.sweep(pipeline.clocks, true, &pipeline.policy.settings);
    }

    /// The same, for a sensor that will start again: a message that has half come is left for that.
    pub fn suspend(&mut self) {
        self.flush(true);
    }

    /// Whether nothing that was fed waits for more to come.
    pub fn is_settled(&self) -> bool {
        self.connections.deadline().is_none() && self.transport.peers.deadline().is_none()
    }

    fn flush(&mut self, for_now: bool) {
        self.connections.flush(for_now, &mut self.transport);
        self.transport.peers.flush_all(&mut self.transport.pipeline);
        self.settle_flags(Monotonic::NEVER);
        let pipeline = &mut self.transport.pipeline;
        pipeline.rib.rejudge_changed(&pipeline.policy);
        pipeline.run_checks(Monotonic::NEVER);
    }
}

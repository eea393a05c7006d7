//! Joins the stages. The engine is synchronous, does no I/O, and takes its time from its input.
//!
//! Segments go through [`Connections`] to `Transport`, which gives each connection one of the `Sessions`. MRT records
//! reach those through [`Collectors`], and BMP through [`Monitors`]. `Pipeline` takes the sessions' events through the
//! rules, the tables and the alerts.

mod coverage;
mod exporting;
mod findings;
mod flags;
mod inputs;
mod inspections;
mod journal;
pub mod log;
pub mod map;
mod outbox;
pub mod peerings;
mod persistence;
mod pipeline;
mod questions;
mod quoted;
mod rates;
mod recent_updates;
mod refreshes;
pub mod saved;
pub mod search;
mod senders;
mod sessions;
mod status;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
pub(crate) mod tests;
mod transport;
mod unjudged;
pub mod violations;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bgp_inspect_capture::tcp::{Connections, Timeouts};
use bgp_inspect_capture::{Clocks, Monotonic, OwnSockets};
use bgp_inspect_rpki::Rpki;
use bgp_inspect_wire::{Side, Time};
pub use coverage::HiddenBoundary;
use flags::Flags;
use foldhash::HashSet;
pub use outbox::Event;
pub use questions::NoTables;
use rates::Rates;
use sessions::Sessions;
use transport::Transport;
pub use unjudged::refresh_commands;

use crate::records::Alert;
use crate::rib::{CountAlerts, Rib};
use crate::rules::{Policy, Silences};
use crate::session::{Collectors, Monitors};
use crate::settings::{Settings, Silence};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub struct Engine {
    connections: Connections,
    transport: Transport,
    flags: Flags,
    collectors: Collectors,
    monitors: Monitors,
    sessions: Sessions,
    next_sweep: Monotonic,
    rates: Rates,
}

impl Engine {
    pub fn new(settings: Settings, timeouts: Timeouts) -> Self {
        Self {
            connections: Connections::new(timeouts, settings.limits.connections),
            transport: Transport::default(),
            flags: Flags::new(timeouts.settling()),
            collectors: Collectors::default(),
            monitors: Monitors::default(),
            sessions: Sessions::new(Arc::new(settings), timeouts),
            next_sweep: Monotonic::default(),
            rates: Rates::default(),
        }
    }

    pub fn policy(&self) -> &Policy {
        &self.sessions.pipeline.policy
    }

    pub fn settings(&self) -> &Settings {
        self.sessions.settings()
    }

    fn updates(&self) -> u64 {
        self.sessions.peers.totals().messages.update
    }

    #[inline]
    pub fn events(&mut self) -> impl Iterator<Item = Event> {
        self.sessions.pipeline.outbox.drain()
    }

    /// Whether so many have gathered that they should be taken before more is fed.
    #[inline]
    pub fn has_many_events(&self) -> bool {
        self.sessions.pipeline.outbox.has_many()
    }

    /// For output that shows one finding of each cause, and only counts the rest.
    pub fn count_repeats(&mut self, counts: bool) {
        self.sessions.pipeline.outbox.counts_repeats = counts;
    }

    /// From now on every message is kept until it is [taken](Self::take_messages).
    pub fn log_messages(&mut self) {
        self.sessions.pipeline.log.get_or_insert_default();
    }

    /// The blocks that are full, and with `all` the rest too.
    pub fn take_messages(&mut self, all: bool) -> Vec<Arc<log::MessageBlock>> {
        self.sessions.pipeline.log.as_mut().map(|log| log.take(all)).unwrap_or_default()
    }

    /// From now on nothing is kept of how peerings fare, which a file of many connections would fill memory with.
    pub fn ignore_peerings(&mut self) {
        self.sessions.pipeline.peerings.ignored = true;
    }

    /// From now on the oldest events and rates make room for new ones.
    pub fn bound_events(&mut self) {
        self.sessions.pipeline.peerings.changes.bounded = true;
        self.rates.bounded = true;
    }

    /// Whether the route tables have freed so many bytes since this was last true.
    pub fn has_freed(&mut self, bytes: usize) -> bool {
        self.sessions.pipeline.rib.has_freed(bytes)
    }

    /// Notices the peerings whose hold time has passed in silence, or that are heard again. This is for a live sensor.
    /// `is_hidden` says whether the sensor knows that it cannot see between two addresses.
    /// `sockets` are the ends of this machine's established connections, its own first.
    pub fn check_peerings(&mut self, sockets: Option<&OwnSockets>, is_hidden: impl Fn([IpAddr; 2]) -> bool) {
        let span = self.settings().span;
        let one_way =
            self.connections.one_way().into_iter().filter(|(_, one_way)| one_way.since.is_some() && !one_way.never);
        let one_way: HashSet<_> =
            one_way.filter_map(|(id, _)| Some(self.transport.session_on(id, &self.sessions.peers)?.id)).collect();
        let Sessions { peers, pipeline, .. } = &mut self.sessions;
        let mirror_heard = peers
            .sessions()
            .filter(|session| span && session.facts().monitored.is_none())
            .map(|session| session.active)
            .max();
        pipeline.peerings.note_sockets(sockets, pipeline.clocks().time);
        pipeline.peerings.check_returns(pipeline.clocks().time);
        for session in peers.sessions().filter(|session| session.is_up() && session.facts().monitored.is_none()) {
            let is_seen =
                || !one_way.contains(&session.id) && !is_hidden(Side::BOTH.map(|side| session.speaker(side).address));
            pipeline.peerings.check_silence(session, peerings::Outlook { is_seen, mirror_heard }, pipeline.clocks());
            let is_over = pipeline.peerings.is_overdue(session.id);
            pipeline.export(|exporter, tables, settings| exporter.set_timed_out(session, is_over, tables, settings));
        }
    }

    /// Applies new settings to the sessions and routes as they are.
    /// Returns how many more tables now lack clean routes that the new settings might find a fault in.
    pub fn reconfigure(&mut self, settings: Settings) -> usize {
        let settings = Arc::new(settings);
        let Sessions { peers, pipeline, .. } = &mut self.sessions;
        self.connections.set_capacity(settings.limits.connections);
        let widened = |rib: &Rib| rib.tables().current().filter(|(_, table)| table.completeness.widened).count();
        let before = widened(&pipeline.rib);
        let policy = Policy::new(Arc::clone(&settings), pipeline.clocks().time);
        let mut old = std::mem::replace(&mut pipeline.policy, policy);
        if old.judges_like(&pipeline.policy) {
            pipeline.policy.neighbors = std::mem::take(&mut old.neighbors);
        }
        if pipeline.policy.may_find_more_than(&old) {
            pipeline.rib.widen();
        }
        peers.reconfigure(settings, pipeline);
        pipeline.rib.reconfigure(&pipeline.policy, old.judges_like(&pipeline.policy));
        peers.sessions().for_each(|session| pipeline.rejudge_opens(session));
        if let Some(rpki) = &old.settings.rpki {
            pipeline.rib.revalidate(rpki, &pipeline.policy);
        }
        pipeline.alerts.reconfigure(&pipeline.policy);
        pipeline.settle();
        widened(&pipeline.rib).saturating_sub(before)
    }

    /// Takes new RPKI data, and judges the routes that it bears on again. The settings must have had some before.
    pub fn set_rpki(&mut self, rpki: Rpki) {
        let Some(old) = self.amend(|settings| settings.rpki.as_mut().map(|old| std::mem::replace(old, rpki))) else {
            return;
        };
        let pipeline = &mut self.sessions.pipeline;
        pipeline.rib.revalidate(&old, &pipeline.policy);
        pipeline.settle();
    }

    /// Takes other silences. Nothing is judged again.
    pub fn set_silences(&mut self, silences: Vec<Silence>) {
        self.amend(|settings| settings.silences = silences);
        let pipeline = &mut self.sessions.pipeline;
        pipeline.policy.silences = Silences::new(&pipeline.policy.settings.silences, pipeline.clocks().time);
        pipeline.rib.resilence(None, &pipeline.policy);
        pipeline.alerts.reconfigure(&pipeline.policy);
        pipeline.settle();
    }

    /// Changes settings that no session's facts rest on.
    fn amend<T>(&mut self, change: impl FnOnce(&mut Settings) -> T) -> T {
        let Sessions { peers, pipeline, .. } = &mut self.sessions;
        let result = change(Arc::make_mut(&mut pipeline.policy.settings));
        // A copy of the earlier settings would keep the earlier RPKI data in memory.
        peers.settings = Arc::clone(&pipeline.policy.settings);
        pipeline.peerings.settings = Arc::clone(&pipeline.policy.settings);
        result
    }

    /// The alerts on counts of routes. A live sensor asks every second, and flaps are counted from its first asking.
    pub fn check_counts(&mut self) -> CountAlerts {
        let pipeline = &mut self.sessions.pipeline;
        pipeline.rib.check_counts(&pipeline.policy)
    }

    /// Takes up an alert that was firing before a restart, if it is one on a count.
    pub fn resume_count(&mut self, alert: &Alert, clocks: Clocks) {
        self.sessions.pipeline.rib.resume_count(alert, clocks);
    }

    /// Notes the time of day, by which silences end.
    #[inline]
    pub fn set_time(&mut self, time: Time) {
        if time >= self.rates.until {
            self.rates.note(time, self.updates(), self.sessions.pipeline.senders.so_far());
            self.sessions.pipeline.senders.clear();
        }
        self.sessions.pipeline.set_time(time);
    }

    /// Moves the clock that timers run on. That clock never goes back.
    #[inline]
    pub fn advance(&mut self, now: Monotonic) {
        let clocks = self.sessions.pipeline.rib.clocks_mut();
        if now > clocks.now {
            clocks.now = now;
            self.connections.set_clock(now);
            self.sessions.peers.set_clock(now);
            if now >= self.next_sweep || self.deadline().is_some_and(|deadline| deadline <= now) {
                self.run_timers(now);
            }
        }
    }

    fn run_timers(&mut self, now: Monotonic) {
        self.connections.run_timers(&mut self.transport.to(&mut self.sessions));
        self.sessions.peers.run_timers(&mut self.sessions.pipeline);
        self.flags.settle(now, &self.connections, &self.transport, &mut self.sessions);
        self.sessions.pipeline.run_checks(now);
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.monitored(Monitors::sweep);
            self.sessions.pipeline.sweep(&self.sessions.peers);
            self.sessions.forget_spent();
        }
    }

    /// When [`Self::advance`] next has something to do, apart from its work each second.
    #[inline]
    pub fn deadline(&self) -> Option<Monotonic> {
        let flag = self.flags.deadline();
        let deadlines =
            [self.connections.deadline(), self.sessions.peers.deadline(), self.sessions.pipeline.rib.deadline(), flag];
        Some(deadlines.into_iter().flatten().fold(Monotonic::NEVER, Ord::min))
            .filter(|deadline| *deadline != Monotonic::NEVER)
    }

    /// Notices the sessions that have fallen silent, and forgets ended connections.
    /// This is for a live sensor: a file may have been filtered, so silence in it proves nothing.
    pub fn reap(&mut self) {
        self.sessions.peers.check_hold_timers(&mut self.sessions.pipeline);
        self.connections.remove_idle(&mut self.transport.to(&mut self.sessions));
        self.monitored(Monitors::expire);
    }

    /// The input is over: judges everything that was waiting. Sessions stay as they are.
    pub fn finish(&mut self) {
        self.flush(false);
        let pipeline = &mut self.sessions.pipeline;
        pipeline.peerings.sweep(pipeline.clocks(), true, &pipeline.policy.settings);
    }

    /// The same, for a sensor that will start again: a message that has half come is left for that.
    pub fn suspend(&mut self) {
        self.flush(true);
    }

    /// Whether nothing that was fed waits for more to come.
    pub fn is_settled(&self) -> bool {
        self.connections.deadline().is_none() && self.sessions.peers.deadline().is_none()
    }

    fn flush(&mut self, for_now: bool) {
        self.connections.flush(for_now, &mut self.transport.to(&mut self.sessions));
        self.sessions.peers.flush_all(&mut self.sessions.pipeline);
        self.flags.settle(Monotonic::NEVER, &self.connections, &self.transport, &mut self.sessions);
        let pipeline = &mut self.sessions.pipeline;
        pipeline.rib.rejudge_changed(&pipeline.policy);
        pipeline.run_checks(Monotonic::NEVER);
    }
}

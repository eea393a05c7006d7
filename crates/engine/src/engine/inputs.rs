//! The ways in: TCP segments and the kernel's flags, MRT records, and BMP.

use bgp_inspect_capture::tcp::{ConnectionId, Listener, Segment};
use bgp_inspect_capture::{Background, Interface, LocalRouter};
use bgp_inspect_ebpf::maps::{Flag, Key};
use bgp_inspect_ebpf::session::Offer;
use bgp_inspect_wire::bmp::Fidelity;
use bgp_inspect_wire::mrt::Record;
use bgp_inspect_wire::{Side, Sides, Time};

use super::Engine;
use super::pipeline::Pipeline;
use crate::records::{FeedSummary, Reporter};
use crate::session::{FeedId, Monitors, MrtFile, Peers};

impl Engine {
    /// Says which router the input comes from.
    pub fn set_local(&mut self, router: LocalRouter) {
        self.sessions.peers.set_local(router, &mut self.sessions.pipeline);
    }

    #[inline]
    pub fn segment(&mut self, segment: &Segment<'_>) {
        self.set_time(segment.time);
        if self.sessions.pipeline.peerings.is_about_attempt(segment)
            && !self.transport.to(&mut self.sessions).has_handled(segment)
        {
            self.sessions.pipeline.peerings.note_segment(segment, self.sessions.pipeline.clocks().now);
        }
        self.connections.push(segment, &mut self.transport.to(&mut self.sessions));
        self.relieve();
    }

    /// The session learns from this UPDATE before its next message, and does not judge it.
    pub fn note_background(&mut self, background: Background) {
        let Background { src, dst, .. } = background;
        self.transport.background.entry([src.min(dst), src.max(dst)]).or_default().push(background);
    }

    /// Checks routes early if too many wait.
    #[inline]
    fn relieve(&mut self) {
        if self.sessions.pipeline.rib.is_crowded() {
            self.sessions.pipeline.run_checks(self.sessions.pipeline.clocks().now);
        }
    }

    /// Takes a flag, once the bytes that were copied before it have been fed.
    pub fn flag(&mut self, flag: Flag, interface: Option<&Interface>, time: Time) {
        let side = Side::from_index(flag.side);
        let last_byte =
            Segment { time, key: flag.key, interface, side, seq: flag.seq, ack: 0, flags: 0, payload: &[], missing: 0 };
        self.flags.note(flag, &last_byte, &mut self.connections, &mut self.transport, &mut self.sessions);
    }

    /// The input comes from programs that ran before this engine did. They saw these OPENs, and may give segments again.
    pub fn adopt(&mut self, offers: impl IntoIterator<Item = (Key, [Offer; 2])>) {
        self.transport.replayed = true;
        self.transport.offers = offers.into_iter().map(|(key, offers)| (key.anywhere(), Sides(offers))).collect();
    }

    /// Connections of this machine have carried data before we could see them. Returns those that count as a gap:
    /// a restored session's own numbers show what it missed.
    pub fn note_missed(&mut self, mut keys: Vec<Key>) -> Vec<Key> {
        let restored = self.sessions.peers.sessions().filter(|session| session.restored);
        let restored: foldhash::HashSet<Key> = restored.map(|session| session.facts().key().anywhere()).collect();
        keys.retain(|key| !restored.contains(&key.anywhere()));
        self.transport.totals.gaps += keys.len() as u64;
        keys
    }

    /// After the ring has dropped records: takes how far the kernel has seen each direction of each session get.
    pub fn catch_up(&mut self, mut reached: impl FnMut(&Key) -> [Option<u32>; 2]) {
        let carries = |(id, _): &(ConnectionId, Key)| {
            self.transport.session_on(*id, &self.sessions.peers).is_some_and(|session| !session.is_ended())
        };
        for (id, key) in self.connections.unshared().filter(carries).collect::<Vec<_>>() {
            for (side, seq) in Side::BOTH.into_iter().zip(reached(&key)) {
                if let Some(seq) = seq {
                    self.connections.reached(id, side, seq, &mut self.transport.to(&mut self.sessions));
                }
            }
        }
    }

    #[inline]
    pub fn mrt(&mut self, file: &mut MrtFile, record: &Record<'_>, time: Time) {
        self.set_time(time);
        self.collectors.record(file, record, time, &mut self.sessions.peers, &mut self.sessions.pipeline);
        while let Some(released) = self.collectors.take_released() {
            self.sessions.detach(released);
        }
        self.relieve();
    }

    /// A part of a file could not be read.
    pub fn mrt_loss(&mut self, file: &MrtFile, time: Time) {
        self.set_time(time);
        self.collectors.loss(file, &mut self.sessions.peers, &mut self.sessions.pipeline);
    }

    #[inline]
    pub(super) fn monitored<T>(&mut self, tell: impl FnOnce(&mut Monitors, &mut Peers, &mut Pipeline) -> T) -> T {
        let result = tell(&mut self.monitors, &mut self.sessions.peers, &mut self.sessions.pipeline);
        while let Some(released) = self.monitors.take_released() {
            self.sessions.detach(released);
        }
        result
    }

    /// `source` is the address that a router connects from, or the name of a file.
    pub fn open_feed(&mut self, source: String) -> FeedId {
        self.monitors.open(source, &self.sessions.peers)
    }

    /// A feed for messages that were logged and written again.
    pub fn open_excerpt(&mut self, reporter: Reporter, fidelity: Fidelity) -> FeedId {
        self.monitors.open_excerpt(reporter, fidelity, &self.sessions.peers)
    }

    /// Takes a whole BMP message. The first time that a feed has something wrong with it, that is returned in words.
    #[inline]
    pub fn bmp(&mut self, feed: FeedId, message: &[u8], time: Time) -> Option<String> {
        self.set_time(time);
        self.monitored(|monitors, peers, next| monitors.message(feed, message, time, peers, next))
    }

    /// Says whether part of a further message has come.
    pub fn feed_unfinished(&mut self, feed: FeedId, unfinished: bool) {
        self.monitors.set_unfinished(feed, unfinished);
    }

    /// Bytes of a feed were missed.
    pub fn feed_gap(&mut self, feed: FeedId) {
        self.monitored(|monitors, peers, next| monitors.gap(feed, peers, next));
    }

    /// With a `reason`, the feed is lost and its sessions can no longer be seen. A file's end has none.
    pub fn close_feed(&mut self, feed: FeedId, reason: Option<String>) {
        let time = self.sessions.pipeline.clocks().time;
        self.monitored(|monitors, peers, next| monitors.close(feed, reason, time, peers, next));
    }

    /// The feeds that have been taken to hang since the last call, as their routers have connected again.
    pub fn take_replaced_feeds(&mut self) -> Vec<FeedId> {
        std::mem::take(&mut self.monitors.replaced)
    }

    /// Whether the feed's sender has hung if it says nothing for some minutes.
    pub fn feed_has_heartbeat(&self, feed: FeedId) -> bool {
        self.monitors.has_heartbeat(feed)
    }

    /// Stops waiting for those of these routers that have no feed.
    pub fn forget_feeds(&mut self, is_meant: impl Fn(&Reporter) -> bool) {
        self.monitored(|monitors, peers, next| monitors.forget(is_meant, peers, next));
    }

    /// Who a feed is from, once it has had a message.
    pub fn reporter(&self, feed: FeedId) -> Option<&Reporter> {
        self.monitors.reporter(feed)
    }

    pub fn feeds(&self) -> Vec<FeedSummary> {
        self.monitors.feeds()
    }
}

//! The way in for BMP.

use bgp_inspect_wire::time::Time;

use super::Engine;
use super::pipeline::Pipeline;
use crate::records::{FeedSummary, Reporter};
use crate::session::{FeedId, Monitors, Peers};

impl Engine {
    #[inline]
    pub(super) fn monitored<T>(&mut self, tell: impl FnOnce(&mut Monitors, &mut Peers, &mut Pipeline) -> T) -> T {
        let reported = tell(&mut self.monitors, &mut self.transport.peers, &mut self.transport.pipeline);
        while let Some(released) = self.monitors.take_released() {
            self.transport.detach(released);
        }
        reported
    }

    /// `source` is the address that a router connects from, or the name of a file.
    pub fn open_feed(&mut self, source: String) -> FeedId {
        self.monitors.open(source, &self.transport.peers)
    }

    /// A feed for messages that were logged and written again. `rebuilt` is as in [`crate::session::Monitored`].
    pub fn open_excerpt(&mut self, reporter: Reporter, rebuilt: bool) -> FeedId {
        self.monitors.open_excerpt(reporter, rebuilt, &self.transport.peers)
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
        let time = self.pipeline().clocks.time;
        self.monitored(|monitors, peers, next| monitors.close(feed, reason, time, peers, next));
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

//! Notices, on a live sensor, a session that has ended without a word.

use std::net::SocketAddr;
use std::time::Duration;

use bgp_inspect_capture::{Clocks, Monotonic, OwnSockets};
use bgp_inspect_wire::Side;

use crate::session::Session;

/// The longest of the usual hold times, for a session that sends KEEPALIVEs and whose OPENs were not seen.
pub(super) const LONGEST_USUAL_HOLD_TIME: u16 = 240;
/// What a speaker is given to say why it closes.
const LAST_WORD: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Default)]
pub(super) struct Hush {
    /// The session is taken to have ended.
    pub overdue: bool,
    /// The end that was seen to be a socket of this machine, and since when that socket has been gone.
    pub own: Option<Side>,
    gone: Option<Monotonic>,
}

/// What the sensor knows of its own sight.
#[derive(Clone, Copy)]
pub struct Outlook<F> {
    /// Whether the sensor has no reason to think that it is blind to the session.
    pub is_seen: F,
    /// On a span port, when any session was last heard.
    pub mirror_heard: Option<Monotonic>,
}

/// Of the sides that have been heard, the one that has been silent for longer.
pub(super) fn quietest(session: &Session) -> Side {
    let heard = Side::BOTH.into_iter().filter_map(|side| Some((session.spoke[side]?, side)));
    heard.min().map_or(Side::First, |(_, side)| side)
}

/// This machine's connections, if they can be listed.
#[derive(Default)]
pub(super) struct Sockets(pub Option<OwnSockets>);

impl Sockets {
    /// The end of a session that is an established socket of this machine.
    pub fn own_side(&self, session: &Session) -> Option<Side> {
        let end = |side: Side| SocketAddr::new(session.speaker(side).address, session.speaker(side).port);
        let sockets = self.0.as_ref()?;
        Side::BOTH.into_iter().find(|side| sockets.contains_key(&[end(*side), end(side.other())]))
    }
}

pub(super) enum Liveness {
    Alive,
    /// The session is silent, but that is known already or the sensor may be blind to it.
    NoNews,
    /// The session is over. The direction is that in which `side` sends.
    Ended {
        side: Side,
        message: String,
    },
}

impl Hush {
    pub fn check(
        &mut self,
        session: &Session,
        sockets: &Sockets,
        outlook: Outlook<impl FnOnce() -> bool>,
        clocks: Clocks,
    ) -> Liveness {
        let has_timer = session.restored || session.messages.iter().any(|sent| sent.keepalive > 1);
        let hold_time = session.offered_hold_time().or(has_timer.then_some(LONGEST_USUAL_HOLD_TIME));
        let hold_time = hold_time.filter(|seconds| *seconds != 0).map(|seconds| Duration::from_secs(seconds.into()));
        let side = quietest(session);
        let own = sockets.own_side(session);
        let listed = sockets.0.is_some();
        let silence = clocks.now - session.spoke[side].unwrap_or(session.active);
        let stillness = clocks.now - session.active;

        self.own = own.or(self.own);
        self.gone = (listed && own.is_none() && self.own.is_some()).then(|| self.gone.unwrap_or(clocks.now));
        let is_gone = self.gone.is_some_and(|gone| clocks.now - gone > LAST_WORD) && stillness > LAST_WORD;
        let has_expired = hold_time.is_some_and(|hold_time| silence > hold_time + LAST_WORD);
        if !is_gone && !has_expired {
            self.overdue = false;
            return Liveness::Alive;
        }
        // A mirror that shows nothing at all may have been removed at the switch.
        let is_mute = outlook.mirror_heard.is_some_and(|heard| clocks.now - heard > silence / 2);
        if self.overdue || is_mute || !(outlook.is_seen)() {
            return Liveness::NoNews;
        }
        self.overdue = true;
        // When a link dies, which end spoke last is chance.
        let is_mutual = !has_expired || stillness > silence / 2;
        let near = self.own.or(Side::BOTH.into_iter().find(|side| session.speaker(*side).reported.local.is_some()));
        let side = near.filter(|_| is_mutual).map_or(side, Side::other);
        let direction = &session.directions[side];
        let (src, dst) = (direction.sender.address, direction.receiver.address);
        let message = if !has_expired {
            format!("the connection of {dst} to {src} is gone, with no NOTIFICATION seen: {src} or the link is down")
        } else if is_mutual {
            let seconds = stillness.as_secs();
            format!(
                "nothing has passed between {src} and {dst} for {seconds} s, and the hold time is over: the link is down, or no longer passes the sensor"
            )
        } else {
            let seconds = silence.as_secs();
            format!(
                "{src} has been silent for {seconds} s, beyond the hold time: it or the link is down, or its packets no longer pass the sensor"
            )
        };
        Liveness::Ended { side, message }
    }
}

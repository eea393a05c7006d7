//! Notices, on a live sensor, a session that has ended without a word.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use bgp_inspect_capture::clock::{Clocks, Monotonic};
use bgp_inspect_wire::side::Side;

use super::{Peerings, change};
use crate::records::{Cause, ChangeKind};
use crate::session::Session;

/// The longest of the usual hold times, for a session that sends KEEPALIVEs and whose OPENs were not seen.
const LONGEST_USUAL_HOLD_TIME: u16 = 240;
/// What a speaker is given to say why it closes.
const LAST_WORD: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Default)]
pub(super) struct Hush {
    /// It is taken to have ended.
    pub overdue: bool,
    /// The end that was seen to be a socket of this machine, and since when that socket has been gone.
    own: Option<Side>,
    gone: Option<Monotonic>,
}

/// What the sensor knows of its own sight.
#[derive(Clone, Copy)]
pub struct Outlook<F> {
    /// Whether it has no reason to think that it is blind to the session.
    pub is_seen: F,
    /// On a span port, when any session was last heard.
    pub mirror_heard: Option<Monotonic>,
}

/// Of the sides that have been heard, the one that has been silent for longer.
pub(super) fn quietest(session: &Session) -> Side {
    let heard = Side::BOTH.into_iter().filter_map(|side| Some((session.spoke[side]?, side)));
    heard.min().map_or(Side::First, |(_, side)| side)
}

impl Peerings {
    pub fn note_sockets(&mut self, sockets: Option<&BTreeSet<[(IpAddr, u16); 2]>>) {
        if self.sockets.as_ref() != sockets {
            self.sockets = sockets.cloned();
        }
    }

    /// The end that is an established socket of this machine.
    pub(super) fn own_side(&self, session: &Session) -> Option<Side> {
        let end = |side: Side| (session.speaker(side).address, session.speaker(side).port);
        let sockets = self.sockets.as_ref()?;
        Side::BOTH.into_iter().find(|side| sockets.contains(&[end(*side), end(side.other())]))
    }

    /// Whether it is more than a forgery could be.
    pub(super) fn is_proven(&self, session: &Session) -> bool {
        let was_own = self.lives.get(session.id).is_some_and(|life| life.hush.own.is_some());
        session.is_proven() || was_own || self.own_side(session).is_some()
    }

    pub fn check_silence(&mut self, session: &Session, outlook: Outlook<impl FnOnce() -> bool>, clocks: Clocks) {
        let has_timer = session.restored || session.messages.iter().any(|sent| sent.keepalive > 1);
        let hold_time = session.offered_hold_time().or(has_timer.then_some(LONGEST_USUAL_HOLD_TIME));
        let hold_time = hold_time.filter(|seconds| *seconds != 0).map(|seconds| Duration::from_secs(seconds.into()));
        let side = quietest(session);
        let own = self.own_side(session);
        let listed = self.sockets.is_some();
        let silence = clocks.now - session.spoke[side].unwrap_or(session.active);
        let stillness = clocks.now - session.active;
        let Some(hush) = self.life(session.id).map(|life| &mut life.hush) else { return };
        hush.own = own.or(hush.own);
        hush.gone = (listed && own.is_none() && hush.own.is_some()).then(|| hush.gone.unwrap_or(clocks.now));
        let is_gone = hush.gone.is_some_and(|gone| clocks.now - gone > LAST_WORD) && stillness > LAST_WORD;
        let has_expired = hold_time.is_some_and(|hold_time| silence > hold_time + LAST_WORD);
        if !is_gone && !has_expired {
            hush.overdue = false;
            return self.review(session, false, clocks);
        }
        // A mirror that shows nothing at all may have been removed at the switch.
        let is_mute = outlook.mirror_heard.is_some_and(|heard| clocks.now - heard > silence / 2);
        if hush.overdue || is_mute || !(outlook.is_seen)() {
            return;
        }
        hush.overdue = true;
        // When a link dies, which end spoke last is chance.
        let is_mutual = !has_expired || stillness > silence / 2;
        let near = hush.own.or(Side::BOTH.into_iter().find(|side| session.speaker(*side).reported.local.is_some()));
        let direction = &session.directions[near.filter(|_| is_mutual).map_or(side, Side::other)];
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
        self.outdate_reports(&direction.peering().undirected(), None, None);
        if let Some((key, false)) = self.let_go(session.id) {
            let down = change(direction, ChangeKind::Down, Some(Cause::Silence), message, clocks.time);
            self.go_down(&key, down, self.is_proven(session));
        }
    }
}

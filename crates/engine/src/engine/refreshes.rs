//! Decides when a route refresh that has no markers is over, and notes the neighbours that answer one with nothing.
//!
//! A request is answered by a burst of UPDATEs. Most routers, when told to refresh both ways, also send their own routes
//! again with nothing to mark that but their request. So a request is followed in both directions.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{Family, Side};

use crate::rib::AdjRibId;
use crate::session::{Peers, Session, SessionId};

/// UPDATEs are counted in windows of this length. The router that asks must begin to send within the first.
const WINDOW: Duration = Duration::from_secs(5);
/// A burst is over when a window has less than this share of its busiest one.
const QUIET_SHARE: u64 = 10;
/// A burst is a refresh if it has so many times the UPDATEs that are usual on the session, over at least this long.
const SURGE: u64 = 4;
const LEAST_HISTORY: Duration = Duration::from_mins(2);
/// When a router that has sent nothing is named, and for how long its answer is still looked for.
const ANSWER_TIME: Duration = Duration::from_secs(10);
const LATEST_ANSWER: Duration = Duration::from_mins(1);
/// UPDATEs that go on at one rate for this long are no burst.
const LONGEST: Duration = Duration::from_mins(15);

struct Refresh {
    families: Vec<Family>,
    /// Whether this direction's sender was asked, rather than asking.
    was_asked: bool,
    began: Monotonic,
    /// The direction's UPDATEs before the request, and the time that they took.
    earlier: u64,
    history: Duration,
    /// The start of the present window, and the direction's UPDATEs by then.
    window: Monotonic,
    counted: u64,
    busiest: u64,
}

#[derive(PartialEq)]
enum Progress {
    Going,
    Done,
    /// Nothing has come yet, or only what would have come anyway.
    Overdue,
    Unanswered,
}

impl Refresh {
    fn look(&mut self, session: &Session, side: Side, now: Monotonic) -> Progress {
        if now - self.window < WINDOW {
            return Progress::Going;
        }
        let total = session.messages[side].update;
        let sent = total - std::mem::replace(&mut self.counted, total);
        let lasted = (std::mem::replace(&mut self.window, now) - self.began).max(WINDOW);
        self.busiest = self.busiest.max(sent);
        let is_quiet =
            sent * QUIET_SHARE < self.busiest || session.spoke[side].is_some_and(|last| now - last >= WINDOW);
        let usual = self.earlier * lasted.as_secs() / self.history.max(LEAST_HISTORY).as_secs();
        match now - self.began {
            age if self.busiest == 0 && (!self.was_asked || age >= LATEST_ANSWER) => Progress::Unanswered,
            age if self.busiest == 0 && age >= ANSWER_TIME => Progress::Overdue,
            _ if self.busiest == 0 => Progress::Going,
            _ if is_quiet && total - self.earlier >= SURGE * usual => Progress::Done,
            age if is_quiet || age >= LONGEST => Progress::Unanswered,
            _ => Progress::Going,
        }
    }
}

#[derive(Default)]
pub struct Refreshes {
    pending: BTreeMap<AdjRibId, Refresh>,
    /// The directions whose sender did not answer its latest request.
    pub unanswered: BTreeSet<AdjRibId>,
}

impl Refreshes {
    /// A family may be about to be sent again in one direction.
    pub fn expect(&mut self, session: &Session, side: Side, family: Family, was_asked: bool, now: Monotonic) {
        let earlier = session.messages[side].update;
        let new = || Refresh {
            families: Vec::new(),
            was_asked,
            began: now,
            earlier,
            history: now - session.began,
            window: now,
            counted: earlier,
            busiest: 0,
        };
        let refresh = self.pending.entry(AdjRibId { session: session.id, side }).or_insert_with(new);
        if refresh.busiest == 0 && refresh.counted == earlier {
            *refresh =
                Refresh { families: std::mem::take(&mut refresh.families), was_asked: refresh.was_asked, ..new() };
        }
        refresh.was_asked |= was_asked;
        if !refresh.families.contains(&family) {
            refresh.families.push(family);
        }
    }

    /// The direction has had a gap, or its sender marks its refreshes.
    pub fn cancel(&mut self, id: AdjRibId) {
        self.pending.remove(&id);
        self.unanswered.remove(&id);
    }

    pub fn forget(&mut self, session: SessionId) {
        for id in AdjRibId::both(session) {
            self.cancel(id);
        }
    }

    /// The directions and families that have now been sent again.
    pub fn take_done(&mut self, peers: &Peers, now: Monotonic) -> Vec<(AdjRibId, Family)> {
        let mut done = Vec::new();
        self.pending.retain(|id, refresh| {
            let Some(session) = peers.get(id.session).filter(|session| session.is_up()) else { return false };
            let progress = refresh.look(session, id.side, now);
            if progress == Progress::Done {
                self.unanswered.remove(id);
                done.extend(refresh.families.iter().map(|family| (*id, *family)));
            } else if progress != Progress::Going && refresh.was_asked {
                self.unanswered.insert(*id);
            }
            matches!(progress, Progress::Going | Progress::Overdue)
        });
        done
    }
}

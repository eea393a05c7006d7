//! Decides when a route refresh that has no markers is over, and notes the routers that send nothing for one.
//!
//! A request is answered by a burst of routes. Most routers, when told to refresh both ways, also send their own routes
//! again with nothing to mark that but their request. So a request is followed in both directions.

use std::collections::BTreeMap;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::{Block, Family};

use crate::rib::AdjRibId;
use crate::session::{Peers, ReadUpdate, Session, SessionId};

/// Routes are counted in windows of this length.
const WINDOW: Duration = Duration::from_secs(5);
/// A burst is over when a window has less than this share of its busiest one.
const QUIET_SHARE: u64 = 10;
/// A burst is a refresh if it has so many times the UPDATEs that are usual on the session, over at least this long.
const SURGE: u64 = 4;
const LEAST_HISTORY: Duration = Duration::from_mins(2);
/// Fewer routes than this could be any change, so they must begin at once: from the router that asks, and from the other.
const FEW: u64 = 10;
const PROMPTLY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(3)];
/// When a router that has not answered is named, and for how long its answer is still looked for.
const ANSWER_TIME: Duration = Duration::from_secs(10);
const LATEST_ANSWER: Duration = Duration::from_mins(1);
/// Routes that go on at one rate for this long are no burst.
const LONGEST: Duration = Duration::from_mins(15);

/// One family in one direction.
pub struct Refresh {
    /// Whether this direction's sender was asked, rather than asking.
    was_asked: bool,
    began: Monotonic,
    /// The routes that the table held, and the direction's UPDATEs before the request with the time that they took.
    held: u64,
    earlier: u64,
    history: Duration,
    /// What has been announced since, and when that began.
    routes: u64,
    updates: u64,
    first: Option<Monotonic>,
    /// The start of the present window, and the routes by then.
    window: Monotonic,
    counted: u64,
    busiest: u64,
}

#[derive(PartialEq)]
enum Progress {
    Going,
    Done,
    /// Nothing has come yet, or only what could have come anyway.
    Overdue,
    Unanswered,
}

impl Refresh {
    pub fn new(session: &Session, id: AdjRibId, was_asked: bool, held: usize, now: Monotonic) -> Self {
        Self {
            was_asked,
            began: now,
            held: held as u64,
            earlier: session.messages[id.side].update,
            history: now - session.began,
            routes: 0,
            updates: 0,
            first: None,
            window: now,
            counted: 0,
            busiest: 0,
        }
    }

    /// Whether what has come by the start of a window could be the whole table.
    fn is_answer(&self, window: Monotonic) -> bool {
        let usual =
            self.earlier * (window - self.began).max(WINDOW).as_secs() / self.history.max(LEAST_HISTORY).as_secs();
        let is_prompt = self.first.is_some_and(|first| first - self.began <= PROMPTLY[usize::from(self.was_asked)]);
        (is_prompt || self.routes >= FEW) && self.updates >= SURGE * usual && 2 * self.routes >= self.held
    }

    fn look(&mut self, now: Monotonic) -> Progress {
        if now - self.window < WINDOW {
            return Progress::Going;
        }
        let sent = self.routes - std::mem::replace(&mut self.counted, self.routes);
        let window = std::mem::replace(&mut self.window, now);
        self.busiest = self.busiest.max(sent);
        let is_quiet = sent * QUIET_SHARE < self.busiest.max(1);
        match now - self.began {
            _ if is_quiet && self.is_answer(window) => Progress::Done,
            age if age >= LONGEST || (is_quiet && age >= if self.was_asked { LATEST_ANSWER } else { ANSWER_TIME }) => {
                Progress::Unanswered
            }
            age if is_quiet && age >= ANSWER_TIME => Progress::Overdue,
            _ => Progress::Going,
        }
    }
}

#[derive(Default)]
pub struct Refreshes {
    pending: BTreeMap<(AdjRibId, Family), Refresh>,
    /// What was not sent again at its latest request, and whether its sender was the one that was asked.
    pub unanswered: BTreeMap<(AdjRibId, Family), bool>,
}

impl Refreshes {
    /// A family may be about to be sent again in one direction. A burst that has begun goes on being counted.
    pub fn expect(&mut self, id: AdjRibId, family: Family, mut new: Refresh) {
        match self.pending.get_mut(&(id, family)) {
            Some(going) if going.routes >= FEW || (going.routes != 0 && new.began - going.began < WINDOW) => {
                going.was_asked |= new.was_asked;
            }
            earlier => {
                new.was_asked |= earlier.is_some_and(|earlier| earlier.was_asked);
                self.pending.insert((id, family), new);
            }
        }
    }

    #[inline]
    pub fn is_waiting(&self) -> bool {
        !self.pending.is_empty()
    }

    #[cold]
    pub fn note_update(&mut self, id: AdjRibId, read: &ReadUpdate<'_>, now: Monotonic) {
        for block in Block::announced(read.blocks) {
            if let Some(refresh) = self.pending.get_mut(&(id, block.family)) {
                refresh.routes += block.routes().count() as u64;
                refresh.updates += 1;
                refresh.first.get_or_insert(now);
            }
        }
    }

    /// The direction has had a gap, or its sender marks its refreshes.
    pub fn cancel(&mut self, id: AdjRibId) {
        let all = (id, Family { afi: 0, safi: 0 })..=(id, Family { afi: u16::MAX, safi: u8::MAX });
        self.pending.extract_if(all.clone(), |_, _| true).for_each(drop);
        self.unanswered.extract_if(all, |_, _| true).for_each(drop);
    }

    pub fn forget(&mut self, session: SessionId) {
        for id in AdjRibId::both(session) {
            self.cancel(id);
        }
    }

    /// The directions and families that have now been sent again.
    pub fn take_done(&mut self, peers: &Peers, now: Monotonic) -> Vec<(AdjRibId, Family)> {
        let mut done = Vec::new();
        self.pending.retain(|key, refresh| {
            if !peers.get(key.0.session).is_some_and(Session::is_up) {
                return false;
            }
            let progress = refresh.look(now);
            if progress == Progress::Done {
                self.unanswered.remove(key);
                done.push(*key);
            } else if progress != Progress::Going {
                self.unanswered.insert(*key, refresh.was_asked);
            }
            matches!(progress, Progress::Going | Progress::Overdue)
        });
        done
    }
}

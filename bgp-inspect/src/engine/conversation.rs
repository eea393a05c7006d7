//! A BGP session's messages, in order, from TCP or from MRT. Some wait here until they can be judged.

use std::collections::VecDeque;
use std::net::SocketAddr;

use super::judge::{Flow, Judge, Verdict};
use super::ledger::FlowTally;
use super::report::Limit;
use crate::message::attribute::AS_PATH;
use crate::message::header::{self, HEADER_LEN};
use crate::message::open::Open;
use crate::message::path::Width;
use crate::message::update::Update;
use crate::rules::{Check, Opening, Whole};
use crate::session::{Kind, Scope, Session, WidthReading};
use crate::time::Time;

pub const MAX_HELD: usize = 1024;
const MAX_HELD_BYTES: usize = 1 << 20;

/// What an MRT subtype says about the message in it.
#[derive(Clone, Copy, Debug)]
pub struct Encoding {
    pub width: Width,
    pub add_path: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub side: usize,
    pub bytes: &'a [u8],
    pub time: Time,
    pub encoding: Option<Encoding>,
}

#[derive(Debug)]
struct Held {
    side: usize,
    bytes: Box<[u8]>,
    time: Time,
    encoding: Option<Encoding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Opening,
    Established,
    /// Closed by this side. Until that time, the other side's messages are only what was still in flight.
    Ended {
        by: usize,
        grace: Time,
    },
}

/// How much longer a message may wait for facts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Wait {
    Patiently,
    /// Only if it could be read either way and nothing suggests which.
    IfAmbiguous,
    No,
}

#[derive(Debug)]
pub struct Conversation {
    pub session: Session,
    pub phase: Phase,
    pub tallies: [FlowTally; 2],
    /// For each direction, whether every message since its OPEN was seen.
    pub whole: [bool; 2],
    /// Whether it comes from a table dump.
    pub dump: bool,
    pub first: Time,
    pub last: Time,
    /// Set when the kernel's copy of the facts is out of date.
    pub news: bool,
    held: VecDeque<Held>,
    held_bytes: usize,
    /// A session waits once for the other OPEN and once for evidence, until the deadline.
    waited_for_open: bool,
    wait: Wait,
    pub deadline: Option<Time>,
    first_to_open: Option<usize>,
    rules: [u64; 2],
    spent: u64,
    previous: Option<&'static str>,
}

impl Conversation {
    pub fn new(judge: &mut Judge, ends: [SocketAddr; 2], scope: Scope, time: Time) -> Self {
        Self {
            session: Session::new(judge.next_session(), ends, scope, &judge.config),
            phase: Phase::Opening,
            tallies: Default::default(),
            whole: [false; 2],
            dump: false,
            first: time,
            last: time,
            news: false,
            held: VecDeque::new(),
            held_bytes: 0,
            waited_for_open: false,
            wait: Wait::Patiently,
            deadline: None,
            first_to_open: None,
            rules: [0; 2],
            spent: 0,
            previous: None,
        }
    }

    pub fn messages(&self) -> u64 {
        self.tallies.iter().map(|tally| tally.messages.total()).sum()
    }

    pub fn held(&self) -> usize {
        self.held.len()
    }

    pub fn buffered(&self) -> usize {
        let open = |side| self.session.speaker(side).open.as_ref().map_or(0, |open| open.bytes.len());
        self.held_bytes + open(0) + open(1)
    }

    /// Takes a message with a valid header.
    #[inline]
    pub fn receive(&mut self, judge: &mut Judge, message: Message<'_>) {
        let Message { side, bytes, time, encoding } = message;
        let kind = bytes[HEADER_LEN - 1];
        if kind != header::UPDATE || self.phase != Phase::Established {
            self.follow_state(judge, message);
        }
        self.last = time;
        self.tallies[side].messages.count(kind);
        judge.ledger.totals.messages.count(kind);
        let mut judged = !matches!(kind, header::OPEN | header::UPDATE | header::NOTIFICATION) && bytes.len() <= 4096;
        if kind == header::UPDATE {
            let update = Update::parse(&bytes[HEADER_LEN..]);
            self.session.observe(&update, encoding.map(|encoding| encoding.width), &judge.config);
            judged = self.held.is_empty() && self.try_update(judge, message, &update, self.wait);
            if judged {
                return;
            }
        }
        if !judged {
            self.held_bytes += bytes.len();
            self.held.push_back(Held { side, bytes: bytes.into(), time, encoding });
        }
        if kind == header::NOTIFICATION {
            return self.end(judge, side);
        }
        self.release(judge, self.wait);
        while self.held.len() > MAX_HELD || self.held_bytes > MAX_HELD_BYTES {
            self.stop_waiting(judge);
            if self.held.len() > MAX_HELD || self.held_bytes > MAX_HELD_BYTES {
                judge.ledger.reach(Limit::Held);
                self.release_one(judge, Wait::No);
            }
        }
    }

    fn follow_state(&mut self, judge: &mut Judge, Message { side, bytes, time, encoding }: Message<'_>) {
        let kind = bytes[HEADER_LEN - 1];
        if kind == header::OPEN
            && (self.session.speaker(side).open.is_some()
                || (encoding.is_some() && self.messages() != 0 && self.phase != Phase::Opening))
        {
            self.restart(judge, time);
        }
        judge.ledger.totals.sessions += u64::from(self.messages() == 0 && !self.dump);
        if kind == header::OPEN {
            if let Some(open) = Open::parse(bytes) {
                self.session.learn_open(side, open, &judge.config);
                self.first_to_open.get_or_insert(side);
                self.whole[side] = self.tallies[side].messages.update == 0;
            }
        } else if kind != header::NOTIFICATION {
            // This end is past its OPEN, so if we have not seen that we never will.
            self.waited_for_open |= self.session.speaker(side).open.is_none();
            match self.phase {
                Phase::Established => {}
                Phase::Ended { by, grace } if by != side && judge.now <= grace => {}
                // After an end, this shows that the end was forged or misjudged.
                Phase::Ended { .. } | Phase::Opening => self.establish(),
            }
        }
        self.refresh(judge);
    }

    pub fn establish(&mut self) {
        self.phase = Phase::Established;
        self.session.changed = true;
    }

    /// A new session between the same ends.
    pub fn restart(&mut self, judge: &mut Judge, time: Time) {
        self.end(judge, 0);
        let speakers = [0, 1].map(|side| self.session.speaker(side).clone());
        let ends = speakers.each_ref().map(|speaker| SocketAddr::new(speaker.address, speaker.port));
        *self = Self::new(judge, ends, self.session.links[0].scope, time);
        for (side, speaker) in speakers.into_iter().enumerate() {
            if let (Some(asn), id) = speaker.recorded {
                self.session.learn_recorded(side, asn, id, &judge.config);
            }
        }
    }

    /// Passes changed facts on to the rule masks and the route tables.
    #[inline]
    pub fn refresh(&mut self, judge: &mut Judge) {
        if !self.session.changed {
            return;
        }
        (self.session.changed, self.news) = (false, true);
        self.rules = self.session.links.each_ref().map(|link| judge.rules_for(link));
        if let Some(routes) = judge.routes.as_mut().filter(|_| self.phase == Phase::Established) {
            for side in 0..2 {
                routes.tables.describe(&self.session.links[side], self.whole[side], self.dump && side == 0);
            }
        }
    }

    /// Some of one direction's bytes went unjudged.
    pub fn missed(&mut self, judge: &mut Judge, side: usize) {
        if self.whole[side] {
            (self.whole[side], self.session.changed) = (false, true);
            self.refresh(judge);
        }
        if let (Phase::Ended { .. }, Some(routes)) = (self.phase, &mut judge.routes) {
            routes.tables.doubt(self.session.links[side].flow);
        }
        judge.ledger.alerts.doubt(self.session.links[side].flow);
    }

    pub fn bad_header(&mut self, judge: &mut Judge, side: usize, head: &[u8; HEADER_LEN], time: Time) {
        self.refresh(judge);
        let verdict = judge.other(self.flow(side, head, time), |_, check, say| match check {
            Check::Header(check) => check(head, say),
            _ => None,
        });
        self.note(judge, verdict);
    }

    /// The session is over, as far as we can tell.
    pub fn end(&mut self, judge: &mut Judge, by: usize) {
        self.flush(judge);
        if matches!(self.phase, Phase::Ended { .. }) {
            return;
        }
        self.phase = Phase::Ended { by, grace: judge.now + judge.patience.long };
        self.whole = [false; 2];
        for link in &self.session.links {
            judge.ledger.alerts.end(link.flow);
            judge.late_tallies.remove(&link.flow);
            if let Some(routes) = &mut judge.routes {
                routes.end(link.flow);
            }
        }
        judge.ledger.collect_alerts();
    }

    /// Judges every held message on what is known now.
    pub fn flush(&mut self, judge: &mut Judge) {
        self.release(judge, Wait::No);
    }

    /// The deadline has come.
    pub fn stop_waiting(&mut self, judge: &mut Judge) {
        if self.awaits_open(None) {
            self.waited_for_open = true;
        } else {
            self.wait = Wait::IfAmbiguous;
        }
        self.deadline = None;
        self.release(judge, self.wait);
    }

    fn release(&mut self, judge: &mut Judge, wait: Wait) {
        while self.release_one(judge, wait) {}
        if self.held.is_empty() {
            (self.held, self.deadline) = (VecDeque::new(), None);
        } else if self.wait == Wait::Patiently {
            self.deadline.get_or_insert(judge.now + judge.patience.long);
        }
    }

    fn release_one(&mut self, judge: &mut Judge, wait: Wait) -> bool {
        let Some(held) = self.held.pop_front() else { return false };
        let message = Message { side: held.side, bytes: &held.bytes, time: held.time, encoding: held.encoding };
        let judged = if held.bytes[HEADER_LEN - 1] == header::UPDATE {
            self.try_update(judge, message, &Update::parse(&held.bytes[HEADER_LEN..]), wait)
        } else if wait == Wait::Patiently && self.awaits_open(held.encoding) {
            false
        } else {
            self.judge_other(judge, message);
            true
        };
        if judged {
            self.held_bytes -= held.bytes.len();
        } else {
            self.held.push_front(held);
        }
        judged
    }

    /// Whether one OPEN has come and the other may follow. MRT records only one.
    #[inline]
    fn awaits_open(&self, encoding: Option<Encoding>) -> bool {
        let opened = |side| self.session.speaker(side).open.is_some();
        !self.waited_for_open && encoding.is_none() && opened(0) != opened(1)
    }

    #[inline]
    fn try_update(&mut self, judge: &mut Judge, message: Message<'_>, update: &Update<'_>, wait: Wait) -> bool {
        let reading = self.session.read_width(update, message.encoding.map(|encoding| encoding.width));
        let waits = match (wait, reading) {
            (Wait::No, _) => false,
            (Wait::IfAmbiguous, _) => reading == WidthReading::Ambiguous(None),
            (Wait::Patiently, WidthReading::Ambiguous(_)) => true,
            // The next few announcements may show that these confederation segments are a leak.
            (Wait::Patiently, WidthReading::Stated(width) | WidthReading::Inferred(width)) => {
                self.awaits_open(message.encoding)
                    || (self.session.kind() == Kind::Unknown
                        && update.has(AS_PATH)
                        && matches!(update.as_path(width), Some(Ok(path)) if path.has_confed()))
            }
        };
        if !waits {
            if message.bytes.len() > 4096 {
                self.judge_other(judge, message);
            }
            self.judge_update(judge, message, update, reading, false);
        }
        !waits
    }

    #[inline]
    pub fn judge_update(
        &mut self,
        judge: &mut Judge,
        message: Message<'_>,
        update: &Update<'_>,
        reading: WidthReading,
        stored: bool,
    ) {
        self.refresh(judge);
        let mut blocks = update.blocks();
        for block in blocks.iter_mut().flatten() {
            self.session.read_block(message.side, block, message.encoding.map(|encoding| encoding.add_path));
        }
        let verdict =
            judge.update(self.flow(message.side, message.bytes, message.time), update, &blocks, reading, stored);
        self.note(judge, verdict);
    }

    fn judge_other(&mut self, judge: &mut Judge, Message { side, bytes, time, .. }: Message<'_>) {
        self.refresh(judge);
        let (link, previous) = (self.session.links[side].clone(), self.previous);
        let open = link.sender.open.as_deref().filter(|_| bytes[HEADER_LEN - 1] == header::OPEN);
        let earlier = link.receiver.open.as_deref().filter(|_| self.first_to_open != Some(side));
        let verdict = judge.other(self.flow(side, bytes, time), |config, check, say| match check {
            Check::Open(check) => check(&Opening { config, link: &link, open: open?, earlier }, say),
            Check::Message(check) => check(&Whole { link: &link, message: bytes, previous }, say),
            _ => None,
        });
        if bytes[HEADER_LEN - 1] != header::NOTIFICATION {
            self.note(judge, verdict);
        }
    }

    #[inline]
    fn flow<'a>(&'a mut self, side: usize, message: &'a [u8], time: Time) -> Flow<'a> {
        let (rules, ongoing) = (self.rules[side] & !self.spent, !matches!(self.phase, Phase::Ended { .. }));
        Flow { link: &self.session.links[side], tally: &mut self.tallies[side], rules, ongoing, time, message }
    }

    #[inline]
    fn note(&mut self, judge: &Judge, verdict: Verdict) {
        self.spent |= verdict.fired & judge.selection.once;
        self.previous = verdict.serious.or(self.previous);
    }
}

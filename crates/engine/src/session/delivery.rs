//! Hands a session's messages on in order. A message that lacks facts waits in the hold queue.

use std::collections::VecDeque;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_ebpf::session::Kind;
use bgp_inspect_wire::attribute::AS_PATH;
use bgp_inspect_wire::capability::Revision;
use bgp_inspect_wire::header::HEADER_LEN;
use bgp_inspect_wire::{RefreshMarker, Side, Update, Width, WidthReading, header, is_malformed_marker};

use super::event::{Arrival, Message, ReadUpdate, SessionEvent};
use super::hold::{Held, HoldQueue, Wait};
use super::state::{Observer, Session};
use crate::limit::{Limit, LimitCounts};
use crate::settings::Settings;

/// Longer messages need a capability (RFC 8654).
const USUAL_MAX_LENGTH: usize = 4096;

/// What a session needs from around it in order to hand a message on.
pub(super) struct Delivery<'a, O> {
    pub settings: &'a Settings,
    pub limits: &'a mut LimitCounts,
    pub observer: &'a mut O,
    /// The deadline of a message that begins to wait now.
    pub due: Monotonic,
}

impl Session {
    /// The AS width, if an UPDATE has nothing to wait for and nothing to teach. Nearly all are like that.
    #[inline]
    pub(super) fn plain_width(&self, message: &Message<'_>) -> Option<Width> {
        let facts = &self.directions[message.side];
        let plain =
            facts.kind != Kind::Unknown && self.queue.waiting.is_empty() && message.bytes.len() <= USUAL_MAX_LENGTH;
        let recorded = message.arrival.encoding().map(|encoding| encoding.width);
        recorded
            .or_else(|| facts.stated_width.filter(|_| !self.awaits_open()).map(|(width, _)| width))
            .filter(|_| plain)
    }

    pub(super) fn deliver(&mut self, message: &Message<'_>, to: &mut Delivery<'_, impl Observer>) {
        if message.kind() == header::UPDATE {
            let update = Update::parse(&message.bytes[HEADER_LEN..]);
            let counted = self.observe(message, &update, to);
            if self.queue.waiting.is_empty() && self.try_update(message, &update, self.queue.wait, counted, to) {
                return;
            }
        }
        if message.kind() == header::KEEPALIVE {
            to.observer.handle(self, SessionEvent::Passed(message));
        } else {
            self.queue.bytes += message.bytes.len();
            self.queue.waiting.push_back(Held::new(message, to.due));
        }
        self.release(to);
        while self.queue.is_overfull() {
            self.stop_waiting(to);
            if self.queue.is_overfull() {
                to.limits.reach(Limit::Held);
                match self.queue.undecided.pop() {
                    Some(forgotten) => self.queue.bytes -= forgotten.bytes.len(),
                    None => _ = self.release_one(Wait::No, to),
                }
            }
        }
    }

    /// Learns what an UPDATE shows of the session, and returns whether it showed anything.
    #[inline]
    pub(super) fn observe(
        &mut self,
        message: &Message<'_>,
        update: &Update<'_>,
        to: &mut Delivery<'_, impl Observer>,
    ) -> bool {
        let direction = &self.directions[message.side];
        let telling = direction.kind == Kind::Unknown
            && !direction.is_recorded()
            && direction.signs_after(message.side, update, to.settings) != direction.signs;
        let counted = self.inference.observe(direction, update) || telling;
        if counted && self.learn_from(message.side, message.bytes, telling, to.settings) {
            to.observer.handle(self, SessionEvent::Facts);
            self.reread(to);
        }
        counted
    }

    /// Hands on again what was judged without the AS width, if that is now known.
    pub(super) fn reread(&mut self, to: &mut Delivery<'_, impl Observer>) {
        if self.facts().width().is_none() {
            return;
        }
        for held in std::mem::take(&mut self.queue.undecided) {
            self.queue.bytes -= held.bytes.len();
            let message = &held.message();
            let update = Update::parse(&held.bytes[HEADER_LEN..]);
            let direction = &self.directions[held.side];
            let reading = self.inference.read_width(direction, &update, None);
            let mut blocks = update.blocks();
            for block in blocks.iter_mut().flatten() {
                self.inference.read_block(direction, block, None, |_| true);
            }
            to.observer
                .handle(self, SessionEvent::Reread(&ReadUpdate { message, update: &update, blocks: &blocks, reading }));
        }
    }

    /// Hands on every held message, to be judged on what is known now.
    pub(super) fn flush(&mut self, to: &mut Delivery<'_, impl Observer>) {
        while self.release_one(Wait::No, to) {}
        self.queue.waiting = VecDeque::new();
    }

    /// Hands on the messages whose deadline has come, and those that waited only for them.
    pub(super) fn expire(&mut self, now: Monotonic, to: &mut Delivery<'_, impl Observer>) {
        let overdue = |queue: &HoldQueue| queue.deadline().is_some_and(|due| due <= now);
        if overdue(&self.queue) {
            self.stop_waiting(to);
        }
        while overdue(&self.queue) {
            self.release_one(Wait::No, to);
            self.release(to);
        }
    }

    fn stop_waiting(&mut self, to: &mut Delivery<'_, impl Observer>) {
        if self.awaits_open() {
            self.queue.gave_up_on_open = true;
        } else {
            self.queue.wait = Wait::ForWidth;
        }
        self.release(to);
    }

    pub(super) fn release(&mut self, to: &mut Delivery<'_, impl Observer>) {
        while self.release_one(self.queue.wait, to) {}
        if self.queue.waiting.is_empty() {
            self.queue.waiting = VecDeque::new();
        }
    }

    fn release_one(&mut self, wait: Wait, to: &mut Delivery<'_, impl Observer>) -> bool {
        let Some(held) = self.queue.waiting.pop_front() else { return false };
        let message = &held.message();
        let released = if message.kind() == header::UPDATE {
            self.try_update(message, &Update::parse(&held.bytes[HEADER_LEN..]), wait, false, to)
        } else if wait == Wait::ForAnyFact && self.awaits_open() {
            false
        } else {
            self.hand_on_other(message, to);
            true
        };
        if released {
            self.queue.bytes -= held.bytes.len();
        } else {
            self.queue.waiting.push_front(held);
        }
        released
    }

    /// Whether one OPEN has come and the other may follow. MRT records only one.
    #[inline]
    fn awaits_open(&self) -> bool {
        let facts = self.facts();
        !self.queue.gave_up_on_open
            && facts.sender.open.is_some() != facts.receiver.open.is_some()
            && !facts.is_recorded()
    }

    /// `counted` says that the UPDATE has been kept as evidence already.
    #[inline]
    fn try_update(
        &mut self,
        message: &Message<'_>,
        update: &Update<'_>,
        wait: Wait,
        counted: bool,
        to: &mut Delivery<'_, impl Observer>,
    ) -> bool {
        let direction = &self.directions[message.side];
        let recorded = message.arrival.encoding();
        let reading = self.inference.read_width(direction, update, recorded.map(|encoding| encoding.width));
        let waits = match (wait, reading) {
            (Wait::No, _) => false,
            (Wait::ForWidth, _) => reading == WidthReading::Ambiguous(None),
            (Wait::ForAnyFact, WidthReading::Ambiguous(_)) => true,
            // The next few announcements may show that these confederation segments are a leak.
            (Wait::ForAnyFact, WidthReading::Stated(width) | WidthReading::Inferred(width)) => {
                self.awaits_open()
                    || (direction.kind == Kind::Unknown
                        && update.has(AS_PATH)
                        && matches!(update.as_path(width), Some(Ok(path)) if path.has_confed()))
            }
        };
        if waits {
            return false;
        }
        if message.bytes.len() > USUAL_MAX_LENGTH {
            to.observer.handle(self, SessionEvent::Message(message));
        }
        self.hand_on_update(message, update, reading, counted, to);
        if reading == WidthReading::Ambiguous(None) {
            self.queue.bytes += message.bytes.len();
            self.queue.undecided.push(Held::new(message, Monotonic::NEVER));
        }
        true
    }

    #[inline]
    pub(super) fn hand_on_update(
        &mut self,
        message: &Message<'_>,
        update: &Update<'_>,
        reading: WidthReading,
        counted: bool,
        to: &mut Delivery<'_, impl Observer>,
    ) {
        let recorded = message.arrival.encoding().map(|encoding| encoding.add_path);
        let direction = &*self.directions[message.side];
        let tracked = to.observer.tracked(self.id, message.side);
        let mut voted = false;
        let blocks = update.blocks_with(
            #[inline(always)]
            |mut block| {
                voted |= self.inference.read_block(direction, &mut block, recorded, tracked);
                block
            },
        );
        if voted && !counted && self.learn_from(message.side, message.bytes, false, to.settings) {
            to.observer.handle(self, SessionEvent::Facts);
        }
        to.observer.handle(self, SessionEvent::Update(&ReadUpdate { message, update, blocks: &blocks, reading }));
    }

    fn hand_on_other(&mut self, message: &Message<'_>, to: &mut Delivery<'_, impl Observer>) {
        let Message { side, bytes, arrival, .. } = *message;
        if matches!(message.kind(), header::OPEN | header::NOTIFICATION)
            || bytes.len() > USUAL_MAX_LENGTH
            || is_malformed_marker(bytes)
        {
            to.observer.handle(self, SessionEvent::Message(message));
        }
        to.observer.handle(self, SessionEvent::Passed(message));
        match message.kind() {
            header::ROUTE_REFRESH if !matches!(arrival, Arrival::Late(_)) => {
                // Without the capability at both ends, the subtype is a reserved byte that means nothing.
                let agreed = Side::BOTH
                    .iter()
                    .all(|side| self.speaker(*side).capabilities().is_none_or(|offer| offer.enhanced_refresh));
                if let Some(marker) = RefreshMarker::parse(bytes).filter(|_| agreed) {
                    to.observer.handle(self, SessionEvent::Refresh(side, marker));
                }
            }
            header::CAPABILITY => {
                self.revise(side, bytes, to.settings);
                to.observer.handle(self, SessionEvent::Facts);
                for revision in Revision::parse(bytes) {
                    if revision.changes_add_path() {
                        to.observer.handle(self, SessionEvent::PathIdsRevised);
                    }
                    if let Some(family) = revision.removed_family() {
                        for side in Side::BOTH {
                            to.observer.handle(self, SessionEvent::Cleared(side, family));
                        }
                    }
                }
            }
            _ => {}
        }
    }
}

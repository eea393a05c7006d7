//! Folds the attempts that come to nothing into one change for each cause.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;

use super::attempts::Attempt;
use super::changes::{ChangeLog, change};
use super::record::{Cease, Records, Signing};
use crate::limit::{Limit, LimitCounts};
use crate::records::{Cause, ChangeKind, PeeringChange, PeeringState};
use crate::session::Direction;
use crate::settings::Settings;

/// A failure counts once the peering has not come up for this long. Both ends often connect at once, or one too early.
const DOUBT: Duration = Duration::from_secs(3);
const MAX_DOUBTFUL: usize = 20_000;
/// The causes that one peering's failures are told apart by, between two sessions.
const MAX_CAUSES: usize = 16;

pub(super) struct FailedAttempt {
    /// From the end that tries, or that ended the attempt.
    pub direction: Direction,
    pub change: PeeringChange,
    pub signature: Option<&'static str>,
    /// What must be the same, besides the cause, for two to be folded.
    pub likeness: [u8; 2],
}

fn unanswered([src, dst]: [IpAddr; 2], signing: [Signing; 2]) -> String {
    use Signing::{Unknown, Unsigned, With};
    let why = match signing {
        [With(own), Unsigned] => format!(": {src} signs with {own} and {dst} does not"),
        [Unsigned, With(theirs)] => format!(": {dst} signs with {theirs} and {src} does not"),
        [With(own), With(theirs)] if own != theirs => format!(": {src} signs with {own} and {dst} with {theirs}"),
        [With(own), With(_)] => format!(": both sign with {own}, so their keys may differ"),
        [With(own), Unknown] => format!(": they are signed with {own}, and {dst} may have no key or another"),
        _ => ": it is down, filtered, or expects a signature".to_owned(),
    };
    format!("{dst} does not answer the SYNs of {src}{why}")
}

impl FailedAttempt {
    /// A SYN that was refused or never answered.
    pub fn of(Attempt { time, ends, zone, signature, .. }: Attempt, cause: Cause, settings: &Settings) -> Self {
        let direction = Direction::new(ends, zone).resolved(settings);
        let (src, dst) = (direction.sender.address, direction.receiver.address);
        let message =
            format!("{dst} refuses the connections of {src}: nothing listens there, or a filter rejects them");
        let change = change(&direction, ChangeKind::Failing, Some(cause), message, time);
        Self { direction, change, signature, likeness: [0; 2] }
    }

    /// Counts the failure against its peering, unless that has come up meanwhile.
    pub fn record(self, records: &mut Records, changes: &mut ChangeLog, limits: &mut LimitCounts, settings: &Settings) {
        let Self { direction, mut change, signature, likeness } = self;
        let time = change.time;
        let cause = change.cause;
        let key = records.admit(&direction, time, settings, limits);
        let Some(peering) = records.all.get_mut(&key) else { return };
        if peering.state == PeeringState::Up || (!peering.is_stranger() && time < peering.since) {
            return;
        }
        peering.tried = time;
        // Whether a connection that is turned away gets a FIN or an RST is chance.
        let kind = (if cause == Some(Cause::Rst) { Some(Cause::Fin) } else { cause }, likeness);
        let folded = peering.failures.iter().find(|(alike, _)| *alike == kind).map(|(_, id)| *id);
        let earlier = folded.and_then(|id| changes.get(id));
        let mut telling = cause == Some(Cause::Notification) && !change.deliberate;
        let tried_by = matches!(cause, Some(Cause::Unanswered | Cause::Refused)).then_some(change.ends.src);
        if cause == Some(Cause::Unanswered) {
            let place = |address: IpAddr| usize::from(address == key.src);
            peering.signatures[place(change.ends.src)] = signature.map_or(Signing::Unsigned, Signing::With);
            let ends = earlier.map_or(&change.ends, |earlier| &earlier.ends);
            let signing = [ends.src, ends.dst].map(|end| peering.signatures[place(end)]);
            change.message = unanswered([ends.src, ends.dst], signing);
            telling = signing.iter().any(|end| matches!(end, Signing::With(_)));
        } else if let Some(earlier) = earlier {
            change.message.clone_from(&earlier.message);
        }
        if let Some(Cease { by, ours, lasting }) = peering.cease.filter(|_| peering.state != PeeringState::Failing) {
            // A daemon drops its key with the session, so after our own shutdown a signed SYN is rightly unanswered.
            let is_meant = ours && lasting;
            let is_wanted_back = lasting && tried_by == Some(by);
            if is_wanted_back || (telling && (!is_meant || cause == Some(Cause::Notification))) {
                peering.state = PeeringState::Failing;
                peering.since = if is_meant { time } else { peering.since };
                peering.awaited |= is_meant;
                telling = true;
                records.unsaved.note(&key);
            }
        }
        // Why the peering fell says more than that it is still not there.
        if (telling || peering.is_stranger()) && peering.last_error.as_ref() != Some(&change.message) {
            peering.last_error = Some(change.message.clone());
            peering.last_cause = cause;
            records.unsaved.note(&key);
        }
        let attempts = earlier.and_then(|earlier| earlier.attempts).unwrap_or(0) + 1;
        let news = attempts.is_power_of_two() || earlier.is_some_and(|earlier| earlier.message != change.message);
        if let Some(earlier) = folded.and_then(|id| changes.amend(id, news)) {
            earlier.attempts = Some(attempts);
            earlier.last = Some(time);
            earlier.message = change.message;
            return;
        }
        let stranger = peering.is_stranger();
        let id = changes.add(PeeringChange { attempts: Some(1), last: Some(time), ..change }, stranger);
        peering.failures.retain(|(alike, _)| *alike != kind);
        peering.failures.insert(0, (kind, id));
        peering.failures.truncate(MAX_CAUSES);
        if !stranger {
            records.unsaved.note(&key);
        }
    }
}

/// The failures that do not count yet, each with the time when it will.
#[derive(Default)]
pub(super) struct Doubtful(VecDeque<(Monotonic, FailedAttempt)>);

impl Doubtful {
    pub fn add(&mut self, failure: FailedAttempt, now: Monotonic, limits: &mut LimitCounts) {
        if self.0.len() >= MAX_DOUBTFUL {
            return limits.reach(Limit::Peerings);
        }
        self.0.push_back((now + DOUBT, failure));
    }

    /// At the `end` of the input all are due.
    pub fn take_due(&mut self, now: Monotonic, end: bool) -> Option<FailedAttempt> {
        self.0.pop_front_if(|(due, _)| *due <= now || end).map(|(_, failure)| failure)
    }
}

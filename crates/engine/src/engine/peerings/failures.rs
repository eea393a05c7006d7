//! Folds the attempts that come to nothing into one change for each cause.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_capture::tcp::Ttl;

use super::attempts::{Attempt, Attempts};
use super::changes::{ChangeLog, change};
use super::explanations::{Signing, signatures, ttl_security};
use super::record::{Cease, Records};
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
    /// Of a handshake, what the SYN and any answer were signed with.
    pub signing: [Signing; 2],
    /// What must be the same, besides the cause, for two to be folded.
    pub likeness: [u8; 2],
}

/// The words for SYNs that came to nothing, and whether the packets showed a likely cause.
fn unanswered(
    cause: Cause,
    ends @ [src, dst]: [IpAddr; 2],
    signing: [Signing; 2],
    ttls: [Option<Ttl>; 2],
    went_on: bool,
) -> (String, bool) {
    // An answer that is signed as its SYN was shows that the keys agree.
    let is_agreed = cause == Cause::Unacknowledged
        && matches!(signing, [Signing::With(own), Signing::With(theirs)] if own == theirs);
    let shown = signatures(ends, signing).filter(|_| !is_agreed).or_else(|| ttl_security(ends, ttls));
    let (what, otherwise) = if cause == Cause::Unanswered {
        (format!("{dst} does not answer the SYNs of {src}"), "it is down, filtered, or expects a signature".to_owned())
    } else if went_on {
        (
            format!("{dst} goes on repeating its SYN-ACK, although {src} has acknowledged it"),
            format!("check the filters at {dst}"),
        )
    } else {
        (
            format!("{dst} answers the SYNs of {src}, and its SYN-ACKs are never acknowledged"),
            format!("check the filters, the route and the TTL on the way back to {src}"),
        )
    };
    (format!("{what}: {}", shown.as_ref().unwrap_or(&otherwise)), shown.is_some())
}

impl FailedAttempt {
    /// A SYN that was refused, or whose handshake was never finished.
    pub fn of(Attempt { time, ends, zone, signing, went_on, .. }: Attempt, cause: Cause, settings: &Settings) -> Self {
        let direction = Direction::new(ends, zone).resolved(settings);
        let (src, dst) = (direction.sender.address, direction.receiver.address);
        let message =
            format!("{dst} refuses the connections of {src}: nothing listens there, or a filter rejects them");
        let change = change(&direction, ChangeKind::Failing, Some(cause), message, time);
        Self { direction, change, signing, likeness: [u8::from(went_on), 0] }
    }

    /// Counts the failure against its peering, unless that has come up meanwhile.
    pub fn record(
        self,
        attempts: &Attempts,
        records: &mut Records,
        changes: &mut ChangeLog,
        limits: &mut LimitCounts,
        settings: &Settings,
    ) {
        let Self { direction, mut change, signing, likeness } = self;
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
        let tried_by = matches!(cause, Some(Cause::Unanswered | Cause::Unacknowledged | Cause::Refused))
            .then_some(change.ends.src);
        if let Some(cause @ (Cause::Unanswered | Cause::Unacknowledged)) = cause {
            let place = |address: IpAddr| usize::from(address == key.src);
            for (end, signing) in [change.ends.src, change.ends.dst].into_iter().zip(signing) {
                if !matches!(signing, Signing::Unknown) {
                    peering.signatures[place(end)] = signing;
                }
            }
            let ends = earlier.map_or(&change.ends, |earlier| &earlier.ends);
            let ends = [ends.src, ends.dst];
            let ttls = attempts.ttls(ends).map(|ttl| ttl.filter(|_| !peering.has_unlike_ttls));
            (change.message, telling) =
                unanswered(cause, ends, ends.map(|end| peering.signatures[place(end)]), ttls, likeness[0] != 0);
            telling |= cause == Cause::Unacknowledged;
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

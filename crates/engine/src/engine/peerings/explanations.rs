//! What the packets say of why a session ended, why a connection comes to nothing, or why routes did not outlast a restart.

use std::net::IpAddr;

use bgp_inspect_capture::tcp::Ttl;
use bgp_inspect_wire::words::join;
use bgp_inspect_wire::{Family, Time};

use super::attempts::Attempts;
use super::changes::change;
use super::life::Farewell;
use super::silence::quietest;
use crate::records::{Cause, ChangeKind, PeeringChange};
use crate::session::{Direction, DownReason, EndCause, REPORTER, Session};
use crate::settings::Settings;

/// How an end signs its SYNs.
#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Signing {
    /// The end has sent no SYN.
    #[default]
    Unknown,
    Unsigned,
    With(&'static str),
}

pub(super) fn signatures([src, dst]: [IpAddr; 2], signing: [Signing; 2]) -> Option<String> {
    use Signing::{Unknown, Unsigned, With};
    Some(match signing {
        [With(own), Unsigned] => format!("{src} signs with {own} and {dst} does not"),
        [Unsigned, With(theirs)] => format!("{dst} signs with {theirs} and {src} does not"),
        [With(own), With(theirs)] if own != theirs => format!("{src} signs with {own} and {dst} with {theirs}"),
        [With(own), With(_)] => format!("both sign with {own}, so their keys may differ"),
        [With(own), Unknown] => format!("they are signed with {own}, and {dst} may have no key or another"),
        _ => return None,
    })
}

pub(super) fn ttl_security(ends: [IpAddr; 2], ttls: [Option<Ttl>; 2]) -> Option<String> {
    let [low, high] = match ttls {
        [Some(Ttl::Least), Some(Ttl::Most)] => ends,
        [Some(Ttl::Most), Some(Ttl::Least)] => [ends[1], ends[0]],
        _ => return None,
    };
    Some(format!(
        "{low} sends with TTL 1 and {high} with 255, so the likely cause is TTL security (RFC 5082) on {high} alone: set it at both ends or at neither"
    ))
}

pub(super) fn both_identifiers(session: &Session, settings: &Settings) -> Option<String> {
    let identifier = settings.identifier()?;
    let shows_it = |direction: &Direction| direction.sender.open.as_ref().is_some_and(|open| open.asn == identifier);
    session.directions.iter().all(|direction| shows_it(direction)).then(|| {
        format!("both ends opened with the confederation identifier {identifier}, so each takes the other for an outsider: add each to the other's members")
    })
}

/// Why the receiver of a new session drops the routes in these families that it kept from the last.
pub(super) fn dropped_routes(direction: &Direction, kept: &[Family]) -> Option<String> {
    let (src, dst) = (direction.sender.address, direction.receiver.address);
    let offer = direction.sender.capabilities()?.graceful_restart.as_ref();
    let has_restarted_too =
        direction.receiver.capabilities()?.graceful_restart.as_ref().is_some_and(|own| own.restarted);
    let is_lost = |family: &&Family| [false, true].iter().all(|long| !direction.preserves_forwarding(**family, *long));
    let lost = join(kept.iter().filter(is_lost), ", ");
    Some(match offer {
        _ if kept.is_empty() || has_restarted_too => return None,
        None => format!("{src} came back without graceful restart, so {dst} dropped its stale routes at once"),
        Some(_) if !lost.is_empty() => format!(
            "{src} came back with its forwarding bit clear for {lost}, so {dst} dropped those stale routes at once (RFC 4724 §4.2): check that {src} keeps its forwarding state, and is set to say so"
        ),
        Some(offer) if !offer.restarted => format!(
            "{src} came back with its restart bit clear, so it claims not to have restarted, and some routers then drop its stale routes at once"
        ),
        Some(_) => return None,
    })
}

/// The change that tells of a session's end.
pub(super) fn ending(
    session: &Session,
    cause: EndCause,
    farewell: Option<&Farewell>,
    attempts: &Attempts,
    time: Time,
) -> PeeringChange {
    let deliberate = farewell.is_some_and(|farewell| farewell.chosen)
        || matches!(cause, EndCause::Reported(reason) if reason.is_chosen());
    let (side, cause, what) = match (cause, farewell) {
        (EndCause::Notification { by, .. }, Some(farewell)) => {
            (by, Some(Cause::Notification), format!("sent {}", farewell.text))
        }
        (EndCause::Reported(reason), _) => {
            let cause = match reason {
                DownReason::HOLD_TIMER => Some(Cause::Silence),
                DownReason::Local(_) | DownReason::Remote => Some(Cause::Fin),
                _ => None,
            };
            (reason.side(), cause, reason.describe())
        }
        (_, _) if session.facts().monitored.is_some() => {
            (REPORTER, None, "reports a new session, and the end of the last one was not reported".to_owned())
        }
        (EndCause::Closed(by), _) if session.facts().is_collected() => {
            (by, None, "recorded the session's end, and no reason".to_owned())
        }
        (EndCause::Closed(by), _) if attempts.was_reset_by(session.facts().key(), by) => {
            (by, Some(Cause::Rst), "reset the connection with no NOTIFICATION, as when its daemon has died".to_owned())
        }
        (EndCause::Closed(by), _) => (
            by,
            Some(Cause::Fin),
            "closed the connection with no NOTIFICATION, as when its daemon dies or restarts".to_owned(),
        ),
        _ => (
            quietest(session),
            Some(Cause::Silence),
            "fell silent, and a new connection has taken the session's place".to_owned(),
        ),
    };
    let direction = &session.directions[side];
    let down = change(direction, ChangeKind::Down, cause, format!("{} {what}", direction.sender.address), time);
    PeeringChange { deliberate, ..down }
}

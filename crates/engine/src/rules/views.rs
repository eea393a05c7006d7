//! Which rules hold for each view that BMP gives.

use super::confederation::{boundary, identity, segments};
use super::errors::{list, next_hop, syntax, values};
use super::path::{four_octet, numbers};
use super::routing::{leaks, prefixes, rpki};
use super::session::messages;
use super::{Check, Rule, sets};
use crate::records::{Source, View};
use crate::session::{Direction, REPORTER};

/// What a path holds wherever it has come from, and no policy adds.
static OF_ANY_PATH: [&Rule; 5] =
    [&sets::AS_SET, &sets::AS_CONFED_SET, &sets::SET_IN_AS4_PATH, &sets::AGGREGATE_WITHOUT_ATOMIC, &numbers::AS_ZERO];

/// What import policy can neither make nor hide by prepending.
static OF_IMPORTED_PATH: [&Rule; 10] = [
    &leaks::ROUTE_LEAK_RECEIVED,
    &prefixes::PREFIX_NOT_ALLOWED,
    &prefixes::PREFIX_HIJACK,
    &prefixes::BOGON_PREFIX,
    &rpki::RPKI_INVALID,
    &boundary::CONFED_SEGMENT_EXTERNAL,
    &boundary::CONFED_BOUNDARY_UNKNOWN,
    &identity::CONFED_MEMBER_LEAK,
    &segments::CONFED_UNKNOWN_MEMBER,
    &segments::CONFED_SEGMENT_WITHOUT_CONFED,
];

/// What a router's own encoder decides.
static OF_ENCODING: [&Rule; 12] = [
    &syntax::UPDATE_MALFORMED,
    &syntax::NLRI_MALFORMED,
    &syntax::FAMILY_NOT_NEGOTIATED,
    &list::ATTRIBUTE_FLAGS_INVALID,
    &list::ATTRIBUTE_DUPLICATE,
    &list::ATTRIBUTE_MISSING,
    &values::ATTRIBUTE_MALFORMED,
    &next_hop::NEXT_HOP_INVALID,
    &four_octet::AS4_ATTRIBUTE_UNEXPECTED,
    &four_octet::AS4_PATH_INCONSISTENT,
    &messages::HEADER_MALFORMED,
    &messages::MESSAGE_TOO_LONG,
];

/// Why a rule does not hold for what BMP says of a direction, if it does not.
pub(super) fn obstacle(rule: &Rule, direction: &Direction) -> Option<&'static str> {
    let is = |rules: &[&Rule]| rules.iter().any(|other| other.id == rule.id);
    let is_quoted = direction.sender.open_source() == Source::Bmp && direction.receiver.open.is_some();
    if is_quoted && is(&[&messages::OPEN_INVALID]) {
        return Some("the OPENs are from a Peer Up, so both were accepted");
    }
    let monitored = direction.monitored.as_deref()?;
    let view = direction.view()?;
    let of_session = matches!(rule.check, Check::Open(_) | Check::Message(_));
    let of_path = matches!(rule.check, Check::Path(..) | Check::Routes(_)) && !is(&[&syntax::AS_PATH_MALFORMED]);
    match view {
        _ if matches!(rule.check, Check::Sent(_)) && view != View::AdjRibOutPostPolicy => {
            Some("it needs the sender's own post-policy Adj-RIB-Out")
        }
        View::RouteMirroring => None,
        View::AdjRibOutPrePolicy => Some("these routes have not been sent"),
        View::LocRib => (!is(&OF_ANY_PATH)).then_some("a Loc-RIB does not say what was sent"),
        View::AdjRibInPostPolicy => {
            (!is(&OF_ANY_PATH) && !is(&OF_IMPORTED_PATH)).then_some("import policy may have changed what it reads")
        }
        _ if monitored.verbatim => None,
        _ if is(&OF_ENCODING) => Some("the router may have encoded the message again"),
        _ if of_session || of_path => None,
        _ if monitored.rebuilt => Some("FRR changes attributes in what it reports"),
        _ if direction.speaker(REPORTER).open.is_none() => Some("the router sent no Peer Up"),
        _ => None,
    }
}

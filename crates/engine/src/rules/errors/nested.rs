//! What is wrong inside an attribute that has a structure of its own, and what its RFC has the receiver do.

use bgp_inspect_wire::tlv::TlvForm;

use crate::rules::prelude::*;

const OVERRUN: &str = "TLVs that do not add up to its length";

pub fn fault(found: &Attribute<'_>) -> Option<(&'static str, Action)> {
    let discard = |fault| (fault, Action::AttributeDiscard);
    let withdraw = |fault| (fault, Action::TreatAsWithdraw);
    match found.code {
        PREFIX_SID => prefix_sid(found.value).map(discard).or_else(|| srv6_services(found.value).map(withdraw)),
        AIGP => aigp(found.value).map(discard),
        // RFC 9552 §8.2.2.
        BGP_LS => TlvForm::Wide.items(found.value).is_none().then_some(OVERRUN).map(discard),
        TUNNEL_ENCAPSULATION => tunnels(found.value).map(withdraw),
        // Only one that an earlier speaker passed on unread is given an action.
        PMSI_TUNNEL if found.flags & PARTIAL == 0 => pmsi(found.value).map(|fault| (fault, Action::None)),
        PMSI_TUNNEL => pmsi(found.value).map(withdraw),
        // RFC 9026 §3.1.6.
        BFD_DISCRIMINATOR => (found.value.len() < 11).then_some("too few bytes for its source address").map(discard),
        _ => None,
    }
}

/// RFC 8669 §3 and §6.
fn prefix_sid(value: &[u8]) -> Option<&'static str> {
    let Some(mut items) = TlvForm::PrefixSid.items(value) else { return Some(OVERRUN) };
    let empty = value.is_empty().then_some("no TLV");
    empty.or(items.find_map(|(kind, value)| match (kind, value.len()) {
        (1, length) if length != 7 => Some("a Label-Index that is not 7 bytes long"),
        (3, length) if length < 8 || length % 6 != 2 => Some("an Originator SRGB of the wrong length"),
        _ => None,
    }))
}

/// RFC 9252 §7.
fn srv6_services(value: &[u8]) -> Option<&'static str> {
    let sid_is_whole = |(kind, sid): (u16, &[u8])| {
        kind != 1 || sid.get(21..).and_then(|rest| TlvForm::PrefixSid.items(rest)).is_some()
    };
    let is_whole = |service: &[u8]| {
        service
            .get(1..)
            .and_then(|rest| TlvForm::PrefixSid.items(rest))
            .is_some_and(|mut items| items.all(sid_is_whole))
    };
    let broken = TlvForm::PrefixSid.items(value)?.any(|(kind, service)| matches!(kind, 5 | 6) && !is_whole(service));
    broken.then_some("an SRv6 service whose lengths do not add up")
}

/// RFC 7311 §3.2.
fn aigp(value: &[u8]) -> Option<&'static str> {
    let Some(mut items) = TlvForm::Aigp.items(value).filter(|_| !value.is_empty()) else { return Some(OVERRUN) };
    match items.find(|(kind, _)| *kind == 1)?.1 {
        [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff] => Some("a metric that cannot be increased"),
        metric => (metric.len() != 8).then_some("a metric that is not 8 bytes long"),
    }
}

/// RFC 9012 §13.
fn tunnels(value: &[u8]) -> Option<&'static str> {
    let Some(mut items) = TlvForm::Wide.items(value) else { return Some(OVERRUN) };
    let broken = items.any(|(_, tunnel)| TlvForm::TunnelDetail.items(tunnel).is_none());
    value.is_empty().then_some("no TLV").or(broken.then_some("sub-TLVs that do not add up to their tunnel's length"))
}

/// RFC 6514 §5, with the IPv6 forms of RFC 6515. The identifiers of other tunnel types vary in length.
fn pmsi(value: &[u8]) -> Option<&'static str> {
    let [_, kind, _, _, _, identifier @ ..] = value else { return None };
    let fits = match kind {
        1 => matches!(identifier.len(), 12 | 24),
        3..=5 => matches!(identifier.len(), 8 | 32),
        6 => matches!(identifier.len(), 4 | 16),
        _ => true,
    };
    (!fits).then_some("a tunnel identifier that does not suit its type")
}

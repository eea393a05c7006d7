//! The lengths and values of attributes.

use std::net::IpAddr;

use super::list::{first_copies, usual_action};
use crate::message::Reader;
use crate::message::update::Reach;
use crate::rules::prelude::*;

pub static ATTRIBUTE_MALFORMED: Rule = Rule {
    id: "attribute-malformed",
    severity: Some(Error),
    reference: "RFC 7606 §7",
    action: Action::TreatAsWithdraw,
    kinds: &[],
    needs: &[],
    check: Check::Update(on::IRREGULAR | on::attribute(AGGREGATOR) | on::attribute(AS4_PATH), attribute_malformed),
    text: Text {
        what: "An attribute has a length or value that its type does not allow.",
        why: "The receiver withdraws the routes. ATOMIC_AGGREGATE, AGGREGATOR and the AS4 attributes are only \
            discarded, which makes the finding a warning. A broken MP_REACH_NLRI or MP_UNREACH_NLRI resets the \
            session.",
        cause: "A software fault. With a transitive attribute, it may be several networks away.",
        frr: "Upgrade the sender, or drop the attribute on its way in with `neighbor X path-attribute discard`, \
            where FRR has it.",
        bird: "Upgrade the sender, or remove the attribute with `unset()` in a filter.",
        false_alarm: "No.",
    },
};

fn is_malformed(subject: &Subject<'_>, found: &Attribute<'_>) -> bool {
    match found.code {
        // Another AS has these discarded unread, and other rules report them.
        LOCAL_PREF | ORIGINATOR_ID | CLUSTER_LIST if subject.direction.kind == External => false,
        _ if !found.length_fits() => true,
        ORIGIN => found.value[0] > 2,
        AGGREGATOR => {
            let fits = |width: Width| found.value.len() == 4 + width as usize;
            !subject.stated_width.map_or(fits(Width::Two) || fits(Width::Four), fits)
        }
        MP_REACH => subject.update.reach.is_none(),
        AS4_PATH => AsPath::parse(found.value, Width::Four).is_err(),
        ATTR_SET => {
            let mut nested = Reader(&found.value[4..]);
            std::iter::from_fn(|| (!nested.is_empty()).then(|| Attribute::read(&mut nested))).any(|read| read.is_none())
        }
        _ => false,
    }
}

fn attribute_malformed(subject: &Subject<'_>, detail: Detail) -> Option<Hit> {
    let action = |code: u8| match code {
        ATOMIC_AGGREGATE | AGGREGATOR | AS4_PATH | AS4_AGGREGATOR => Action::AttributeDiscard,
        code => usual_action(subject, code),
    };
    let worst =
        first_copies(subject).filter(|found| is_malformed(subject, found)).max_by_key(|found| action(found.code))?;
    let fault = if worst.length_fits() && worst.code != AGGREGATOR { "value" } else { "length" };
    Some(
        hit!(detail, "{} has a bad {fault} ({} bytes)", name(worst.code), worst.value.len()).acting(action(worst.code)),
    )
}

pub static NEXT_HOP_INVALID: Rule = Rule {
    id: "next-hop-invalid",
    severity: Some(Error),
    reference: "RFC 4271 §6.3",
    action: Action::TreatAsWithdraw,
    kinds: &[],
    needs: &[],
    check: Check::Route(on::ANY, next_hop_invalid),
    text: Text {
        what: "The next hop is not a host address, or has a length that does not suit the family.",
        why: "The receiver cannot use the routes. A wrong length also hides where the prefixes begin, so it resets \
            the session (RFC 7606 §7.11).",
        cause: "The sender has no address of the route's family on the session, as with IPv6 routes over an IPv4 \
            session.",
        frr: "Set one with `set ip next-hop` or `set ipv6 next-hop global` in the outbound route map.",
        bird: "Set `next hop address` in the channel.",
        false_alarm: "If your network uses 240.0.0.0/4 for hosts. Third-party and unchanged next hops are legal, and \
            do not raise it.",
    },
};

fn is_host(address: IpAddr, subject: &Subject<'_>) -> bool {
    let special = match address {
        IpAddr::V4(address) => matches!(address.octets()[0], 0 | 224..),
        IpAddr::V6(address) => address.is_unspecified() || address.is_multicast(),
    };
    !special && (!address.is_loopback() || subject.direction.sender.address.is_loopback())
}

/// IPv4 routes may have an IPv6 next hop (RFC 8950 §3), which older VPN speakers send with no distinguisher.
fn length_suits(reach: &Reach<'_>) -> bool {
    matches!(
        (reach.family.afi, reach.family.is_vpn(), reach.next_hop.len()),
        (1, false, 4) | (_, false, 16 | 32) | (1, true, 12 | 16 | 32) | (_, true, 24 | 48)
    )
}

fn next_hop_invalid(subject: &Subject<'_>, detail: Detail) -> Option<Hit> {
    let update = subject.update;
    let reach = update.reach.filter(|reach| reach.family.has_prefixes() && !reach.nlri.is_empty());
    if let Some(reach) = reach.filter(|reach| !length_suits(reach)) {
        let hit = hit!(detail, "a next hop of {} bytes does not suit {}", reach.next_hop.len(), reach.family);
        return Some(hit.acting(Action::SessionReset));
    }
    let classic = update.word(NEXT_HOP).filter(|_| !update.nlri.is_empty()).map(|bits| IpAddr::V4(bits.into()));
    let bad = |address: &IpAddr| !is_host(*address, subject);
    let address = classic.filter(bad).or_else(|| reach?.address().filter(bad))?;
    Some(hit!(detail, "the next hop {address} is not a host address"))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn attribute_malformed() {
        let cases: [(u8, u8, &[u8], &str); 9] = [
            (0x40, 1, &[3], "error"),
            (0x40, 3, &[1, 2, 3], "error"),
            (0xc0, 8, &[], "error"),
            (0xc0, 16, &[0; 12], "error"),
            (0x80, 14, &[0, 2, 1, 16, 0], "error"),
            (0xc0, 128, &[0, 0, 0, 1, 0x40, 1, 9], "error"),
            (0x40, 6, &[0], "warning"),
            (0xc0, 7, &[0, 1, 10, 0, 0, 1], "warning"),
            (0xc0, 32, &[0; 8], "error"),
        ];
        for (flags, code, value, severity) in cases {
            let found = from_outsider().finding(update("64496").attribute(flags, code, value));
            assert_eq!((&*found.rule, &*found.severity.to_string()), ("attribute-malformed", severity), "{code}");
        }
        from_outsider().two_octet().raises(update("64496").width(2).attribute(0xc0, 7, &[0, 1, 10, 0, 0, 1]), &[]);
        from_outsider().raises(update("64496").attribute(0x40, 5, &[0]), &["local-pref-external"]);
    }

    #[test]
    fn next_hop_invalid() {
        for address in ["0.0.0.0", "224.0.0.5", "127.0.0.1", "255.255.255.255"] {
            from_outsider().raises(update("64496").next_hop(address), &["next-hop-invalid"]);
        }
        let reach = |afi, safi, next_hop: &[u8]| update("64496").reach(afi, safi, next_hop, &[8, 10]);
        from_outsider().raises(reach(2, 1, &[192, 0, 2, 1]), &["next-hop-invalid"]);
        from_outsider().raises(reach(1, 1, &[0x20; 16]), &[]);
        from_outsider().raises(reach(2, 1, &[&[0; 16][..], &[0xfe, 0x80], &[1; 14]].concat()), &[]);
        from_outsider().raises(reach(1, 133, &[]), &[]);
        from_outsider().raises(update("64496").next_hop("203.0.113.255"), &[]);
    }

    #[test]
    fn a_family_that_is_not_decoded_is_named_and_its_path_is_judged() {
        let found = from_outsider().finding(update("64496 {1}").reach(25, 70, &[192, 0, 2, 1], &[3, 1, 0]));
        assert_eq!((&*found.rule, found.families, found.prefixes), ("as-set", vec!["l2vpn-evpn".to_owned()], vec![]));
    }
}

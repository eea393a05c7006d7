//! Next hops that the receiver cannot use.

use std::net::{IpAddr, Ipv6Addr};

use bgp_inspect_wire::{Family, Reach};

use crate::rules::prelude::*;

pub static NEXT_HOP_INVALID: Rule = Rule {
    id: "next-hop-invalid",
    severity: Some(Error),
    reference: "RFC 4271 §6.3",
    action: Action::TreatAsWithdraw,
    text: Text {
        what: "The next hop is not a host address, is the receiver's own, or has a length that does not suit the \
            family. Or a second one is not link-local, or it is IPv6 for IPv4 routes and the receiver did not offer to \
            take that.",
        why: "The receiver cannot use the routes. A wrong length also hides where the prefixes begin, so it resets \
            the session (RFC 7606 §7.11).",
        cause: "The sender has no address of the route's family on the session, as with IPv6 routes over an IPv4 \
            session.",
        frr: "Set one with `set ip next-hop` or `set ipv6 next-hop global` in the outbound route map.",
        bird: "Set `next hop address` in the channel.",
        false_alarm: "If your network uses 240.0.0.0/4 for hosts. Third-party and unchanged next hops are legal, and \
            do not raise it. Nor does a route that is echoed to its source.",
    },
    ..Rule::checking(Check::Route(on::ODD_NEXT_HOP, next_hop_invalid))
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

/// Whether the route may have come from the receiver, whose address it then rightly has.
fn may_be_echo(subject: &Subject<'_>) -> bool {
    let (sender, receiver) = (&subject.direction.sender, &subject.direction.receiver);
    let in_path = |asn: Option<Asn>| asn.zip(subject.path).is_none_or(|(asn, path)| path.holds(asn));
    let reflected =
        subject.update.word(ORIGINATOR_ID).is_some_and(|id| receiver.id().is_none_or(|own| own.to_bits() == id));
    sender.address == receiver.address || in_path(receiver.asn()) || in_path(receiver.public) || reflected
}

fn reach_fault(reach: &Reach<'_>, subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let Reach { family, next_hop, .. } = *reach;
    let receiver = &subject.direction.receiver;
    if !length_suits(reach) {
        let draft = draft!(detail, "a next hop of {} bytes does not suit {family}", next_hop.len());
        return Some(draft.acting(Action::SessionReset));
    }
    // Speakers differ on whether the offer for unicast covers labelled routes.
    let covers = |offered: &Family| *offered == family || (family.safi == 4 && *offered == Family::IPV4);
    if family.afi == 1 && next_hop.len() >= 16 && receiver.lacks(|offer| offer.ipv6_next_hops.iter().any(covers)) {
        return Some(
            draft!(detail, "{family} has an IPv6 next hop, which {} did not offer to take", receiver.address)
                .acting(Action::SessionReset),
        );
    }
    let second = Ipv6Addr::from(*next_hop.last_chunk::<16>().filter(|_| next_hop.len() >= 32)?);
    (!second.is_unicast_link_local()).then(|| draft!(detail, "the second next hop, {second}, is not link-local"))
}

fn next_hop_invalid(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let update = subject.update;
    let reach = update.reach.filter(|reach| reach.family.has_prefixes() && !reach.nlri.is_empty());
    if let Some(draft) = reach.and_then(|reach| reach_fault(&reach, subject, detail)) {
        return Some(draft.blaming(MP_REACH));
    }
    let judge = |address: IpAddr, code: u8| {
        if !is_host(address, subject) {
            return Some(draft!(detail, "the next hop {address} is not a host address").blaming(code));
        }
        let own = || draft!(detail, "the next hop {address} is the receiver's own address").blaming(code);
        (address == subject.direction.receiver.address && !may_be_echo(subject))
            .then(|| FindingDraft { effect: Some((Error, Action::IgnoreRoute)), ..own() })
    };
    let classic = update.word(NEXT_HOP).filter(|_| !update.nlri.is_empty());
    classic.and_then(|bits| judge(IpAddr::V4(bits.into()), NEXT_HOP)).or_else(|| judge(reach?.address()?, MP_REACH))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn next_hop_invalid() {
        for address in ["0.0.0.0", "224.0.0.5", "127.0.0.1", "255.255.255.255"] {
            from_outsider().raises(update("64496").next_hop(address), &["next-hop-invalid"]);
        }
        let reach = |afi, safi, next_hop: &[u8]| update("64496").reach(afi, safi, next_hop, &[8, 10]);
        from_outsider().raises(reach(2, 1, &[192, 0, 2, 1]), &["next-hop-invalid"]);
        from_outsider().raises(reach(1, 1, &[0x20; 16]), &["next-hop-invalid"]);
        from_outsider().offering(&[5, 6, 0, 1, 0, 1, 0, 2]).raises(reach(1, 1, &[0x20; 16]), &[]);
        from_outsider().raises(reach(2, 1, &[0x20; 32]), &["next-hop-invalid"]);
        from_outsider().raises(reach(2, 1, &[&[0; 16][..], &[0xfe, 0x80], &[1; 14]].concat()), &[]);
        from_outsider().family(1, 133).raises(update("64496").reach(1, 133, &[], &[3, 1, 8, 10]), &[]);
        from_outsider().raises(update("64496").next_hop("203.0.113.255"), &[]);
    }

    #[test]
    fn the_receivers_own_address_is_only_a_loop_in_an_echo() {
        from_outsider().raises(update("64496").next_hop("192.0.2.2"), &["next-hop-invalid"]);
        from_outsider().raises(update("64496 64500").next_hop("192.0.2.2"), &["as-loop"]);
        let reflected = update("700").local_pref(100).originator("192.0.2.2").clusters(&["192.0.2.1"]);
        internal().raises(reflected.next_hop("192.0.2.2"), &["originator-id-loop"]);
    }
}

//! Roles and Only To Customer (RFC 9234).

use bgp_inspect_wire::Family;
use bgp_inspect_wire::capability::Role;

use crate::rules::prelude::*;

pub static OTC_LEAK: Rule = Rule {
    id: "otc-leak",
    severity: Some(Error),
    reference: "RFC 9234 §5",
    action: Action::IgnoreRoute,
    needs: &[ROLES],
    text: Text {
        what: "A route marked Only To Customer came from a customer or a route-server client, or from a peer with \
            another AS's mark.",
        why: "It is a route leak. The receiver must not use the route.",
        cause: "The sender passes routes from one provider or peer to another.",
        frr: "Set `neighbor X local-role` on every external session, and export only your own and your customers' \
            routes upstream.",
        bird: "Set `local role` on every external session, and export only your own and your customers' routes \
            upstream.",
        false_alarm: "If the roles do not describe the real relationship. Only IPv4 and IPv6 unicast are judged.",
    },
    ..Rule::checking(Check::Route(on::attribute(OTC), otc_leak))
};

const ROLES: Need = |direction, _| direction.sender_role().is_none().then_some("no OPEN was seen to give a role");

fn otc_leak(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let mark = Asn(subject.update.word(OTC)?);
    let role = subject.direction.sender_role()?;
    let leak = match role {
        Role::CUSTOMER | Role::ROUTE_SERVER_CLIENT => true,
        Role::PEER => subject.direction.sender.presented.is_some_and(|sender| sender != mark),
        _ => false,
    };
    let unicast = subject.announced().any(Family::is_unicast);
    (leak && unicast).then(|| draft!(detail, "a {} sent a route that {mark} marked Only To Customer", role.name()))
}

pub static OTC_MISSING: Rule = Rule {
    id: "otc-missing",
    severity: Some(Warning),
    reference: "RFC 9234 §5",
    kinds: &[External],
    needs: &[need::NO_VRF, |direction, _| {
        let is_due = direction.sender.role().is_some_and(Role::is_upstream);
        (!is_due).then_some("the sender has not declared the role provider, peer or route server")
    }],
    harm: "a receiver without a role of its own adds no mark, so nothing stops a later leak",
    text: Text {
        what: "A sender that declared the role provider, peer or route server sent a route with no Only To Customer mark.",
        why: "The mark lets every later network stop a leak of the route. A receiver adds it only if it has a role too.",
        cause: "The sender announces the capability and does not follow the procedure, or something strips the attribute.",
        frr: "FRR adds the mark whenever `neighbor X local-role` is set. As the receiver, set that too, and FRR adds \
            what is missing.",
        bird: "Remove `unset(bgp_otc)` from any filter. As the receiver, set `local role`, and BIRD adds what is missing.",
        false_alarm: "No. Only IPv4 and IPv6 unicast are judged.",
    },
    ..Rule::checking(Check::Route(on::NO_OTC, otc_missing))
};

fn otc_missing(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let role = subject.direction.sender.role()?;
    (subject.lacks(OTC) && subject.announced().any(Family::is_unicast))
        .then(|| draft!(detail, "the sender declared the role {}, and attached no OTC", role.name()))
}

pub static ROLE_MISMATCH: Rule = Rule {
    id: "role-mismatch",
    severity: Some(Error),
    reference: "RFC 9234 §4.2",
    action: Action::SessionReset,
    needs: &[need::SENDER_OPEN],
    text: Text {
        what: "The roles in the two OPENs do not pair, or one OPEN names two roles.",
        why: "The session is refused with a Role Mismatch notification.",
        cause: "One end configured its neighbour's role instead of its own.",
        frr: "`neighbor X local-role` takes your own role: provider pairs with customer, rs-server with rs-client, \
            and peer with peer.",
        bird: "`local role` takes your own role: provider pairs with customer, rs_server with rs_client, and peer \
            with peer.",
        false_alarm: "No. It is reported once, on the later OPEN, though either end may be the wrong one.",
    },
    ..Rule::checking(Check::Open(role_mismatch))
};

fn role_mismatch(opening: &Opening<'_>, detail: Detail) -> Option<FindingDraft> {
    if opening.open.capabilities.conflicting_roles {
        return Some(draft!(detail, "the OPEN names two different roles"));
    }
    let own = opening.open.capabilities.role?;
    let other = opening.earlier?.capabilities.role?;
    (own.counterpart() != Some(other))
        .then(|| draft!(detail, "its role, {}, does not pair with {}", own.name(), other.name()))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn otc_leak() {
        let marked = |asn: u32| update("64496 700").attribute(0xc0, 35, &asn.to_be_bytes());
        from_outsider().roles(3, 0).raises(marked(700), &["otc-leak"]);
        from_outsider().roles(4, 4).raises(marked(700), &["otc-leak"]);
        from_outsider().roles(4, 4).raises(marked(64496), &[]);
        from_outsider().roles(0, 3).raises(marked(700), &[]);
        from_outsider().raises(marked(700), &[]);
    }

    #[test]
    fn otc_missing() {
        for (sender, receiver, expected) in
            [(0, 3, &["otc-missing"][..]), (4, 4, &["otc-missing"]), (3, 0, &[]), (2, 1, &[])]
        {
            from_outsider().roles(sender, receiver).raises(update("64496"), expected);
        }
        from_outsider().receiver_open(|open| open.capabilities.extend([9, 1, 3])).raises(update("64496"), &[]);
    }

    #[test]
    fn role_mismatch() {
        assert_eq!(rules(&from_outsider().roles(0, 4).findings(&[])), ["role-mismatch"]);
        assert!(from_outsider().roles(1, 2).findings(&[]).is_empty());
    }
}

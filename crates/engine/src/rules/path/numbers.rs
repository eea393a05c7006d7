//! AS numbers that do not belong where they are.

use bgp_inspect_wire::Family;

use crate::rules::prelude::*;

pub static AS_LOOP: Rule = Rule {
    id: "as-loop",
    severity: Some(Info),
    reference: "RFC 4271 §9.1.2",
    action: Action::IgnoreRoute,
    needs: &[need::RECEIVER_AS],
    text: Text {
        what: "The path already holds the receiver's AS, its confederation identifier, or its member AS in a \
            confederation segment.",
        why: "The receiver ignores the route. That is how BGP stops loops, and matters only if you expected the \
            route to be used.",
        cause: "FRR sends routes back towards where they came from by default. Two sites that share an AS number \
            also see it.",
        frr: "`neighbor X solo` with `neighbor X sender-as-path-loop-detection` stops the echo, once the session is \
            reset. `neighbor X allowas-in` accepts such routes.",
        bird: "`allow local as` accepts such routes.",
        false_alarm: "It is normal, and the receiver may be set to accept its own AS.",
    },
    ..Rule::checking(Check::Path(on::RECEIVER_AS, as_loop))
};

fn as_loop(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let own = subject.direction.receiver.asn()?;
    let public = subject.direction.receiver.public?;
    let looped = |segment: PathSegment<'_>| {
        if segment.kind.is_confed() && segment.holds(own) { Some(own) } else { segment.holds(public).then_some(public) }
    };
    let path = subject.path?;
    let asn = if path.has_confed() { path.segments().find_map(looped) } else { path.holds(public).then_some(public) }?;
    Some(draft!(detail, "the path already holds the receiver's {asn}"))
}

pub static AS_ZERO: Rule = Rule {
    id: "as-zero",
    severity: Some(Error),
    reference: "RFC 7607 §2",
    action: Action::TreatAsWithdraw,
    inheritable: true,
    text: Text {
        what: "AS 0 appears in a path or an aggregator.",
        why: "AS 0 marks address space that must not be routed. In AS_PATH it withdraws the routes. Elsewhere only \
            the attribute is discarded, and the finding is a warning.",
        cause: "A prepend of 0, or an aggregating router with an unset AS number.",
        frr: "Look for 0 in `set as-path prepend` and `set aggregator as`.",
        bird: "Look for `bgp_path.prepend()` with a variable that is 0.",
        false_alarm: "No.",
    },
    ..Rule::checking(Check::Path(
        on::ZERO_AS | on::ODD_AGGREGATOR | on::attribute(AS4_PATH) | on::attribute(AS4_AGGREGATOR),
        as_zero,
    ))
};

fn as_zero(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let update = subject.update;
    if subject.as_path.is_some_and(|path| path.holds(Asn(0))) {
        return Some(draft!(detail, "AS_PATH holds AS 0"));
    }
    let holds_zero = |code: &u8| match *code {
        AS4_PATH => update.as4_path().is_some_and(|path| path.is_ok_and(|path| path.holds(Asn(0)))),
        code => update.aggregator_in(code).is_some_and(|aggregator| aggregator.asn == Asn(0)),
    };
    let code = [AGGREGATOR, AS4_PATH, AS4_AGGREGATOR].into_iter().filter(|code| update.has(*code)).find(holds_zero)?;
    Some(draft!(detail, "{} holds AS 0", name(code)).acting(Action::AttributeDiscard).blaming(code))
}

pub static FIRST_AS_MISMATCH: Rule = Rule {
    id: "first-as-mismatch",
    severity: Some(Info),
    reference: "RFC 4271 §6.3",
    harm: "a receiver that checks the first AS drops the routes",
    kinds: &[External],
    needs: &[need::SENDER_AS],
    text: Text {
        what: "An external path does not begin with the sender's AS.",
        why: "A receiver may check this, and then drops the routes.",
        cause: "The sender is a route server, which is meant to stay out of the path.",
        frr: "On a route server's client, set `no neighbor X enforce-first-as`.",
        bird: "On a route server's client, leave `enforce first as` off.",
        false_alarm: "It is normal for a route server.",
    },
    ..Rule::checking(Check::Path(on::SENDER_NOT_FIRST, first_as_mismatch))
};

fn first_as_mismatch(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let path = subject.path?;
    let sender = subject.direction.sender.presented?;
    let first = path.leading(SegmentType::Sequence);
    if first == Some(sender) || (first == Some(Asn::TRANS) && sender.0 > 0xffff) {
        return None;
    }
    // The confederation rules say more about the same fault.
    let from_our_edge =
        !subject.settings.members.is_empty() && subject.is_ours() && !subject.direction.is_from_route_server();
    (!path.has_confed() && !from_our_edge).then(|| draft!(detail, "the path does not begin with the sender's {sender}"))
}

pub static PATH_EMPTY_EXTERNAL: Rule = Rule {
    id: "path-empty-external",
    severity: Some(Warning),
    reference: "RFC 4271 §5.1.2",
    harm: "the routes are dropped, or win on path length and spread as the receiver's own",
    kinds: &[External],
    needs: &[need::SENDER_AS],
    text: Text {
        what: "An outsider sent a route whose AS_PATH is empty.",
        why: "The route wins on path length, and looks like one of our own wherever we send it. Many receivers drop it.",
        cause: "The sender treats us as a route server's client, and has a route of its own. Or a policy removes its AS.",
        frr: "On the sender, remove `neighbor X route-server-client` or `attribute-unchanged as-path`. On the receiver, set `enforce-first-as`.",
        bird: "On the sender, remove `rs client`, or prepend its AS to its own routes. On the receiver, set `enforce first as`.",
        false_alarm: "If a route server is meant to originate routes with no AS. `route-server = true` in its entry says so.",
    },
    ..Rule::checking(Check::Path(on::SENDER_NOT_FIRST, path_empty_external))
};

fn path_empty_external(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let sender = subject
        .direction
        .sender
        .presented
        .filter(|_| !subject.is_ours() && !subject.direction.is_from_route_server())?;
    subject
        .path?
        .segments()
        .next()
        .is_none()
        .then(|| draft!(detail, "the path is empty, and must hold the sender's {sender}"))
}

pub static RESERVED_AS_EXTERNAL: Rule = Rule {
    id: "reserved-as-external",
    severity: None,
    reference: "RFC 6996 §4",
    harm: "the routes spread, but only to networks that do not filter such paths",
    kinds: &[External],
    inheritable: true,
    warns_upstream: true,
    text: Text {
        what: "An external path holds a private, last (RFC 7300) or documentation (RFC 5398) AS number. Without a \
            level under `[rules]`, the rule only warns of a private AS that we send to a provider, a peer or a route server.",
        why: "Many networks filter such paths, so the route reaches only part of the Internet.",
        cause: "A customer's private AS was not removed at the edge.",
        frr: "Set `neighbor X remove-private-AS all`.",
        bird: "Use `bgp_path.delete()` with the private ranges in the export filter.",
        false_alarm: "On any session that is not with the public Internet, which is why the rule is off.",
    },
    ..Rule::checking(Check::Path(on::attribute(AS_PATH), reserved_as_external))
};

fn reserved_as_external(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    if RESERVED_AS_EXTERNAL.is_only_upstream(subject.settings) {
        return private_as_upstream(subject, detail);
    }
    let (asn, why) = subject.path?.public().flat_map(PathSegment::asns).find_map(|asn| Some((asn, asn.reserved()?)))?;
    Some(draft!(detail, "the path holds {asn}, which is reserved ({why})"))
}

/// A private AS at either end is agreed between the two, and a member's number is another rule's finding.
fn private_as_upstream(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let direction = subject.direction;
    let is_stray =
        |asn: &Asn| asn.is_private() && Some(*asn) != direction.sender.presented && !subject.settings.is_member(*asn);
    let asn = subject.path?.public().flat_map(PathSegment::asns).find(is_stray)?;
    (!direction.receiver.presented.is_some_and(Asn::is_private) && subject.announced().any(Family::is_unicast))
        .then(|| draft!(detail, "the path to {} holds the private {asn}", neighbor(direction)).acting(Action::None))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn as_loop() {
        from_outsider().raises(update("64496 64500"), &["as-loop"]);
        between_members().raises(update("(65001 65002)"), &["as-loop"]);
        between_members().raises(update("(65001) 700 64500"), &["as-loop"]);
        between_members().raises(update("(65001) 700 65002"), &[]);
        between_members().raises(update("(65001 64500)"), &["confed-unknown-member", "as-loop"]);
    }

    #[test]
    fn as_zero() {
        from_outsider().raises(update("64496 0"), &["as-zero"]);
        assert_eq!(from_outsider().finding(update("64496").aggregator(0)).action.name(), "attribute-discard");
        from_outsider().raises(update("64496 65536 256"), &[]);
    }

    #[test]
    fn first_as_mismatch() {
        from_outsider().raises(update("700"), &["first-as-mismatch"]);
        confederation(200_000, 64500).two_octet().raises(update("23456").width(2).as4_path("200000"), &[]);
    }

    #[test]
    fn reserved_as_external() {
        let strict = confederation(700, 64500).with("[rules]\nreserved-as-external = 'warning'");
        strict.raises(update("700 4200000000"), &["reserved-as-external"]);
        strict.raises(update("700 64495"), &[]);
        let to = |asn: u32, role: &str| {
            confederation(64500, asn)
                .with(&format!("prefixes = '198.51.100.0/24'\nneighbor = {{ asn = {asn}, relationship = '{role}' }}"))
        };
        assert_eq!(to(700, "provider").finding(update("64500 64999")).severity.name(), "warning");
        to(700, "provider").raises(update("64500 64497"), &[]);
        to(700, "customer").raises(update("64500 64999"), &[]);
        to(64998, "provider").raises(update("64500 64999"), &[]);
        to(700, "peer").with("rules.reserved-as-external = 'off'").raises(update("64500 64999"), &[]);
    }
}

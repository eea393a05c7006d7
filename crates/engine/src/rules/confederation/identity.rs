//! A confederation shows its identifier to outsiders, and its member numbers only to members.

use crate::rules::prelude::*;

pub static CONFED_OPEN_MISMATCH: Rule = Rule {
    id: "confed-open-mismatch",
    severity: Some(Warning),
    reference: "RFC 5065 §4",
    harm: "the session fails, or every route on it is malformed",
    needs: &[need::MEMBERS, need::SENDER_OPEN],
    text: Text {
        what: "A router opened a session with its member AS to an outsider, or with the confederation identifier to \
            a member, or both ends opened with the identifier.",
        why: "Usually the neighbour answers Bad Peer AS and the session never comes up, so this OPEN is the only \
            evidence. If the neighbour accepts it, every route after it is malformed.",
        cause: "The router's list of members includes an outsider, or lacks a member. FRR 8.4 also opens with its member AS to an outsider that is unnumbered or has its AS from a peer group.",
        frr: "Correct `bgp confederation peers` so that it lists the other member AS numbers and no others. If it does, give each outsider a `neighbor X remote-as N` of its own, and take `remote-as` off its peer group.",
        bird: "Set `confederation member yes` on sessions to other members, and on no others.",
        false_alarm: "If `members` is wrong, or an outsider happens to use the same private AS as a member.",
    },
    ..Rule::checking(Check::Open(confed_open_mismatch))
};

fn confed_open_mismatch(opening: &Opening<'_>, detail: Detail) -> Option<FindingDraft> {
    let Opening { settings, direction, open, .. } = opening;
    let identifier = settings.asn?;
    let peer = direction.receiver.asn()?;
    let is_mutual = opening.earlier.is_some_and(|earlier| earlier.asn == open.asn);
    if is_mutual && Some(open.asn) == settings.identifier() {
        Some(draft!(
            detail,
            "both ends opened with the confederation identifier {identifier}, so each takes the other for an outsider"
        ))
    } else if open.asn == identifier {
        let own = direction.sender.asn().unwrap_or(identifier);
        let wrong = settings.is_member(peer) && peer != identifier && (own != identifier || !settings.is_member(own));
        let wrong = wrong && !direction.is_namesake(direction.side.other(), settings);
        wrong.then(|| draft!(detail, "it opened with the confederation identifier {identifier} to the member {peer}"))
    } else {
        // A neighbour that shows the identifier is one of ours, and its own OPEN is the wrong one.
        let wrong = settings.is_member(open.asn) && !settings.is_member(peer) && peer != identifier;
        wrong.then(|| {
            draft!(detail, "it opened with the member {} to the outsider {peer}, not with {identifier}", open.asn)
        })
    }
}

pub static CONFED_MEMBER_LEAK: Rule = Rule {
    id: "confed-member-leak",
    severity: Some(Warning),
    reference: "RFC 5065 §4",
    harm: "the member numbers spread with the routes, and networks that filter private ASes drop them",
    kinds: &[External],
    needs: &[need::MEMBERS],
    text: Text {
        what: "We sent an outsider a member AS number in an ordinary segment, or in OTC.",
        why: "Member numbers are usually private. Networks that filter private AS numbers drop the route, and any \
            that use the same number see a loop.",
        cause: "FRR puts member numbers into the AS_SET of an aggregate. A prepend of the member AS does the same.",
        frr: "Remove `as-set` from `aggregate-address`, and prepend only the confederation identifier towards \
            outsiders.",
        bird: "Use `bgp_path.prepend()` towards outsiders only with the confederation identifier.",
        false_alarm: "If a customer really uses the same AS number as a member. One that follows a foreign AS in a \
            sequence does not raise it.",
    },
    ..Rule::checking(Check::Path(on::MEMBER_AS | on::attribute(OTC), confed_member_leak))
};

fn confed_member_leak(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let settings = subject.settings;
    let is_hidden = |asn: &Asn| settings.is_member(*asn) && Some(*asn) != settings.asn;
    // Behind a foreign AS, the number is somebody else's. A set has no order to tell that by.
    let mut behind_foreign = false;
    let in_path = subject.path.filter(|_| subject.is_ours())?.public().find_map(|segment| {
        if segment.kind.is_set() {
            return segment.asns().find(is_hidden);
        }
        segment.asns().find(|asn| {
            behind_foreign |= !settings.is_own(*asn) && Some(*asn) != settings.asn;
            !behind_foreign && is_hidden(asn)
        })
    });
    if let Some(member) = in_path {
        return Some(draft!(detail, "the member {member} is visible outside the confederation").blaming(AS_PATH));
    }
    // So is a mark that names an AS further along the path.
    let member = subject.update.word(OTC).map(Asn).filter(|asn| {
        is_hidden(asn) && subject.path.is_some_and(|path| !path.public().any(|segment| segment.holds(*asn)))
    })?;
    Some(draft!(detail, "OTC shows the member {member} outside the confederation").blaming(OTC))
}

pub static CONFED_ID_NOT_FIRST: Rule = Rule {
    id: "confed-id-not-first",
    severity: Some(Warning),
    reference: "RFC 5065 §4.1",
    harm: "a receiver that checks the first AS drops the routes, and otherwise they can loop back to us",
    kinds: &[External],
    needs: &[need::MEMBERS, need::SENDER_AS, need::NO_ROUTE_SERVER],
    text: Text {
        what: "Our confederation sent an outsider a path that does not begin with the confederation identifier.",
        why: "A receiver that enforces the first AS drops the routes, and our own loop detection no longer covers \
            them.",
        cause: "The session passes paths on unchanged, or policy rewrites the path.",
        frr: "Remove `neighbor X attribute-unchanged as-path`, and look for `set as-path` in the outbound route map.",
        bird: "Remove `rs client`, and look for changes to `bgp_path` in the export filter.",
        false_alarm: "If the sender is a route server: set `route-server = true` in its `[[router]]` entry.",
    },
    ..Rule::checking(Check::Path(on::OUR_AS_NOT_FIRST, confed_id_not_first))
};

fn confed_id_not_first(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let path = subject.path?;
    let identifier = subject.settings.asn?;
    let first = path.leading(SegmentType::Sequence);
    // A leading confederation segment or member number is a leak, and is reported as that.
    let leak = path.has_confed() || first.is_some_and(|asn| subject.settings.is_member(asn));
    (first != Some(identifier) && !leak && subject.is_ours())
        .then(|| draft!(detail, "the path does not begin with {identifier}"))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn confed_open_mismatch_blames_only_the_wrong_end() {
        for (sender, receiver) in [(65001, 64496), (64500, 65002)] {
            let found = confederation(sender, receiver).findings(&[]);
            assert_eq!(rules(&found), ["confed-open-mismatch"]);
            assert_eq!(found[0].ends.src.to_string(), "192.0.2.1");
        }
        for (sender, receiver) in [(64500, 64496), (65001, 65002), (65001, 65001)] {
            assert!(confederation(sender, receiver).findings(&[]).is_empty());
        }
        assert!(Wire::new("asn = 65001\nmembers = [65001, 65002]", 65001, 65002).findings(&[]).is_empty());
    }

    #[test]
    fn confed_member_leak() {
        to_outsider().raises(update("64500 65002"), &["confed-member-leak"]);
        to_outsider().raises(update("64500 {65002,65003}"), &["as-set", "confed-member-leak"]);
        from_outsider().raises(update("64496 65002"), &[]);
        to_outsider().raises(update("64500 700 65002"), &[]);
        to_outsider()
            .raises(update("64500 700").attribute(0xc0, 35, &65002_u32.to_be_bytes()), &["confed-member-leak"]);
        Wire::new("asn = 65001\nmembers = [65001, 65002]", 65001, 700).raises(update("65001 65001"), &[]);
    }

    #[test]
    fn confed_id_not_first() {
        to_outsider().raises(update("700"), &["confed-id-not-first"]);
        to_outsider().raises(update(""), &["confed-id-not-first"]);
        to_outsider()
            .with("[[router]]\naddresses = '192.0.2.1'\nroute-server = true")
            .raises(update("700"), &["first-as-mismatch"]);
    }
}

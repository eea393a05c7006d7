//! The order and the contents of confederation segments.

use crate::rules::prelude::*;

pub static CONFED_FIRST_AS_MISMATCH: Rule = Rule {
    id: "confed-first-as-mismatch",
    severity: Some(Warning),
    reference: "RFC 5065 §4.1",
    harm: "the routes spread, and the confederation cannot tell if they loop",
    kinds: &[ConfedExternal, Unknown],
    needs: &[need::SENDER_AS, need::RECEIVER_AS],
    text: Text {
        what: "The leading AS_CONFED_SEQUENCE does not begin with the sender's AS.",
        why: "A member must prepend its own number, or loop detection fails. On a session of unknown kind this is \
            the mark of a leak: the router opened with the identifier and then sent member numbers.",
        cause: "The session passes paths on unchanged, as for a route server.",
        frr: "Remove `neighbor X route-server-client` and `neighbor X attribute-unchanged as-path`.",
        bird: "Remove `rs client` from this neighbour's protocol.",
        false_alarm: "If a `[[router]]` entry gives the wrong AS for the sender.",
    },
    ..Rule::checking(Check::Path(on::CONFED_OF_ANOTHER, confed_first_as_mismatch))
};

fn confed_first_as_mismatch(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let first = subject.path?.leading(SegmentType::ConfedSequence)?;
    let sender = subject.direction.sender.presented?;
    let stands_in = first == Asn::TRANS && sender.0 > 0xffff;
    (first != sender && !stands_in).then(|| draft!(detail, "the path begins with {first}, but the sender is {sender}"))
}

pub static CONFED_SEGMENT_MISPLACED: Rule = Rule {
    id: "confed-segment-misplaced",
    severity: Some(Warning),
    reference: "RFC 5065 §4.1",
    harm: "an older router passes the segment on to outsiders, who drop the routes",
    inheritable: true,
    text: Text {
        what: "A confederation segment comes after an AS_SEQUENCE or AS_SET.",
        why: "Routers built to RFC 3065 strip only leading confederation segments, so they pass this one to \
            outsiders, who drop the route.",
        cause: "An ordinary AS was prepended inside the confederation, or another network leaked the segment and \
            someone accepted it.",
        frr: "Move `set as-path prepend` from sessions between members to the sessions with outsiders.",
        bird: "Move `bgp_path.prepend()` from sessions between members to the sessions with outsiders.",
        false_alarm: "No. Several confederation segments at the start are legal, and do not raise it.",
    },
    ..Rule::checking(Check::Path(on::LATE_CONFED, confed_segment_misplaced))
};

fn confed_segment_misplaced(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let mut after_the_lead = subject.as_path?.segments().skip_while(|segment| segment.kind.is_confed());
    let misplaced = after_the_lead.any(|segment| segment.kind.is_confed());
    misplaced
        .then(|| draft!(detail, "a confederation segment follows an ordinary one; RFC 3065 routers fail to strip it"))
}

pub static CONFED_UNKNOWN_MEMBER: Rule = Rule {
    id: "confed-unknown-member",
    severity: Some(Warning),
    reference: "RFC 5065 §3",
    harm: "the routes spread with a member that is not known to be ours",
    kinds: &[Internal, ConfedExternal, Unknown],
    needs: &[need::MEMBERS],
    inheritable: true,
    text: Text {
        what: "A confederation segment holds an AS that is not a member.",
        why: "The route has passed through a router that we do not know to be ours, or segments from another \
            confederation have got in.",
        cause: "A new member is missing from `members`, a member treats an outsider as one, or an old router \
            prepends the identifier.",
        frr: "Compare `bgp confederation peers` on each member with the real list.",
        bird: "Check which protocols have `confederation member yes`.",
        false_alarm: "If `members` is out of date.",
    },
    ..Rule::checking(Check::Path(on::STRANGER, confed_unknown_member))
};

fn confed_unknown_member(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let settings = subject.settings;
    let mut numbers = subject.path.filter(|_| subject.is_ours())?.confed().flat_map(PathSegment::asns);
    let stranger = numbers.find(|asn| !settings.is_member(*asn) && *asn != Asn::TRANS)?;
    Some(if Some(stranger) == settings.asn {
        draft!(detail, "a confederation segment holds the identifier {stranger}, as the obsolete RFC 3065 §6.1 asked")
    } else {
        draft!(detail, "a confederation segment holds {stranger}, which is not in `members`")
    })
}

pub static CONFED_SEGMENT_WITHOUT_CONFED: Rule = Rule {
    id: "confed-segment-without-confed",
    severity: Some(Error),
    reference: "RFC 5065 §5",
    action: Action::TreatAsWithdraw,
    kinds: &[Internal, Unknown],
    needs: &[NO_CONFEDERATION],
    text: Text {
        what: "A confederation segment was seen, and our AS is not a confederation.",
        why: "No router outside a confederation may accept these segments, so a conforming receiver withdraws the \
            routes.",
        cause: "An edge router accepted a neighbour's leak and passed it on, or a router has confederation settings \
            left over.",
        frr: "Remove any `bgp confederation` lines, and find the edge session that lets the segment in.",
        bird: "Remove any `confederation` options, and find the edge session that lets the segment in.",
        false_alarm: "If you are a confederation and have not set `members`.",
    },
    ..Rule::checking(Check::Path(on::CONFED, confed_segment_without_confed))
};

const NO_CONFEDERATION: Need = |_, settings| {
    (settings.asn.is_none() || !settings.members.is_empty()).then_some("it is for an `asn` with no `members`")
};

fn confed_segment_without_confed(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let asn = subject.settings.asn.filter(|_| subject.as_path.is_some_and(AsPath::has_confed))?;
    Some(draft!(detail, "the path has a confederation segment, but {asn} has no `members`"))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn confed_first_as_mismatch() {
        between_members().raises(update("(65003) 700"), &["confed-first-as-mismatch"]);
        unconfigured(64500, 64496).raises(update("(65002)"), &["confed-boundary-unknown", "confed-first-as-mismatch"]);
        internal().raises(update("(65003) 700").local_pref(100), &[]);
    }

    #[test]
    fn confed_segment_misplaced() {
        between_members().raises(update("(65001) 700 (65003)"), &["confed-segment-misplaced"]);
        between_members().raises(update("(65001) (65003) 700"), &[]);
    }

    #[test]
    fn confed_unknown_member() {
        between_members().raises(update("(65001 65099)"), &["confed-unknown-member"]);
        assert!(between_members().findings(&[update("(65001 64500)").bytes()])[0].message.contains("RFC 3065 §6.1"));
        between_members().raises(update("(65001 65003) 65099"), &[]);
    }

    #[test]
    fn confed_segment_without_confed() {
        Wire::new("asn = 64500", 64500, 64500)
            .raises(update("(65001)").local_pref(100), &["confed-segment-without-confed"]);
        unconfigured(65001, 65001).raises(update("(65002)").local_pref(100), &[]);
    }
}

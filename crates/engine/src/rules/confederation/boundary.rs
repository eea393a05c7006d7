//! What may and what must cross the edge of a confederation or of a member AS.

use crate::rules::how_to_decide;
use crate::rules::prelude::*;

pub static CONFED_SEGMENT_EXTERNAL: Rule = Rule {
    id: "confed-segment-external",
    severity: Some(Error),
    reference: "RFC 5065 §5",
    action: Action::TreatAsWithdraw,
    kinds: &[External],
    text: Text {
        what: "A confederation segment was sent to a router outside the confederation.",
        why: "The receiver must treat the path as malformed. FRR and BIRD withdraw the routes and keep the session \
            up, so the sender sees nothing wrong while the prefixes are unreachable.",
        cause: "The session is set to pass paths on unchanged, as for a route server, or the sender lists the \
            outsider as a member.",
        frr: "Remove `neighbor X route-server-client` and `neighbor X attribute-unchanged as-path` for this \
            neighbour, and check that its AS is not in `bgp confederation peers`.",
        bird: "Remove `rs client` from this neighbour's protocol, and check that it has no `confederation member \
            yes`.",
        false_alarm: "If the receiver is a member and its AS is missing from `members`.",
    },
    ..Rule::checking(Check::Path(on::CONFED, confed_segment_external))
};

fn confed_segment_external(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let segment = subject.as_path?.confed().next()?;
    let name = if segment.kind.is_set() { "AS_CONFED_SET" } else { "AS_CONFED_SEQUENCE" };
    Some(draft!(detail, "an {name} crossed the confederation's boundary"))
}

pub static CONFED_SEQUENCE_MISSING: Rule = Rule {
    id: "confed-sequence-missing",
    severity: Some(Error),
    reference: "RFC 5065 §5",
    action: Action::TreatAsWithdraw,
    kinds: &[ConfedExternal],
    text: Text {
        what: "A route went from one member AS to another without a leading AS_CONFED_SEQUENCE.",
        why: "The receiver must treat the path as malformed. FRR and BIRD withdraw the routes silently; GoBGP resets \
            the session.",
        cause: "The sender does not know that its neighbour is a member, and runs plain eBGP to it.",
        frr: "Add the neighbour's AS to `bgp confederation peers`, and set `bgp confederation identifier`.",
        bird: "Add `confederation ID;` and `confederation member yes;` to this neighbour's protocol.",
        false_alarm: "If one end is not really a member, and `members` lists its AS by mistake.",
    },
    ..Rule::checking(Check::Path(on::CONFED_NOT_FIRST, confed_sequence_missing))
};

fn confed_sequence_missing(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let missing = subject.as_path?.leading(SegmentType::ConfedSequence).is_none();
    missing.then(|| draft!(detail, "the path does not begin with an AS_CONFED_SEQUENCE"))
}

pub static CONFED_BOUNDARY_UNKNOWN: Rule = Rule {
    id: "confed-boundary-unknown",
    severity: Some(Info),
    reference: "RFC 5065 §5",
    harm: "a confederation leak on this session would go unnoticed",
    kinds: &[Unknown],
    once: true,
    text: Text {
        what: "Confederation segments were seen on a session whose kind is not known.",
        why: "A leak to an outsider can look exactly like a session between members, so this one cannot be judged. \
            It is reported once for a connection.",
        cause: "bgp-inspect has no `asn` and `members`, or it started after the session did and no `[[router]]` \
            entries give the two AS numbers.",
        frr: "Nothing on the router. `bgp-inspect config import` writes the settings from `show running-config`.",
        bird: "Nothing on the router. `bgp-inspect config import` writes the settings from `birdc show protocols \
            all`.",
        false_alarm: "It is no alarm: it marks a blind spot.",
    },
    ..Rule::checking(Check::Path(on::CONFED, confed_boundary_unknown))
};

fn confed_boundary_unknown(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let setting = how_to_decide(subject.direction, subject.settings);
    subject
        .as_path?
        .has_confed()
        .then(|| draft!(detail, "cannot tell whether these confederation segments are a leak: {setting}"))
}

pub static BGPSEC_CONFED_FLAG: Rule = Rule {
    id: "bgpsec-confed-flag",
    severity: Some(Error),
    reference: "RFC 8205 §5.2",
    action: Action::TreatAsWithdraw,
    kinds: &[ConfedExternal, External],
    text: Text {
        what: "A BGPsec path has the Confed_Segment flag set outside the confederation, or clear in the newest \
            segment between members.",
        why: "BGPsec UPDATEs have no AS_PATH, and this flag does the work of confederation segments. The receiver \
            withdraws the routes.",
        cause: "The two ends disagree about who is a member.",
        frr: "FRR has no BGPsec. Correct the list of members on the speaker that signed the path.",
        bird: "BIRD has no BGPsec. Correct the list of members on the speaker that signed the path.",
        false_alarm: "If `members` is wrong.",
    },
    ..Rule::checking(Check::Route(on::attribute(BGPSEC_PATH), bgpsec_confed_flag))
};

fn bgpsec_confed_flag(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let mut hops = subject.update.secure_path()?;
    if subject.direction.kind == External {
        hops.find(|(_, confed)| *confed)
            .map(|(asn, _)| draft!(detail, "the segment of {asn} is still marked Confed_Segment"))
    } else {
        hops.next()
            .filter(|(_, confed)| !confed)
            .map(|(asn, _)| draft!(detail, "the segment of {asn} lacks Confed_Segment"))
    }
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn confed_segment_external() {
        to_outsider().raises(update("(65002)"), &["confed-segment-external"]);
        to_outsider().raises(update("(65002) 700"), &["confed-segment-external"]);
        to_outsider()
            .with("[[router]]\naddresses = '192.0.2.1'\nroute-server = true")
            .raises(update("(65002)"), &["confed-segment-external"]);
        to_outsider().raises(update("64500 700"), &[]);
        to_outsider().raises(update("(65002)").prefixes(&[]).withdraw(&["10.0.0.0/8"]), &[]);
        between_members().raises(update("(65001) 700"), &[]);
    }

    #[test]
    fn confed_sequence_missing() {
        between_members().raises(update("700"), &["confed-sequence-missing"]);
        between_members().raises(update(""), &["confed-sequence-missing"]);
        between_members().raises(update("[65001] 700"), &["confed-sequence-missing", "as-confed-set"]);
        between_members().raises(end_of_rib(), &[]);
        internal().raises(update("").local_pref(100), &[]);
    }

    #[test]
    fn confed_boundary_unknown_is_said_once() {
        let found = unconfigured(65001, 65002).findings(&[update("(65001)").bytes(), update("(65001) 700").bytes()]);
        assert_eq!(rules(&found), ["confed-boundary-unknown"]);
        assert!(found[0].message.contains("--members"));
    }

    #[test]
    fn bgpsec_confed_flag() {
        let signed = |flags: u8| update("").without(2).attribute(0x80, 33, &[0, 8, 1, flags, 0, 0, 0xfd, 0xe9]);
        to_outsider().raises(signed(0x80), &["bgpsec-confed-flag"]);
        between_members().raises(signed(0), &["bgpsec-confed-flag"]);
        to_outsider().raises(signed(0), &[]);
        between_members().raises(signed(0x80), &[]);
    }
}

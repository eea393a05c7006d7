//! LOCAL_PREF belongs inside an AS or a confederation.

use crate::rules::prelude::*;

pub static LOCAL_PREF_EXTERNAL: Rule = Rule {
    id: "local-pref-external",
    severity: Some(Warning),
    reference: "RFC 4271 §5.1.5",
    action: Action::AttributeDiscard,
    kinds: &[External],
    text: Text {
        what: "LOCAL_PREF was sent to another AS.",
        why: "The receiver discards it. It shows that the sender takes this session for an internal or confederation \
            one.",
        cause: "The sender lists the outsider as a member, or is told to send the attribute anyway.",
        frr: "Check that the neighbour's AS is not in `bgp confederation peers`.",
        bird: "Remove `allow bgp_local_pref` and `confederation member yes` from this neighbour's protocol.",
        false_alarm: "If the two networks have agreed on it, or the receiver is a member that is missing from \
            `members`.",
    },
    ..Rule::checking(Check::Route(on::attribute(LOCAL_PREF), local_pref_external))
};

fn local_pref_external(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    subject.update.has(LOCAL_PREF).then(|| draft!(detail, "LOCAL_PREF was sent to another AS"))
}

pub static LOCAL_PREF_MISSING: Rule = Rule {
    id: "local-pref-missing",
    severity: Some(Warning),
    reference: "RFC 4271 §5.1.5",
    harm: "some routers refuse the routes and others guess, so traffic can loop",
    kinds: &[Internal],
    text: Text {
        what: "A route was sent inside an AS without LOCAL_PREF.",
        why: "Some receivers fall back on a default and others, FRR among them, refuse the route, so routers in one \
            AS may choose differently and loop traffic.",
        cause: "FRR 8.4 leaves it out in a confederation, for a neighbour that has `remote-as internal`. So do some route injectors.",
        frr: "Replace `remote-as internal` with the member AS number. For an injector, set a local preference there.",
        bird: "BIRD always sends it. Set a local preference in the injector.",
        false_alarm: "If `[[router]]` entries give both ends the same AS by mistake. It is optional between member \
            ASes.",
    },
    ..Rule::checking(Check::Route(on::NO_LOCAL_PREF, local_pref_missing))
};

fn local_pref_missing(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    subject.lacks(LOCAL_PREF).then(|| draft!(detail, "an internal route has no LOCAL_PREF"))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn local_pref_external() {
        from_outsider().raises(update("64496").local_pref(100), &["local-pref-external"]);
        between_members().raises(update("(65001)").local_pref(100), &[]);
    }

    #[test]
    fn local_pref_missing() {
        internal().raises(update("700"), &["local-pref-missing"]);
        between_members().raises(update("(65001)"), &[]);
    }
}

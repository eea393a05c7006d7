//! AS4_PATH and AS4_AGGREGATOR (RFC 6793).

use crate::rules::prelude::*;

pub static CONFED_SEGMENT_IN_AS4_PATH: Rule = Rule {
    id: "confed-segment-in-as4-path",
    severity: Some(Warning),
    reference: "RFC 6793 §3",
    harm: "the member numbers can escape the confederation, and an old router resets its session",
    inheritable: true,
    text: Text {
        what: "The AS4_PATH holds a confederation segment.",
        why: "Routers without 4-octet support pass the attribute on unread, so the segment escapes the \
            confederation. A current receiver discards those segments; older ones reset the session.",
        cause: "A member builds AS4_PATH from the whole AS_PATH, which is a software fault.",
        frr: "Upgrade the sender, and remove `neighbor X dont-capability-negotiate` so that AS4_PATH is not needed.",
        bird: "Upgrade the sender, and remove `enable as4 off` so that AS4_PATH is not needed.",
        false_alarm: "No, though the faulty router may be several hops before the sender.",
    },
    ..Rule::checking(Check::Path(on::attribute(AS4_PATH), confed_segment_in_as4_path))
};

fn confed_segment_in_as4_path(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let path = subject.update.as4_path()?.ok()?;
    path.has_confed().then(|| draft!(detail, "AS4_PATH holds a confederation segment, which must be discarded: {path}"))
}

pub static AS4_ATTRIBUTE_UNEXPECTED: Rule = Rule {
    id: "as4-attribute-unexpected",
    severity: Some(Warning),
    reference: "RFC 6793 §4.1",
    action: Action::AttributeDiscard,
    needs: &[need::SENDER_OPEN, need::RECEIVER_OPEN],
    text: Text {
        what: "AS4_PATH or AS4_AGGREGATOR was sent although both ends use 4-octet AS numbers.",
        why: "The receiver discards the attribute. If the sender failed to merge it, real AS numbers are lost behind \
            AS_TRANS.",
        cause: "The sender passes the attribute on as if it did not know it, which is a software fault.",
        frr: "Upgrade the sender; no setting causes this.",
        bird: "Upgrade the sender; no setting causes this.",
        false_alarm: "No.",
    },
    ..Rule::checking(Check::Route(on::attribute(AS4_PATH) | on::attribute(AS4_AGGREGATOR), as4_attribute_unexpected))
};

fn as4_attribute_unexpected(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let code = [AS4_PATH, AS4_AGGREGATOR].into_iter().find(|code| subject.update.has(*code))?;
    (subject.stated_width == Some(Width::Four))
        .then(|| draft!(detail, "{} was sent between 4-octet speakers", name(code)))
}

pub static AS4_PATH_INCONSISTENT: Rule = Rule {
    id: "as4-path-inconsistent",
    severity: Some(Warning),
    reference: "RFC 6793 §4.2.3",
    action: Action::AttributeDiscard,
    text: Text {
        what: "The AS4_PATH is longer than the AS_PATH.",
        why: "The receiver ignores AS4_PATH, so 4-octet AS numbers stay hidden behind AS_TRANS and their owners \
            cannot detect a loop.",
        cause: "A router without 4-octet support shortened AS_PATH, by aggregating or by removing private AS \
            numbers.",
        frr: "Remove `neighbor X dont-capability-negotiate`, or upgrade the 2-octet router.",
        bird: "Remove `enable as4 off`, or upgrade the 2-octet router.",
        false_alarm: "No. A set counts as one AS and confederation segments as none, as the RFC says.",
    },
    ..Rule::checking(Check::Route(on::attribute(AS4_PATH), as4_path_inconsistent))
};

fn as4_path_inconsistent(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let short = subject.as_path?.length();
    let long = subject.update.as4_path()?.ok()?.length();
    // In these two cases the receiver ignores AS4_PATH whatever its length.
    let ignored = subject.stated_width == Some(Width::Four) || subject.update.as4_attributes_are_stale();
    (long > short && !ignored).then(|| draft!(detail, "AS4_PATH has length {long} and AS_PATH only {short}"))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn confed_segment_in_as4_path() {
        let leak = update("64496 23456").width(2).as4_path("(65001) 200000");
        from_outsider().two_octet().raises(leak.clone(), &["confed-segment-in-as4-path"]);
        assert_eq!(from_outsider().two_octet().finding(leak).as_path.unwrap(), "64496 200000");
    }

    #[test]
    fn as4_attribute_unexpected() {
        from_outsider().raises(update("64496").as4_path("1 2 3"), &["as4-attribute-unexpected"]);
        from_outsider().two_octet().raises(update("64496 23456").width(2).as4_path("64496 200000"), &[]);
    }

    #[test]
    fn as4_path_inconsistent() {
        from_outsider().two_octet().raises(update("64496").width(2).as4_path("1 200000"), &["as4-path-inconsistent"]);
        from_outsider().two_octet().raises(update("64496 7 23456").width(2).as4_path("200000"), &[]);
    }
}

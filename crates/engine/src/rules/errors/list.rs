//! Which attributes are there, and with which flags.

use crate::rules::prelude::*;

/// Without these two attributes the prefixes cannot be found, so a fault in them costs the session.
fn carries_prefixes(code: u8) -> bool {
    matches!(code, MP_REACH | MP_UNREACH)
}

/// What a fault in an attribute leads to. With no routes to withdraw, the session is reset (RFC 7606 §5.2).
pub(super) fn usual_action(subject: &Subject<'_>, code: u8) -> Action {
    if carries_prefixes(code) || !subject.update.announces() { Action::SessionReset } else { Action::TreatAsWithdraw }
}

/// The first copy of each attribute, which is the one that counts.
pub(super) fn first_copies<'a>(subject: &Subject<'a>) -> impl Iterator<Item = Attribute<'a>> + use<'a> {
    subject.update.attributes().filter_map(|(attribute, repeated)| (!repeated).then_some(attribute))
}

pub static ATTRIBUTE_FLAGS_INVALID: Rule = Rule {
    id: "attribute-flags-invalid",
    severity: Some(Error),
    reference: "RFC 7606 §3",
    action: Action::TreatAsWithdraw,
    text: Text {
        what: "A known attribute has the wrong Optional or Transitive flag.",
        why: "The receiver withdraws the routes. For MP_REACH_NLRI and MP_UNREACH_NLRI it resets the session.",
        cause: "A software fault, or a crafted attribute from a route injector.",
        frr: "Upgrade the sender; no setting causes this.",
        bird: "Upgrade the sender; no setting causes this.",
        false_alarm: "No. The Extended Length and Partial flags are not judged.",
    },
    ..Rule::checking(Check::Update(on::IRREGULAR, attribute_flags_invalid))
};

fn attribute_flags_invalid(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    // RFC 7311 §3.2 makes its own rule for an AIGP that is marked transitive.
    let action = |found: &Attribute<'_>| match found.code {
        AIGP if found.flags & TRANSITIVE != 0 => Action::AttributeDiscard,
        code => usual_action(subject, code),
    };
    let wrong = first_copies(subject).filter(|found| found.form().is_some() && !found.flags_fit());
    let worst @ Attribute { flags, code, .. } = wrong.max_by_key(action)?;
    Some(draft!(detail, "{} has the flags {flags:#04x}", name(code)).acting(action(&worst)).blaming(code))
}

pub static ATTRIBUTE_DUPLICATE: Rule = Rule {
    id: "attribute-duplicate",
    severity: Some(Warning),
    reference: "RFC 7606 §3",
    action: Action::AttributeDiscard,
    text: Text {
        what: "An attribute appears twice in one UPDATE.",
        why: "The receiver keeps the first copy. A second MP_REACH_NLRI or MP_UNREACH_NLRI resets the session, and \
            is an error.",
        cause: "The sender adds an attribute that it also passes on as unknown, which is a software fault.",
        frr: "Upgrade the sender; no setting causes this.",
        bird: "Upgrade the sender; no setting causes this.",
        false_alarm: "No.",
    },
    ..Rule::checking(Check::Update(on::IRREGULAR, attribute_duplicate))
};

fn attribute_duplicate(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let repeats = subject.update.attributes().filter_map(|(attribute, repeated)| repeated.then_some(attribute.code));
    let code = repeats.max_by_key(|code| carries_prefixes(*code))?;
    let action = if carries_prefixes(code) { Action::SessionReset } else { Action::AttributeDiscard };
    Some(draft!(detail, "{} appears twice", name(code)).acting(action).blaming(code))
}

pub static ATTRIBUTE_MISSING: Rule = Rule {
    id: "attribute-missing",
    severity: Some(Error),
    reference: "RFC 7606 §3",
    action: Action::TreatAsWithdraw,
    text: Text {
        what: "An announcement lacks ORIGIN or AS_PATH, or has classic IPv4 prefixes and no NEXT_HOP.",
        why: "The receiver withdraws the routes.",
        cause: "A route injector leaves the attribute out.",
        frr: "Upgrade the sender; no setting causes this.",
        bird: "BIRD always sends them. Correct the injector.",
        false_alarm: "No. Withdrawals need no attributes, and BGPsec UPDATEs need no AS_PATH.",
    },
    ..Rule::checking(Check::Route(on::NO_MANDATORY_ATTRIBUTE, attribute_missing))
};

fn attribute_missing(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let update = subject.update;
    let required = [(ORIGIN, true), (AS_PATH, !update.has(BGPSEC_PATH)), (NEXT_HOP, !update.nlri.is_empty())];
    let (code, _) = required.into_iter().find(|(code, needed)| *needed && subject.lacks(*code))?;
    Some(draft!(detail, "the announcement has no {}", name(code)))
}

pub static ATTRIBUTE_UNKNOWN_WELL_KNOWN: Rule = Rule {
    id: "attribute-unknown-well-known",
    severity: Some(Error),
    reference: "RFC 4271 §6.3",
    action: Action::SessionReset,
    text: Text {
        what: "An attribute of an unknown type is not marked Optional.",
        why: "Every router must understand a well-known attribute, so the receiver resets the session.",
        cause: "A software fault, or a crafted attribute from a route injector.",
        frr: "Upgrade the sender, or set the Optional flag in the injector.",
        bird: "Upgrade the sender, or set the Optional flag in the injector.",
        false_alarm: "No. Unknown optional attributes are legal, and do not raise it.",
    },
    ..Rule::checking(Check::Update(on::IRREGULAR, attribute_unknown_well_known))
};

fn attribute_unknown_well_known(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let found = first_copies(subject).find(|found| found.form().is_none() && !found.flags_fit())?;
    Some(draft!(detail, "{} is unknown and not optional", name(found.code)).blaming(found.code))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn attribute_flags_invalid() {
        from_outsider().raises(update("64496").attribute(0xc0, 1, &[0]), &["attribute-flags-invalid"]);
        let action = |update: Update| from_outsider().finding(update).action.name();
        assert_eq!(action(update("64496").attribute(0xc0, 26, &[2, 0, 3])), "attribute-discard");
        assert_eq!(action(update("64496").attribute(0xc0, 1, &[0]).prefixes(&[])), "session-reset");
        from_outsider().raises(update("64496").attribute(0x50, 1, &[0]).attribute(0xe0, 8, &[0; 4]), &[]);
    }

    #[test]
    fn attribute_duplicate() {
        from_outsider().raises(update("64496").repeat(0x40, 1, &[9, 9]), &["attribute-duplicate"]);
        let twice = update("64496").repeat(0x80, 15, &[0, 2, 1]).repeat(0x80, 15, &[0, 2, 1]);
        assert_eq!(from_outsider().finding(twice).severity.to_string(), "error");
        from_outsider().raises(update("64496").attribute(0xc0, 100, &[]).attribute(0xc0, 164, &[]), &[]);
    }

    #[test]
    fn attribute_missing() {
        for code in [1, 2, 3] {
            between_members().raises(update("(65001)").without(code), &["attribute-missing"]);
        }
        from_outsider().raises(update("64496").prefixes(&["2001:db8::/32"]).without(3), &[]);
    }

    #[test]
    fn attribute_unknown_well_known() {
        from_outsider().raises(update("64496").attribute(0x40, 99, &[]), &["attribute-unknown-well-known"]);
        from_outsider().raises(update("64496").attribute(0x80, 99, &[]), &[]);
    }
}

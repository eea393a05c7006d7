//! Lengths that do not add up.

use crate::message::update::Overrun;
use crate::rules::prelude::*;

pub static AS_PATH_MALFORMED: Rule = Rule {
    id: "as-path-malformed",
    severity: Some(Error),
    reference: "RFC 7606 §7.2",
    action: Action::TreatAsWithdraw,
    kinds: &[],
    needs: &[],
    check: Check::Path(on::BAD_PATH, as_path_malformed),
    text: Text {
        what: "The AS_PATH has an unknown segment type, an empty segment, a segment that overruns it, or a stray \
            byte.",
        why: "The receiver withdraws the routes. Routers from before RFC 7606 reset the session.",
        cause: "A software fault, often with paths of over 255 AS numbers, or the two ends disagree about 4-octet AS \
            numbers.",
        frr: "Upgrade the sender. `debug bgp updates in` on the receiver shows the route.",
        bird: "Upgrade the sender. The receiver logs the fault as a malformed AS_PATH attribute.",
        false_alarm: "If `four-octet-as` in a `[[router]]` entry is wrong. Where the width is not stated, the path \
            must fail at both.",
    },
};

fn as_path_malformed(subject: &Subject<'_>, detail: Detail) -> Option<Hit> {
    subject.malformed.map(|fault| hit!(detail, "AS_PATH has {fault}"))
}

pub static UPDATE_MALFORMED: Rule = Rule {
    id: "update-malformed",
    severity: Some(Error),
    reference: "RFC 7606 §3-4",
    action: Action::SessionReset,
    kinds: &[],
    needs: &[],
    check: Check::Update(on::OVERRUN, update_malformed),
    text: Text {
        what: "A length field of an UPDATE, or one of its attributes, runs past its container.",
        why: "If the prefixes cannot be found the receiver resets the session. If only the last attribute overruns, \
            it withdraws the routes.",
        cause: "A software fault in the sender, often with an attribute of more than 255 bytes.",
        frr: "Upgrade the sender. `--evidence` saves the message for its maintainers.",
        bird: "Upgrade the sender. `--evidence` saves the message for its maintainers.",
        false_alarm: "If a mirror damaged the bytes.",
    },
};

fn update_malformed(subject: &Subject<'_>, detail: Detail) -> Option<Hit> {
    Some(match subject.update.overrun? {
        Overrun::WithdrawnRoutes => hit!(detail, "the withdrawn routes run past the message"),
        Overrun::AttributeList => hit!(detail, "the attributes run past the message"),
        Overrun::Attribute => {
            // RFC 7606 §5.2: with no routes in sight, there is nothing to withdraw.
            let action = if subject.update.announces() { Action::TreatAsWithdraw } else { Action::SessionReset };
            hit!(detail, "an attribute runs past the attribute list").acting(action)
        }
    })
}

pub static NLRI_MALFORMED: Rule = Rule {
    id: "nlri-malformed",
    severity: Some(Error),
    reference: "RFC 7606 §5.3",
    action: Action::SessionReset,
    kinds: &[],
    needs: &[],
    check: Check::Update(on::BAD_NLRI, nlri_malformed),
    text: Text {
        what: "A prefix is longer than its family allows, or runs past the end of its field.",
        why: "The receiver cannot tell which routes were meant, so it resets the session or disables the family.",
        cause: "The sender adds path ids that were not negotiated, or omits ones that were.",
        frr: "Compare `neighbor X addpath-tx-all-paths` with what the receiver offers, and upgrade the sender.",
        bird: "Compare `add paths` at both ends, and upgrade the sender.",
        false_alarm: "No. It is judged only in families that are decoded, and once the use of ADD-PATH is settled.",
    },
};

fn nlri_malformed(subject: &Subject<'_>, detail: Detail) -> Option<Hit> {
    let block = subject.blocks.iter().flatten().find(|block| block.malformed)?;
    Some(hit!(detail, "a prefix in {} is too long or runs past its field", block.family))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn as_path_malformed() {
        for value in [&[9, 1, 0, 0, 0, 1][..], &[2, 0], &[2, 2, 0, 0, 0, 1], &[1, 1, 0, 0, 0, 1, 2]] {
            from_outsider().raises(update("").attribute(0x40, 2, value), &["as-path-malformed"]);
        }
        from_outsider().joined_late().raises(update("64496 700").width(2), &[]);
        from_outsider().joined_late().raises(update("").attribute(0x40, 2, &[2, 0]), &["as-path-malformed"]);
    }

    #[test]
    fn update_malformed_has_no_echo() {
        for body in [&[0, 9, 0, 0][..], &[0, 0, 0, 9], &[0, 0, 0, 3, 0x40, 1, 9, 8, 10]] {
            assert_eq!(rules(&internal().findings(&[message(2, body)])), ["update-malformed"]);
        }
    }

    #[test]
    fn nlri_malformed() {
        from_outsider().raises(update("64496").raw_nlri(&[33, 1, 2, 3, 4, 5]), &["nlri-malformed"]);
        from_outsider().raises(update("64496 {1}").raw_nlri(&[24, 10]), &["as-set", "nlri-malformed"]);
        from_outsider().raises(update("64496").raw_nlri(&[7, 11]), &[]);
        from_outsider().joined_late().raises(update("64496").raw_nlri(&[33, 1]), &[]);
        from_outsider().add_path().raises(update("64496").path_id(0xffff_ffff), &[]);
    }
}

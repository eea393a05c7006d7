//! Lengths that do not add up.

use bgp_inspect_wire::{Block, Family, Overrun};

use super::list::usual_action;
use crate::rules::prelude::*;

pub static AS_PATH_MALFORMED: Rule = Rule {
    id: "as-path-malformed",
    severity: Some(Error),
    reference: "RFC 7606 §7.2",
    action: Action::TreatAsWithdraw,
    on_withdrawals: true,
    text: Text {
        what: "The AS_PATH has an unknown segment type, an empty segment, a segment that overruns it, or a stray \
            byte.",
        why: "The receiver withdraws the routes. If the UPDATE announces none, or the receiver is from before \
            RFC 7606, it resets the session.",
        cause: "A software fault, often with paths of over 255 AS numbers, or the two ends disagree about 4-octet AS \
            numbers.",
        frr: "Upgrade the sender. `debug bgp updates in` on the receiver shows the route.",
        bird: "Upgrade the sender. The receiver logs the fault as a malformed AS_PATH attribute.",
        false_alarm: "If `four-octet-as` in a `[[router]]` entry is wrong. Where the width is not stated, the path \
            must fail at both.",
    },
    ..Rule::checking(Check::Path(on::BAD_PATH, as_path_malformed))
};

fn as_path_malformed(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let fault = subject.malformed?;
    let fits_other = |width: &Width| subject.update.as_path(width.other()).is_some_and(|path| path.is_ok());
    let draft = match subject.stated_width.filter(fits_other) {
        Some(width) => {
            draft!(detail, "AS_PATH is a {}-octet path on a {}-octet session", width.other() as u8, width as u8)
        }
        None => draft!(detail, "AS_PATH has {fault}"),
    };
    Some(draft.acting(usual_action(subject, AS_PATH)))
}

pub static UPDATE_MALFORMED: Rule = Rule {
    id: "update-malformed",
    severity: Some(Error),
    reference: "RFC 7606 §3-4",
    action: Action::SessionReset,
    text: Text {
        what: "A length field of an UPDATE, or one of its attributes, runs past its container.",
        why: "If the prefixes cannot be found the receiver resets the session. If only the last attribute overruns, \
            it withdraws the routes.",
        cause: "A software fault in the sender, often with an attribute of more than 255 bytes.",
        frr: "Upgrade the sender. `--evidence` saves the message for its maintainers.",
        bird: "Upgrade the sender. `--evidence` saves the message for its maintainers.",
        false_alarm: "If a mirror damaged the bytes.",
    },
    ..Rule::checking(Check::Update(on::OVERRUN, update_malformed))
};

fn update_malformed(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    Some(match subject.update.overrun? {
        Overrun::WithdrawnRoutes => draft!(detail, "the withdrawn routes run past the message"),
        Overrun::AttributeList => draft!(detail, "the attributes run past the message"),
        Overrun::Attribute => match subject.update.overrunning() {
            [_, code, ..] => {
                draft!(detail, "{} runs past the attribute list", name(*code)).acting(usual_action(subject, *code))
            }
            _ => draft!(detail, "the attribute list ends in a stray byte").acting(usual_action(subject, 0)),
        },
    })
}

pub static NLRI_MALFORMED: Rule = Rule {
    id: "nlri-malformed",
    severity: Some(Error),
    reference: "RFC 7606 §5.3",
    action: Action::SessionReset,
    per_message: true,
    text: Text {
        what: "A prefix is longer than its family allows or runs past the end of its field, or an EVPN route or a flow \
            specification breaks its syntax.",
        why: "The receiver cannot tell which routes were meant, so it resets the session or disables the family.",
        cause: "The sender adds path ids that were not negotiated, or omits ones that were.",
        frr: "Compare `neighbor X addpath-tx-all-paths` with what the receiver offers, and upgrade the sender.",
        bird: "Compare `add paths` at both ends, and upgrade the sender.",
        false_alarm: "No. It is judged only in families that are decoded, and once the use of ADD-PATH is settled.",
    },
    ..Rule::checking(Check::Update(on::BAD_NLRI, nlri_malformed))
};

fn nlri_malformed(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let block = subject.blocks.iter().flatten().find(|block| block.malformed)?;
    Some(match block.family {
        Family::EVPN => draft!(detail, "an EVPN route has lengths that do not suit its type"),
        family if family.is_keyed() => {
            draft!(detail, "a route in {family} has components that are unknown, out of order or cut short")
        }
        family if Block { add_path: !block.add_path, ..*block }.is_well_formed() => {
            let (has, agreed) = if block.add_path { ("lack", "") } else { ("have", " not") };
            draft!(detail, "the prefixes in {family} seem to {has} path ids, and ADD-PATH was{agreed} agreed on")
        }
        family => draft!(detail, "a prefix in {family} is too long or runs past its field"),
    })
}

pub static FAMILY_NOT_NEGOTIATED: Rule = Rule {
    id: "family-not-negotiated",
    severity: Some(Warning),
    reference: "RFC 4760 §8",
    action: Action::IgnoreRoute,
    needs: &[AN_OPEN],
    text: Text {
        what: "Routes were sent in a family that the two OPENs did not both offer. An OPEN that names no family offers \
            IPv4 unicast.",
        why: "The receiver ignores the routes, and some reset the session.",
        cause: "The family was turned on at one end only, and that end sends without asking.",
        frr: "Put `neighbor X activate` in the `address-family` block at both ends.",
        bird: "Give the protocol the same channels at both ends.",
        false_alarm: "If the family was added later by a CAPABILITY message that was not seen.",
    },
    ..Rule::checking(Check::Route(on::OTHER_FAMILY, family_not_negotiated))
};

const AN_OPEN: Need =
    |direction, _| (direction.sender.open.is_none() && direction.receiver.open.is_none()).then_some("no OPEN was seen");

fn family_not_negotiated(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    subject.announced().find_map(|family| {
        let ends = [&subject.direction.receiver, &subject.direction.sender];
        let end = ends.into_iter().find(|end| end.lacks(|offer| offer.families.contains(&family)))?;
        Some(draft!(detail, "routes were sent in {family}, which {} did not offer", end.address))
    })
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
    fn messages_name_the_attribute_and_the_likely_cause() {
        let said = from_outsider().two_octet().finding(update("64496 700")).message;
        assert_eq!(said, "AS_PATH is a 4-octet path on a 2-octet session");
        let overrun = message(2, &[0, 0, 0, 4, 0xc0, 35, 9, 0]);
        assert_eq!(internal().findings(&[overrun])[0].message, "OTC runs past the attribute list");
        let lone = from_outsider().finding(update("").attribute(0x40, 2, &[2, 0]).prefixes(&[]));
        assert_eq!((&*lone.rule, lone.action.name()), ("as-path-malformed", "session-reset"));
    }

    #[test]
    fn family_not_negotiated() {
        let multicast = update("64496").reach(1, 2, &[192, 0, 2, 1], &[8, 10]);
        from_outsider().raises(multicast.clone(), &["family-not-negotiated"]);
        from_outsider()
            .sender_open(|open| open.capabilities.extend([1, 4, 0, 1, 0, 2]))
            .raises(multicast.clone(), &["family-not-negotiated"]);
        from_outsider().family(1, 2).raises(multicast.clone(), &[]);
        from_outsider().joined_late().raises(multicast, &[]);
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

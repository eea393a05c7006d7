//! The lengths and values of attributes.

use bgp_inspect_wire::Reader;

use super::list::{first_copies, usual_action};
use super::nested;
use crate::rules::prelude::*;

/// Attributes that can be wrong although their flags and length are right.
const LOOKED_INTO: u64 = on::ODD_AGGREGATOR
    | on::attribute(AS4_PATH)
    | on::attribute(PMSI_TUNNEL)
    | on::attribute(TUNNEL_ENCAPSULATION)
    | on::attribute(AIGP)
    | on::attribute(BGP_LS);

pub static ATTRIBUTE_MALFORMED: Rule = Rule {
    id: "attribute-malformed",
    severity: Some(Error),
    reference: "RFC 7606 §7",
    action: Action::TreatAsWithdraw,
    text: Text {
        what: "An attribute has a length or value that its type does not allow.",
        why: "The receiver withdraws the routes. ATOMIC_AGGREGATE, AGGREGATOR, the AS4 attributes, AIGP, BGP-LS \
            and Prefix-SID are only discarded, which makes the finding a warning. A broken MP_REACH_NLRI or MP_UNREACH_NLRI resets the \
            session.",
        cause: "A software fault. With a transitive attribute, it may be several networks away.",
        frr: "Upgrade the sender, or drop the attribute on its way in with `neighbor X path-attribute discard`, \
            where FRR has it.",
        bird: "Upgrade the sender, or remove the attribute with `unset()` in a filter.",
        false_alarm: "No.",
    },
    ..Rule::checking(Check::Update(on::IRREGULAR | LOOKED_INTO, attribute_malformed))
};

fn is_malformed(subject: &Subject<'_>, found: &Attribute<'_>) -> bool {
    match found.code {
        // Another AS has these discarded unread, and other rules report them.
        LOCAL_PREF | ORIGINATOR_ID | CLUSTER_LIST if subject.direction.kind == External => false,
        _ if !found.length_fits() => true,
        ORIGIN => found.value[0] > 2,
        AGGREGATOR => {
            let fits = |width: Width| found.value.len() == 4 + width as usize;
            !subject.stated_width.map_or(fits(Width::Two) || fits(Width::Four), fits)
        }
        MP_REACH => subject.update.reach.is_none(),
        AS4_PATH => AsPath::parse(found.value, Width::Four).is_err(),
        ATTR_SET => {
            let mut nested = Reader(&found.value[4..]);
            std::iter::from_fn(|| (!nested.is_empty()).then(|| Attribute::read(&mut nested))).any(|read| read.is_none())
        }
        _ => false,
    }
}

fn attribute_malformed(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let action = |code: u8| match code {
        ATOMIC_AGGREGATE | AGGREGATOR | AS4_PATH | AS4_AGGREGATOR => Action::AttributeDiscard,
        code => usual_action(subject, code),
    };
    let judge = |found| {
        if is_malformed(subject, &found) {
            return Some((found, None, action(found.code)));
        }
        let (fault, own) = nested::fault(&found)?;
        Some((found, Some(fault), if own < Action::TreatAsWithdraw { own } else { action(found.code) }))
    };
    let (worst, fault, action) = first_copies(subject).filter_map(judge).max_by_key(|(.., action)| *action)?;
    let code = worst.code;
    let length = worst.value.len();
    let draft = match (fault, subject.stated_width, code, length) {
        (Some(fault), ..) => draft!(detail, "{} has {fault} ({length} bytes)", name(code)),
        (_, Some(width), AGGREGATOR, 6 | 8) => {
            draft!(detail, "AGGREGATOR has a {}-octet AS on a {}-octet session", length - 4, width as u8)
        }
        _ if worst.length_fits() && code != AGGREGATOR => {
            draft!(detail, "{} has a bad value ({length} bytes)", name(code))
        }
        _ => draft!(detail, "{} has a bad length ({length} bytes)", name(code)),
    };
    Some(draft.acting(action).blaming(code))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn attribute_malformed() {
        let cases: [(u8, u8, &[u8], &str); 16] = [
            (0xc0, 40, &[0; 28], "warning"),
            (0xc0, 40, &[1, 0, 1, 0], "warning"),
            (0xc0, 40, &[5, 0, 4, 0, 1, 0, 0], "error"),
            (0x80, 26, &[1, 0, 4, 0], "warning"),
            (0x80, 29, &[0, 1, 0, 9], "warning"),
            (0xc0, 23, &[0, 8, 0, 2, 4, 8], "error"),
            (0xe0, 22, &[0, 6, 0, 0, 0, 1], "error"),
            (0x40, 1, &[3], "error"),
            (0x40, 3, &[1, 2, 3], "error"),
            (0xc0, 8, &[], "error"),
            (0xc0, 16, &[0; 12], "error"),
            (0x80, 14, &[0, 2, 1, 16, 0], "error"),
            (0xc0, 128, &[0, 0, 0, 1, 0x40, 1, 9], "error"),
            (0x40, 6, &[0], "warning"),
            (0xc0, 7, &[0, 1, 10, 0, 0, 1], "warning"),
            (0xc0, 32, &[0; 8], "error"),
        ];
        for (flags, code, value, severity) in cases {
            let found = from_outsider().finding(update("64496").attribute(flags, code, value));
            assert_eq!((&*found.rule, &*found.severity.to_string()), ("attribute-malformed", severity), "{code}");
        }
        from_outsider().two_octet().raises(update("64496").width(2).attribute(0xc0, 7, &[0, 1, 10, 0, 0, 1]), &[]);
        from_outsider().raises(update("64496").attribute(0x40, 5, &[0]), &["local-pref-external"]);
    }

    #[test]
    fn a_family_that_is_not_decoded_is_named_and_its_path_is_judged() {
        let found =
            from_outsider().family(25, 65).finding(update("64496 {1}").reach(25, 65, &[192, 0, 2, 1], &[3, 1, 0]));
        assert_eq!((&*found.rule, found.families, found.prefixes), ("as-set", vec!["l2vpn-vpls".to_owned()], vec![]));
    }
}

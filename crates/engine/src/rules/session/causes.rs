//! Which faults can lead to which NOTIFICATION (RFC 4271 §6.1-3, RFC 4760 §7, RFC 9234 §4.2).

use bgp_inspect_wire::Notification;

use crate::rules::Whole;

const HEADER: u8 = 1;
const OPEN: u8 = 2;
const UPDATE: u8 = 3;
const UNSPECIFIC: u8 = 0;
/// Some speakers stop at any bad attribute, and then complain of what they take for the prefixes.
const INVALID_NETWORK: u8 = 10;
const MALFORMED_AS_PATH: u8 = 11;

/// A rule, the error code that answers it, and the subcodes that do.
const ANSWERS: &[(&str, u8, &[u8])] = &[
    ("header-malformed", HEADER, &[1, 2, 3]),
    ("refresh-malformed", 7, &[1]),
    ("message-too-long", HEADER, &[2]),
    ("open-invalid", OPEN, &[1, 2, 3, 4, 6]),
    ("confed-open-mismatch", OPEN, &[2]),
    ("role-mismatch", OPEN, &[11]),
    ("update-malformed", UPDATE, &[1, 5]),
    ("attribute-duplicate", UPDATE, &[1]),
    ("attribute-unknown-well-known", UPDATE, &[2]),
    ("attribute-missing", UPDATE, &[1, 3]),
    ("local-pref-missing", UPDATE, &[3]),
    ("attribute-flags-invalid", UPDATE, &[4]),
    ("attribute-malformed", UPDATE, &[1, 5, 6, 8, 9]),
    ("next-hop-invalid", UPDATE, &[1, 5, 8, 9]),
    ("nlri-malformed", UPDATE, &[1, 9]),
    ("as-path-malformed", UPDATE, &[5, MALFORMED_AS_PATH]),
    ("as-zero", UPDATE, &[9, MALFORMED_AS_PATH]),
    ("as-set", UPDATE, &[MALFORMED_AS_PATH]),
    ("as-confed-set", UPDATE, &[MALFORMED_AS_PATH]),
    ("set-in-as4-path", UPDATE, &[9, MALFORMED_AS_PATH]),
    ("confed-segment-in-as4-path", UPDATE, &[9, MALFORMED_AS_PATH]),
    ("confed-segment-external", UPDATE, &[MALFORMED_AS_PATH]),
    ("confed-sequence-missing", UPDATE, &[MALFORMED_AS_PATH]),
    ("confed-segment-without-confed", UPDATE, &[MALFORMED_AS_PATH]),
    ("confed-first-as-mismatch", UPDATE, &[MALFORMED_AS_PATH]),
    ("confed-id-not-first", UPDATE, &[MALFORMED_AS_PATH]),
    ("confed-segment-misplaced", UPDATE, &[MALFORMED_AS_PATH]),
    ("bgpsec-confed-flag", UPDATE, &[9, MALFORMED_AS_PATH]),
];

/// The rule of the latest finding that can have caused a NOTIFICATION.
pub fn of(notification: &Notification<'_>, whole: &Whole<'_>) -> Option<&'static str> {
    let Notification { code, subcode, .. } = *notification;
    let answers = |rule: &&'static str| {
        ANSWERS.iter().any(|answer| {
            (answer.0, answer.1) == (*rule, code)
                && (subcode == UNSPECIFIC
                    || (code, subcode) == (UPDATE, INVALID_NETWORK)
                    || answer.2.contains(&subcode))
        })
    };
    // A clash of roles or identifiers is reported on the later OPEN, and either end may object to it.
    let mutual = |rule: &&'static str| *rule == "role-mismatch" || (*rule, subcode) == ("open-invalid", 3);
    let own = whole.broken_here.iter().copied().filter(mutual);
    own.chain(whole.broken_there.iter().copied()).rfind(answers)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_answer_is_to_a_rule_that_exists() {
        for (rule, ..) in super::ANSWERS {
            assert!(crate::rules::RuleIndex::named(rule).is_some(), "{rule}");
        }
    }
}

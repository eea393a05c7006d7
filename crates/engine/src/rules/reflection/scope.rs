//! Where ORIGINATOR_ID and CLUSTER_LIST may appear.

use crate::rules::prelude::*;

const EITHER: u64 = on::attribute(ORIGINATOR_ID) | on::attribute(CLUSTER_LIST);

pub static REFLECTION_ATTRIBUTE_EXTERNAL: Rule = Rule {
    id: "reflection-attribute-external",
    severity: Some(Warning),
    reference: "RFC 7606 §7.9-10",
    action: Action::AttributeDiscard,
    kinds: &[External],
    text: Text {
        what: "ORIGINATOR_ID or CLUSTER_LIST was sent to another AS.",
        why: "The receiver must discard it. One that does not may take a matching id for a loop and drop the route.",
        cause: "The sender takes the session for an internal one, or fails to strip the attributes.",
        frr: "Check the neighbour's `remote-as`, and that it is not in `bgp confederation peers`.",
        bird: "Check the neighbour's AS, and remove `rr client` from its protocol.",
        false_alarm: "If the receiver is a member that is missing from `members`.",
    },
    ..Rule::checking(Check::Route(EITHER, left_the_as))
};

pub static REFLECTION_ATTRIBUTE_CONFED: Rule = Rule {
    id: "reflection-attribute-confed",
    severity: Some(Info),
    reference: "RFC 4456 §8",
    harm: "the other member drops the routes as loops if it reuses a cluster id",
    kinds: &[ConfedExternal],
    text: Text {
        what: "ORIGINATOR_ID or CLUSTER_LIST was sent to another member AS.",
        why: "No RFC says whether they may cross, and daemons disagree. If two members reuse a cluster id, routes \
            are dropped as loops.",
        cause: "The sender keeps the attributes across the whole confederation.",
        frr: "Keep each `bgp cluster-id` unique in the whole confederation.",
        bird: "Keep each `rr cluster id` unique in the whole confederation.",
        false_alarm: "It is harmless while ids are unique.",
    },
    ..Rule::checking(Check::Route(EITHER, left_the_as))
};

fn left_the_as(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let code = [ORIGINATOR_ID, CLUSTER_LIST].into_iter().find(|code| subject.update.has(*code))?;
    Some(draft!(detail, "{} left the AS that it belongs to", name(code)))
}

pub static REFLECTION_ATTRIBUTE_UNPAIRED: Rule = Rule {
    id: "reflection-attribute-unpaired",
    severity: Some(Warning),
    reference: "RFC 4456 §8",
    harm: "the routes spread with only half of their protection against loops",
    kinds: &[Internal],
    text: Text {
        what: "A route has one of ORIGINATOR_ID and CLUSTER_LIST without the other.",
        why: "A reflector adds both, and each stops a different loop.",
        cause: "Policy sets or removes one of them, or the reflector is faulty.",
        frr: "Look for `set originator-id` in a route map.",
        bird: "Look for `bgp_originator_id` or `bgp_cluster_list` in a filter.",
        false_alarm: "If a controller sets ORIGINATOR_ID on purpose.",
    },
    ..Rule::checking(Check::Route(on::UNPAIRED, reflection_attribute_unpaired))
};

fn reflection_attribute_unpaired(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let is_reflected = subject.update.present & EITHER != 0;
    let missing = [ORIGINATOR_ID, CLUSTER_LIST].into_iter().find(|code| is_reflected && subject.lacks(*code))?;
    Some(draft!(detail, "a reflected route has no {}", name(missing)))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn reflection_attributes_belong_inside_an_as() {
        from_outsider().raises(update("64496").originator("10.0.0.1"), &["reflection-attribute-external"]);
        between_members().raises(update("(65001)").clusters(&["10.0.0.1"]), &["reflection-attribute-confed"]);
        internal().raises(update("").local_pref(100).originator("10.0.0.1").clusters(&["10.0.0.2"]), &[]);
    }

    #[test]
    fn reflection_attribute_unpaired() {
        internal().raises(update("").local_pref(100).originator("10.0.0.1"), &["reflection-attribute-unpaired"]);
        internal().raises(update("").local_pref(100).clusters(&["10.0.0.1"]), &["reflection-attribute-unpaired"]);
    }
}

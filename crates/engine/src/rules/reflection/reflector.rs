//! What a reflector did to a route, from both of its sides.

use std::net::Ipv4Addr;

use bgp_inspect_wire::PathAttributes;
use bgp_inspect_wire::words::join;

use crate::rules::prelude::*;
use crate::rules::propagation::export::explains;

/// The ORIGINATOR_ID that a received route must have once it is reflected.
fn originator(received: &Received<'_>) -> Option<Ipv4Addr> {
    received.attributes.originator.or(received.direction.sender.id())
}

fn is_marked(attributes: &PathAttributes<'_>) -> bool {
    attributes.originator.is_some() || !attributes.clusters.is_empty()
}

fn has_own_next_hop(sent: &Sent<'_>) -> bool {
    sent.attributes.next_hop.is_none_or(|address| sent.is_own_address(address))
}

/// The internal routes that this one reflects. There are none if it may have come from anywhere else.
fn sources<'a>(sent: &Sent<'a>) -> Vec<&'a Received<'a>> {
    let attributes = sent.attributes;
    let marked = is_marked(sent.attributes);
    let alike = sent.received.iter().filter(|received| received.attributes.same_path(attributes));
    if !marked && (has_own_next_hop(sent) || alike.clone().any(|received| received.direction.kind != Internal)) {
        return Vec::new();
    }
    // Two routers that redistribute one static route announce just the same, and each to the other.
    let may_be_own = |source: &Received<'_>| {
        let from = source.direction.sender.address;
        from == sent.direction.receiver.address
            || (attributes.hops().next().is_none() && attributes.next_hop != Some(from))
    };
    let same_source = |received: &&Received<'_>| {
        let same_next_hop = received.attributes.next_hop == attributes.next_hop;
        if marked {
            same_next_hop || originator(received) == attributes.originator
        } else {
            same_next_hop && !may_be_own(received)
        }
    };
    alike.filter(|received| received.direction.kind == Internal).filter(same_source).collect()
}

/// Whether the route sent is plainly this one, passed on. If no rule fires beside it alone, none can beside more.
pub fn is_source(received: &Received<'_>, sent: &Sent<'_>) -> bool {
    let passed_on = match (sent.direction.kind, received.direction.kind, is_marked(sent.attributes)) {
        (Internal, Internal, true) => changes(&received.attributes, sent.attributes).next().is_none(),
        (Internal, Internal, false) => has_own_next_hop(sent),
        (Internal, _, true) => false,
        _ => true,
    };
    passed_on && received.attributes.confinement.is_none() && explains(received, sent)
}

pub static REFLECTOR_MODIFIED_ATTRIBUTE: Rule = Rule {
    id: "reflector-modified-attribute",
    severity: Some(Warning),
    reference: "RFC 4456 §10",
    harm: "the clients rank routes unlike the rest of the AS, so traffic can loop",
    kinds: &[Internal],
    needs: &[need::ROUTES],
    text: Text {
        what: "A reflector changed NEXT_HOP, AS_PATH, LOCAL_PREF or MED in a route that it reflected.",
        why: "Its clients then rank routes differently from the rest of the AS, which can loop traffic.",
        cause: "Policy meant for external routes is applied to reflected ones too.",
        frr: "Remove `bgp route-reflector allow-outbound-policy` and `neighbor X next-hop-self force`, and check the \
            inbound route maps.",
        bird: "Use `next hop self ebgp` rather than `next hop self`, and keep filters on internal sessions from \
            setting these attributes.",
        false_alarm: "If the design calls for it, as with a reflector in the forwarding path. FRR adding MED 0 is \
            not counted.",
    },
    ..Rule::checking(Check::Sent(reflector_modified_attribute))
};

fn changes(before: &PathAttributes<'_>, after: &PathAttributes<'_>) -> impl Iterator<Item = &'static str> + use<> {
    let differences = [
        ("NEXT_HOP", before.next_hop != after.next_hop),
        ("AS_PATH", !before.same_path(after)),
        ("LOCAL_PREF", before.local_pref.is_some() && before.local_pref != after.local_pref),
        ("MED", before.med.unwrap_or(0) != after.med.unwrap_or(0)),
    ];
    differences.into_iter().filter_map(|(name, differs)| differs.then_some(name))
}

fn reflector_modified_attribute(sent: &Sent<'_>, detail: Detail) -> Option<FindingDraft> {
    let id = sent.attributes.originator?;
    let mut internal = sent.received.iter().filter(|received| received.direction.kind == Internal);
    let distance = |received: &&Received<'_>| changes(&received.attributes, sent.attributes).count();
    let nearest = internal.clone().filter(|received| originator(received) == Some(id)).min_by_key(distance)?;
    // An unchanged route under the wrong originator is another rule's finding.
    internal.all(|received| distance(&received) != 0).then(|| {
        let changed = changes(&nearest.attributes, sent.attributes);
        draft!(
            detail,
            "the reflector changed {} in the route from {}",
            join(changed, ", "),
            nearest.direction.sender.address
        )
    })
}

pub static REFLECTION_ATTRIBUTE_WRONG: Rule = Rule {
    id: "reflection-attribute-wrong",
    severity: Some(Warning),
    reference: "RFC 4456 §8",
    harm: "the routes can loop among the reflectors unnoticed",
    kinds: &[Internal],
    needs: &[need::ROUTES],
    text: Text {
        what: "A route was reflected without a new cluster id in front, or with ORIGINATOR_ID missing, replaced or \
            wrong.",
        why: "These two attributes are all that stops reflected routes from looping.",
        cause: "GoBGP omits both towards non-clients. Elsewhere, policy edits them.",
        frr: "Look for `set originator-id` in a route map. On GoBGP, make the neighbour a client.",
        bird: "Look for `bgp_originator_id` or `bgp_cluster_list` in a filter. Prepending two cluster ids is \
            accepted.",
        false_alarm: "If the router also learned the same path and next hop on a session that the sensor does not \
            see.",
    },
    ..Rule::checking(Check::Sent(reflection_attribute_wrong))
};

fn reflection_attribute_wrong(sent: &Sent<'_>, detail: Detail) -> Option<FindingDraft> {
    let attributes = sent.attributes;
    let configured = sent.direction.sender.entry.as_ref().and_then(|router| router.cluster_id);
    let right_originator =
        |source: &Received<'_>| originator(source).is_none_or(|id| attributes.originator == Some(id));
    let right_clusters = |source: &Received<'_>| {
        let added = attributes.clusters.strip_suffix(source.attributes.clusters).unwrap_or_default();
        !added.is_empty() && configured.is_none_or(|id| added.contains(&id.octets()))
    };
    let sources = sources(sent);
    let source = sources.iter().max_by_key(|source| (right_originator(source), right_clusters(source)))?;
    let fault = match (right_originator(source), right_clusters(source)) {
        (true, true) => return None,
        (true, false) => "without its cluster id in front of CLUSTER_LIST",
        (false, _) if attributes.originator.is_some() => "with the wrong ORIGINATOR_ID",
        (false, true) => "without ORIGINATOR_ID",
        (false, false) => "without ORIGINATOR_ID or its cluster id",
    };
    Some(draft!(detail, "it reflected the route from {} {fault}", source.direction.sender.address))
}

pub static REFLECTION_TO_NONCLIENT: Rule = Rule {
    id: "reflection-to-nonclient",
    severity: Some(Warning),
    reference: "RFC 4456 §6",
    harm: "the receiver holds needless copies, which can hide a broken mesh",
    kinds: &[Internal],
    needs: &[need::ROUTES, CLIENTS],
    text: Text {
        what: "A reflector sent a route from one non-client to another.",
        why: "Non-clients have their own sessions with each other, so this adds copies and can hide a broken full \
            mesh.",
        cause: "A neighbour is marked as a client by mistake.",
        frr: "Remove `neighbor X route-reflector-client` from whichever of the two is not meant to be a client.",
        bird: "Remove `rr client` from whichever of the two is not meant to be a client.",
        false_alarm: "If `clients` in the reflector's `[[router]]` entry is out of date.",
    },
    ..Rule::checking(Check::Sent(reflection_to_nonclient))
};

const CLIENTS: Need = |direction, _| match direction.sender.has_client(direction.receiver.address) {
    None => Some("the sender has no `clients` setting"),
    Some(true) => Some("the receiver is a client"),
    Some(false) => None,
};

fn reflection_to_nonclient(sent: &Sent<'_>, detail: Detail) -> Option<FindingDraft> {
    let is_client = |address| sent.direction.sender.has_client(address) != Some(false);
    let sources = sources(sent);
    let from = sources.first()?.direction.sender.address;
    let unexplained = sources.iter().all(|source| !is_client(source.direction.sender.address));
    unexplained.then(|| draft!(detail, "it reflected a route from the non-client {from} to another non-client"))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    fn from_client() -> Update {
        update("700").local_pref(100)
    }

    fn reflected() -> Update {
        from_client().originator("192.0.2.1").clusters(&["192.0.2.2"])
    }

    #[test]
    fn reflector_modified_attribute() {
        for changed in [
            reflected().local_pref(200),
            reflected().med(5),
            reflected().next_hop("192.0.2.2"),
            reflected().path("700 700"),
        ] {
            reflector().raises(&[from_client()], changed, &["reflector-modified-attribute"]);
        }
        reflector().raises(&[from_client()], reflected(), &[]);
        reflector().raises(&[from_client()], reflected().med(0), &[]);
    }

    #[test]
    fn a_route_that_was_just_replaced_still_explains_what_was_sent() {
        reflector().raises(&[from_client(), from_client().med(9)], reflected(), &[]);
    }

    #[test]
    fn nothing_is_said_of_a_router_whose_input_may_have_been_missed() {
        reflector().joined_late().raises(&[from_client()], reflected().med(5), &[]);
        reflector().raises(&[], reflected().med(5), &[]);
    }

    #[test]
    fn reflection_attribute_wrong() {
        let wrong = &["reflection-attribute-wrong"];
        reflector().raises(&[from_client()], from_client(), wrong);
        reflector().raises(&[from_client()], reflected().originator("192.0.2.2"), wrong);
        let second_hand = || from_client().originator("10.0.0.9").clusters(&["10.0.0.1"]);
        reflector().raises(&[second_hand()], second_hand(), wrong);
        reflector().raises(&[second_hand()], second_hand().clusters(&["10.0.0.3", "10.0.0.2", "10.0.0.1"]), &[]);
        reflector().raises(&[from_client()], from_client().next_hop("192.0.2.2"), &[]);
    }

    #[test]
    fn a_static_route_that_two_routers_originate_is_not_a_reflection() {
        let own = || update("").local_pref(100).next_hop("10.9.9.9");
        reflector().raises(&[own()], own(), &[]);
        reflector().raises(
            &[own().next_hop("192.0.2.1")],
            own().next_hop("192.0.2.1"),
            &["reflection-attribute-wrong"],
        );
    }

    #[test]
    fn reflection_to_nonclient() {
        let with_client =
            |client: &str| reflector().with(&format!("[[router]]\naddresses = '192.0.2.2'\nclients = ['{client}']"));
        with_client("192.0.2.9").raises(&[from_client()], reflected(), &["reflection-to-nonclient"]);
        with_client("192.0.2.1").raises(&[from_client()], reflected(), &[]);
        with_client("192.0.2.3").raises(&[from_client()], reflected(), &[]);
    }
}

//! What a reflector did to a route, from both of its sides.

use std::net::Ipv4Addr;

use crate::routes::attributes::Attributes;
use crate::routes::sent::{Received, Sent};
use crate::rules::prelude::*;
use crate::words::join;

/// The ORIGINATOR_ID that a received route must have once it is reflected.
fn originator(received: Received<'_>) -> Option<Ipv4Addr> {
    received.attributes.originator.or(received.link.sender.id())
}

/// The internal routes that this one reflects. There are none if it may have come from anywhere else.
fn sources(sent: Sent<'_>) -> Vec<Received<'_>> {
    let attributes = sent.attributes;
    let marked = attributes.originator.is_some() || !attributes.clusters().is_empty();
    let alike = sent.received().filter(|received| received.attributes.same_path(attributes));
    let own = attributes.next_hop.is_none_or(|address| sent.is_own_address(address));
    if !marked && (own || alike.clone().any(|received| received.link.kind != Internal)) {
        return Vec::new();
    }
    let same_source = |received: &Received<'_>| {
        received.attributes.next_hop == attributes.next_hop
            || (marked && originator(*received) == attributes.originator)
    };
    alike.filter(|received| received.link.kind == Internal).filter(same_source).collect()
}

pub static REFLECTOR_MODIFIED_ATTRIBUTE: Rule = Rule {
    id: "reflector-modified-attribute",
    severity: Some(Warning),
    reference: "RFC 4456 §10",
    action: Action::None,
    kinds: &[Internal],
    needs: &[need::ROUTES],
    check: Check::Sent(reflector_modified_attribute),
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
};

fn changes(before: &Attributes, after: &Attributes) -> impl Iterator<Item = &'static str> + use<> {
    let differences = [
        ("NEXT_HOP", before.next_hop != after.next_hop),
        ("AS_PATH", !before.same_path(after)),
        ("LOCAL_PREF", before.local_pref.is_some() && before.local_pref != after.local_pref),
        ("MED", before.med.unwrap_or(0) != after.med.unwrap_or(0)),
    ];
    differences.into_iter().filter_map(|(name, differs)| differs.then_some(name))
}

fn reflector_modified_attribute(sent: Sent<'_>, say: Say) -> Option<Hit> {
    let id = sent.attributes.originator?;
    let mut internal = sent.received().filter(|received| received.link.kind == Internal);
    let distance = |received: &Received<'_>| changes(received.attributes, sent.attributes).count();
    let nearest = internal.clone().filter(|received| originator(*received) == Some(id)).min_by_key(distance)?;
    // An unchanged route under the wrong originator is another rule's finding.
    internal.all(|received| distance(&received) != 0).then(|| {
        let changed = changes(nearest.attributes, sent.attributes);
        hit!(say, "the reflector changed {} in the route from {}", join(changed, ", "), nearest.link.sender.address)
    })
}

pub static REFLECTION_ATTRIBUTE_WRONG: Rule = Rule {
    id: "reflection-attribute-wrong",
    severity: Some(Warning),
    reference: "RFC 4456 §8",
    action: Action::None,
    kinds: &[Internal],
    needs: &[need::ROUTES],
    check: Check::Sent(reflection_attribute_wrong),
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
};

fn reflection_attribute_wrong(sent: Sent<'_>, say: Say) -> Option<Hit> {
    let attributes = sent.attributes;
    let configured = sent.link.sender.router.as_ref().and_then(|router| router.cluster_id);
    let right_originator =
        |source: &Received<'_>| originator(*source).is_none_or(|id| attributes.originator == Some(id));
    let right_clusters = |source: &Received<'_>| {
        let added = attributes.clusters().strip_suffix(source.attributes.clusters()).unwrap_or_default();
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
    Some(hit!(say, "it reflected the route from {} {fault}", source.link.sender.address))
}

pub static REFLECTION_TO_NONCLIENT: Rule = Rule {
    id: "reflection-to-nonclient",
    severity: Some(Warning),
    reference: "RFC 4456 §6",
    action: Action::None,
    kinds: &[Internal],
    needs: &[need::ROUTES, CLIENTS],
    check: Check::Sent(reflection_to_nonclient),
    text: Text {
        what: "A reflector sent a route from one non-client to another.",
        why: "Non-clients have their own sessions with each other, so this adds copies and can hide a broken full \
            mesh.",
        cause: "A neighbour is marked as a client by mistake.",
        frr: "Remove `neighbor X route-reflector-client` from whichever of the two is not meant to be a client.",
        bird: "Remove `rr client` from whichever of the two is not meant to be a client.",
        false_alarm: "If `clients` in the reflector's `[[router]]` entry is out of date.",
    },
};

const CLIENTS: Need =
    |link, _| link.sender.has_client(link.receiver.address).is_none().then_some("the sender has no `clients` setting");

fn reflection_to_nonclient(sent: Sent<'_>, say: Say) -> Option<Hit> {
    let is_client = |address| sent.link.sender.has_client(address) != Some(false);
    if is_client(sent.link.receiver.address) {
        return None;
    }
    let sources = sources(sent);
    let from = sources.first()?.link.sender.address;
    let unexplained = sources.iter().all(|source| !is_client(source.link.sender.address));
    unexplained.then(|| hit!(say, "it reflected a route from the non-client {from} to another non-client"))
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
    fn reflection_to_nonclient() {
        let with_client =
            |client: &str| reflector().with(&format!("[[router]]\naddresses = '192.0.2.2'\nclients = ['{client}']"));
        with_client("192.0.2.9").raises(&[from_client()], reflected(), &["reflection-to-nonclient"]);
        with_client("192.0.2.1").raises(&[from_client()], reflected(), &[]);
        with_client("192.0.2.3").raises(&[from_client()], reflected(), &[]);
    }
}

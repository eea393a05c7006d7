//! How a route changes on its way through a router, and how far it may go.

use bgp_inspect_wire::Confinement;

use crate::rules::prelude::*;

type Hop = (SegmentType, Asn);

/// The hops after any that the sender put in front, whether once or many times.
fn after_own(sent: &Sent<'_>, hops: impl Iterator<Item = Hop>) -> impl Iterator<Item = Hop> {
    let sender = &sent.direction.sender;
    let own = [sender.asn(), sender.presented, sender.public];
    hops.skip_while(move |(kind, asn)| !kind.is_set() && own.contains(&Some(*asn)))
}

/// Whether the path sent is this one, changed as the kind of session requires (RFC 5065 §4.1).
pub fn explains(received: &Received<'_>, sent: &Sent<'_>) -> bool {
    let before = &received.attributes;
    let after = sent.attributes;
    let leads = |kind| after.path.leading(kind).is_some_and(|first| Some(first) == sent.direction.sender.presented);
    let same_rest = |keep_confed: bool| {
        let before = before.hops().filter(move |(kind, _)| keep_confed || !kind.is_confed());
        after_own(sent, before).eq(after_own(sent, after.hops()))
    };
    match sent.direction.kind {
        Internal => before.same_path(after),
        ConfedExternal => leads(SegmentType::ConfedSequence) && same_rest(true),
        External => (leads(SegmentType::Sequence) || sent.direction.is_from_route_server()) && same_rest(false),
        Unknown => same_rest(true) || same_rest(false),
    }
}

pub static PATH_TRANSFORM: Rule = Rule {
    id: "path-transform",
    severity: Some(Info),
    reference: "RFC 5065 §4.1",
    harm: "the routes spread with a path that may no longer show a loop",
    kinds: &[Internal, ConfedExternal, External],
    needs: &[need::ROUTES],
    text: Text {
        what: "The path that a router sent is none of those it received, changed as the kind of session requires.",
        why: "Inside an AS the path must stay as it is, between members it gains the member AS, and towards \
            outsiders it loses its confederation segments and gains the identifier. Other changes can defeat loop \
            detection.",
        cause: "Policy removes or replaces AS numbers, or the sender is a route server.",
        frr: "Look for `remove-private-AS`, `as-override`, `local-as` and `set as-path` on this neighbour.",
        bird: "Look for `rs client`, and for changes to `bgp_path` in the filters.",
        false_alarm: "It is usually policy. Prepending the router's own AS is legal, and does not raise it.",
    },
    ..Rule::checking(Check::Sent(path_transform))
};

fn path_transform(sent: &Sent<'_>, detail: Detail) -> Option<FindingDraft> {
    // A reflected route with a changed path is another rule's finding.
    let Received { direction, attributes } = sent.received.first().filter(|_| sent.attributes.originator.is_none())?;
    let aggregated = sent.attributes.aggregator.is_some_and(|aggregator| sent.is_own_address(aggregator.id.into()));
    let originated = aggregated || after_own(sent, sent.attributes.hops()).next().is_none();
    (!originated && !sent.received.iter().any(|received| explains(received, sent))).then(|| {
        draft!(detail, "no received path explains this one; {} sent \"{}\"", direction.sender.address, attributes.path)
    })
}

pub static NO_EXPORT_PROPAGATED: Rule = Rule {
    id: "no-export-propagated",
    severity: Some(Warning),
    reference: "RFC 1997",
    harm: "the routes spread beyond where their originator allowed, and draw traffic there",
    needs: &[need::ROUTES, need::NO_ROUTE_SERVER],
    text: Text {
        what: "A route received with NO_EXPORT, NO_EXPORT_SUBCONFED or NO_ADVERTISE was sent beyond that community's \
            scope.",
        why: "Whoever set the community relies on the route staying local. It is often a more specific or a \
            blackhole route, which draws traffic wherever it leaks.",
        cause: "Inbound policy replaces all communities, or the router is told not to interpret them.",
        frr: "Add `additive` to `set community` in the inbound route map.",
        bird: "Remove `interpret communities off`, and keep the import filter from emptying `bgp_community`.",
        false_alarm: "If the router originates the same prefix too, or strips the community by agreement. Sending a \
            route with the community is legal.",
    },
    ..Rule::checking(Check::Sent(no_export_propagated))
};

fn no_export_propagated(sent: &Sent<'_>, detail: Detail) -> Option<FindingDraft> {
    let direction = sent.direction;
    let attributes = sent.attributes;
    let weakest = match direction.kind {
        External => Confinement::NoExport,
        ConfedExternal => Confinement::NoExportSubconfed,
        Internal | Unknown => Confinement::NoAdvertise,
    };
    let confined = |received: &&Received<'_>| received.attributes.confinement >= Some(weakest);
    let source = sent.received.iter().filter(confined).find(|received| explains(received, sent))?;
    let rival = |other: &Received<'_>| !confined(&other) && explains(other, sent);
    let originated = direction.kind == Internal
        && attributes.hops().next().is_none()
        && attributes.next_hop != source.attributes.next_hop;
    let community = match source.attributes.confinement? {
        Confinement::NoExport => "NO_EXPORT",
        Confinement::NoExportSubconfed => "NO_EXPORT_SUBCONFED",
        Confinement::NoAdvertise => "NO_ADVERTISE",
    };
    (!originated && !sent.received.iter().any(rival))
        .then(|| draft!(detail, "it received this route from {} with {community}", source.direction.sender.address))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    const NO_EXPORT: u32 = 0xffff_ff01;

    #[test]
    fn path_transform() {
        transit().raises(&[update("700 800")], update("64500 800"), &["path-transform"]);
        transit().raises(&[update("700 800")], update("64500 64500 700 800"), &[]);
        transit().raises(&[update("700 800")], update("64500"), &[]);
        Through::new(CONFEDERATION, [65002, 65001, 64500, 900]).raises(
            &[update("(65002) 700")],
            update("64500 700"),
            &[],
        );
        Through::new(CONFEDERATION, [700, 64500, 65001, 65002]).raises(&[update("700")], update("(65001) 700"), &[]);
    }

    #[test]
    fn no_export_propagated() {
        transit().raises(&[update("700").community(NO_EXPORT)], update("64500 700"), &["no-export-propagated"]);
        transit().raises(&[update("700")], update("64500 700").community(NO_EXPORT), &[]);
        let to_member = Through::new(CONFEDERATION, [700, 64500, 65001, 65002]);
        to_member.raises(&[update("700").community(NO_EXPORT)], update("(65001) 700"), &[]);
        to_member.raises(&[update("700").community(NO_EXPORT + 2)], update("(65001) 700"), &["no-export-propagated"]);
        let server = transit().with("[[router]]\naddresses = '192.0.2.2'\nroute-server = true");
        server.raises(&[update("700").community(NO_EXPORT)], update("700"), &["first-as-mismatch"]);
    }
}

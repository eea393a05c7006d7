//! Aggregates without sets (RFC 9774 §5-6).

use crate::rules::prelude::*;

pub static AGGREGATE_TO_CONTRIBUTOR: Rule = Rule {
    id: "aggregate-to-contributor",
    severity: Some(Warning),
    reference: "RFC 9774 §6.2",
    harm: "traffic for a part that the receiver has lost can loop between the two",
    kinds: &[ConfedExternal, External],
    needs: &[need::ROUTES],
    reads_more_specifics: true,
    text: Text {
        what: "A router sent its own AS's aggregate to an AS that gave it a more specific part.",
        why: "With no set in the path, the contributor cannot see that the aggregate leads back to itself. Traffic \
            for a part that it has lost can loop between the two.",
        cause: "The aggregate is announced to every neighbour alike.",
        frr: "Deny the aggregate in the outbound prefix list for contributors, and send them the other parts with \
            `unsuppress-map` if `summary-only` is set.",
        bird: "Reject the aggregate in the export filter for contributors, and export the other parts.",
        false_alarm: "If the neighbour only passes on a part that someone else originates, or both ends have discard \
            routes.",
    },
    ..Rule::checking(Check::Sent(aggregate_to_contributor))
};

fn aggregate_to_contributor(sent: &Sent<'_>, detail: Detail) -> Option<FindingDraft> {
    let sender = &sent.direction.sender;
    let aggregator = sent.attributes.aggregator?;
    let own = [sender.asn(), sender.public];
    // Other networks use the private number of our member AS too.
    let foreign = || sent.attributes.path.public().flat_map(PathSegment::asns).any(|asn| !own.contains(&Some(asn)));
    let ours = Some(aggregator.asn) == sender.public
        || (Some(aggregator.asn) == sender.asn() && (sent.is_own_address(aggregator.id.into()) || !foreign()));
    let neighbour = sent.direction.receiver.asn().filter(|_| ours)?;
    // An echo of our own route holds our AS, and contributes nothing.
    let contributes = |part: &Received<'_>| !own.into_iter().flatten().any(|asn| part.attributes.path.holds(asn));
    (sent.any_part)(neighbour, &contributes)
        .then(|| draft!(detail, "it sent its aggregate to {neighbour}, which announces a part of it"))
}

pub static AGGREGATE_ORIGIN_UNSTABLE: Rule = Rule {
    id: "aggregate-origin-unstable",
    severity: Some(Warning),
    reference: "RFC 9774 §5.1-2",
    harm: "networks that validate origins drop the aggregate whenever its origin is not the ROA's",
    needs: &[need::ROUTES],
    text: Text {
        what: "The origin AS of an aggregate changed, while its prefix and AGGREGATOR stayed the same.",
        why: "The origin depends on which parts are up at the moment, so no single ROA keeps the aggregate valid.",
        cause: "Brief aggregation keeps whatever the paths of the parts have in common.",
        frr: "Use `aggregate-address` without `as-set`, so that the aggregating AS is always the origin.",
        bird: "Originate the aggregate from a static route.",
        false_alarm: "If the operator has just corrected the aggregate, which changes its origin once.",
    },
    ..Rule::checking(Check::Change(aggregate_origin_unstable))
};

fn aggregate_origin_unstable(change: &Change<'_>, detail: Detail) -> Option<FindingDraft> {
    let aggregator = change.attributes.aggregator?;
    let (before, _) = change.earlier().next()?;
    // A path that ends in a set has no origin to compare, and is reported as a set.
    let local = change.direction.sender.public;
    let old = before.path.origin(local)?;
    let new = change.attributes.path.origin(local)?;
    (before.aggregator == Some(aggregator) && old != new)
        .then(|| draft!(detail, "the origin of the aggregate by {} changed from {old} to {new}", aggregator.asn))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    /// Appendix A of the deprecation draft: AS 64505 aggregates four /24s from four neighbours.
    #[test]
    fn an_aggregate_goes_to_everyone_but_its_contributors() {
        let part = |path| [update(path).prefixes(&["10.0.1.0/24"])];
        let aggregate =
            |id| update("64505").prefixes(&["10.0.0.0/22"]).aggregator_at(64505, id).attribute(0x40, 6, &[]);
        let towards = |asn| Through::new("asn = 64505", [64501, 64505, 64505, asn]);
        towards(64501).raises(&part("64501"), aggregate("192.0.2.2"), &["aggregate-to-contributor"]);
        towards(64510).raises(&part("64501"), aggregate("192.0.2.2"), &[]);
        towards(64502).raises(&part("64501"), part("64505 64501")[0].clone(), &[]);
        towards(64501).raises(&part("64501 64505 64502"), aggregate("192.0.2.2"), &["as-loop"]);
        towards(64501).raises(&part("64501"), aggregate("192.0.2.77"), &["aggregate-to-contributor"]);
        let anothers = update("64505 700").prefixes(&["10.0.0.0/22"]).aggregator(700);
        towards(64501).raises(&part("64501"), anothers, &[]);
    }

    /// Appendix B: AS 64500 aggregates as parts come, first briefly and then consistently.
    #[test]
    fn the_origin_of_a_brief_aggregate_moves_and_of_a_consistent_one_does_not() {
        let sent = |paths: [&str; 2]| {
            let updates = paths.map(|path| update(path).aggregator(64500).bytes());
            rules(&Wire::new("asn = 64500\nroutes = true", 64500, 900).findings(&updates))
        };
        assert_eq!(sent(["64500 64501", "64500"]), ["aggregate-origin-unstable"]);
        assert_eq!(sent(["64500 64504 64502", "64500 64504"]), ["aggregate-origin-unstable"]);
        assert_eq!(sent(["64500 64501", "64500 {64504,64501}"]), ["as-set"]);
        assert!(sent(["64500", "64500 64500"]).is_empty());
        assert!(sent(["64500 64504", "64500 64504"]).is_empty());
    }
}

//! Sets and aggregation (RFC 9774).

use bgp_inspect_wire::Aggregation;

use super::prelude::*;

pub static AS_SET: Rule = Rule {
    id: "as-set",
    severity: Some(Error),
    reference: "RFC 9774 §3",
    action: Action::TreatAsWithdraw,
    inheritable: true,
    against_sets: true,
    text: Text {
        what: "The AS_PATH holds an AS_SET.",
        why: "Sets are banned on every kind of session, because a path that ends in one has no origin AS for RPKI to \
            validate. FRR 10.5, BIRD 2.18 and 3.2, and OpenBGPD 8.8 reject them by default, so the prefix fades as \
            networks upgrade.",
        cause: "A router aggregates with the `as-set` option. The finding names it, and gives the path that it \
            should send instead.",
        frr: "Remove `as-set` from `aggregate-address`, and register a ROA for the aggregating AS. `bgp \
            reject-as-sets` refuses sets from others.",
        bird: "Originate the aggregate from a static route, and register a ROA for it. `allow as sets no` refuses \
            sets from others.",
        false_alarm: "No, but an operator may choose to accept sets for a time. Record that with a `[[silence]]`.",
    },
    ..Rule::checking(Check::Path(on::SET, as_set))
};

fn as_set(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    subject.as_path.filter(|path| path.has(SegmentType::Set))?;
    let direction = subject.direction;
    let path = subject.path?;
    let local = direction.sender.public.filter(|_| direction.kind != External);
    let aggregation = (detail == Detail::Full)
        .then(|| Box::new(Aggregation::diagnose(path, subject.update.aggregator(), local, direction.sender.presented)));
    Some(FindingDraft { aggregation, ..draft!(detail, "the path holds an AS_SET") })
}

pub static AS_CONFED_SET: Rule = Rule {
    id: "as-confed-set",
    severity: Some(Error),
    reference: "RFC 9774 §3",
    action: Action::TreatAsWithdraw,
    inheritable: true,
    against_sets: true,
    text: Text {
        what: "The AS_PATH holds an AS_CONFED_SET.",
        why: "It is banned along with AS_SET. Members that enforce the ban withdraw the route and others keep it, so \
            the confederation disagrees with itself.",
        cause: "A member aggregates routes from several member ASes and keeps their numbers as a set.",
        frr: "Remove `as-set` from `aggregate-address`.",
        bird: "Originate the aggregate from a static route. `allow as sets no` refuses sets from others.",
        false_alarm: "No, but an operator may choose to accept sets for a time. Record that with a `[[silence]]`.",
    },
    ..Rule::checking(Check::Path(on::SET, as_confed_set))
};

fn as_confed_set(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    subject.as_path?.has(SegmentType::ConfedSet).then(|| draft!(detail, "the path holds an AS_CONFED_SET"))
}

pub static SET_IN_AS4_PATH: Rule = Rule {
    id: "set-in-as4-path",
    severity: Some(Error),
    reference: "RFC 9774 §3",
    action: Action::TreatAsWithdraw,
    inheritable: true,
    against_sets: true,
    text: Text {
        what: "The AS4_PATH holds an AS_SET or AS_CONFED_SET.",
        why: "The receiver rebuilds the path from this attribute, so the ban on sets covers it whatever AS_PATH \
            holds.",
        cause: "An aggregate with a set has crossed a session that lacks 4-octet AS numbers.",
        frr: "Remove `as-set` from `aggregate-address` on the aggregating router.",
        bird: "Originate the aggregate from a static route, and remove `enable as4 off` if it is not needed.",
        false_alarm: "No, but an operator may choose to accept sets for a time. Record that with a `[[silence]]`.",
    },
    ..Rule::checking(Check::Path(on::attribute(AS4_PATH), set_in_as4_path))
};

fn set_in_as4_path(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let path = subject.update.as4_path()?.ok()?;
    path.has_set().then(|| draft!(detail, "AS4_PATH holds a set: {path}"))
}

pub static AGGREGATE_WITHOUT_ATOMIC: Rule = Rule {
    id: "aggregate-without-atomic",
    severity: None,
    reference: "RFC 9774 §5.2",
    harm: "the aggregate spreads with no sign that its path is incomplete",
    inheritable: true,
    text: Text {
        what: "A route has AGGREGATOR, and neither a set nor ATOMIC_AGGREGATE.",
        why: "If aggregation dropped AS numbers from the path, ATOMIC_AGGREGATE should say so.",
        cause: "The aggregating router does not attach the attribute, or something on the way removed it.",
        frr: "`aggregate-address` attaches it. Look for a router on the way that discards it.",
        bird: "Set `bgp_atomic_aggr` in the export filter, in a version that allows it.",
        false_alarm: "Often. An aggregate that dropped no AS number needs no such mark, which is why the rule is \
            off.",
    },
    ..Rule::checking(Check::Path(on::attribute(AGGREGATOR), aggregate_without_atomic))
};

fn aggregate_without_atomic(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let aggregator = subject.update.aggregator()?;
    let path = subject.path?;
    (subject.lacks(ATOMIC_AGGREGATE) && !path.has_set())
        .then(|| draft!(detail, "{} aggregated this route without ATOMIC_AGGREGATE", aggregator.asn))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn as_set() {
        from_outsider().raises(update("64496 {1,2}"), &["as-set"]);
        internal().raises(update("700 {1} 800").local_pref(100), &["as-set"]);
        from_outsider().raises(update("64496 1 2"), &[]);
        from_outsider().raises(update("64496").attribute(0xc0, 128, &[0, 0, 0, 1, 0x40, 2, 6, 1, 1, 0, 0, 0, 9]), &[]);
        from_outsider().raises(update("64496").repeat(0x40, 2, &path("{1,2}", 4)), &["attribute-duplicate"]);
    }

    #[test]
    fn as_set_is_diagnosed() {
        let advice = from_outsider().finding(update("64496 700 700 800 {800}").aggregator(700)).aggregation.unwrap();
        assert_eq!(advice.oddities, ["it holds only one AS", "AS800 is in the sequence too"]);
        assert_eq!((&*advice.brief_path, advice.brief_origin.unwrap().0), ("64496 700 700", 700));

        let advice = from_outsider().finding(update("64496 700 {1,64512}")).aggregation.unwrap();
        assert_eq!((advice.oddities, &*advice.brief_path), (vec!["AS64512 is reserved (private)".into()], "64496 700"));

        let advice = between_members().finding(update("(65001) 700 {1,2}").aggregator(64500)).aggregation.unwrap();
        assert_eq!((&*advice.brief_path, advice.brief_origin.unwrap().0), ("(65001)", 64500));
    }

    #[test]
    fn as_confed_set() {
        between_members().raises(update("(65001) [65003]"), &["as-confed-set"]);
    }

    #[test]
    fn set_in_as4_path() {
        from_outsider().two_octet().raises(update("64496 23456").width(2).as4_path("{200000}"), &["set-in-as4-path"]);
        from_outsider().two_octet().raises(update("64496 23456").width(2).as4_path("200000"), &[]);
    }

    #[test]
    fn aggregate_without_atomic() {
        let strict = from_outsider().with("[rules]\naggregate-without-atomic = 'info'");
        strict.raises(update("64496").aggregator(64496), &["aggregate-without-atomic"]);
        strict.raises(update("64496").aggregator(64496).attribute(0x40, 6, &[]), &[]);
        from_outsider().raises(update("64496").aggregator(64496), &[]);
    }
}

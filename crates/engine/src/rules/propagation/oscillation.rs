//! Persistent route oscillation (RFC 3345).

use bgp_inspect_wire::PathAttributes;

use crate::rules::prelude::*;

pub static MED_OSCILLATION: Rule = Rule {
    id: "med-oscillation",
    severity: Some(Warning),
    reference: "RFC 3345 §2",
    harm: "the route keeps changing, and each change spreads",
    kinds: &[Internal, ConfedExternal],
    needs: &[need::ROUTES],
    text: Text {
        what: "A prefix keeps cycling through the same paths, which differ in MED.",
        why: "MEDs are compared only within one neighbour AS, and reflectors and member borders pass on only their \
            best route. Together they can leave BGP with no stable answer, and it never stops by itself.",
        cause: "Routes from two neighbour ASes, one of them with MEDs, meet behind different reflectors or members.",
        frr: "Set `bgp always-compare-med`, or `neighbor X addpath-tx-bestpath-per-AS` between reflectors, or reset \
            MED at the edge.",
        bird: "Set `med metric on`, or `add paths` between reflectors, or reset `bgp_med` at the edge.",
        false_alarm: "If a link elsewhere flaps between two paths three times in five minutes. Withdrawals and \
            refreshes are not counted.",
    },
    ..Rule::checking(Check::Change(med_oscillation))
};

/// The times that a cycle must have come round, and the most paths in one.
const LAPS: usize = 3;
const LONGEST_CYCLE: usize = 4;

fn med_oscillation(change: &Change<'_>, detail: Detail) -> Option<FindingDraft> {
    change.history.get(2 * LAPS - 2)?;
    let replaced = change.earlier().map_while(|(attributes, replaced)| replaced.then_some(attributes));
    let recent: Vec<PathAttributes<'_>> =
        std::iter::once(*change.attributes).chain(replaced).take(LAPS * LONGEST_CYCLE).collect();
    let repeats =
        |length: usize| recent.get(..LAPS * length).is_some_and(|laps| laps[length..] == laps[..laps.len() - length]);
    let cycle = &recent[..(2..=LONGEST_CYCLE).find(|length| repeats(*length))?];
    // One path whose MED alone moves is following an IGP metric.
    let rivals = |other: &PathAttributes<'_>| {
        let now = change.attributes;
        other.med.unwrap_or(0) != now.med.unwrap_or(0) && (other.next_hop != now.next_hop || !other.same_path(now))
    };
    cycle.iter().any(rivals).then(|| draft!(detail, "the route has cycled {LAPS} times through {} paths", cycle.len()))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    fn three_laps(lap: &[Update]) -> Vec<String> {
        let updates: Vec<_> = lap.iter().cycle().take(3 * lap.len()).map(Update::bytes).collect();
        rules(&Wire::new("asn = 64500\nroutes = true", 64500, 64500).findings(&updates))
    }

    #[test]
    fn med_oscillation() {
        let route = |path: &str, med| update(path).local_pref(100).med(med);
        let gone = end_of_rib().withdraw(&["198.51.100.0/24"]);
        assert_eq!(three_laps(&[route("10 100", 10), route("6 100", 1)]), ["med-oscillation"]);
        assert_eq!(three_laps(&[route("10 100", 10), route("6 100", 1), route("6 7 100", 0)]), ["med-oscillation"]);
        assert!(three_laps(&[route("10 100", 5), route("6 100", 5)]).is_empty());
        assert!(three_laps(&[route("10 100", 10), route("10 100", 10)]).is_empty());
        assert!(three_laps(&[route("10 100", 10), route("10 100", 20)]).is_empty());
        assert!(three_laps(&[route("10 100", 10), route("6 100", 1), gone]).is_empty());
    }
}

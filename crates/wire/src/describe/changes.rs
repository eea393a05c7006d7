//! How one version of a route differs from another, in words.
//!
//! How they were encoded makes no difference: the order of attributes and communities, flags, segments and AS width.
//! The words name no more than many routes of one change would share, so that they can be grouped by them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use super::{attributes, communities, words};
use crate::attribute::{
    self, AGGREGATOR, AS_PATH, AS4_AGGREGATOR, AS4_PATH, Attribute, COMMUNITIES, EXTENDED_COMMUNITIES, LARGE_COMMUNITY,
    LOCAL_PREF, MED, MP_REACH, MP_UNREACH, NEXT_HOP, ORIGIN,
};
use crate::text::raw;
use crate::words::join;
use crate::{Asn, AttributeSet, PathAttributes, SegmentType, Width};

/// The attributes that are compared by what they mean. The others are compared by their bytes.
#[rustfmt::skip]
const DECODED: [u8; 13] = [
    ORIGIN, AS_PATH, NEXT_HOP, MED, LOCAL_PREF, AGGREGATOR, COMMUNITIES, MP_REACH, MP_UNREACH, EXTENDED_COMMUNITIES, AS4_PATH,
    AS4_AGGREGATOR, LARGE_COMMUNITY,
];

type Hop = (SegmentType, Asn);

fn value<T: PartialEq + Display>(name: &str, before: Option<T>, after: Option<T>) -> Option<String> {
    match (before, after) {
        (Some(before), Some(after)) => (before != after).then(|| format!("changed {name} from {before} to {after}")),
        (Some(before), None) => Some(format!("lost {name} {before}")),
        (None, after) => Some(format!("gained {name} {}", after?)),
    }
}

fn in_front(added: &[Hop]) -> String {
    let word = |(kind, Asn(asn)): &Hop| if kind.is_confed() { format!("({asn})") } else { asn.to_string() };
    format!("gained {} at the front of the path", join(added.iter().map(word), " "))
}

fn path(before: &PathAttributes<'_>, after: &PathAttributes<'_>) -> Vec<String> {
    if before.same_path(after) {
        return Vec::new();
    }
    let [old, new]: [Vec<Hop>; 2] = [before, after].map(|route| route.hops().collect());
    let runs = || old.chunk_by(Hop::eq).zip(new.chunk_by(Hop::eq));
    let parting = runs().map(|(old, new)| [old[0].1, new[0].1]).find(|[old, new]| old != new);
    if old.chunk_by(Hop::eq).map(<[Hop]>::first).eq(new.chunk_by(Hop::eq).map(<[Hop]>::first)) {
        let differing = runs().filter(|(old, new)| old.len() != new.len());
        let verb = |old: &[Hop], new: &[Hop]| if old.len() < new.len() { "gained" } else { "lost" };
        return differing.map(|(old, new)| format!("{} a prepend of {}", verb(old, new), old[0].1)).collect();
    }
    if let Some(added) = new.strip_suffix(&old[..]) {
        return vec![in_front(added)];
    }
    let public: Vec<Hop> = old.iter().copied().filter(|(kind, _)| !kind.is_confed()).collect();
    if let Some(added) = new.strip_suffix(&public[..]).filter(|_| !after.path.has_confed()) {
        let added = (!added.is_empty()).then(|| in_front(added));
        return ["lost the confederation segments".to_owned()].into_iter().chain(added).collect();
    }
    vec![match (before.path.origin(None), after.path.origin(None), parting) {
        (Some(old), Some(new), _) if old != new => format!("changed origin from {old} to {new}"),
        (.., Some([old, new])) => format!("went through {new} in place of {old}"),
        _ => "changed path".to_owned(),
    }]
}

fn tags(before: &PathAttributes<'_>, after: &PathAttributes<'_>) -> Vec<String> {
    if before.communities == after.communities {
        return Vec::new();
    }
    let [old, new]: [BTreeSet<String>; 2] = [before, after].map(|route| communities::all(route).collect());
    let phrase = |verb: &str, some: &BTreeSet<String>, others: &BTreeSet<String>| {
        let named: Vec<&String> = some.difference(others).collect();
        let noun = if named.len() == 1 { "community" } else { "communities" };
        (!named.is_empty()).then(|| format!("{verb} the {noun} {}", join(named, " ")))
    };
    [phrase("gained", &new, &old), phrase("lost", &old, &new)].into_iter().flatten().collect()
}

fn others(before: &AttributeSet, after: &AttributeSet) -> Vec<String> {
    let mut all: BTreeMap<u8, [Option<Attribute<'_>>; 2]> = BTreeMap::new();
    for (place, set) in [before, after].into_iter().enumerate() {
        for found in set.attributes().filter(|found| !DECODED.contains(&found.code)) {
            all.entry(found.code).or_default()[place].get_or_insert(found);
        }
    }
    let text = |found: Attribute<'_>| match attributes::decode(&found, Width::Four) {
        _ if found.value.is_empty() => String::new(),
        Some((_, value)) => words(&value),
        None => raw(found.value),
    };
    all.into_iter()
        .filter(|(_, [old, new])| old.map(|old| old.value) != new.map(|new| new.value))
        .map(|(code, [old, new])| {
            let name = attribute::name(code);
            value(&name, old.map(text), new.map(text))
                .map_or(format!("changed {name}"), |said| said.trim_end().to_owned())
        })
        .collect()
}

/// One phrase for each difference, as in `gained a prepend of AS64500`.
pub fn changes(before: &AttributeSet, after: &AttributeSet) -> Vec<String> {
    let [old, new] = [before, after].map(AttributeSet::decode);
    let origin = |route: &PathAttributes<'_>| {
        let name = ["igp", "egp", "incomplete"].get(usize::from(route.origin));
        Some(name.map_or_else(|| format!("the malformed {}", route.origin), ToString::to_string))
    };
    let aggregator = |route: &PathAttributes<'_>| route.aggregator.map(|by| format!("{} ({})", by.id, by.asn));
    let values = [
        value("next hop", old.next_hop, new.next_hop),
        value("ORIGIN", origin(&old), origin(&new)),
        value("MED", old.med, new.med),
        value("LOCAL_PREF", old.local_pref, new.local_pref),
        value("AGGREGATOR", aggregator(&old), aggregator(&new)),
    ];
    let mut phrases = path(&old, &new);
    phrases.extend(values.into_iter().flatten().chain(tags(&old, &new)).chain(others(before, after)));
    phrases
}

//! The rules. Each has its check, its explanation and its tests in one place, and one line in [`ALL`].

mod confederation;
mod errors;
mod path;
mod propagation;
mod reflection;
mod rule;
mod session;
mod sets;

use crate::config::{Config, Severity};
use crate::session::{Kind, Link};
use crate::words::join;
pub use rule::{Action, Check, Hit, Opening, Rule, Say, Subject, Whole};

/// What a file of rules needs.
mod prelude {
    pub(super) use super::rule::{Action, Check, Hit, Need, Opening, Rule, Say, Subject, Text, Whole, hit, need, on};
    pub(super) use crate::config::Severity::{Error, Info, Warning};
    pub(super) use crate::message::Asn;
    pub(super) use crate::message::attribute::*;
    pub(super) use crate::message::path::{AsPath, Segment, SegmentType, Width};
    pub(super) use crate::session::Kind::{ConfedExternal, External, Internal, Unknown};
}

pub static ALL: &[&Rule] = &[
    &confederation::boundary::CONFED_SEGMENT_EXTERNAL,
    &confederation::boundary::CONFED_SEQUENCE_MISSING,
    &sets::AS_SET,
    &sets::AS_CONFED_SET,
    &sets::SET_IN_AS4_PATH,
    &path::four_octet::CONFED_SEGMENT_IN_AS4_PATH,
    &confederation::identity::CONFED_MEMBER_LEAK,
    &errors::syntax::AS_PATH_MALFORMED,
    &confederation::boundary::CONFED_BOUNDARY_UNKNOWN,
    &confederation::identity::CONFED_OPEN_MISMATCH,
    &confederation::segments::CONFED_FIRST_AS_MISMATCH,
    &confederation::identity::CONFED_ID_NOT_FIRST,
    &confederation::segments::CONFED_SEGMENT_MISPLACED,
    &confederation::segments::CONFED_UNKNOWN_MEMBER,
    &confederation::segments::CONFED_SEGMENT_WITHOUT_CONFED,
    &confederation::boundary::BGPSEC_CONFED_FLAG,
    &path::numbers::AS_LOOP,
    &path::numbers::AS_ZERO,
    &path::numbers::FIRST_AS_MISMATCH,
    &path::numbers::RESERVED_AS_EXTERNAL,
    &path::four_octet::AS4_ATTRIBUTE_UNEXPECTED,
    &path::four_octet::AS4_PATH_INCONSISTENT,
    &sets::AGGREGATE_WITHOUT_ATOMIC,
    &path::local_pref::LOCAL_PREF_EXTERNAL,
    &path::local_pref::LOCAL_PREF_MISSING,
    &reflection::scope::REFLECTION_ATTRIBUTE_EXTERNAL,
    &reflection::scope::REFLECTION_ATTRIBUTE_CONFED,
    &reflection::scope::REFLECTION_ATTRIBUTE_UNPAIRED,
    &reflection::loops::ORIGINATOR_ID_LOOP,
    &reflection::loops::CLUSTER_LIST_LOOP,
    &reflection::loops::CLUSTER_LIST_DUPLICATE,
    &session::roles::OTC_LEAK,
    &session::roles::ROLE_MISMATCH,
    &session::messages::OPEN_INVALID,
    &session::messages::HEADER_MALFORMED,
    &session::messages::MESSAGE_TOO_LONG,
    &errors::syntax::UPDATE_MALFORMED,
    &errors::list::ATTRIBUTE_FLAGS_INVALID,
    &errors::list::ATTRIBUTE_DUPLICATE,
    &errors::list::ATTRIBUTE_MISSING,
    &errors::values::ATTRIBUTE_MALFORMED,
    &errors::list::ATTRIBUTE_UNKNOWN_WELL_KNOWN,
    &errors::syntax::NLRI_MALFORMED,
    &errors::values::NEXT_HOP_INVALID,
    &session::messages::NOTIFICATION,
    &reflection::reflector::REFLECTOR_MODIFIED_ATTRIBUTE,
    &reflection::reflector::REFLECTION_ATTRIBUTE_WRONG,
    &reflection::reflector::REFLECTION_TO_NONCLIENT,
    &propagation::export::PATH_TRANSFORM,
    &propagation::export::NO_EXPORT_PROPAGATED,
    &propagation::aggregates::AGGREGATE_TO_CONTRIBUTOR,
    &propagation::aggregates::AGGREGATE_ORIGIN_UNSTABLE,
    &propagation::oscillation::MED_OSCILLATION,
];

const _: () = assert!(ALL.len() <= 64, "a set of rules is one u64");

/// A rule's place in [`ALL`]. It is never stored or shown; the id is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RuleIndex(pub u8);

impl RuleIndex {
    pub fn named(id: &str) -> Option<Self> {
        ALL.iter().position(|rule| rule.id == id).map(|index| Self(index as u8))
    }

    pub fn rule(self) -> &'static Rule {
        ALL[usize::from(self.0)]
    }

    pub fn bit(self) -> u64 {
        1 << self.0
    }

    /// The rules in a set.
    #[inline]
    pub fn each(mut set: u64) -> impl Iterator<Item = Self> + Clone {
        std::iter::from_fn(move || {
            let index = (set != 0).then(|| Self(set.trailing_zeros() as u8));
            set &= set.wrapping_sub(1);
            index
        })
    }
}

pub fn ids() -> Vec<&'static str> {
    ALL.iter().map(|rule| rule.id).collect()
}

fn set_of(belongs: impl Fn(&Rule) -> bool) -> u64 {
    ALL.iter().enumerate().filter(|(_, rule)| belongs(rule)).map(|(index, _)| 1 << index).sum()
}

impl Rule {
    /// Its severity under a configuration, or `None` if it is off.
    pub fn level(&self, config: &Config) -> Option<Severity> {
        config.rules.iter().find(|(id, _)| *id == self.id).map_or(self.severity, |(_, level)| *level)
    }

    pub fn applies(&self, link: &Link, config: &Config) -> bool {
        (self.kinds.is_empty() || self.kinds.contains(&link.kind))
            && self.needs.iter().all(|need| need(link, config).is_none())
    }

    /// Why it cannot fire in one direction of a session, if it cannot.
    pub fn obstacle(&self, link: &Link, config: &Config) -> Option<String> {
        if self.level(config).is_none() {
            Some("it is off".to_owned())
        } else if self.kinds.is_empty() || self.kinds.contains(&link.kind) {
            self.needs.iter().find_map(|need| need(link, config)).map(str::to_owned)
        } else if link.kind == Kind::Unknown {
            Some(format!("the session's kind is unknown: {}", how_to_decide(link, config)))
        } else {
            Some(format!("it is for {} sessions", join(self.kinds.iter().map(|kind| kind.name()), " and ")))
        }
    }
}

/// The setting that would decide the kind of a session.
pub fn how_to_decide(link: &Link, config: &Config) -> &'static str {
    match (config.asn, link.sender.asn.and(link.receiver.asn)) {
        (None, Some(_)) => "set --asn, and --members for a confederation",
        (None, None) => "set --asn and --members, and give each end's `asn` in a [[router]] entry",
        (Some(_), _) => "give each end's `asn` in a [[router]] entry, as the OPENs were not both seen",
    }
}

/// Sets of rules, worked out once for a configuration.
pub struct Selection {
    pub enabled: u64,
    /// Rules whose severity the configuration sets.
    pub overrides: [Option<Severity>; 64],
    /// Rules that make a receiver drop a route. Route tables need their verdict even when they are off.
    pub dropping: u64,
    /// The rules against sets, which an operator may opt out of (RFC 9774 §3).
    pub sets: u64,
    /// Reported once for a connection.
    pub once: u64,
    /// About something that happened to a route, rather than about the route as it stands.
    pub passing: u64,
    /// By what they look at: any UPDATE, an announcement, a table dump entry, and everything else.
    pub withdrawals: u64,
    pub announcements: u64,
    pub stored: u64,
    pub others: u64,
    /// The traits that any rule names, and the rules that name each.
    traits: u64,
    by_trait: [u64; 64],
}

impl Selection {
    pub fn new(config: &Config) -> Self {
        let triggers = |rule: &Rule| match rule.check {
            Check::Path(traits, _) | Check::Route(traits, _) | Check::Update(traits, _) => traits,
            _ => 0,
        };
        let among = |rules: &[&Rule]| set_of(|rule| rules.iter().any(|other| other.id == rule.id));
        Self {
            enabled: set_of(|rule| rule.level(config).is_some()),
            overrides: std::array::from_fn(|index| {
                config.rules.iter().find(|(id, _)| ALL.get(index).is_some_and(|rule| rule.id == *id))?.1
            }),
            dropping: set_of(|rule| rule.action >= Action::IgnoreRoute),
            sets: among(&[&sets::AS_SET, &sets::AS_CONFED_SET, &sets::SET_IN_AS4_PATH]),
            once: among(&[&confederation::boundary::CONFED_BOUNDARY_UNKNOWN]),
            passing: among(&[
                &propagation::aggregates::AGGREGATE_ORIGIN_UNSTABLE,
                &propagation::oscillation::MED_OSCILLATION,
            ]),
            withdrawals: set_of(|rule| matches!(rule.check, Check::Update(..))),
            announcements: set_of(|rule| triggers(rule) != 0),
            stored: set_of(|rule| matches!(rule.check, Check::Path(..))),
            others: set_of(|rule| triggers(rule) == 0),
            traits: ALL.iter().fold(0, |traits, rule| traits | triggers(rule)),
            by_trait: std::array::from_fn(|bit| set_of(|rule| triggers(rule) >> bit & 1 != 0)),
        }
    }

    /// The rules that can fire in one direction of a session, whether they are on or not.
    pub fn applicable(link: &Link, config: &Config) -> u64 {
        set_of(|rule| rule.applies(link, config))
    }

    #[inline]
    pub fn triggered(&self, traits: u64) -> u64 {
        RuleIndex::each(traits & self.traits).fold(0, |rules, bit| rules | self.by_trait[usize::from(bit.0 & 63)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_rule_has_its_own_id_and_a_whole_explanation() {
        for (index, rule) in ALL.iter().enumerate() {
            assert_eq!(RuleIndex::named(rule.id), Some(RuleIndex(index as u8)));
            assert!(rule.reference.starts_with("RFC "), "{}", rule.id);
            let text = &rule.text;
            for part in [text.what, text.why, text.cause, text.frr, text.bird, text.false_alarm] {
                assert!(part.ends_with('.'), "{}: {part}", rule.id);
            }
        }
    }

    #[test]
    fn the_kernel_and_the_agent_apply_their_shared_rules_to_the_same_kinds() {
        use bgp_inspect_ebpf::session::{RULES, rules_for};
        for kind in (0..4).map(Kind::from_raw) {
            for (bit, id) in RULES.into_iter().enumerate() {
                let kinds = RuleIndex::named(id).unwrap().rule().kinds;
                assert_eq!(kinds.is_empty() || kinds.contains(&kind), rules_for(kind) >> bit & 1 != 0, "{id}");
            }
        }
    }
}

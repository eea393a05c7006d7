//! The rules. Each has its check, its explanation and its tests in one place, and one line in [`ALL`].

mod conditions;
mod confederation;
mod errors;
mod finding;
mod judge;
mod marks;
mod neighbors;
mod offer;
mod path;
mod policy;
mod propagation;
mod reflection;
mod routing;
mod rule;
mod rule_set;
mod sent;
mod session;
mod sets;
mod silences;
mod triggers;
mod vendors;
mod views;
mod violation;

use bgp_inspect_wire::words::join;
pub use conditions::Condition;
pub use judge::{Readable, Verdict, draft_in_update, explain_update, judge_message};
pub use marks::{offending, range_in};
pub use offer::{Ingresses, NoTables, Offer, Surroundings, offered};
pub use policy::Policy;
pub use reflection::reflector::is_source;
pub use routing::leaks::ROUTE_LEAK;
pub use routing::rpki::{ASPA_INVALID, RPKI_INVALID, is_ours_to_mend, validity, verification};
pub use rule::{Check, Detail, FindingDraft, Rule, Whole};
pub use rule_set::{RuleIndex, RuleSet};
pub use sent::{Change, PartTest, Received, Sent};
pub use silences::Silences;
pub use triggers::Triggers;
pub use vendors::vendor_fixes;
pub use violation::{Basis, Evidence, SavedViolation, Violation};

/// Where the packages put the manual's entry for a rule or an alert.
pub fn manual_entry(id: &str) -> String {
    format!("file:///usr/share/doc/bgp-inspect/docs/alerts.md#{id}")
}

use crate::records::Severity;
use crate::session::{Direction, Kind};
use crate::settings::Settings;

/// What a file of rules needs.
mod prelude {
    pub(super) use bgp_inspect_wire::attribute::*;
    pub(super) use bgp_inspect_wire::{AsPath, Asn, PathSegment, SegmentType, Width};

    pub(super) use super::offer::{Faulty, Offer, first};
    pub(super) use super::rule::{
        Check, Detail, FindingDraft, Need, Opening, Rule, Subject, Text, Whole, draft, need, neighbor,
    };
    pub(super) use super::sent::{Change, Received, Sent};
    pub(super) use super::triggers::on;
    pub(super) use crate::records::Action;
    pub(super) use crate::records::Severity::{Error, Info, Warning};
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
    &path::numbers::PATH_EMPTY_EXTERNAL,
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
    &session::messages::REFRESH_MALFORMED,
    &errors::syntax::UPDATE_MALFORMED,
    &errors::list::ATTRIBUTE_FLAGS_INVALID,
    &errors::list::ATTRIBUTE_DUPLICATE,
    &errors::list::ATTRIBUTE_MISSING,
    &errors::values::ATTRIBUTE_MALFORMED,
    &errors::list::ATTRIBUTE_UNKNOWN_WELL_KNOWN,
    &errors::syntax::NLRI_MALFORMED,
    &errors::syntax::FAMILY_NOT_NEGOTIATED,
    &errors::next_hop::NEXT_HOP_INVALID,
    &session::messages::NOTIFICATION,
    &reflection::reflector::REFLECTOR_MODIFIED_ATTRIBUTE,
    &reflection::reflector::REFLECTION_ATTRIBUTE_WRONG,
    &reflection::reflector::REFLECTION_TO_NONCLIENT,
    &propagation::export::PATH_TRANSFORM,
    &propagation::export::NO_EXPORT_PROPAGATED,
    &propagation::aggregates::AGGREGATE_TO_CONTRIBUTOR,
    &propagation::aggregates::AGGREGATE_ORIGIN_UNSTABLE,
    &propagation::oscillation::MED_OSCILLATION,
    &routing::leaks::ROUTE_LEAK,
    &routing::leaks::ROUTE_LEAK_RECEIVED,
    &session::roles::OTC_MISSING,
    &routing::prefixes::PREFIX_NOT_ALLOWED,
    &routing::prefixes::PREFIX_HIJACK,
    &routing::prefixes::BOGON_PREFIX,
    &routing::rpki::RPKI_INVALID,
    &routing::rpki::ASPA_INVALID,
];

/// All that a configuration can silence or turn off.
pub fn ids() -> Vec<&'static str> {
    ALL.iter().map(|rule| rule.id).chain(Condition::all().map(|condition| condition.id)).collect()
}

impl Rule {
    /// The rule's severity under these settings, or `None` if it is off.
    pub fn level(&self, settings: &Settings) -> Option<Severity> {
        let unalerting = (settings.alerting > Severity::Info).then_some(Severity::Info);
        settings.level(self.id, if self.is_unasked(settings) { unalerting } else { self.severity })
    }

    pub fn is_cross_session(&self) -> bool {
        matches!(self.check, Check::Sent(_) | Check::Change(_))
    }

    /// Whether the rule runs only because routes are kept by default. It then raises no alert unless it is given a level.
    fn is_unasked(&self, settings: &Settings) -> bool {
        self.is_cross_session() && settings.routes.is_none() && settings.routes_by_default
    }

    /// Whether the rule is off only by default, and so still runs on what we send upstream.
    fn is_only_upstream(&self, settings: &Settings) -> bool {
        self.warns_upstream && settings.rules.iter().all(|(id, _)| *id != self.id)
    }

    pub fn applies(&self, direction: &Direction, settings: &Settings) -> bool {
        (!self.is_only_upstream(settings) || direction.is_to_upstream())
            && (self.kinds.is_empty() || self.kinds.contains(&direction.kind))
            && self.needs.iter().all(|need| need(direction, settings).is_none())
            && views::obstacle(self, direction).is_none()
    }

    /// Why the rule cannot fire in one direction of a session, if it cannot.
    pub fn obstacle(&self, direction: &Direction, settings: &Settings) -> Option<String> {
        if self.level(settings).is_none() && !(self.is_only_upstream(settings) && direction.is_to_upstream()) {
            Some("it is off".to_owned())
        } else if let Some(reason) = views::obstacle(self, direction) {
            Some(reason.to_owned())
        } else if self.kinds.is_empty() || self.kinds.contains(&direction.kind) {
            self.needs.iter().find_map(|need| need(direction, settings)).map(str::to_owned)
        } else if direction.kind == Kind::Unknown {
            Some(format!("the session's kind is unknown: {}", how_to_decide(direction, settings)))
        } else {
            Some(format!("it is for {} sessions", join(self.kinds.iter().map(|kind| kind.name()), " and ")))
        }
    }
}

/// Whether the operator counts on routes being kept: they were asked for, or a rule that needs them was given a level.
pub fn rely_on_routes(settings: &Settings) -> bool {
    let is_configured = |rule: &&Rule| rule.is_cross_session() && settings.level(rule.id, None).is_some();
    settings.routes.unwrap_or_else(|| ALL.iter().any(is_configured))
}

/// The setting that would decide the kind of a session.
pub fn how_to_decide(direction: &Direction, settings: &Settings) -> &'static str {
    let ends = [&direction.sender, &direction.receiver];
    let local = ends.iter().any(|end| end.reported.local.is_some());
    let unknown = ends.iter().filter(|end| end.asn.is_none() && end.reported.local.is_none()).count();
    match (settings.asn, unknown) {
        (None, 0) => "set --asn, and --members for a confederation",
        (None, _) if local => "set --asn and --members, and give the neighbour's `asn` in a [[router]] entry",
        (None, _) => "set --asn and --members, and give each end's `asn` in a [[router]] entry",
        _ if direction.is_collected() => {
            "give the collector's `asn` in a [[router]] entry, as the file does not say it"
        }
        (Some(_), 0) => "set `member-as` to this router's member AS, as its OPEN was not seen",
        _ if local => {
            "give the neighbour's `asn` in a [[router]] entry, as its OPEN was not seen; `bgp-inspect config import` writes those"
        }
        _ => "give each end's `asn` in a [[router]] entry, as the OPENs were not both seen",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_rule_has_its_own_id_and_a_whole_explanation() {
        for (index, rule) in ALL.iter().enumerate() {
            assert_eq!(RuleIndex::named(rule.id), RuleSet::ALL.iter().nth(index));
            assert!(
                !rule.id.is_empty() && ["RFC ", "draft-"].iter().any(|kind| rule.reference.starts_with(kind)),
                "{}",
                rule.id
            );
            assert!(rule.action != crate::records::Action::None || !rule.harm.is_empty(), "{}", rule.id);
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

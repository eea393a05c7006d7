//! Makes the records of findings from sessions and rules.

use bgp_inspect_wire::text::Distinguisher;
use bgp_inspect_wire::{HEADER_LEN, Time, header};

use super::{FindingDraft, Policy, RuleIndex};
use crate::records::{Ends, Finding, Tier, View};
use crate::session::Direction;

impl Ends {
    pub fn of(direction: &Direction) -> Self {
        Self {
            src: direction.sender.address,
            dst: direction.receiver.address,
            session_kind: direction.kind.name().into(),
            kind_source: direction.kind_source,
            src_as: direction.sender.presented,
            dst_as: direction.receiver.presented,
            src_name: direction.sender.name().map(str::to_owned),
            dst_name: direction.receiver.name().map(str::to_owned),
            vlans: direction.zone.vlans(),
            vni: direction.zone.vni(),
            interface: direction.zone.interface.as_ref().map(|interface| interface.name().to_owned()),
            link: direction.link_code().map(|code| format!("{code:x}")),
            vrf: direction.zone.vrf.map(|vrf| Distinguisher(vrf).to_string()),
            feed: direction.monitored.as_ref().map(|monitored| monitored.reporter.to_string()),
            view: direction.view(),
        }
    }

    /// The ends of one message, which a Peer Up or a Peer Down may have quoted.
    pub fn of_message(direction: &Direction, message: &[u8]) -> Self {
        let view = direction.view().map(|view| match message.get(HEADER_LEN - 1) {
            _ if view == View::RouteMirroring => view,
            Some(&header::OPEN) => View::PeerUp,
            Some(&header::NOTIFICATION) => View::PeerDown,
            _ => view,
        });
        Self { view, ..Self::of(direction) }
    }

    /// The ends for a record that is about the session, and about none of its tables.
    pub fn of_session(direction: &Direction) -> Self {
        Self { view: None, ..Self::of(direction) }
    }
}

impl Finding {
    /// The finding has no path and no routes yet.
    pub fn new(policy: &Policy, direction: &Direction, index: RuleIndex, draft: FindingDraft, time: Time) -> Self {
        let rule = index.rule();
        Self {
            time,
            rule: rule.id.into(),
            severity: policy.severity_of(index, &draft),
            ends: Ends::of(direction),
            as_path: None,
            prefixes: Vec::new(),
            route_distinguishers: Vec::new(),
            routes: Vec::new(),
            families: Vec::new(),
            action: draft.effect_of(rule).1,
            reference: rule.reference.into(),
            source: Tier::Agent,
            message: draft.message,
            follows: draft.follows.map(Into::into),
            aggregation: draft.aggregation,
        }
    }
}

//! What the rules have found so far: in each direction of each session, and in all.

use bgp_inspect_ebpf::maps::Facts;
use bgp_inspect_wire::{Side, Sides, Time};
use slotmap::SecondaryMap;

use super::recent_updates::{ANSWER_TIME, RecentUpdates};
use crate::alerts::RawFinding;
use crate::records::Severity;
use crate::rib::AdjRibId;
use crate::rules::{ALL, Policy, RuleIndex, RuleSet, Triggers};
use crate::session::{Session, SessionId, SessionState};

/// One direction of one session.
#[derive(Default)]
pub struct Inspection {
    /// The rules that apply, less those that are reported once and have been.
    pub triggers: Triggers,
    pub findings: Vec<(RuleIndex, u64)>,
    /// When each rule was last broken by more than info, the latest last.
    recent: Vec<(RuleIndex, Time)>,
    pub recent_updates: RecentUpdates,
    /// Whether the sender has been seen to reflect routes.
    pub reflects: bool,
}

impl Inspection {
    /// The ids of the rules that a NOTIFICATION at this time can be an answer to.
    pub fn lately_broken(&self, time: Time) -> Vec<&'static str> {
        self.recent.iter().filter(|(_, broken)| time - *broken <= ANSWER_TIME).map(|(rule, _)| rule.rule().id).collect()
    }
}

#[derive(Default)]
struct SessionNotes {
    sides: Sides<Inspection>,
    already_reported: RuleSet,
    /// What the kernel has been told.
    hint: Facts,
}

pub struct FindingTotals {
    /// By [`RuleIndex::position`].
    pub findings: Vec<u64>,
    pub silenced: Vec<u64>,
    pub by_severity: [u64; 3],
    /// UPDATEs judged without knowing the AS width.
    pub undecided: u64,
    /// Findings that another view had made already.
    pub repeats: u64,
}

pub struct Inspections {
    sessions: SecondaryMap<SessionId, SessionNotes>,
    pub totals: FindingTotals,
}

impl Default for Inspections {
    fn default() -> Self {
        let totals = FindingTotals {
            findings: vec![0; ALL.len()],
            silenced: vec![0; ALL.len()],
            by_severity: [0; 3],
            undecided: 0,
            repeats: 0,
        };
        Self { sessions: SecondaryMap::new(), totals }
    }
}

impl Inspections {
    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.sessions.is_empty()
    }

    #[inline]
    pub fn get(&self, session: SessionId) -> Option<&Sides<Inspection>> {
        self.sessions.get(session).map(|notes| &notes.sides)
    }

    #[inline]
    pub fn get_mut(&mut self, table: AdjRibId) -> Option<&mut Inspection> {
        self.sessions.get_mut(table.session).map(|notes| &mut notes.sides[table.side])
    }

    pub fn remove(&mut self, session: SessionId) {
        self.sessions.remove(session);
    }

    /// How often each rule was broken, in each direction of a session in turn.
    pub fn findings(&self, session: SessionId) -> impl Iterator<Item = (RuleIndex, u64)> {
        self.get(session).into_iter().flat_map(Sides::iter).flat_map(|side| side.findings.iter().copied())
    }

    /// The findings of every rule on a session.
    pub fn total(&self, session: SessionId) -> u64 {
        self.findings(session).map(|(_, count)| count).sum()
    }

    /// Works out which rules apply to a session, by its facts.
    pub fn describe(&mut self, session: &Session, policy: &Policy) {
        let Some(notes) = self.sessions.entry(session.id).map(slotmap::secondary::Entry::or_default) else { return };
        for side in Side::BOTH {
            let direction = &session.directions[side];
            let rules = policy.rules_for(direction) - notes.already_reported;
            notes.sides[side].triggers = Triggers::new(policy, direction, rules);
        }
    }

    /// What the kernel should know of a session, if that has changed. The default means that it may forget the session.
    pub fn new_hint(&mut self, session: &Session) -> Option<Facts> {
        let facts = session.facts();
        let notes = self.sessions.get_mut(session.id)?;
        let known = Facts { kind: facts.kind as u32, width: facts.width().map_or(0, |(width, _)| width as u32) };
        let hint = match session.state {
            _ if facts.monitored.is_some() => Facts::default(),
            SessionState::Established => known,
            // The ports of a restored session may have passed to another connection.
            SessionState::Silent if notes.hint != Facts::default() => known,
            _ => Facts::default(),
        };
        (std::mem::replace(&mut notes.hint, hint) != hint).then_some(hint)
    }

    pub fn count(&mut self, raw: &RawFinding<'_>, silenced: bool, policy: &Policy) {
        let RawFinding { table, rule, severity, time, .. } = *raw;
        if silenced {
            self.totals.silenced[rule.position()] += 1;
        } else {
            self.totals.findings[rule.position()] += 1;
            self.totals.by_severity[severity as usize] += 1;
        }
        let Some(notes) = self.sessions.get_mut(table.session) else { return };
        if policy.once.contains(rule) {
            notes.already_reported.insert(rule);
            for side in Side::BOTH {
                notes.sides[side].triggers.rules -= notes.already_reported;
            }
        }
        let inspection = &mut notes.sides[table.side];
        if severity > Severity::Info {
            inspection.recent.retain(|(earlier, _)| *earlier != rule);
            inspection.recent.push((rule, time));
        }
        match inspection.findings.iter_mut().find(|(counted, _)| *counted == rule) {
            Some((_, count)) => *count += u64::from(!silenced),
            None => inspection.findings.push((rule, u64::from(!silenced))),
        }
    }
}

//! The latest UPDATEs that a receiver may object to, so that its NOTIFICATION can be traced to a route.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::time::Duration;

use bgp_inspect_wire::attribute::{Attribute, EVERYDAY};
use bgp_inspect_wire::{HEADER_LEN, Notification, Time, Update};
use bytes::Bytes;
use foldhash::fast::FixedState;

use crate::rules::{RuleIndex, RuleSet};
use crate::session::{ReadUpdate, Reading};

/// A speaker answers a fault as it reads it. This allows for a long input queue.
pub const ANSWER_TIME: Duration = Duration::from_mins(1);
/// A receiver stops at the first of several alike. One that let them pass for this long has more likely stopped at a later.
const PROMPTLY: Duration = Duration::from_secs(2);
const MAX_KEPT: usize = 16;

pub struct RecentUpdate {
    time: Time,
    broken: RuleSet,
    /// A hash of the UPDATE's unusual attributes.
    oddities: u64,
    pub reading: Reading,
    pub bytes: Bytes,
}

/// One of each kind, the latest last.
#[derive(Default)]
pub struct RecentUpdates(VecDeque<RecentUpdate>);

fn is_odd(found: &Attribute<'_>) -> bool {
    EVERYDAY.unbounded_shr(found.code.into()) & 1 == 0 || !found.is_regular()
}

impl RecentUpdates {
    #[inline]
    pub fn is_unusual(update: &Update<'_>) -> bool {
        update.irregular || update.present & !EVERYDAY != 0
    }

    /// `broken` are the rules that the UPDATE breaks by more than info.
    pub fn note(&mut self, read: &ReadUpdate<'_>, broken: RuleSet) {
        let time = read.message.time;
        let mut oddities = 0;
        if Self::is_unusual(read.update) {
            let odd = read.update.attributes().map(|(found, _)| found).filter(is_odd);
            oddities = odd.fold(1, |hash, found| FixedState::with_seed(hash).hash_one((found.code, found.value)));
        }
        match self.0.iter().position(|kept| (kept.broken, kept.oddities) == (broken, oddities)) {
            Some(alike) if time - self.0[alike].time < PROMPTLY => return,
            Some(alike) => _ = self.0.remove(alike),
            // A fault is more likely to be objected to than a legal attribute is.
            None if self.0.len() == MAX_KEPT => {
                _ = self.0.remove(self.0.iter().position(|kept| kept.broken.is_empty()).unwrap_or(0));
            }
            None => {}
        }
        self.0.push_back(RecentUpdate {
            time,
            broken,
            oddities,
            reading: read.reading(),
            bytes: Bytes::copy_from_slice(read.message.bytes),
        });
    }

    /// The UPDATE that has the attribute which a NOTIFICATION quotes, or if it quotes none, that broke the rule it answers.
    pub fn culprit(
        &self,
        notification: &Notification<'_>,
        follows: Option<RuleIndex>,
        time: Time,
    ) -> Option<&RecentUpdate> {
        let mut recent = self.0.iter().rev().filter(|kept| time - kept.time <= ANSWER_TIME);
        let Some((code, value)) = notification.quoted() else {
            return recent.find(|kept| follows.is_some_and(|rule| kept.broken.contains(rule)));
        };
        recent.find(|kept| {
            let update = Update::parse(&kept.bytes[HEADER_LEN..]);
            update.attributes().any(|(found, _)| found.code == code && found.value.starts_with(value))
                || update.overrunning().get(1) == Some(&code)
        })
    }
}

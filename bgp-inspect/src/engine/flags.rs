//! The kernel's flags. One becomes a finding only if the agent never gets to judge the message itself.

use bgp_inspect_ebpf::maps::{Flag, Key};
use bgp_inspect_ebpf::session::RULES;

use super::Engine;
use super::conversation::Phase;
use super::ledger::{Affected, Occasion};
use super::report::Limit;
use crate::message::Asn;
use crate::rules::{Hit, RuleIndex};
use crate::session::{Kind, Source};
use crate::time::Time;

const MAX_PENDING: usize = 65_536;

pub struct Pending {
    pub due: Time,
    time: Time,
    flag: Flag,
}

impl Engine {
    /// Takes a flag, once the bytes that were copied before it have been fed.
    pub fn flag(&mut self, flag: Flag, time: Time) {
        let side = flag.side as usize & 1;
        if !self.connections.contains_key(&flag.key) && !self.admit(flag.key, time) {
            return;
        }
        let mut judged = false;
        self.with_connection(flag.key, |connection, judge| {
            // The kernel may have seen OPENs that the ring dropped.
            for (side, asn) in [side, 1 - side].into_iter().zip(flag.asns) {
                connection.conversation.session.learn_recorded(side, (Asn(asn), Source::Kernel), None, &judge.config);
            }
            judged = connection.streams[side].was_judged(flag.seq);
            connection.streams[side].reached(flag.seq.wrapping_add(1), true, judge.now);
        });
        if !judged && self.flags.len() >= MAX_PENDING {
            self.judge.ledger.reach(Limit::Held);
        } else if !judged {
            self.flags.push_back(Pending { due: self.judge.now + self.judge.cross_delay(), time, flag });
        }
    }

    /// After the ring has dropped records: how far the kernel has seen a direction get.
    pub fn kernel_reached(&mut self, key: Key, side: usize, seq: u32) {
        self.with_connection(key, |connection, judge| connection.streams[side].reached(seq, true, judge.now));
    }

    /// The connections that carry sessions now.
    pub fn keys(&self) -> Vec<Key> {
        self.connections.values().filter(|c| c.conversation.messages() != 0 && !c.is_ended()).map(|c| c.key).collect()
    }

    pub(super) fn settle_flags(&mut self) {
        let now = self.judge.now;
        while let Some(Pending { time, flag, .. }) = self.flags.pop_front_if(|pending| pending.due <= now) {
            let side = flag.side as usize & 1;
            let Some(rule) = RULES.get(flag.rule as usize).and_then(|id| RuleIndex::named(id)) else { continue };
            self.with_connection(flag.key, |connection, judge| {
                if connection.streams[side].was_judged(flag.seq) || judge.selection.enabled & rule.bit() == 0 {
                    return;
                }
                let conversation = &mut connection.conversation;
                if conversation.phase == Phase::Opening {
                    conversation.establish();
                }
                conversation.missed(judge, side);
                let mut link = conversation.session.links[side].clone();
                if link.kind == Kind::Unknown && flag.kind != 0 {
                    let link = std::sync::Arc::make_mut(&mut link);
                    (link.kind, link.kind_source) = (Kind::from_raw(flag.kind), Some(Source::Kernel));
                }
                let ongoing = conversation.phase == Phase::Established;
                let occasion =
                    Occasion { link: &link, time, message: &[], path: None, affected: Affected::Unseen, ongoing };
                let message =
                    "the kernel saw this in a message that did not reach the agent, so its prefixes are unknown";
                let describe = |_| Some(Hit { message: message.to_owned(), ..Hit::default() });
                let tally = Some(&mut conversation.tallies[side]);
                judge.ledger.record(&judge.selection, tally, (rule, &Hit::default()), &occasion, describe);
            });
        }
    }
}

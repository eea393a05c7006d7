//! Which rules an UPDATE gives a reason to run. One look at the message yields its *traits*, and each rule names the
//! traits that trigger it. A usual UPDATE has none that a rule of its session names, and so runs no rule.
//!
//! A trait may be set in vain, which costs only time. If one is missing, a fault is missed, so debug builds and the
//! fuzzers also run the rules that were not triggered, and panic if one fires.

use std::net::IpAddr;

use bgp_inspect_wire::attribute::{
    AGGREGATOR, AS_PATH, AS4_PATH, CLUSTER_LIST, LOCAL_PREF, NEXT_HOP, ORIGIN, ORIGINATOR_ID, OTC,
};
use bgp_inspect_wire::{Asn, Family, Reach, SegmentType, Update, Width};

use super::judge::Readable;
use super::{Policy, RuleSet};
use crate::session::Direction;
use crate::settings::Settings;

/// The traits, as bits.
pub mod on {
    use bgp_inspect_wire::INDEXED;

    /// The UPDATE has this attribute.
    pub const fn attribute(code: u8) -> u64 {
        1 << code
    }

    const fn bit(number: u8) -> u64 {
        1 << (INDEXED + number)
    }

    /// Some attribute may be repeated, or have the wrong flags, length or value.
    pub const IRREGULAR: u64 = bit(0);
    pub const OVERRUN: u64 = bit(1);
    pub const BAD_NLRI: u64 = bit(2);
    pub const NO_MANDATORY_ATTRIBUTE: u64 = bit(3);
    pub const NO_LOCAL_PREF: u64 = bit(4);
    /// Routes in a family that the OPENs have not agreed on.
    pub const OTHER_FAMILY: u64 = bit(5);
    /// A next hop may be the receiver's address, or no host's, or of the wrong form.
    pub const ODD_NEXT_HOP: u64 = bit(6);
    /// AGGREGATOR has AS 0, or a length that does not suit the AS width.
    pub const ODD_AGGREGATOR: u64 = bit(7);

    /// ORIGINATOR_ID or CLUSTER_LIST is there without the other, or names the receiver.
    pub const UNPAIRED: u64 = bit(8);
    pub const OWN_ORIGINATOR: u64 = bit(9);
    pub const OWN_CLUSTER: u64 = bit(10);
    pub const SEVERAL_CLUSTERS: u64 = bit(11);

    pub const BAD_PATH: u64 = bit(12);
    pub const SET: u64 = bit(13);
    /// The path holds AS 0, the receiver's AS, or outside its confederation segments a member's.
    pub const ZERO_AS: u64 = bit(14);
    pub const RECEIVER_AS: u64 = bit(15);
    pub const MEMBER_AS: u64 = bit(16);
    /// The path does not begin with an AS_SEQUENCE of the sender's AS, or, if the sender may be ours, of ours.
    pub const SENDER_NOT_FIRST: u64 = bit(17);
    pub const OUR_AS_NOT_FIRST: u64 = bit(18);
    pub const CONFED_NOT_FIRST: u64 = bit(19);

    pub const CONFED: u64 = bit(20);
    /// A confederation segment begins the path with another AS than the sender's.
    pub const CONFED_OF_ANOTHER: u64 = bit(21);
    /// A confederation segment does not begin the path.
    pub const LATE_CONFED: u64 = bit(22);
    /// A confederation segment holds an AS that is no member.
    pub const STRANGER: u64 = bit(23);

    pub const NO_OTC: u64 = bit(24);

    /// The traits that are about the path as a whole, and those that are about its confederation segments.
    pub const OF_PATH: u64 =
        BAD_PATH | ZERO_AS | RECEIVER_AS | MEMBER_AS | SENDER_NOT_FIRST | OUR_AS_NOT_FIRST | CONFED_NOT_FIRST;
    pub const OF_CONFED: u64 = CONFED | CONFED_OF_ANOTHER | LATE_CONFED | STRANGER;
}

const SEQUENCE: u8 = SegmentType::Sequence as u8;
const CONFED_SEQUENCE: u8 = SegmentType::ConfedSequence as u8;

#[inline]
fn when(holds: bool, traits: u64) -> u64 {
    if holds { traits } else { 0 }
}

/// [`when`], for what seldom holds. A branch that is foreseen costs less than the arithmetic.
#[inline]
fn rarely(holds: bool, traits: u64) -> u64 {
    if holds {
        std::hint::cold_path();
        return traits;
    }
    0
}

/// The rules that run in one direction of a session, and the facts that its UPDATEs are compared with.
/// A fact that is not known is 0. That can only set a trait in vain.
#[derive(Clone, Debug, Default)]
pub struct Triggers {
    pub rules: RuleSet,
    /// The traits that any of those rules names.
    named: u64,
    families: Vec<Family>,
    sender: Asn,
    /// Our AS, if the sender may be ours.
    ours: Option<Asn>,
    /// The receiver's AS as outsiders see it, and as members do.
    receiver: [Asn; 2],
    /// The last four bytes of it.
    receiver_address: u32,
    receiver_id: u32,
    receiver_cluster: u32,
    /// The bits in which all our members agree, and the values of these bits.
    member_bits: [u32; 2],
}

impl Triggers {
    pub fn new(policy: &Policy, direction: &Direction, rules: RuleSet) -> Self {
        let Direction { sender, receiver, .. } = direction;
        let settings = &policy.settings;
        let offered =
            [sender, receiver].into_iter().filter_map(|end| end.capabilities()).flat_map(|offer| &offer.families);
        let member = settings.members.first().map_or(0, |member| member.0);
        let agreed = settings.members.iter().fold(u32::MAX, |agreed, other| agreed & !(member ^ other.0));
        Self {
            rules,
            named: rules.iter().fold(0, |named, rule| named | rule.rule().triggers()),
            families: offered.copied().filter(|family| direction.may_carry(*family)).collect(),
            sender: sender.presented.unwrap_or_default(),
            ours: settings.asn.filter(|ours| sender.public.is_none_or(|sender| sender == *ours)),
            receiver: [receiver.public, receiver.asn()].map(Option::unwrap_or_default),
            receiver_address: match receiver.address {
                IpAddr::V4(address) => address.to_bits(),
                IpAddr::V6(address) => address.to_bits() as u32,
            },
            receiver_id: receiver.id().map_or(0, u32::from),
            receiver_cluster: receiver.cluster_id().map_or(0, u32::from),
            member_bits: [agreed, member & agreed],
        }
    }

    /// Those of an UPDATE's traits that a rule names.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "a call would pass the message's view through memory")]
    pub(super) fn traits(&self, Readable { update, blocks, width }: Readable<'_>, settings: &Settings) -> u64 {
        let mandatory =
            on::attribute(ORIGIN) | on::attribute(AS_PATH) | when(!update.nlri.is_empty(), on::attribute(NEXT_HOP));
        let is_other = |family: Family| !self.families.contains(&family);
        let is_odd_aggregator = |value: &[u8]| {
            let size = width.width() as usize;
            value.len() != size + 4 || Asn::from_wire(&value[..size]) == Asn(0)
        };
        let of_path = match update.get(AS_PATH) {
            None => 0,
            // The rules read the path after merging.
            Some(_) if update.has(AS4_PATH) => on::OF_PATH | on::OF_CONFED | on::SET,
            Some(path) if width.width() == Width::Four => self.of_path::<4>(path, settings),
            Some(path) => self.of_path::<2>(path, settings),
        };
        let traits = update.present
            | of_path
            | self.of_reflection(update)
            | rarely(update.irregular, on::IRREGULAR)
            | rarely(update.overrun.is_some(), on::OVERRUN)
            | rarely(blocks.iter().flatten().any(|block| block.malformed), on::BAD_NLRI)
            | rarely(update.present & mandatory != mandatory, on::NO_MANDATORY_ATTRIBUTE)
            | when(!update.has(LOCAL_PREF), on::NO_LOCAL_PREF)
            | when(!update.has(OTC), on::NO_OTC)
            | rarely(!update.nlri.is_empty() && is_other(Family::IPV4), on::OTHER_FAMILY)
            | rarely(update.reach.is_some_and(|reach| is_other(reach.family)), on::OTHER_FAMILY)
            | rarely(update.word(NEXT_HOP).is_some_and(|hop| self.is_odd_hop(hop)), on::ODD_NEXT_HOP)
            | rarely(update.reach.is_some_and(|reach| self.has_odd_hop(reach)), on::ODD_NEXT_HOP)
            | rarely(update.get(AGGREGATOR).is_some_and(is_odd_aggregator), on::ODD_AGGREGATOR);
        traits & self.named
    }

    #[inline]
    fn is_odd_hop(&self, hop: u32) -> bool {
        matches!(hop >> 24, 0 | 127 | 224..) || hop == self.receiver_address
    }

    /// A usual next hop is a global address of the routes' own family. A link-local one may follow it.
    #[inline]
    fn has_odd_hop(&self, Reach { family, next_hop, .. }: Reach<'_>) -> bool {
        let hop = if family.is_vpn() { next_hop.strip_prefix(&[0; 8]).unwrap_or_default() } else { next_hop };
        let word = |at: usize| u32::from_be_bytes([hop[at], hop[at + 1], hop[at + 2], hop[at + 3]]);
        let is_odd_ipv6 = || word(0) >> 29 != 1 || word(12) == self.receiver_address;
        match (family.afi, hop.len()) {
            (1, 4) => self.is_odd_hop(word(0)),
            (2, 16) => is_odd_ipv6(),
            (2, 32) => is_odd_ipv6() || family.is_vpn() || word(16) != 0xfe80_0000,
            _ => true,
        }
    }

    #[inline]
    fn of_reflection(&self, update: &Update<'_>) -> u64 {
        if update.present & (on::attribute(ORIGINATOR_ID) | on::attribute(CLUSTER_LIST)) == 0 {
            return 0;
        }
        let mut clusters = update.words(CLUSTER_LIST);
        when(update.has(ORIGINATOR_ID) != update.has(CLUSTER_LIST), on::UNPAIRED)
            | when(update.word(ORIGINATOR_ID) == Some(self.receiver_id), on::OWN_ORIGINATOR)
            | when(clusters.len() > 1, on::SEVERAL_CLUSTERS)
            | when(clusters.any(|cluster| cluster == self.receiver_cluster), on::OWN_CLUSTER)
    }

    #[inline(always)]
    #[expect(clippy::inline_always, reason = "every UPDATE comes through here")]
    fn of_path<const WIDTH: usize>(&self, mut path: &[u8], settings: &Settings) -> u64 {
        let [public, own] = self.receiver;
        let [agreed, values] = self.member_bits;
        let read = |asn: &[u8; WIDTH]| Asn::from_wire(asn);
        let first = path.get(2..).and_then(<[u8]>::first_chunk).map(read);
        let is_odd = |asn: Asn| asn == Asn(0) || asn == public || asn.0 & agreed == values;
        if let [SEQUENCE, count, numbers @ ..] = path
            && numbers.len() == WIDTH * usize::from(*count)
            && first == Some(self.sender)
            && !numbers.as_chunks().0.iter().map(read).any(is_odd)
        {
            return on::CONFED_NOT_FIRST
                | when(self.ours.is_some_and(|ours| ours != self.sender), on::OUR_AS_NOT_FIRST);
        }
        let not_first = on::SENDER_NOT_FIRST | when(self.ours.is_some(), on::OUR_AS_NOT_FIRST);
        let mut traits = match path.first() {
            Some(&SEQUENCE) => {
                when(first != Some(self.sender), on::SENDER_NOT_FIRST)
                    | when(self.ours.is_some() && first != self.ours, on::OUR_AS_NOT_FIRST)
                    | on::CONFED_NOT_FIRST
            }
            Some(&CONFED_SEQUENCE) => not_first | when(first != Some(self.sender), on::CONFED_OF_ANOTHER),
            _ => not_first | on::CONFED_NOT_FIRST,
        };
        let mut late = false;
        while let [kind @ 1..=4, count @ 1..=255, rest @ ..] = path
            && let Some((numbers, rest)) = rest.split_at_checked(WIDTH * usize::from(*count))
        {
            let mut numbers = numbers.as_chunks().0.iter().map(read);
            traits |= rarely(*kind != SEQUENCE && *kind != CONFED_SEQUENCE, on::SET);
            if *kind >= CONFED_SEQUENCE {
                let has_odd = numbers.any(|asn| asn == own || asn == public || !settings.is_member(asn));
                traits |= on::CONFED
                    | when(late, on::LATE_CONFED)
                    | when(has_odd, on::ZERO_AS | on::RECEIVER_AS | on::STRANGER);
            } else if numbers.any(is_odd) {
                traits |= on::ZERO_AS | on::RECEIVER_AS | on::MEMBER_AS;
            }
            (late, path) = (true, rest);
        }
        traits | rarely(!path.is_empty(), on::BAD_PATH)
    }
}

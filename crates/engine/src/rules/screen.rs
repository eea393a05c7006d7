//! Passes the usual UPDATE in one walk, without running a rule.
//!
//! A few rules look at every announcement, and nearly always find nothing. The screen answers for those, and only ever
//! says "clean": whatever it is unsure of, and any attribute that another rule reads, goes to the rules themselves.
//! Debug builds and the fuzzers run the rules on all that it passes.

use std::sync::LazyLock;

use bgp_inspect_wire::address::octets;
use bgp_inspect_wire::attribute::{
    AGGREGATOR, AS_PATH, Attribute, EVERYDAY, LOCAL_PREF, MP_REACH, MP_UNREACH, NEXT_HOP, ORIGIN, OTC,
};
use bgp_inspect_wire::{Asn, Family, HEADER_LEN, INDEXED, Reader, SegmentType, Tail, Width};

use super::confederation::identity::{CONFED_ID_NOT_FIRST, CONFED_MEMBER_LEAK};
use super::errors::list::ATTRIBUTE_MISSING;
use super::errors::next_hop::NEXT_HOP_INVALID;
use super::errors::syntax::FAMILY_NOT_NEGOTIATED;
use super::errors::values::ATTRIBUTE_MALFORMED;
use super::path::local_pref::LOCAL_PREF_MISSING;
use super::path::numbers::{AS_LOOP, AS_ZERO, FIRST_AS_MISMATCH};
use super::rule::on;
use super::{Policy, Rule, RuleSet};
use crate::session::Direction;

/// The rules that it answers for.
static SCREENED: LazyLock<RuleSet> = LazyLock::new(|| {
    RuleSet::of(&[
        &FAMILY_NOT_NEGOTIATED,
        &ATTRIBUTE_MISSING,
        &ATTRIBUTE_MALFORMED,
        &NEXT_HOP_INVALID,
        &LOCAL_PREF_MISSING,
        &AS_LOOP,
        &AS_ZERO,
        &FIRST_AS_MISMATCH,
        &CONFED_ID_NOT_FIRST,
        &CONFED_MEMBER_LEAK,
    ])
});

/// What a clean UPDATE looks like in one direction of a session. The default passes nothing.
#[derive(Clone, Debug, Default)]
pub struct Screen {
    /// A bit for each attribute that may be there, and for each that an announcement must have.
    allowed: u64,
    required: u64,
    /// The receiver's, which no next hop may be.
    own_address: [u8; 16],
    /// The AS that the path must begin with, and those that it must not hold.
    first: Option<Asn>,
    receiver: Asn,
    members: Box<[Asn]>,
    /// The bits in which all those members agree, as they stand on the wire, and the values of these bits.
    shared_bits: [u32; 2],
}

impl Screen {
    /// `rules` are the ones that run in this direction.
    pub fn new(policy: &Policy, direction: &Direction, rules: RuleSet) -> Self {
        let runs = |rule: &Rule| rules.iter().any(|other| other.rule().id == rule.id);
        let triggers_others = |traits: u64| policy.triggered(traits).intersects(rules - *SCREENED);
        let settings = &policy.settings;
        let may_be_ours = direction.sender.public.is_none_or(|sender| Some(sender) == settings.asn);
        let presented = direction.sender.presented.filter(|_| runs(&FIRST_AS_MISMATCH));
        let identifier = settings.asn.filter(|_| may_be_ours && runs(&CONFED_ID_NOT_FIRST));
        if triggers_others(on::ANY) || presented.zip(identifier).is_some_and(|(one, other)| one != other) {
            return Self::default();
        }
        let allowed = (0..INDEXED).map(on::attribute).filter(|bit| !triggers_others(*bit)).sum::<u64>();
        let hidden = |member: &Asn| may_be_ours && runs(&CONFED_MEMBER_LEAK) && Some(*member) != settings.asn;
        let members: Box<[Asn]> = settings.members.iter().copied().filter(hidden).collect();
        let any = members.first().map_or(0, |member| member.0);
        let agreed = members.iter().fold(u32::MAX, |agreed, member| agreed & !(member.0 ^ any));
        let mark = if members.is_empty() { 0 } else { on::attribute(OTC) };
        let refused = |family: Family, code: u8| if direction.may_carry(family) { 0 } else { on::attribute(code) };
        let preference = if runs(&LOCAL_PREF_MISSING) { on::attribute(LOCAL_PREF) } else { 0 };
        Self {
            allowed: allowed & EVERYDAY & !(refused(Family::IPV4, NEXT_HOP) | refused(Family::IPV6, MP_REACH) | mark),
            own_address: octets(direction.receiver.address),
            required: on::attribute(ORIGIN) | on::attribute(AS_PATH) | preference,
            first: presented.or(identifier),
            receiver: direction.receiver.public.filter(|_| runs(&AS_LOOP)).unwrap_or_default(),
            members,
            shared_bits: [agreed.to_be(), (any & agreed).to_be()],
        }
    }

    /// Whether an UPDATE with no path ids breaks no rule, and has prefixes of which none is `of_interest`.
    /// That is given their fingerprints.
    #[inline]
    pub fn passes(&self, message: &[u8], width: Width, of_interest: impl Fn(u32) -> bool + Copy) -> bool {
        self.check(message, width, of_interest) == Some(true)
    }

    /// What a real table's UPDATE holds cannot be predicted, so this has as few branches as it can.
    #[inline]
    fn check(&self, message: &[u8], width: Width, of_interest: impl Fn(u32) -> bool + Copy) -> Option<bool> {
        let mut body = Reader(message.get(HEADER_LEN..)?);
        let (withdrawn, list, nlri) = (body.long_block()?, body.long_block()?, body.0);
        let list_end = message.len() - nlri.len();
        let (mut rest, mut present, mut sound) = (Reader(list), 0_u64, self.allowed != 0);
        // Where each value ends in the message, and its length. The codes from 16 on share the first place.
        let mut places = [(0, 0); 16];
        while !rest.is_empty() {
            let found = Attribute::read(&mut rest)?;
            let bit = 1_u64.unbounded_shl(found.code.into()) & self.allowed & !present;
            present |= bit;
            sound &= (bit != 0) & found.is_regular();
            let place = if found.code < 16 { found.code } else { 0 };
            places[usize::from(place)] = ((list_end - rest.0.len()) as u16, found.value.len() as u16);
        }
        let has = |code: u8| present & on::attribute(code) != 0;
        let tail = |code: u8| {
            let (end, length) = places[usize::from(code)];
            Tail { context: message.get(..end.into()).unwrap_or_default(), length: length.into() }
        };
        let has_no_tracked_prefix = |prefixes: Tail<'_>| prefixes.is_plain_and_lacks(Family::IPV4, of_interest);
        let dull_v6 = |prefixes: Tail<'_>| prefixes.is_plain_and_lacks(Family::IPV6, of_interest);
        let required = match (nlri.is_empty(), has(MP_REACH)) {
            (false, _) => self.required | on::attribute(NEXT_HOP),
            (true, true) => self.required,
            (true, false) if withdrawn.is_empty() => on::attribute(MP_UNREACH),
            (true, false) => 0,
        };
        let reach = || match tail(MP_REACH).bytes() {
            [0, 2, 1, size @ (16 | 32), rest @ ..] if self.passes_next_hops(rest, *size) => rest
                .get(usize::from(*size) + 1..)
                .is_some_and(|nlri| dull_v6(Tail { length: nlri.len(), ..tail(MP_REACH) })),
            _ => false,
        };
        let unreach = || match tail(MP_UNREACH).bytes() {
            [0, 2, 1, nlri @ ..] => dull_v6(Tail { length: nlri.len(), ..tail(MP_UNREACH) }),
            _ => false,
        };
        let aggregator = || match tail(AGGREGATOR).bytes() {
            [asn @ .., _, _, _, _] => asn.len() == width as usize && Asn::from_wire(asn) != Asn(0),
            _ => false,
        };
        let withdrawn = Tail { context: &message[..HEADER_LEN + 2 + withdrawn.len()], length: withdrawn.len() };
        Some(
            sound
                && present & required == required
                && matches!(tail(ORIGIN).bytes(), [] | [0..=2])
                && matches!(tail(NEXT_HOP).bytes(), [] | [1..=126 | 128..=223, ..])
                && tail(NEXT_HOP).bytes().first_chunk::<4>() != self.own_address.last_chunk()
                && (!has(AS_PATH) || self.passes_path(tail(AS_PATH), width))
                && (!has(AGGREGATOR) || aggregator())
                && (!has(MP_REACH) || reach())
                && (!has(MP_UNREACH) || unreach())
                && (withdrawn.length == 0 || has_no_tracked_prefix(withdrawn))
                && (nlri.is_empty() || has_no_tracked_prefix(Tail { context: message, length: nlri.len() })),
        )
    }

    fn passes_next_hops(&self, bytes: &[u8], size: u8) -> bool {
        matches!(bytes, [0x20..=0xfe, ..])
            && !bytes.starts_with(&self.own_address)
            && (size == 16 || matches!(bytes.get(16..), Some([0xfe, 0x80, ..])))
    }

    /// The path must be empty or one AS_SEQUENCE.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "a call would pass the path through memory")]
    fn passes_path(&self, path: Tail<'_>, width: Width) -> bool {
        let [kind, count @ 1..=255, numbers @ ..] = path.bytes() else {
            return path.length == 0 && self.first.is_none();
        };
        let is_barred = |asn: Asn| asn == Asn(0) || asn == self.receiver || self.members.contains(&asn);
        *kind == SegmentType::Sequence as u8
            && usize::from(*count) * width as usize == numbers.len()
            && self.first.is_none_or(|first| Asn::from_wire(&numbers[..width as usize]) == first)
            && ((width == Width::Four && self.plainly_lacks_barred(path.context, *count))
                || !numbers.chunks_exact(width as usize).map(Asn::from_wire).any(is_barred))
    }

    /// Compares a fixed number of words at once, and disregards those that lie before the path's `count`.
    #[inline]
    fn plainly_lacks_barred(&self, context: &[u8], count: u8) -> bool {
        const WORDS: usize = 8;
        let Some(words) = context.last_chunk::<{ 4 * WORDS }>() else { return false };
        let ([agreed, values], receiver) = (self.shared_bits, self.receiver.0.to_be());
        let may_be_barred = |(word, place): (&[u8; 4], i32)| {
            let asn = u32::from_ne_bytes(*word);
            u32::from(place <= count.into())
                & (u32::from(asn == 0) | u32::from(asn == receiver) | u32::from(asn & agreed == values))
        };
        let suspects =
            words.as_chunks().0.iter().zip([8, 7, 6, 5, 4, 3, 2, 1]).map(may_be_barred).fold(0, |a, b| a | b);
        suspects == 0 && usize::from(count) <= WORDS
    }
}

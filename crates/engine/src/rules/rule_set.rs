//! Rules by number, and sets of them. Neither is ever stored or shown; ids are.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub, SubAssign};

use super::{ALL, Rule};

/// A rule's place in [`ALL`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RuleIndex(u8);

impl RuleIndex {
    pub fn named(id: &str) -> Option<Self> {
        ALL.iter().position(|rule| rule.id == id).map(|index| Self(index as u8))
    }

    #[inline]
    pub fn rule(self) -> &'static Rule {
        ALL[self.position()]
    }

    #[inline]
    pub fn position(self) -> usize {
        self.0.into()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct RuleSet(u128);

const _: () = assert!(ALL.len() < u128::BITS as usize, "widen RuleSet");

impl RuleSet {
    pub const EMPTY: Self = Self(0);
    pub const ALL: Self = Self((1 << ALL.len()) - 1);

    pub fn matching(belongs: impl Fn(&Rule) -> bool) -> Self {
        Self::ALL.iter().filter(|index| belongs(index.rule())).collect()
    }

    pub fn of(rules: &[&Rule]) -> Self {
        Self::matching(|rule| rules.iter().any(|other| other.id == rule.id))
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn contains(self, rule: RuleIndex) -> bool {
        self.intersects(rule.into())
    }

    #[inline]
    pub fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    #[inline]
    pub fn insert(&mut self, rule: RuleIndex) {
        *self |= rule.into();
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = RuleIndex> + Clone {
        let mut word = self.0 as u64;
        let mut next = (self.0 >> 64) as u64;
        let mut base = 0;
        std::iter::from_fn(move || {
            if word == 0 {
                word = std::mem::take(&mut next);
                base = 64;
            }
            let index = (word != 0).then(|| RuleIndex(base + word.trailing_zeros() as u8));
            word &= word.wrapping_sub(1);
            index
        })
    }
}

impl From<RuleIndex> for RuleSet {
    #[inline]
    fn from(rule: RuleIndex) -> Self {
        Self(1 << rule.0)
    }
}

impl FromIterator<RuleIndex> for RuleSet {
    fn from_iter<I: IntoIterator<Item = RuleIndex>>(rules: I) -> Self {
        rules.into_iter().fold(Self::EMPTY, |set, rule| set | rule.into())
    }
}

impl BitOr for RuleSet {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for RuleSet {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for RuleSet {
    type Output = Self;

    #[inline]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for RuleSet {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl SubAssign for RuleSet {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_has_room_past_64_rules() {
        let rules = [0, 5, 63, 64, 127].map(RuleIndex);
        assert!(rules.into_iter().collect::<RuleSet>().iter().eq(rules));
    }
}

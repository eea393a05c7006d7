//! Origin validation (RFC 6811).

use std::fmt;

use bgp_inspect_wire::{Asn, Family, Prefix};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::table::{Address, Entry, Table};

/// A Validated ROA Payload. Its prefix is IPv4 or IPv6 unicast.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Vrp {
    pub prefix: Prefix,
    pub max_length: u8,
    pub asn: Asn,
}

impl Vrp {
    /// Whether the maximum length lies between the prefix's and the longest that there is.
    pub fn is_sound(self) -> bool {
        (self.prefix.length..=self.prefix.family.address_bits()).contains(&self.max_length)
    }
}

impl fmt::Display for Vrp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} up to /{} from {}", self.prefix, self.max_length, self.asn)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Validity {
    Invalid,
    NotFound,
    /// Some of the data is missing, or for a path, some AS has no ASPA.
    Unknown,
    Valid,
}

impl Validity {
    pub fn name(self) -> &'static str {
        ["invalid", "not-found", "unknown", "valid"][self as usize]
    }
}

impl fmt::Display for Validity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// VRPs in any order, on their way to being [`Vrps`].
#[derive(Default)]
pub struct VrpList {
    ipv4: Vec<Entry<u32>>,
    ipv6: Vec<Entry<u128>>,
}

impl VrpList {
    pub fn push(&mut self, vrp: Vrp) {
        match vrp.prefix.family {
            Family::IPV4 => self.ipv4.push(Entry::of(vrp)),
            _ => self.ipv6.push(Entry::of(vrp)),
        }
    }

    /// Also returns a VRP that was given twice, if any was.
    pub fn finish(self) -> (Vrps, Option<Vrp>) {
        let (ipv4, first) = Table::new(self.ipv4);
        let (ipv6, second) = Table::new(self.ipv6);
        (Vrps { ipv4, ipv6 }, first.or(second))
    }
}

pub struct Vrps {
    ipv4: Table<u32>,
    ipv6: Table<u128>,
}

impl Default for Vrps {
    fn default() -> Self {
        VrpList::default().finish().0
    }
}

/// No VRP matches a route with no origin, and one for AS 0 matches nothing.
#[inline]
fn validate<A: Address>(table: &Table<A>, prefix: Prefix, origin: Option<Asn>) -> Validity {
    let mut validity = Validity::NotFound;
    for entry in table.covering(prefix) {
        if Some(entry.asn) == origin && prefix.length <= entry.max_length && entry.asn != Asn(0) {
            return Validity::Valid;
        }
        validity = Validity::Invalid;
    }
    validity
}

impl Vrps {
    pub fn len(&self) -> usize {
        self.ipv4.len() + self.ipv6.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn contains(&self, vrp: Vrp) -> bool {
        if vrp.prefix.family == Family::IPV4 { self.ipv4.contains(vrp) } else { self.ipv6.contains(vrp) }
    }

    #[inline]
    pub fn validate(&self, prefix: Prefix, origin: Option<Asn>) -> Validity {
        match prefix.family.afi {
            1 => validate(&self.ipv4, prefix, origin),
            _ => validate(&self.ipv6, prefix, origin),
        }
    }

    /// Brings what a prefix's validation reads into the cache.
    #[inline]
    pub(crate) fn warm(&self, prefix: Prefix) {
        match prefix.family.afi {
            1 => self.ipv4.warm(prefix),
            _ => self.ipv6.warm(prefix),
        }
    }

    /// The most specific first.
    pub fn covering(&self, prefix: Prefix) -> Vec<Vrp> {
        match prefix.family.afi {
            1 => self.ipv4.covering(prefix).map(Entry::vrp).collect(),
            _ => self.ipv6.covering(prefix).map(Entry::vrp).collect(),
        }
    }

    /// The VRPs that only one of the two has, in order, each with whether that is the other.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (Vrp, bool)> {
        self.ipv4.differences(&other.ipv4).chain(self.ipv6.differences(&other.ipv6))
    }

    /// A copy with these VRPs, which come in order, added or removed.
    pub fn changed(&self, changes: impl Iterator<Item = (Vrp, bool)>) -> Self {
        let mut changes = changes.peekable();
        let first = std::iter::from_fn(|| changes.next_if(|(vrp, _)| vrp.prefix.family == Family::IPV4));
        Self { ipv4: self.ipv4.changed(first), ipv6: self.ipv6.changed(changes) }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use fastrand::Rng;

    use super::*;

    /// From so little space that most prefixes cover others.
    fn prefix(rng: &mut Rng) -> Prefix {
        let family = [Family::IPV4, Family::IPV6][rng.usize(..2)];
        let length = if rng.bool() { rng.u8(..10) } else { rng.u8(..=family.address_bits()) };
        Prefix::new(family, rng.u128(..) & (0xf3 << 120 | 1 << 96 | 1), length)
    }

    fn some(rng: &mut Rng) -> (BTreeSet<Vrp>, Vrps) {
        let mut list = VrpList::default();
        let mut set = BTreeSet::new();
        for _ in 0..rng.usize(..80) {
            let prefix = prefix(rng);
            let max_length = rng.u8(prefix.length..=prefix.family.address_bits());
            let vrp = Vrp { prefix, max_length, asn: Asn(rng.u32(..3)) };
            list.push(vrp);
            set.insert(vrp);
        }
        (set, list.finish().0)
    }

    #[test]
    fn a_table_and_its_changes_agree_with_trying_every_vrp() {
        let mut seen = BTreeSet::new();
        for seed in 0..300 {
            let rng = &mut Rng::with_seed(seed);
            let (before, old) = some(rng);
            let (set, new) = some(rng);
            let expected = before.symmetric_difference(&set).map(|vrp| (*vrp, set.contains(vrp)));
            assert!(old.differences(&new).eq(expected), "seed {seed}");
            let vrps = old.changed(old.differences(&new));
            assert!(vrps.len() == set.len() && set.iter().all(|vrp| vrps.contains(*vrp)), "seed {seed}");
            for _ in 0..100 {
                let route = prefix(rng);
                let origin = rng.bool().then(|| Asn(rng.u32(..3)));
                let covering: Vec<Vrp> = set.iter().rev().copied().filter(|vrp| vrp.prefix.covers(route)).collect();
                let matches = |vrp: &Vrp| vrp.asn.0 != 0 && Some(vrp.asn) == origin && route.length <= vrp.max_length;
                let expected = match covering.iter().map(matches).max() {
                    None => Validity::NotFound,
                    Some(false) => Validity::Invalid,
                    Some(true) => Validity::Valid,
                };
                assert_eq!((vrps.validate(route, origin), vrps.covering(route)), (expected, covering), "seed {seed}");
                seen.insert(expected);
            }
        }
        assert_eq!(seen.len(), 3);
    }
}

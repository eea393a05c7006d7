//! Path verification by ASPA (draft-ietf-sidrops-aspa-verification-28 §5).

use std::fmt;

use bgp_inspect_wire::{AsPath, Asn, PathSegment, SegmentType};
use foldhash::HashMap;

use crate::Validity;

/// Each customer's providers, in order.
#[derive(Default, PartialEq, Eq)]
pub struct Aspas(HashMap<Asn, Vec<Asn>>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Procedure {
    /// For a route from anyone but a provider, which may only have gone up.
    Upstream,
    Downstream,
}

/// Why a path is invalid. Each hop is an AS, and one that it does not name as a provider.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    Empty,
    Set,
    NotFrom(Asn),
    Hop([Asn; 2]),
    /// The hop at which the way up ends, and the later one after which the way down begins.
    Valley([Asn; 2], [Asn; 2]),
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Empty => f.write_str("the path is empty"),
            Self::Set => f.write_str("the path holds an AS_SET"),
            Self::NotFrom(neighbor) => write!(f, "the path does not begin with the sender's {neighbor}"),
            Self::Hop([from, to]) => {
                write!(f, "the hop {from} → {to} fails, as the ASPA of {from} does not name {to} as a provider")
            }
            Self::Valley(up, [to, from]) => write!(
                f,
                "{}, and so does the later hop {from} → {to}, as that of {to} does not name {from}",
                Self::Hop(*up)
            ),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verification {
    Valid,
    Unknown,
    Invalid(Flaw),
}

impl Verification {
    pub fn validity(self) -> Validity {
        match self {
            Self::Valid => Validity::Valid,
            Self::Unknown => Validity::Unknown,
            Self::Invalid(_) => Validity::Invalid,
        }
    }
}

/// Several records for one customer add up (§5.2).
impl<P: AsRef<[Asn]>> FromIterator<(Asn, P)> for Aspas {
    fn from_iter<I: IntoIterator<Item = (Asn, P)>>(records: I) -> Self {
        let mut all: HashMap<Asn, Vec<Asn>> = HashMap::default();
        for (customer, providers) in records {
            all.entry(customer).or_default().extend(providers.as_ref());
        }
        for providers in all.values_mut() {
            providers.sort_unstable();
            providers.dedup();
        }
        Self(all)
    }
}

impl Aspas {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Asn, &[Asn])> {
        self.0.iter().map(|(customer, providers)| (*customer, &providers[..]))
    }

    /// `None` if the customer has no ASPA. AS 0 is nobody's provider.
    #[inline]
    fn authorizes(&self, customer: Asn, provider: Asn) -> Option<bool> {
        Some(self.0.get(&customer)?.binary_search(&provider).is_ok() && provider != Asn(0))
    }

    /// The path must begin with `neighbor`, if one is given.
    ///
    /// The walk is from the neighbour to the origin. The draft's two ramps are together too short exactly if a hop
    /// that ends the down-ramp comes before one that ends the up-ramp. Upstream, the down-ramp has ended at the start.
    #[inline]
    pub fn verify(&self, path: AsPath<'_>, neighbor: Option<Asn>, procedure: Procedure) -> Verification {
        let Some(mut later) = path.public().next().map(PathSegment::first) else {
            return Verification::Invalid(Flaw::Empty);
        };
        if path.has(SegmentType::Set) {
            return Verification::Invalid(Flaw::Set);
        }
        if let Some(neighbor) = neighbor.filter(|neighbor| *neighbor != later) {
            return Verification::Invalid(Flaw::NotFrom(neighbor));
        }
        let is_upstream = procedure == Procedure::Upstream;
        let mut down_ends_at = None;
        let mut down_may_have_ended = is_upstream;
        let mut outcome = Verification::Valid;
        for segment in path.public() {
            segment.for_each(|earlier| {
                if earlier == later {
                    return;
                }
                let up = if down_may_have_ended { self.authorizes(earlier, later) } else { Some(true) };
                outcome = match (up, down_ends_at, outcome) {
                    (Some(false), _, _) if is_upstream => Verification::Invalid(Flaw::Hop([earlier, later])),
                    (Some(false), Some(down), _) => Verification::Invalid(Flaw::Valley([earlier, later], down)),
                    (Some(false) | None, _, Verification::Valid) => Verification::Unknown,
                    _ => outcome,
                };
                if !is_upstream && down_ends_at.is_none() {
                    let down = self.authorizes(later, earlier);
                    down_may_have_ended |= down != Some(true);
                    down_ends_at = (down == Some(false)).then_some([later, earlier]);
                }
                later = earlier;
            });
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use bgp_inspect_wire::Width;
    use bgp_inspect_wire::words::join;

    use super::*;

    fn verify(aspas: &Aspas, path: &str, neighbor: Option<u32>, procedure: Procedure) -> Verification {
        let bytes = bgp_inspect_testkit::path(path, 4);
        aspas.verify(AsPath::parse(&bytes, Width::Four).unwrap(), neighbor.map(Asn), procedure)
    }

    /// The lengths of the ramps, as §5.3 defines them.
    fn by_the_draft(aspas: &Aspas, mut path: Vec<Asn>, procedure: Procedure) -> Validity {
        path.dedup();
        let ramp = |path: &[Asn], ends: fn(Option<bool>) -> bool| {
            path.windows(2).position(|hop| ends(aspas.authorizes(hop[0], hop[1]))).map_or(path.len(), |hop| hop + 1)
        };
        let from_origin: Vec<Asn> = path.iter().rev().copied().collect();
        let is_short = |ends| {
            ramp(&from_origin, ends) + if procedure == Procedure::Upstream { 0 } else { ramp(&path, ends) } < path.len()
        };
        match [is_short(|hop| hop == Some(false)), is_short(|hop| hop != Some(true))] {
            [true, _] => Validity::Invalid,
            [_, true] => Validity::Unknown,
            _ => Validity::Valid,
        }
    }

    #[test]
    fn one_walk_agrees_with_the_ramps_of_the_draft() {
        let mut seen = std::collections::BTreeSet::new();
        for seed in 0..5000 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut some = |count: usize| (0..count).map(|_| Asn(rng.u32(1..6))).collect::<Vec<_>>();
            let aspas: Aspas = some(5).into_iter().map(|customer| (customer, some(2))).collect();
            let path = some(1 + seed as usize % 7);
            for procedure in [Procedure::Upstream, Procedure::Downstream] {
                let found = verify(&aspas, &join(path.iter().map(|asn| asn.0), " "), None, procedure).validity();
                assert_eq!(found, by_the_draft(&aspas, path.clone(), procedure), "seed {seed}");
                seen.insert((procedure as u8, found));
            }
        }
        assert_eq!(seen.len(), 6);
    }

    #[test]
    fn the_flaw_is_named() {
        let aspas: Aspas = [(Asn(1), [Asn(9)]), (Asn(3), [Asn(0)])].into_iter().collect();
        for (path, neighbor, procedure, flaw) in [
            ("3 2 1", Some(3), Procedure::Upstream, Flaw::Hop([Asn(1), Asn(2)])),
            ("3 2 1", Some(3), Procedure::Downstream, Flaw::Valley([Asn(1), Asn(2)], [Asn(3), Asn(2)])),
            ("9 1", Some(3), Procedure::Upstream, Flaw::NotFrom(Asn(3))),
            ("9 {1}", None, Procedure::Downstream, Flaw::Set),
            ("", None, Procedure::Upstream, Flaw::Empty),
        ] {
            assert_eq!(verify(&aspas, path, neighbor, procedure), Verification::Invalid(flaw));
        }
    }
}

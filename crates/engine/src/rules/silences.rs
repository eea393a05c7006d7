//! The silences in force, indexed by prefix and then by peer.

use std::net::IpAddr;

use bgp_inspect_capture::Interface;
use bgp_inspect_wire::{Prefix, Time};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::{RuleIndex, RuleSet};
use crate::session::Direction;
use crate::settings::Silence;

#[derive(Clone)]
struct Muting {
    rules: RuleSet,
    interface: Option<Interface>,
    until: Time,
}

fn rules_of(silence: &Silence) -> RuleSet {
    RuleSet::matching(|rule| silence.rule.is_none_or(|id| id == rule.id))
}

#[derive(Default)]
struct ByPeer {
    anyone: Vec<Muting>,
    named: Option<Box<JointPrefixMap<IpNet, Vec<Muting>>>>,
}

impl ByPeer {
    fn add(&mut self, silence: &Silence) {
        let muting = Muting { rules: rules_of(silence), interface: silence.interface.clone(), until: silence.until };
        let Some(peers) = &silence.peer else { return self.anyone.push(muting) };
        let named = self.named.get_or_insert_default();
        for peer in peers {
            named.entry(peer.trunc()).or_default().push(muting.clone());
        }
    }

    fn covering(&self, direction: &Direction, time: Time) -> RuleSet {
        let muted = |mutings: &Vec<Muting>| {
            let here = |muting: &&Muting| muting.interface.is_none() || muting.interface == direction.zone.interface;
            let in_force = mutings.iter().filter(here).filter(|muting| muting.until > time);
            in_force.fold(RuleSet::EMPTY, |rules, muting| rules | muting.rules)
        };
        let by_end = |address: IpAddr| {
            let host = IpNet::from(address);
            self.named.as_ref().map_or(RuleSet::EMPTY, |named| {
                named.cover_values(&host).fold(RuleSet::EMPTY, |rules, mutings| rules | muted(mutings))
            })
        };
        muted(&self.anyone) | by_end(direction.sender.address) | by_end(direction.receiver.address)
    }
}

#[derive(Default)]
pub struct Silences {
    any_prefix: ByPeer,
    by_prefix: JointPrefixMap<IpNet, ByPeer>,
    /// When each silence that is in force ends, the soonest last, and its prefix.
    ends: Vec<(Time, Option<IpNet>)>,
    time: Time,
    /// The rules that any silence names.
    named: RuleSet,
    /// The [ranges](Prefix::range) of the silences' prefixes, in order and apart.
    ranges: Vec<[u128; 2]>,
}

impl Silences {
    pub fn new(silences: &[Silence], time: Time) -> Self {
        let mut index = Self { time, ..Self::default() };
        for silence in silences.iter().filter(|silence| silence.until > time) {
            match silence.prefix {
                Some(prefix) => index.by_prefix.entry(prefix.trunc()).or_default().add(silence),
                None => index.any_prefix.add(silence),
            }
            index.named |= rules_of(silence);
            index.ends.push((silence.until, silence.prefix));
        }
        let prefixes = index.ends.iter().filter_map(|(_, prefix)| prefix.map(Prefix::from_net));
        index.ranges = prefixes.map(Prefix::range).collect();
        index.ranges.sort_unstable();
        index.ranges.dedup_by(|later, earlier| {
            let overlaps = later[0] <= earlier[1];
            earlier[1] = if overlaps { earlier[1].max(later[1]) } else { earlier[1] };
            overlaps
        });
        index.ends.sort_unstable_by(|a, b| b.cmp(a));
        index
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    #[inline]
    pub fn may_cover(&self, rule: RuleIndex) -> bool {
        self.named.contains(rule)
    }

    /// False means that no silence names this prefix or a less specific one. This is far cheaper than a look-up.
    #[inline]
    pub fn may_name(&self, prefix: Prefix) -> bool {
        let [first, _] = prefix.range();
        self.ranges
            .get(self.ranges.partition_point(|[_, last]| *last < first))
            .is_some_and(|[start, _]| *start <= first)
    }

    /// The rules that are silenced for a prefix, or for a fault that has none.
    #[inline]
    pub fn covering(&self, direction: &Direction, prefix: Option<Prefix>) -> RuleSet {
        if self.is_empty() {
            return RuleSet::EMPTY;
        }
        let general = self.any_prefix.covering(direction, self.time);
        prefix.filter(|prefix| prefix.is_ip() && self.may_name(*prefix)).map_or(general, |prefix| {
            let net = prefix.net();
            self.by_prefix.cover_values(&net).fold(general, |rules, peers| rules | peers.covering(direction, self.time))
        })
    }

    #[inline]
    pub fn has_expired(&self, time: Time) -> bool {
        self.ends.last().is_some_and(|(until, _)| *until <= time)
    }

    /// Ends the silences whose time has come. Returns the prefix of each, or `None` for one that covered them all.
    pub fn expire(&mut self, time: Time) -> Vec<Option<IpNet>> {
        self.time = self.time.max(time);
        std::iter::from_fn(|| self.ends.pop_if(|(until, _)| *until <= time)).map(|(_, prefix)| prefix).collect()
    }
}

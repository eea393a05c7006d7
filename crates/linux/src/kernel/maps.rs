//! The maps that the agent writes settings to and reads counts from.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use aya::Ebpf;
use aya::maps::lpm_trie::Key as Subnet;
use aya::maps::{Array, HashMap, LpmTrie, Map, MapData, PerCpuArray};
use bgp_inspect_ebpf::maps::{Counters, Facts, Key, Settings};
use bgp_inspect_ebpf::session::Offer;
use ipnet::IpNet;

use super::flows::FlowTable;
use super::ring::Ring;
use crate::error::{Result, refuse};
use crate::settings::Network;

/// The maps that hold something of lasting worth. The others are a program's own.
pub const PINNED: [&str; 10] =
    ["SETTINGS", "MEMBERS", "ROUTERS", "HINTS", "BUCKETS", "CONNECTIONS", "HOLES", "COUNTERS", "FLAGS", "BYTES"];

pub struct Maps {
    /// Whether the maps are an earlier agent's.
    pub adopted: bool,
    pub flags: Ring,
    pub flows: Arc<FlowTable>,
    settings: Array<MapData, Settings>,
    current: Settings,
    members: HashMap<MapData, u32, u8>,
    routers: LpmTrie<MapData, [u8; 16], Offer>,
    hints: HashMap<MapData, Key, Facts>,
    /// The hints that an earlier agent gave, and this one has not.
    inherited: foldhash::HashSet<Key>,
    counters: PerCpuArray<MapData, Counters>,
}

fn take<T: TryFrom<Map, Error = aya::maps::MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T> {
    let Some(map) = ebpf.take_map(name) else { refuse!("the kernel programs have no map {name}") };
    Ok(T::try_from(map)?)
}

pub(super) fn ring(ebpf: &mut Ebpf, name: &str) -> Result<Ring> {
    let Some(Map::RingBuf(map)) = ebpf.take_map(name) else { refuse!("the kernel programs have no ring {name}") };
    Ring::new(map)
}

impl Maps {
    pub(super) fn take(ebpf: &mut Ebpf) -> Result<Self> {
        let settings: Array<_, Settings> = take(ebpf, "SETTINGS")?;
        let hints: HashMap<_, Key, Facts> = take(ebpf, "HINTS")?;
        let mut current = settings.get(&0, 0)?;
        let adopted = current.seed != 0;
        if !adopted {
            current.seed = RandomState::new().hash_one(()) | 1 << 63;
        }
        let buckets = take(ebpf, "BUCKETS")?;
        let connections = take(ebpf, "CONNECTIONS")?;
        Ok(Self {
            adopted,
            flags: ring(ebpf, "FLAGS")?,
            flows: Arc::new(FlowTable { buckets, connections, seed: current.seed }),
            settings,
            current,
            members: take(ebpf, "MEMBERS")?,
            routers: take(ebpf, "ROUTERS")?,
            inherited: hints.keys().flatten().collect(),
            hints,
            counters: take(ebpf, "COUNTERS")?,
        })
    }

    /// Writes the settings. New entries go in before old ones come out, so no flow is judged on half of them.
    pub fn configure(&mut self, network: &Network) -> Result<()> {
        for member in &network.members {
            self.members.insert(member.0, 1, 0)?;
        }
        let mut wanted = foldhash::HashSet::default();
        for (net, offer) in &network.routers {
            let (length, address) = match net {
                IpNet::V4(net) => (96 + net.prefix_len(), net.addr().to_ipv6_mapped()),
                IpNet::V6(net) => (net.prefix_len(), net.addr()),
            };
            self.routers.insert(&Subnet::new(length.into(), address.octets()), offer, 0)?;
            wanted.insert((u32::from(length), address.octets()));
        }
        let members: Vec<u32> =
            self.members.keys().flatten().filter(|asn| network.members.iter().all(|m| m.0 != *asn)).collect();
        members.iter().try_for_each(|asn| self.members.remove(asn))?;
        let routers: Vec<_> =
            self.routers.keys().flatten().filter(|key| !wanted.contains(&(key.prefix_len(), key.data()))).collect();
        routers.iter().try_for_each(|key| self.routers.remove(key))?;
        let [asn, identifier] = [network.asn, network.identifier].map(|asn| asn.map_or(0, |asn| asn.0));
        // A program may read half of a value, so the generation changes only once the rest is in place.
        self.current = Settings { asn, identifier, ..self.current };
        self.settings.set(0, self.current, 0)?;
        self.current.generation = self.current.generation.wrapping_add(1).max(1);
        Ok(self.settings.set(0, self.current, 0)?)
    }

    /// The ring drops that have been alerted on, by this agent or an earlier one.
    pub fn reported_drops(&self) -> u64 {
        self.current.reported_drops
    }

    pub fn note_reported_drops(&mut self, count: u64) {
        self.current.reported_drops = count;
        // At worst the next agent alerts once more.
        let _ = self.settings.set(0, self.current, 0);
    }

    /// Passes on what the agent knows of a connection. Without room for it, the agent alone judges that one.
    pub fn hint(&mut self, key: &Key, facts: Option<Facts>) {
        for key in [key.anywhere(), *key] {
            self.inherited.remove(&key);
            let _ = match facts {
                Some(facts) => self.hints.insert(key, facts, 0),
                None => self.hints.remove(&key),
            };
        }
    }

    /// For when every session that is alive has been heard.
    pub fn forget_inherited_hints(&mut self) {
        for key in std::mem::take(&mut self.inherited) {
            let _ = self.hints.remove(&key);
        }
    }

    /// One set of counters for each CPU.
    pub fn counters(&self) -> Result<Vec<Counters>> {
        Ok(self.counters.get(&0, 0)?.to_vec())
    }
}

//! Counts distinct prefixes, at a word for each of the usual kind.

use bgp_inspect_wire::Route;
use foldhash::HashSet;
use ipnet::IpNet;

#[derive(Default)]
pub struct DistinctPrefixes {
    /// Repeats are sorted out each time that this grows fourfold, which is far quicker than hashing a leaked table.
    packed: Vec<u64>,
    sorted: usize,
    /// The other prefixes, each with its route distinguisher.
    others: HashSet<(IpNet, Option<Box<str>>)>,
}

impl DistinctPrefixes {
    pub fn add(&mut self, prefix: IpNet, rd: Option<&str>) {
        match (prefix, rd) {
            (IpNet::V4(net), None) => {
                self.packed.push(u64::from(net.addr().to_bits()) << 8 | u64::from(net.prefix_len()));
            }
            (IpNet::V6(net), None) if net.prefix_len() <= 48 => {
                self.packed.push(1 << 63 | ((net.addr().to_bits() >> 80) as u64) << 8 | u64::from(net.prefix_len()));
            }
            _ => _ = self.others.insert((prefix, rd.map(Into::into))),
        }
        self.trim();
    }

    /// Adds a route quickly if it is IPv4 unicast, and returns whether it was.
    #[inline]
    pub fn add_usual(&mut self, route: Route) -> bool {
        let Some(word) = route.packed() else { return false };
        self.packed.push(word >> 24);
        self.trim();
        true
    }

    #[inline]
    fn trim(&mut self) {
        if self.packed.len() > 4 * self.sorted + 16 {
            self.count();
        }
    }

    /// How many prefixes are held in memory.
    pub fn kept(&self) -> usize {
        self.packed.len() + self.others.len()
    }

    pub fn count(&mut self) -> u64 {
        self.packed.sort_unstable();
        self.packed.dedup();
        self.sorted = self.packed.len();
        self.kept() as u64
    }
}

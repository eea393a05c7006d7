//! Counts distinct prefixes, at a word for each of the usual kind.

use foldhash::HashSet;
use ipnet::IpNet;

#[derive(Default)]
pub struct DistinctPrefixes {
    /// Repeats are sorted out each time that this doubles, which is far quicker than hashing a leaked table.
    packed: Vec<u64>,
    sorted: usize,
    /// Each with its route distinguisher.
    others: HashSet<(IpNet, Option<Box<str>>)>,
}

impl DistinctPrefixes {
    pub fn add(&mut self, prefix: IpNet, rd: Option<&str>) {
        match (prefix, rd) {
            (IpNet::V4(net), None) => {
                self.packed.push(u64::from(net.addr().to_bits()) << 8 | u64::from(net.prefix_len()));
            }
            _ => _ = self.others.insert((prefix, rd.map(Into::into))),
        }
        if self.packed.len() > 2 * self.sorted + 16 {
            self.count();
        }
    }

    /// How many it holds in memory.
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

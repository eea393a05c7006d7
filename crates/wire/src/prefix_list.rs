//! Some prefixes, each standing for itself and all that is more specific.

use crate::nlri::Prefix;

/// In order, and without those that another covers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PrefixList(Vec<Prefix>);

impl FromIterator<Prefix> for PrefixList {
    fn from_iter<I: IntoIterator<Item = Prefix>>(prefixes: I) -> Self {
        let mut prefixes: Vec<Prefix> = prefixes.into_iter().collect();
        prefixes.sort_unstable();
        prefixes.dedup_by(|later, earlier| earlier.covers(*later));
        Self(prefixes)
    }
}

impl PrefixList {
    pub fn prefixes(&self) -> &[Prefix] {
        &self.0
    }

    /// The listed prefix that is this one, or less specific.
    #[inline]
    pub fn cover_of(&self, prefix: Prefix) -> Option<Prefix> {
        let after = self.0.partition_point(|listed| *listed <= prefix);
        self.0.get(after.wrapping_sub(1)).copied().filter(|listed| listed.covers(prefix))
    }

    #[inline]
    pub fn covers(&self, prefix: Prefix) -> bool {
        self.cover_of(prefix).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_covers_more_specifics_in_their_own_family() {
        let prefix = |text: &str| Prefix::from_net(text.parse().unwrap());
        let list: PrefixList = ["10.1.0.0/16", "10.0.0.0/8", "2001:db8::/32"].map(prefix).into_iter().collect();
        let asked =
            ["10.0.0.0/8", "10.2.0.0/16", "2001:db8:1::/48", "10.0.0.0/7", "11.0.0.0/8", "a00::/8", "32.1.13.184/32"];
        assert_eq!(asked.map(|text| list.covers(prefix(text))), [true, true, true, false, false, false, false]);
    }
}

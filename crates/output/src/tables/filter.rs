//! Which tables and routes are wanted. Each kind of filter must pass, and any one value of a kind is enough.

use std::fmt;

use bgp_inspect_engine::records::{Table, View};
use bgp_inspect_engine::rib::Listing;
use bgp_inspect_wire::describe::communities;
use bgp_inspect_wire::words::{join, printable};
use bgp_inspect_wire::{Asn, AttributeSet, Prefix};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::show::Peer;

/// From our side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Way {
    Sent,
    Received,
    /// Received, and let in by the import policy. Only BMP shows that.
    Accepted,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct TableFilter {
    pub peers: Vec<Peer>,
    pub way: Option<Way>,
    /// With their more specifics. An address stands for the prefixes that hold it.
    pub prefixes: Vec<IpNet>,
    pub asns: Vec<Asn>,
    /// As [`communities::parse`] gives them.
    pub communities: Vec<String>,
}

impl Way {
    pub fn name(self) -> &'static str {
        ["sent", "received", "accepted"][self as usize]
    }
}

/// As flags.
impl fmt::Display for TableFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lists = [
            ("peer", join(&self.peers, ",")),
            ("prefix", join(&self.prefixes, ",")),
            ("as", join(&self.asns, ",")),
            ("community", join(&self.communities, ",")),
        ];
        let flags =
            lists.into_iter().filter(|(_, list)| !list.is_empty()).map(|(flag, list)| format!("--{flag} {list}"));
        f.write_str(&printable(
            join(self.way.map(|way| format!("--{}", way.name())).into_iter().chain(flags), " ").as_bytes(),
        ))
    }
}

impl TableFilter {
    pub fn admits(&self, table: &Table) -> bool {
        let hosts = [&table.src_host, &table.dst_host].map(Option::as_deref);
        let is_wanted = |peer: &Peer| match (self.way, peer.which_of(&table.ends, hosts)) {
            (_, [false, false]) => false,
            (None | Some(Way::Accepted), _) => true,
            // Where both ends are ours or neither is, the way is to or from the peer.
            (Some(way), [is_src, is_dst]) if table.sent == table.received => {
                if way == Way::Sent {
                    is_dst
                } else {
                    is_src
                }
            }
            (Some(way), _) => table.sent == (way == Way::Sent),
        };
        match self.way {
            Some(Way::Accepted) if table.ends.view != Some(View::AdjRibInPostPolicy) => false,
            _ if !self.peers.is_empty() => self.peers.iter().any(is_wanted),
            Some(Way::Sent) => table.sent,
            Some(Way::Received) => table.received,
            None | Some(Way::Accepted) => true,
        }
    }

    #[inline]
    pub(super) fn admits_prefix(&self, prefix: Prefix) -> bool {
        let is_near = |wanted: &IpNet| {
            wanted.contains(&prefix.net())
                || (wanted.prefix_len() == wanted.max_prefix_len() && prefix.net().contains(wanted))
        };
        self.prefixes.is_empty() || self.prefixes.iter().any(is_near)
    }

    fn admits_attributes(&self, attributes: &AttributeSet) -> bool {
        let route = attributes.decode();
        (self.asns.is_empty() || self.asns.iter().any(|asn| route.path.holds(*asn)))
            && (self.communities.is_empty() || communities::all(&route).any(|one| self.communities.contains(&one)))
    }

    /// Whether the filter leaves out any route of a table that it admits.
    pub fn is_of_routes(&self) -> bool {
        !(self.prefixes.is_empty() && self.asns.is_empty() && self.communities.is_empty())
    }

    /// Takes out the routes that are not wanted.
    pub fn narrow(&self, mut listing: Listing) -> Listing {
        if self.is_of_routes() {
            let wanted: Vec<bool> = listing.attributes.iter().map(|set| self.admits_attributes(set)).collect();
            listing.routes.retain(|(route, place)| wanted[*place as usize] && self.admits_prefix(route.prefix));
            listing.table.routes = listing.routes.len() as u64;
        }
        listing
    }

    /// A table as this filter leaves it, if it passes.
    pub fn apply(&self, listing: Listing) -> Option<Listing> {
        self.admits(&listing.table).then(|| self.narrow(listing))
    }
}

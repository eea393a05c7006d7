//! `table` and `diff`, on the running sensor, on snapshots, or on any file that `scan` reads.

pub mod diff;
pub mod list;
mod source;

use anyhow::{Result, bail};
use bgp_inspect_engine::records;
use bgp_inspect_output::show::Peer;
use bgp_inspect_output::tables::{TableFilter, Way};
use clap::Args;
pub use diff::Diff;
pub use list::Table;

const REFRESH: &str = "on a session that is up and seen, a route refresh completes a table";

/// Which tables `table` and `diff` look at.
#[derive(Args, Clone)]
pub struct Whose {
    /// To or from this address, prefix or name
    #[arg(long = "peer", value_name = "PEER", value_parser = Peer::parse, value_delimiter = ',')]
    peers: Vec<Peer>,
    /// Only what we send
    #[arg(long, conflicts_with = "received")]
    sent: bool,
    /// Only what we receive, before import policy
    #[arg(long)]
    received: bool,
    /// Only what our import policy has let in, which takes BMP's post-policy view
    #[arg(long, conflicts_with_all = ["sent", "received"])]
    accepted: bool,
}

impl From<Whose> for TableFilter {
    fn from(Whose { peers, sent, received, accepted }: Whose) -> Self {
        let ways = [(sent, Way::Sent), (received, Way::Received), (accepted, Way::Accepted)];
        Self { peers, way: ways.into_iter().find_map(|(is_asked, way)| is_asked.then_some(way)), ..Self::default() }
    }
}

/// Makes sure that a filter has let some table through, and one for each peer that it names.
struct Unmatched(Vec<TableFilter>);

impl Unmatched {
    fn new(filter: &TableFilter) -> Self {
        let each = filter.peers.iter().map(|peer| TableFilter { peers: vec![peer.clone()], ..filter.clone() });
        Self(each.chain([filter.clone()]).collect())
    }

    fn note(&mut self, table: &records::Table) {
        self.0.retain(|filter| !filter.admits(table));
    }

    fn check(self) -> Result<()> {
        let Some(TableFilter { peers, way, .. }) = self.0.first() else { return Ok(()) };
        let with = peers.first().map_or(String::new(), |peer| format!(" with {peer}"));
        let Some(way) = way else {
            bail!("no session{with} is seen to be up: `bgp-inspect sessions` lists the peerings")
        };
        let hint = match way {
            Way::Sent => "A span port or a capture needs --asn for it, and many routers' BMP leaves out what they send",
            Way::Received => "A span port or a capture needs --asn for it",
            Way::Accepted => "It needs a router that reports its post-policy Adj-RIB-In by BMP",
        };
        bail!("no table{with} passes --{}. {hint}", way.name())
    }
}

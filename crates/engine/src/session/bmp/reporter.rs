//! What outlives a router's BMP connections. A lost feed says nothing of its routes, so its peers wait for the next.

use std::collections::BTreeMap;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_wire::Time;
use bgp_inspect_wire::bmp::PeerReport;

use super::context::BmpTotals;
use super::peer::{MonitoredPeer, PeerPhase};
use crate::records::{Reporter, View};
use crate::session::monitored::PeerKey;
use crate::session::{EndCause, Observer, Peers};

/// The reason for the loss of a feed that an earlier run had.
pub(super) const RESTARTED: &str = "this station was restarted";

#[derive(Debug)]
pub(super) struct Loss {
    pub at: Monotonic,
    pub reason: String,
}

#[derive(Debug, Default)]
pub(super) struct ReporterState {
    pub description: String,
    pub connections: usize,
    /// The peers of the router's connections that have ended.
    pub orphans: BTreeMap<PeerKey, Vec<MonitoredPeer>>,
    pub loss: Option<Loss>,
    /// The messages and views of the ended connections, and when the latest connection began or ended.
    pub messages: u64,
    pub views: [bool; View::OF_ROUTES.len()],
    pub since: Time,
}

impl ReporterState {
    /// A peer from an earlier feed.
    pub fn adopt(&mut self, key: PeerKey, report: &PeerReport<'_>, peers: &Peers) -> Option<MonitoredPeer> {
        let alike = self.orphans.get_mut(&key)?;
        let peer = alike.swap_remove(alike.iter().position(|peer| peer.fits(report, peers))?);
        if alike.is_empty() {
            self.orphans.remove(&key);
        }
        Some(peer)
    }

    pub fn unseen_peers(&self) -> usize {
        self.orphans.values().flatten().filter(|peer| matches!(peer.phase, PeerPhase::Orphaned(_))).count()
    }

    /// Lets go of the orphans that `end` gives a cause for.
    pub fn drop_orphans<O: Observer>(
        &mut self,
        reporter: &Reporter,
        totals: &mut BmpTotals,
        peers: &mut Peers,
        observer: &mut O,
        end: impl Fn(&MonitoredPeer, &Peers, &O) -> Option<EndCause>,
    ) {
        self.orphans.retain(|_, alike| {
            alike.retain_mut(|peer| {
                let Some(cause) = end(peer, peers, observer) else { return true };
                peer.release(cause, totals, peers, observer);
                totals.remove_peer(reporter);
                false
            });
            !alike.is_empty()
        });
    }
}

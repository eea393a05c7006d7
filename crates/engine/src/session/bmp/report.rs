//! What the feeds have carried, and which are lost.

use std::collections::BTreeMap;
use std::sync::Arc;

use bgp_inspect_wire::bmp;
use bgp_inspect_wire::words::counted;

use super::feed::BmpFeed;
use super::peer::PeerPhase;
use super::reporter::RESTARTED;
use super::{FeedId, Monitors};
use crate::records::{BmpSummary, FeedSummary, Reporter, View};

impl Monitors {
    pub fn reporter(&self, id: FeedId) -> Option<&Reporter> {
        self.feeds.get(id).filter(|feed| feed.joined).map(|feed| &*feed.facts.reporter)
    }

    /// A sensor sends statistics every minute while it has a peer that is up.
    pub fn has_heartbeat(&self, id: FeedId) -> bool {
        let feed = self.feeds.get(id).filter(|feed| feed.facts.is_sensor());
        feed.is_some_and(|feed| feed.peers.values().any(|peer| peer.phase == PeerPhase::Up))
    }

    fn feeds_by_reporter(&self) -> BTreeMap<&Reporter, Vec<&BmpFeed>> {
        let mut all: BTreeMap<&Reporter, Vec<&BmpFeed>> = BTreeMap::new();
        for feed in self.feeds.values().filter(|feed| feed.joined) {
            all.entry(&feed.facts.reporter).or_default().push(feed);
        }
        all
    }

    pub fn feeds(&self) -> Vec<FeedSummary> {
        let mut live = self.feeds_by_reporter();
        let summaries = self.reporters.iter().map(|(reporter, state)| {
            let feeds = live.remove(&**reporter).unwrap_or_default();
            let unseen = state.unseen_peers() as u64;
            let peers = || feeds.iter().flat_map(|feed| feed.peers.values());
            let problem = match &state.loss {
                _ if feeds.iter().any(|feed| feed.draft) => {
                    Some("it is BMP version 4, a draft that is not read: set the router to version 3".to_owned())
                }
                Some(loss) if feeds.is_empty() && loss.reason == RESTARTED => {
                    Some(format!("it has not connected since this station started at {:.0}", state.since))
                }
                Some(loss) if feeds.is_empty() => {
                    Some(format!("it was lost at {:.0}, as {}", state.since, loss.reason))
                }
                Some(loss) if unseen != 0 => Some(format!(
                    "{} not been reported again since {}",
                    counted(unseen, "peer") + if unseen == 1 { " has" } else { " have" },
                    loss.reason
                )),
                _ => None,
            };
            let has = |view: &View| state.views[*view as usize] || feeds.iter().any(|feed| feed.views[*view as usize]);
            let orphans = || state.orphans.values().flatten();

            FeedSummary {
                reporter: Arc::clone(reporter),
                description: state.description.clone(),
                connected: !feeds.is_empty(),
                since: state.since,
                messages: state.messages + feeds.iter().map(|feed| feed.messages).sum::<u64>(),
                peers: peers().chain(orphans()).filter(|peer| peer.is_believed_up() && !peer.key.is_own()).count()
                    as u64,
                views: View::OF_ROUTES.into_iter().filter(has).collect(),
                rejected_updates: peers().chain(orphans()).map(|peer| u64::from(peer.rejected)).sum(),
                problem,
            }
        });
        summaries.collect()
    }

    /// `None` if no BMP has been seen.
    pub fn summary(&self) -> Option<BmpSummary> {
        let totals = &self.totals;
        let feeds = self.feeds();
        let count = |kind: u8| totals.by_type[usize::from(kind)];
        (!feeds.is_empty() || totals.by_type.iter().any(|count| *count != 0)).then(|| BmpSummary {
            route_monitoring: count(bmp::ROUTE_MONITORING),
            route_mirroring: count(bmp::ROUTE_MIRRORING),
            peer_up: count(bmp::PEER_UP),
            peer_down: count(bmp::PEER_DOWN),
            statistics: count(bmp::STATISTICS),
            views: View::OF_ROUTES.into_iter().zip(totals.by_view).filter(|(_, count)| *count != 0).collect(),
            skipped: totals.skipped.clone(),
            malformed: totals.malformed,
            losses: totals.losses,
            feeds,
            ..BmpSummary::default()
        })
    }

    /// What a router could be set to do, so that it hides less.
    pub fn advice(&self) -> Vec<String> {
        let live = self.feeds_by_reporter();
        // Of a router that only an earlier run has heard, nothing is known but its peers.
        let heard = self.feeds().into_iter().filter(|feed| feed.messages != 0);
        let each = heard.filter_map(|FeedSummary { reporter, views, peers, rejected_updates, .. }| {
            let live = live.get(&*reporter).into_iter().flatten().flat_map(|feed| feed.peers.values());
            let orphans = self.reporters[&reporter].orphans.values().flatten();
            let bare = live.chain(orphans).filter(|peer| peer.withdrawn && !peer.announced).count() as u64;
            let fidelity = bmp::Fidelity::of(self.reporters[&reporter].description.as_bytes());
            let (is_frr, is_sensor) = (fidelity == bmp::Fidelity::Rebuilt, fidelity == bmp::Fidelity::Verbatim);
            let what = if peers != 0 && !is_sensor && views.iter().all(|view| *view == View::AdjRibOutPrePolicy) {
                "has reported no routes that can be judged: turn on route monitoring of its Adj-RIB-In".to_owned()
            } else if is_frr && bare != 0 && views == [View::AdjRibInPrePolicy] {
                format!("reports only withdrawals from {}: FRR needs `soft-reconfiguration inbound` for its pre-policy view", counted(bare, "peer"))
            } else if rejected_updates != 0 && !views.contains(&View::RouteMirroring) {
                format!("has treated {} as withdrawals, and BMP may not show those: turn on route mirroring, or watch the wire", counted(rejected_updates, "UPDATE"))
            } else {
                return None;
            };
            Some(format!("{reporter} {what}"))
        });
        each.collect()
    }
}

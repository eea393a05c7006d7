//! Graceful restart: which routes outlive their session (RFC 4724 §4.2, RFC 8538 §4, RFC 9494 §4.2).

use std::time::Duration;

use bgp_inspect_wire::Family;
use bgp_inspect_wire::capability::RestartOffer;

use super::event::{EndCause, Retention};
use super::facts::Direction;

fn offer_for(offers: &[RestartOffer], family: Family) -> Option<&RestartOffer> {
    offers.iter().find(|offer| offer.family == family)
}

impl Direction {
    /// The sender's offers of graceful and of long-lived restart, as far as the receiver takes part in each.
    fn restart_offers(&self) -> Option<[&[RestartOffer]; 2]> {
        let sender = self.sender.capabilities()?;
        let receiver = self.receiver.capabilities()?;
        let graceful = receiver.graceful_restart.as_ref().and(sender.graceful_restart.as_ref())?;
        let long_lived = receiver.long_lived_restart.as_ref().and(sender.long_lived_restart.as_deref());
        Some([&graceful.families, long_lived.unwrap_or_default()])
    }

    /// Whether both ends take a NOTIFICATION for a graceful end.
    pub fn has_graceful_notification(&self) -> bool {
        let restarts = [&self.sender, &self.receiver].map(|end| end.capabilities()?.graceful_restart.as_ref());
        restarts.iter().all(|restart| restart.is_some_and(|restart| restart.notification))
    }

    pub(super) fn retention(&self, cause: EndCause) -> Vec<Retention> {
        let graceful = match cause {
            EndCause::Closed(_) | EndCause::Replaced => true,
            EndCause::Notification { hard_reset, .. } => !hard_reset && self.has_graceful_notification(),
            EndCause::Forgotten | EndCause::Reported(_) => false,
        };
        // A Peer Down withdraws all the peer's routes (RFC 7854 §4.9).
        let Some(offers) = self.restart_offers().filter(|_| graceful && self.monitored.is_none()) else {
            return Vec::new();
        };
        let mut families: Vec<Family> = offers.into_iter().flatten().map(|offer| offer.family).collect();
        families.sort_unstable();
        families.dedup();
        let retain = |family| {
            let [restart_time, long_lived_time] =
                offers.map(|offers| offer_for(offers, family).map_or(Duration::ZERO, |offer| offer.time));
            (!(restart_time + long_lived_time).is_zero()).then_some(Retention { family, restart_time, long_lived_time })
        };
        families.into_iter().filter_map(retain).collect()
    }

    /// Whether this new session lets the stale routes of the last one stay until its End-of-RIB.
    /// The routes are not known to be gone unless both new OPENs were seen.
    pub fn preserves_forwarding(&self, family: Family, long_lived: bool) -> bool {
        let offer = self.restart_offers().and_then(|offers| offer_for(offers[usize::from(long_lived)], family));
        self.sender.open.is_none()
            || self.receiver.open.is_none()
            || offer.is_some_and(|offer| offer.forwarding_preserved)
    }
}

//! Which ends of a session are routers of ours that get a feed, and what each feed is called.

use bgp_inspect_wire::Side;

use crate::session::{Direction, Speaker};
use crate::settings::Settings;

/// On a router that is the router itself. On a span port it is each end in our AS.
pub(super) fn reports(facts: &Direction, side: Side, settings: &Settings) -> bool {
    let is_local = |side: Side| facts.speaker(side).reported.local.is_some();
    if is_local(side) || is_local(side.other()) { is_local(side) } else { facts.speaker(side).is_ours(settings) }
}

/// Whether it is known that neither end is ours, as between two others on an exchange's mirror.
pub(super) fn is_foreign(facts: &Direction, settings: &Settings) -> bool {
    Side::BOTH.into_iter().all(|side| facts.speaker(side).asn().is_some_and(|asn| settings.is_outsider(asn)))
}

/// `None` if only the router's address is known.
pub(super) fn name(router: &Speaker, sensor: &str) -> Option<String> {
    if router.reported.local.is_some() {
        return Some(sensor.to_owned());
    }
    let listed = router.entry.as_ref().and_then(|entry| Some(entry.addresses.first()?.addr()));
    let address = listed.or(router.id().map(Into::into));
    router.name().map(str::to_owned).or(address.map(|address| address.to_string()))
}

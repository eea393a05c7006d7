//! Lets a retransmission that comes after its gap was given up on change only the routes that nothing newer has.

use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_capture::tcp::Position;
use bgp_inspect_wire::Route;

use super::route_map::RouteMap;
use crate::session::Arrival;

/// Beyond this bound a late UPDATE is still judged, and changes no route.
const MAX_ROUTES: usize = 4096;
/// Longer than TCP's longest wait between retransmissions.
const LIFETIME: Duration = Duration::from_mins(5);
/// Following routes costs time, which a sensor that is losing data cannot spare.
const REST: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default)]
pub struct SinceGap {
    /// Where the gap began, and where in the stream each route was last named since.
    changes: Option<(Position, RouteMap<Position>)>,
    began: Option<Monotonic>,
}

impl SinceGap {
    #[inline]
    pub fn is_following(&self) -> bool {
        self.changes.is_some()
    }

    pub fn has_changed(&self, route: Route) -> bool {
        self.changes.as_ref().is_some_and(|(_, changes)| changes.get(route).is_some())
    }

    /// Bytes after this position were missed, and may yet come. Returns whether following begins, which needs `room`.
    pub fn follow(&mut self, from: Position, now: Monotonic, room: bool) -> bool {
        let begins = !self.is_following() && room && self.began.is_none_or(|began| began + REST <= now);
        if begins {
            self.changes = Some((from, RouteMap::default()));
        }
        if self.is_following() {
            self.began = Some(now);
        }
        begins
    }

    pub fn expire(&mut self, now: Monotonic) {
        self.changes.take_if(|_| self.began.is_none_or(|began| began + LIFETIME <= now));
    }

    /// A whole family is being replaced, so nothing from before can have the last word.
    pub fn stop(&mut self) {
        self.changes = None;
    }

    /// Whether a message has the last word on a route so far.
    #[inline]
    pub fn admit(&mut self, route: Route, arrival: Arrival) -> bool {
        let (Arrival::InOrder(position) | Arrival::Late(position)) = arrival else { return true };
        let Some((from, changes)) = &mut self.changes else { return matches!(arrival, Arrival::InOrder(_)) };
        if matches!(arrival, Arrival::Late(_))
            && (position <= *from || changes.get(route).is_some_and(|newer| *newer > position))
        {
            return false;
        }
        changes.insert(route, position);
        if changes.len() > MAX_ROUTES {
            self.changes = None;
        }
        true
    }
}

//! What one UPDATE shows of the boundary, when one end of its session is known.
//!
//! The signs depend on the settings, so the UPDATE is kept as evidence and weighed again when the settings change.

use bgp_inspect_wire::attribute::LOCAL_PREF;
use bgp_inspect_wire::{PathSegment, SegmentType, Side, Sides, Update, Width};

use super::speaker::Speaker;
use crate::settings::Settings;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BoundarySigns {
    /// The session crosses our boundary.
    pub crossed: bool,
    /// Which sides have sent confederation segments.
    pub confed: Sides<bool>,
}

impl BoundarySigns {
    /// Adds what an UPDATE from this side shows.
    #[inline]
    pub(super) fn with(
        mut self,
        ends: Sides<&Speaker>,
        side: Side,
        update: &Update<'_>,
        width: Option<Width>,
        settings: &Settings,
    ) -> Self {
        let widths = width.map_or([Width::Four, Width::Two], |width| [width; 2]);
        let path = widths.into_iter().find_map(|width| update.as_path(width)?.ok());
        let Some(path) = path.filter(|_| update.announces() && update.overrun.is_none()) else { return self };
        let sender = ends[side];
        let receiver = ends[side.other()];
        let outside = |end: &Speaker| end.asn().is_some_and(|asn| settings.is_outsider(asn));
        self.confed[side] |= path.has_confed();
        self.crossed |=
            outside(receiver) && path.confed().flat_map(PathSegment::asns).any(|asn| settings.is_member(asn));
        // Inside an AS or a confederation a route has LOCAL_PREF or a leading confederation segment.
        if let Some(first) = path.leading(SegmentType::Sequence).filter(|_| !update.has(LOCAL_PREF)) {
            self.crossed |= if settings.is_outsider(first) {
                receiver.is_ours(settings) || sender.asn() == Some(first)
            } else {
                Some(first) == settings.asn
                    && !settings.is_member(first)
                    && (sender.is_ours(settings) || outside(receiver))
            };
        }
        self
    }
}

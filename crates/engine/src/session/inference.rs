//! Learns from UPDATEs what the OPENs would have told.

use bgp_inspect_ebpf::session::Kind;
use bgp_inspect_wire::attribute::{AGGREGATOR, AS_PATH, LOCAL_PREF};
use bgp_inspect_wire::{Block, Family, SegmentType, Side, Sides, Update, Width, WidthReading};

use super::facts::Direction;
use crate::records::Source;

/// Agreeing messages that settle a question.
const QUORUM: u8 = 3;

/// The lead of yes over no. It stops moving once either has a quorum.
#[derive(Clone, Copy, Debug, Default)]
struct Votes(i8);

impl Votes {
    fn cast(&mut self, yes: bool) {
        if self.settled().is_none() {
            self.0 += if yes { 1 } else { -1 };
        }
    }

    fn leaning(self) -> Option<bool> {
        (self.0 != 0).then_some(self.0 > 0)
    }

    fn settled(self) -> Option<bool> {
        self.leaning().filter(|_| self.0.unsigned_abs() >= QUORUM)
    }
}

fn width_of(four: bool) -> Width {
    if four { Width::Four } else { Width::Two }
}

/// The width that one message shows by itself.
fn shown_width(update: &Update<'_>) -> Option<Width> {
    let parses = |width| matches!(update.as_path(width), Some(Ok(_)));
    match (parses(Width::Two), parses(Width::Four), update.get(AGGREGATOR).map(<[u8]>::len)) {
        (true, false, _) | (true, true, Some(6)) => Some(Width::Two),
        (false, true, _) | (true, true, Some(8)) => Some(Width::Four),
        _ => None,
    }
}

/// Votes for 4-octet AS numbers, for being external, and for path ids in each direction and family.
#[derive(Debug, Default)]
pub(super) struct Inference {
    width: Votes,
    external: u8,
    add_path: Sides<Vec<(Family, Votes)>>,
    /// A CAPABILITY message has changed ADD-PATH, and UPDATEs that were already on their way have the old form.
    add_path_revised: bool,
}

impl Inference {
    pub fn is_external(&self) -> bool {
        self.external >= QUORUM
    }

    pub fn assume_external(&mut self) {
        self.external = QUORUM;
    }

    pub fn width(&self) -> Option<Width> {
        self.width.settled().map(width_of)
    }

    /// Counts an UPDATE's evidence, and returns whether it had any.
    #[inline]
    pub fn observe(&mut self, direction: &Direction, update: &Update<'_>) -> bool {
        let width_is_open = direction.width().is_none() && (!direction.is_recorded() || direction.is_from_sensor());
        let shown = if width_is_open { shown_width(update) } else { None };
        if let Some(width) = shown {
            self.width.cast(width == Width::Four);
        }
        // Inside an AS or a confederation a route has LOCAL_PREF or a leading confederation segment.
        let external = direction.kind == Kind::Unknown
            && update.announces()
            && update.overrun.is_none()
            && !update.has(LOCAL_PREF)
            && update.get(AS_PATH).and_then(<[u8]>::first) == Some(&(SegmentType::Sequence as u8));
        self.external = self.external.saturating_add(external.into());
        shown.is_some() || external
    }

    #[inline]
    pub fn read_width(&self, direction: &Direction, update: &Update<'_>, recorded: Option<Width>) -> WidthReading {
        if let Some(width) = recorded.or(direction.stated_width.map(|(width, _)| width)) {
            return WidthReading::Stated(width);
        }
        let parses = |width| matches!(update.as_path(width), Some(Ok(_)));
        if let Some(width) = self.width() {
            // A path is never called malformed on the strength of an inference.
            let contradicts = !parses(width) && parses(width.other());
            return WidthReading::Inferred(if contradicts { width.other() } else { width });
        }
        let matters = update.announces() && update.get(AS_PATH).is_some_and(|path| !path.is_empty());
        match shown_width(update) {
            None if matters && parses(Width::Four) => WidthReading::Ambiguous(self.width.leaning().map(width_of)),
            width => WidthReading::Inferred(width.unwrap_or(Width::Four)),
        }
    }

    /// Whether a direction carries path ids in a family, if that is settled (RFC 7911 §5).
    #[inline]
    pub fn add_path(&self, direction: &Direction, family: Family) -> Option<(bool, Source)> {
        let [sender, receiver] =
            [&direction.sender, &direction.receiver].map(|end| end.open.as_ref().filter(|open| !open.broken));
        let sends = sender.map(|open| open.capabilities.sends_path_ids(family));
        let accepts = receiver.map(|open| open.capabilities.accepts_path_ids(family));
        match (sends, accepts) {
            (Some(false), _) | (_, Some(false)) => Some((false, Source::Open)),
            (Some(true), Some(true)) => Some((true, Source::Open)),
            _ => {
                let (_, votes) = self.add_path[direction.side].iter().find(|(voted, _)| *voted == family)?;
                votes.settled().map(|add_path| (add_path, Source::Inferred))
            }
        }
    }

    pub fn revise_add_path(&mut self) {
        self.add_path = Sides::default();
        self.add_path_revised = true;
    }

    /// What the OPENs say of ADD-PATH may be wrong.
    pub fn doubt_add_path(&mut self) {
        self.add_path_revised = true;
    }

    /// Reads a block of Route Monitoring. Routers do not always use path ids there as their OPENs say, so the blocks
    /// that parse in only one way decide, and the OPENs only break a tie.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "the family is often a constant, and the block stays in registers")]
    pub fn read_monitored_block<'a>(
        &mut self,
        direction: &Direction,
        mut block: Block<'a>,
        is_tracked: impl Fn(u32) -> bool,
    ) -> Block<'a> {
        if !block.family.has_routes() || block.bytes.is_empty() {
            return block;
        }
        block.single_label = block.family.safi > 2 && direction.has_single_labels();
        let place = self.place_of(direction.side, block.family);
        let votes = self.add_path[direction.side][place].1;
        let add_path = matches!(block.bytes, [0, 0, ..]);
        let is_expected = if add_path {
            votes.settled() == Some(true)
        } else {
            votes.leaning() == Some(false) && !may_begin_with_path_id(block)
        };
        if is_expected && let Some(tracked) = (Block { add_path, ..block }).survey(is_tracked) {
            return Block { add_path, tracked, ..block };
        }
        self.read_unusual_monitored_block(direction, block, place)
    }

    #[inline(never)]
    fn read_unusual_monitored_block<'a>(
        &mut self,
        direction: &Direction,
        mut block: Block<'a>,
        place: usize,
    ) -> Block<'a> {
        let leaning = self.add_path[direction.side][place].1.leaning();
        if leaning == Some(false) && plainly_lacks_path_ids(block) {
            return block;
        }
        let stated = || self.add_path(direction, block.family).is_some_and(|(add_path, _)| add_path);
        let shown = recorded_add_path(block, leaning.unwrap_or_else(stated));
        block.add_path = shown.or(leaning).unwrap_or(false);
        block.malformed = shown.is_none();
        let other = Block { add_path: !block.add_path, ..block };
        if shown.is_some() && !(other.is_well_formed() && other.is_tidy()) {
            self.add_path[direction.side][place].1.cast(block.add_path);
        }
        block
    }

    fn place_of(&mut self, side: Side, family: Family) -> usize {
        let families = &mut self.add_path[side];
        families.iter().position(|(voted, _)| *voted == family).unwrap_or_else(|| {
            families.push((family, Votes::default()));
            families.len() - 1
        })
    }

    /// The families that a direction offered, or was seen to use.
    pub fn families(&self, direction: &Direction) -> Vec<Family> {
        let offered = direction.sender.capabilities().into_iter().flat_map(|offer| offer.families.iter().copied());
        let mut families: Vec<Family> =
            offered.chain(self.add_path[direction.side].iter().map(|(family, _)| *family)).collect();
        families.sort();
        families.dedup();
        families
    }

    /// Decides whether a block has path ids, and returns whether it was evidence for that.
    /// `recorded` is what an MRT subtype says.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "the family is often a constant, and the block stays in registers")]
    pub fn read_block(
        &mut self,
        direction: &Direction,
        block: &mut Block<'_>,
        recorded: Option<bool>,
        is_tracked: impl Fn(u32) -> bool,
    ) -> bool {
        if !block.family.has_routes() {
            return false;
        }
        block.single_label = block.family.safi > 2 && direction.has_single_labels();
        let expected = match recorded {
            None if direction.lacks_add_path => Some(false),
            None => self.add_path(direction, block.family).map(|(add_path, _)| add_path),
            Some(false) => (!may_begin_with_path_id(*block)).then_some(false),
            // FRR chooses the subtype by the family of the connection, so for another family it says nothing.
            Some(true) => ((block.family.afi == 1) == direction.sender.address.is_ipv4() && block.family.safi == 1)
                .then_some(true),
        };
        if let Some(add_path) = expected
            && let Some(tracked) = (Block { add_path, ..*block }).survey(is_tracked)
        {
            *block = Block { add_path, tracked, ..*block };
            return false;
        }
        // Only a copy is lent, so that the usual case need not keep the block in memory.
        let mut copy = *block;
        let voted = self.read_unusual_block(direction, &mut copy, recorded);
        block.add_path = copy.add_path;
        block.malformed = copy.malformed;
        voted
    }

    #[inline(never)]
    fn read_unusual_block(&mut self, direction: &Direction, block: &mut Block<'_>, recorded: Option<bool>) -> bool {
        let known = recorded.map(|add_path| (add_path, Source::Mrt)).or_else(|| self.add_path(direction, block.family));
        match known {
            None => return self.vote_on_block(direction, block),
            Some((false, Source::Mrt)) if plainly_lacks_path_ids(*block) => {}
            // Writers older than RFC 8050 recorded path ids under the plain subtypes.
            Some((stated, Source::Mrt)) => {
                let shown = recorded_add_path(*block, stated);
                block.add_path = shown.unwrap_or(stated);
                block.malformed = shown.is_none();
            }
            Some((add_path, source)) => {
                block.add_path = add_path;
                block.malformed = !block.is_well_formed();
                // A prefix is never called malformed on the strength of an inference.
                if block.malformed
                    && (source == Source::Inferred || self.add_path_revised)
                    && let Some(shown) = shown_add_path(*block)
                {
                    block.add_path = shown;
                    block.malformed = false;
                }
            }
        }
        false
    }

    fn vote_on_block(&mut self, direction: &Direction, block: &mut Block<'_>) -> bool {
        let place = self.place_of(direction.side, block.family);
        let shown = shown_add_path(*block);
        let votes = &mut self.add_path[direction.side][place].1;
        block.add_path = shown.or(votes.leaning()).unwrap_or(false);
        // Plain prefixes often parse as path ids too, so only a failure to parse is a vote against them.
        let vote = shown.filter(|&shown| shown || !Block { add_path: true, ..*block }.is_well_formed());
        vote.inspect(|add_path| votes.cast(*add_path)).is_some()
    }
}

/// A small path id read as prefixes is the default route twice over, or a prefix shorter than /8.
#[inline]
fn may_begin_with_path_id(block: Block<'_>) -> bool {
    matches!(block.bytes, [0, 0, ..] | [1..8, ..])
}

fn plainly_lacks_path_ids(block: Block<'_>) -> bool {
    !may_begin_with_path_id(block) && (Block { add_path: false, ..block }).is_well_formed()
}

/// The likelier reading of a block by itself, if either parses.
fn shown_add_path(block: Block<'_>) -> Option<bool> {
    if plainly_lacks_path_ids(block) { Some(false) } else { recorded_add_path(block, false) }
}

/// The reading that an MRT subtype states, unless only the other one parses, or makes sense.
fn recorded_add_path(block: Block<'_>, stated: bool) -> Option<bool> {
    let readings = [stated, !stated].map(|add_path| Block { add_path, ..block });
    let parsed = readings.into_iter().filter(|reading| reading.is_well_formed());
    let untidy = || parsed.clone().max_by_key(|reading| reading.add_path);
    parsed.clone().find(|reading| reading.is_tidy()).or_else(untidy).map(|reading| reading.add_path)
}

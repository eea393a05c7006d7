//! Learns from UPDATEs what the OPENs would have told.

use super::{Kind, Session, Source};
use crate::config::Config;
use crate::message::attribute::{AGGREGATOR, AS_PATH, LOCAL_PREF};
use crate::message::nlri::{Block, Family};
use crate::message::path::{SegmentType, Width};
use crate::message::update::Update;

/// Agreeing messages that settle a question.
const QUORUM: u8 = 3;

/// The lead of yes over no. It stops moving once either has a quorum.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Votes(i8);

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

/// How to read one message's AS_PATH.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WidthReading {
    /// The configuration, the OPENs or the MRT header say so.
    Stated(Width),
    /// Other messages or this one show it, or it makes no difference.
    Inferred(Width),
    /// It parses both ways, and nothing settles which is meant. The width is the likelier one, if either is.
    Ambiguous(Option<Width>),
}

impl Session {
    pub(super) fn looks_external(&self) -> bool {
        self.external_votes >= QUORUM
    }

    pub fn width(&self) -> Option<(Width, Source)> {
        self.stated_width.or(self.width_votes.settled().map(|four| (width_of(four), Source::Inferred)))
    }

    /// Counts an UPDATE's evidence. `recorded` is the width that an MRT header gives.
    #[inline]
    pub fn observe(&mut self, update: &Update<'_>, recorded: Option<Width>, config: &Config) {
        if recorded.is_none()
            && self.width().is_none()
            && let Some(width) = shown_width(update)
        {
            self.width_votes.cast(width == Width::Four);
            self.changed |= self.width().is_some();
        }
        // Inside an AS or a confederation a route has LOCAL_PREF or a leading confederation segment.
        if self.kind() == Kind::Unknown
            && update.announces()
            && update.overrun.is_none()
            && !update.has(LOCAL_PREF)
            && update.get(AS_PATH).and_then(<[u8]>::first) == Some(&(SegmentType::Sequence as u8))
        {
            self.external_votes += 1;
            if self.looks_external() {
                self.resolve(config);
            }
        }
    }

    #[inline]
    pub fn read_width(&self, update: &Update<'_>, recorded: Option<Width>) -> WidthReading {
        if let Some(width) = recorded.or(self.stated_width.map(|(width, _)| width)) {
            return WidthReading::Stated(width);
        }
        let parses = |width| matches!(update.as_path(width), Some(Ok(_)));
        if let Some(width) = self.width_votes.settled().map(width_of) {
            // A path is never called malformed on the strength of an inference.
            let contradicts = !parses(width) && parses(width.other());
            return WidthReading::Inferred(if contradicts { width.other() } else { width });
        }
        let matters = update.announces() && update.get(AS_PATH).is_some_and(|path| !path.is_empty());
        match shown_width(update) {
            None if matters && parses(Width::Four) => WidthReading::Ambiguous(self.width_votes.leaning().map(width_of)),
            width => WidthReading::Inferred(width.unwrap_or(Width::Four)),
        }
    }

    /// Whether one direction carries path ids in a family, if that is settled (RFC 7911 §5).
    #[inline]
    pub fn add_path(&self, side: usize, family: Family) -> Option<(bool, Source)> {
        let link = &self.links[side];
        let sends = link.sender.open.as_ref().filter(|open| !open.broken).map(|open| open.sends_path_ids(family));
        let accepts = link.receiver.open.as_ref().filter(|open| !open.broken).map(|open| open.accepts_path_ids(family));
        match (sends, accepts) {
            (Some(false), _) | (_, Some(false)) => Some((false, Source::Open)),
            (Some(true), Some(true)) => Some((true, Source::Open)),
            _ => {
                let (_, votes) = self.add_path_votes[side].iter().find(|(voted, _)| *voted == family)?;
                votes.settled().map(|add_path| (add_path, Source::Inferred))
            }
        }
    }

    /// The families that one direction offered, or was seen to use.
    pub fn families(&self, side: usize) -> Vec<Family> {
        let offered = self.speaker(side).open.iter().flat_map(|open| open.families.iter().copied());
        let mut families: Vec<Family> =
            offered.chain(self.add_path_votes[side].iter().map(|(family, _)| *family)).collect();
        families.sort();
        families.dedup();
        families
    }

    /// Decides whether a block has path ids. `recorded` is what an MRT subtype says.
    #[inline]
    pub fn read_block(&mut self, side: usize, block: &mut Block<'_>, recorded: Option<bool>) {
        if !block.family.has_prefixes() {
            return;
        }
        let known = recorded.map(|add_path| (add_path, Source::Mrt)).or_else(|| self.add_path(side, block.family));
        match known {
            None => self.vote_on_block(side, block),
            // Writers older than RFC 8050 recorded path ids under the plain subtypes.
            Some((false, Source::Mrt)) => {
                let shown = shown_add_path(*block);
                (block.add_path, block.malformed) = (shown == Some(true), shown.is_none());
            }
            Some((add_path, source)) => {
                block.add_path = add_path;
                block.malformed = !block.is_well_formed();
                // A prefix is never called malformed on the strength of an inference.
                if block.malformed
                    && source == Source::Inferred
                    && let Some(shown) = shown_add_path(*block)
                {
                    (block.add_path, block.malformed) = (shown, false);
                }
            }
        }
    }

    fn vote_on_block(&mut self, side: usize, block: &mut Block<'_>) {
        let families = &mut self.add_path_votes[side];
        let index = families.iter().position(|(family, _)| *family == block.family).unwrap_or_else(|| {
            families.push((block.family, Votes::default()));
            families.len() - 1
        });
        let (shown, votes) = (shown_add_path(*block), &mut families[index].1);
        block.add_path = shown.or(votes.leaning()).unwrap_or(false);
        // Plain prefixes often parse as path ids too, so only a failure to parse is a vote against them.
        if let Some(add_path) = shown.filter(|&shown| shown || !Block { add_path: true, ..*block }.is_well_formed()) {
            votes.cast(add_path);
        }
    }
}

/// The likelier reading of a block by itself, if either parses.
#[inline]
fn shown_add_path(block: Block<'_>) -> Option<bool> {
    let (plain, with_ids) = (Block { add_path: false, ..block }, Block { add_path: true, ..block });
    // A small path id read as prefixes is the default route twice over, or a prefix shorter than /8.
    if plain.is_well_formed() && !matches!(block.bytes, [0, 0, ..] | [1..8, ..]) {
        Some(false)
    } else if with_ids.is_well_formed() {
        Some(true)
    } else {
        plain.is_well_formed().then_some(false)
    }
}

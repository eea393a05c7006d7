//! Every message as it was read, with what the rules made of it, in blocks that other threads can share.

use std::sync::Arc;

use bgp_inspect_wire::{Family, HEADER_LEN, Time, Width, header};

use crate::records::Finding;
use crate::rules::{Basis, Check, Evidence, RuleSet, Violation};
use crate::session::{Direction, Message, ReadUpdate, Reading};

/// The bytes at which a block is sealed. The allocator keeps memory of this size at hand.
const FULL: usize = 60 << 10;
/// About what a session's facts take. They stay for as long as its messages do.
const FACTS_SIZE: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Message,
    /// Nineteen bytes that begin no message.
    BadHeader,
    /// A table dump's attributes, and then so many bytes of NLRI.
    Entry(Family, u16),
    /// An UPDATE that is in the log already, with what was found in it later.
    Again,
}

#[derive(Clone, Copy)]
struct Slot {
    time: Time,
    end: u32,
    direction: u32,
    shape: Shape,
    reading: Reading,
}

#[derive(Clone, Default)]
pub struct MessageBlock {
    /// How many messages were logged before it.
    pub number: u64,
    bytes: Vec<u8>,
    slots: Vec<Slot>,
    directions: Vec<Arc<Direction>>,
    /// By slot. An UPDATE's findings are put into words only when somebody looks.
    broken: Vec<(usize, RuleSet)>,
    findings: Vec<(usize, Finding)>,
    opens: usize,
}

#[derive(Clone, Copy)]
pub struct LogEntry<'a> {
    pub time: Time,
    pub direction: &'a Arc<Direction>,
    pub bytes: &'a [u8],
    pub shape: Shape,
    pub reading: Reading,
    pub broken: RuleSet,
    findings: &'a [(usize, Finding)],
}

impl<'a> LogEntry<'a> {
    /// Another message, which is no UPDATE, at the same time.
    pub fn with(&self, direction: &'a Arc<Direction>, bytes: &'a [u8]) -> Self {
        Self { direction, bytes, shape: Shape::Message, reading: Reading::plain(Width::Four), ..*self }
    }

    /// Those that are not among [`Self::broken`].
    pub fn findings(&self) -> impl Iterator<Item = &'a Finding> + use<'a> {
        self.findings.iter().map(|(_, finding)| finding)
    }
}

impl MessageBlock {
    /// The one message of a violation, if it has one.
    pub fn of_violation(Violation { rule, finding, basis, evidence, .. }: &Violation) -> Self {
        let mut block = Self::default();
        let Evidence { direction, message } = evidence;
        let Some(head) = message.first_chunk() else { return block };
        let reading = match *basis {
            Basis::Update(width, path_ids) => Reading { width, path_ids },
            _ => Reading::plain(direction.width().map_or(Width::Four, |(width, _)| width)),
        };
        if matches!(rule.rule().check, Check::Path(..) | Check::Route(..) | Check::Routes(_) | Check::Update(..)) {
            block.broken.push((0, (*rule).into()));
        } else {
            block.findings.push((0, finding.clone()));
        }
        let shape = if header::parse(head).is_some() { Shape::Message } else { Shape::BadHeader };
        block.push(direction, finding.time, message, shape, reading);
        block
    }

    pub fn count(&self) -> u64 {
        self.slots.len() as u64
    }

    pub fn is_small(&self) -> bool {
        self.bytes.len() < FULL / 4
    }

    /// The memory that it takes.
    pub fn size(&self) -> usize {
        let lists = self.slots.capacity() * size_of::<Slot>()
            + self.directions.capacity() * size_of::<usize>()
            + self.broken.capacity() * size_of::<(usize, RuleSet)>();
        size_of::<Self>() + self.bytes.capacity() + lists + (self.opens + self.findings.len()) * FACTS_SIZE
    }

    pub fn iter(&self) -> impl Iterator<Item = LogEntry<'_>> {
        let mut start = 0;
        let mut broken = &self.broken[..];
        let mut findings = &self.findings[..];
        self.slots.iter().enumerate().map(move |(index, &Slot { time, end, direction, shape, reading })| {
            let bytes = &self.bytes[std::mem::replace(&mut start, end as usize)..end as usize];
            let is_broken = broken.first().is_some_and(|(slot, _)| *slot == index);
            let broken =
                is_broken.then(|| broken.split_off_first()).flatten().map_or(RuleSet::EMPTY, |(_, rules)| *rules);
            let own;
            (own, findings) = findings.split_at(findings.iter().take_while(|(slot, _)| *slot == index).count());
            LogEntry {
                time,
                direction: &self.directions[direction as usize],
                bytes,
                shape,
                reading,
                broken,
                findings: own,
            }
        })
    }

    #[inline]
    fn push(&mut self, direction: &Arc<Direction>, time: Time, bytes: &[u8], shape: Shape, reading: Reading) {
        if !self.directions.last().is_some_and(|last| Arc::ptr_eq(last, direction)) {
            self.directions.push(Arc::clone(direction));
        }
        self.bytes.extend_from_slice(bytes);
        let end = self.bytes.len() as u32;
        let direction = self.directions.len() as u32 - 1;
        self.slots.push(Slot { time, end, direction, shape, reading });
    }

    /// Takes in the block that follows it.
    pub fn append(&mut self, next: &Self) {
        for logged in next.iter() {
            let slot = self.slots.len();
            self.broken.extend((!logged.broken.is_empty()).then_some((slot, logged.broken)));
            self.findings.extend(logged.findings().map(|finding| (slot, finding.clone())));
            self.push(logged.direction, logged.time, logged.bytes, logged.shape, logged.reading);
        }
        self.opens += next.opens;
    }
}

#[derive(Default)]
pub struct MessageLog {
    open: MessageBlock,
    sealed: Vec<Arc<MessageBlock>>,
}

impl MessageLog {
    #[inline]
    pub fn push(&mut self, direction: &Arc<Direction>, time: Time, bytes: &[u8], shape: Shape, reading: Reading) {
        self.open.push(direction, time, bytes, shape, reading);
        if self.open.bytes.len() >= FULL {
            self.seal();
            self.open.bytes.reserve_exact(FULL + 4096);
        }
    }

    /// A message that is no UPDATE.
    pub fn push_other(&mut self, direction: &Arc<Direction>, message: &Message<'_>) {
        self.open.opens += usize::from(message.bytes.get(HEADER_LEN - 1) == Some(&header::OPEN));
        self.push(direction, message.time, message.bytes, Shape::Message, Reading::plain(Width::Four));
    }

    pub fn push_update(&mut self, direction: &Arc<Direction>, read: &ReadUpdate<'_>, broken: RuleSet, again: bool) {
        self.open.broken.extend((!broken.is_empty()).then_some((self.open.slots.len(), broken)));
        let Message { time, bytes, .. } = *read.message;
        let reading = read.reading();
        match read.update.reach.filter(|_| bytes.is_empty()) {
            Some(reach) => {
                self.open.bytes.extend_from_slice(read.update.list());
                self.push(direction, time, reach.nlri, Shape::Entry(reach.family, reach.nlri.len() as u16), reading);
            }
            None => self.push(direction, time, bytes, if again { Shape::Again } else { Shape::Message }, reading),
        }
    }

    /// A finding in the message that comes next.
    pub fn attach(&mut self, finding: Finding) {
        self.open.findings.push((self.open.slots.len(), finding));
    }

    #[cold]
    fn seal(&mut self) {
        let next = MessageBlock { number: self.open.number + self.open.count(), ..MessageBlock::default() };
        self.sealed.push(Arc::new(std::mem::replace(&mut self.open, next)));
    }

    /// The blocks that are full, and with `all` the rest too.
    pub fn take(&mut self, all: bool) -> Vec<Arc<MessageBlock>> {
        if all && !self.open.slots.is_empty() {
            self.open.bytes.shrink_to_fit();
            self.seal();
        }
        std::mem::take(&mut self.sealed)
    }
}

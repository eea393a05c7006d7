//! The latest messages, in bounded memory, and the queues that carry new ones to other threads.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use bgp_inspect_engine::engine::log::MessageBlock;
use bgp_inspect_engine::records::HistorySummary;

#[derive(Default)]
struct FeedState {
    queued: AtomicUsize,
    /// Messages that found no room, and that the reader has not heard of.
    dropped: AtomicU64,
}

/// The sending end of a feed. It never waits, and counts the messages that its reader has no room for.
pub struct Feed {
    blocks: Sender<(u64, Arc<MessageBlock>)>,
    state: Arc<FeedState>,
    limit: usize,
}

pub struct FeedReader {
    blocks: Receiver<(u64, Arc<MessageBlock>)>,
    state: Arc<FeedState>,
}

pub fn feed(limit: usize) -> (Feed, FeedReader) {
    let (sender, blocks) = mpsc::channel();
    let state = Arc::<FeedState>::default();
    (Feed { blocks: sender, state: Arc::clone(&state), limit }, FeedReader { blocks, state })
}

impl Feed {
    /// Returns whether there was room.
    pub fn offer(&self, block: &Arc<MessageBlock>) -> bool {
        let room = self.state.queued.load(Ordering::Relaxed) + block.size() <= self.limit;
        if room {
            self.state.queued.fetch_add(block.size(), Ordering::Relaxed);
            let _ = self.blocks.send((self.state.dropped.swap(0, Ordering::Relaxed), Arc::clone(block)));
        } else {
            self.state.dropped.fetch_add(block.count(), Ordering::Relaxed);
        }
        room
    }

    fn has_reader(&self) -> bool {
        Arc::strong_count(&self.state) > 1
    }
}

impl FeedReader {
    /// How many messages were missed, and then the next block if one comes in time. `None` once the feed has ended.
    pub fn next(&self, patience: Duration) -> Option<(u64, Option<Arc<MessageBlock>>)> {
        match self.blocks.recv_timeout(patience) {
            Ok((missed, block)) => {
                self.state.queued.fetch_sub(block.size(), Ordering::Relaxed);
                Some((missed, Some(block)))
            }
            Err(RecvTimeoutError::Timeout) => Some((self.state.dropped.swap(0, Ordering::Relaxed), None)),
            Err(RecvTimeoutError::Disconnected) => None,
        }
    }
}

pub struct MessageHistory {
    blocks: VecDeque<Arc<MessageBlock>>,
    size: usize,
    limit: usize,
    followers: Vec<Feed>,
}

impl MessageHistory {
    /// What a follower may fall behind by.
    const FOLLOWER_LAG: usize = 16 << 20;

    pub fn new(limit: u64) -> Self {
        Self { blocks: VecDeque::new(), size: 0, limit: limit.try_into().unwrap_or(usize::MAX), followers: Vec::new() }
    }

    pub fn push(&mut self, block: Arc<MessageBlock>) {
        for follower in &self.followers {
            follower.offer(&block);
        }
        // A quiet network makes many small blocks, each of which would cost more than its messages.
        if let Some(last) = self.blocks.back_mut().filter(|last| last.is_small() && block.is_small()) {
            self.size -= last.size();
            Arc::make_mut(last).append(&block);
            self.size += last.size();
        } else {
            self.size += block.size();
            self.blocks.push_back(block);
        }
        while self.size > self.limit && self.blocks.len() > 1 {
            self.size -= self.blocks.pop_front().map_or(0, |oldest| oldest.size());
        }
    }

    pub fn has_followers(&mut self) -> bool {
        self.followers.retain(Feed::has_reader);
        !self.followers.is_empty()
    }

    pub fn follow(&mut self) -> FeedReader {
        let (feed, reader) = feed(Self::FOLLOWER_LAG);
        self.followers.push(feed);
        reader
    }

    pub fn blocks(&self) -> Vec<Arc<MessageBlock>> {
        self.blocks.iter().cloned().collect()
    }

    pub fn summary(&self) -> HistorySummary {
        let forgotten = self.blocks.front().map_or(0, |first| first.number);
        let messages = self.blocks.back().map_or(0, |last| last.number + last.count() - forgotten);
        HistorySummary {
            messages,
            oldest: self.blocks.front().and_then(|first| Some(first.iter().next()?.time)),
            forgotten,
        }
    }
}

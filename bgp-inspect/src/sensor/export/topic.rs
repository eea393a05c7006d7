//! One Kafka sink: its queue, and the thread that puts records into words and sends them.
//!
//! A record stays until the brokers have acknowledged it. When the queue is full, new records are dropped, and the
//! numbers that they would have had stay unused.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bgp_inspect_engine::engine::log::MessageBlock;
use bgp_inspect_engine::records::Payload;
use bgp_inspect_engine::rules::Policy;
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_linux::privileges;
use bgp_inspect_output::show;
use bgp_inspect_sinks::kafka::{Batch, Numbering, Producer};
use bgp_inspect_sinks::settings::{KafkaTarget, Sink};
use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::counted;

use super::ledger::Ledger;

/// How long a record waits for others to share its batch.
const LINGER: Duration = Duration::from_millis(20);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(8);
/// About what a record takes, besides its prefixes.
const RECORD_SIZE: usize = 1024;

pub enum Item {
    Record(Payload),
    Messages(Arc<MessageBlock>),
}

impl Item {
    fn size(&self) -> usize {
        match self {
            Self::Record(Payload::Finding(finding)) => RECORD_SIZE + size_of_val(&finding.prefixes[..]),
            Self::Record(_) => RECORD_SIZE,
            Self::Messages(block) => block.size(),
        }
    }

    fn count(&self) -> u64 {
        if let Self::Messages(block) = self { block.count() } else { 1 }
    }

    /// A flood of these must not crowd out alerts and events.
    fn is_bulky(&self) -> bool {
        matches!(self, Self::Messages(_) | Self::Record(Payload::Finding(_)))
    }
}

#[derive(Default)]
struct State {
    /// Each with the count of records that were dropped just before it.
    queue: VecDeque<(u64, Item)>,
    dropped: u64,
    /// The records that the thread has taken, and the brokers have not.
    in_flight: u64,
    /// New settings, under which messages are to be described.
    settings: Option<Settings>,
    is_closed: bool,
}

pub struct Topic {
    pub sink: Sink,
    pub target: KafkaTarget,
    pub ledger: Ledger,
    state: Mutex<State>,
    signal: Condvar,
}

impl Topic {
    pub fn start(sink: &Sink, target: &KafkaTarget, settings: &Settings) -> io::Result<Arc<Self>> {
        let ledger = Ledger::new(sink.name.clone());
        let (sink, target) = (sink.clone(), target.clone());
        let topic = Arc::new(Self { sink, target, ledger, state: Mutex::default(), signal: Condvar::new() });
        let worker = Arc::clone(&topic);
        let producer = Producer::new(topic.target.clone())?;
        let settings = settings.clone();
        std::thread::Builder::new().name("kafka".to_owned()).spawn(move || worker.work(producer, settings))?;
        Ok(topic)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait(&self, limit: Duration, is_idle: impl Fn(&State) -> bool) -> MutexGuard<'_, State> {
        let waited = self.signal.wait_timeout_while(self.state(), limit, |state| is_idle(state));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    /// This never waits.
    pub fn push(&self, item: Item) {
        if !self.ledger.reserve(item.size(), item.is_bulky()) {
            self.ledger.note_loss("the brokers fell behind by more than `export` in [limits] allows");
            return self.skip(item.count());
        }
        let mut state = self.state();
        let dropped = std::mem::take(&mut state.dropped);
        state.queue.push_back((dropped, item));
        if state.queue.len() == 1 {
            self.signal.notify_all();
        }
    }

    /// So many records will never be sent.
    pub fn skip(&self, count: u64) {
        self.ledger.count_dropped(count);
        self.state().dropped += count;
    }

    pub fn set_settings(&self, settings: &Settings) {
        self.state().settings = Some(settings.clone());
    }

    /// The thread ends once the queue is empty, or at its next failure.
    pub fn close(&self) {
        self.state().is_closed = true;
        self.signal.notify_all();
    }

    /// Gives a closed topic until then to finish, and says what it has not sent.
    pub fn drain(&self, deadline: Instant) {
        let state = self.wait(deadline - Instant::now(), |state| state.in_flight != 0 || !state.queue.is_empty());
        self.give_up(state);
    }

    fn give_up(&self, mut state: MutexGuard<'_, State>) {
        let queued: u64 = state.queue.drain(..).map(|(_, item)| item.count()).sum();
        let unsent = queued + std::mem::take(&mut state.in_flight);
        if unsent != 0 {
            log::warn!(
                "the sink {} ends with {} that the brokers have not taken",
                self.sink.name,
                counted(unsent, "record")
            );
        }
        self.signal.notify_all();
    }

    /// Takes what waits, up to a full batch.
    fn fill(&self, numbering: &mut Numbering, policy: &Policy) -> Batch {
        let mut batch = Batch::default();
        while !batch.is_full() {
            let mut state = self.state();
            let Some((dropped, item)) = state.queue.pop_front() else { break };
            state.in_flight += item.count();
            drop(state);
            self.ledger.release(item.size());
            numbering.skip(dropped);
            match &item {
                Item::Record(payload) => numbering.add(payload, &mut batch),
                Item::Messages(block) => {
                    show::each_record(block, policy, |record| {
                        numbering.add(&Payload::Message(Box::new(record)), &mut batch);
                    });
                }
            }
        }
        batch
    }

    /// Tries until the brokers have answered for the whole batch. Returns false if the topic was closed before that.
    fn deliver(&self, producer: &mut Producer, batch: &mut Batch) -> bool {
        let mut delay = FIRST_RETRY;
        loop {
            let result = producer.send(batch);
            self.ledger.count_sent(std::mem::take(&mut batch.sent));
            self.state().in_flight = batch.waiting();
            self.signal.notify_all();
            let Err(reason) = result else {
                self.ledger.note_working("");
                return true;
            };
            self.ledger.note_failure("", &reason);
            // A close cuts the pause short, for one last try.
            if self.state().is_closed {
                return false;
            }
            drop(self.wait(delay, |state| !state.is_closed));
            delay = (delay * 2).min(LAST_RETRY);
        }
    }

    /// The first batch may be empty, so that a wrong address or account shows before there is anything to lose.
    fn work(&self, mut producer: Producer, settings: Settings) {
        privileges::yield_priority();
        let mut numbering = Numbering::new(&self.sink.sensor);
        let mut policy = Policy::new(Arc::new(settings), Time::now());
        let mut batch = Batch::default();
        while self.deliver(&mut producer, &mut batch) {
            if batch.refused != 0 {
                numbering.note_refused(batch.refused);
                self.ledger.count_dropped(batch.refused);
                self.ledger.note_loss("a record is larger than the topic allows: raise its max.message.bytes");
            }
            let mut state = self.wait(Duration::MAX, |state| state.queue.is_empty() && !state.is_closed);
            let (settings, is_done) = (state.settings.take(), state.queue.is_empty());
            drop(state);
            if is_done {
                return;
            }
            if let Some(settings) = settings {
                policy = Policy::new(Arc::new(settings), Time::now());
            }
            if !batch.is_full() {
                std::thread::sleep(LINGER);
            }
            batch = self.fill(&mut numbering, &policy);
        }
        self.give_up(self.state());
    }
}

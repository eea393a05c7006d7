//! A sensor that may be stopped or killed before any packet.

use fastrand::Rng;

use crate::engine::saved::Drift;
use crate::engine::testing::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Mishap {
    /// A stop in good order, during which nothing is sent.
    Stop,
    /// A kill, after which the pinned ring gives again whatever had not been stored.
    PinnedCrash,
    /// A kill that loses whatever had not been stored, and the next few packets.
    Crash,
}

pub struct Unlucky {
    pub bench: Bench,
    settings: String,
    mishap: Option<Mishap>,
    rng: Rng,
    ring: Vec<Packet>,
    to_miss: u8,
    pub starts: usize,
    pub crashes: usize,
}

impl Unlucky {
    pub fn new(settings: &str, mishap: Option<Mishap>, seed: u64) -> Self {
        let mut bench = Bench::new(settings);
        bench.pinned = mishap == Some(Mishap::PinnedCrash);
        let (settings, rng) = (settings.to_owned(), Rng::with_seed(seed));
        Self { bench, settings, mishap, rng, ring: Vec::new(), to_miss: 0, starts: 0, crashes: 0 }
    }

    /// As the agent does each second.
    pub fn save(&mut self) {
        self.bench.engine.note_drift(if self.bench.pinned { Drift::All } else { Drift::Some });
        self.bench.save();
        if self.bench.engine.is_settled() {
            self.ring.clear();
        }
    }

    pub fn reload(&mut self, settings: &str) {
        settings.clone_into(&mut self.settings);
        self.bench.reload(settings);
        self.save();
    }

    pub fn idle(&mut self, seconds: u64) {
        self.save();
        self.bench.idle(seconds);
        self.save();
    }

    /// A kill just after everything was stored.
    pub fn restart(&mut self, settings: &str) {
        settings.clone_into(&mut self.settings);
        self.bench.engine.note_drift(Drift::All);
        self.save();
        self.suffer(Mishap::PinnedCrash);
    }

    fn suffer(&mut self, mishap: Mishap) {
        self.starts += 1;
        self.crashes += usize::from(mishap != Mishap::Stop);
        match mishap {
            Mishap::Stop => self.bench.stop_and_start(&self.settings),
            Mishap::PinnedCrash => {
                self.bench.start_again(&self.settings);
                self.bench.feed(self.ring.clone().into_iter().filter(|_| self.mishap == Some(Mishap::PinnedCrash)));
            }
            Mishap::Crash => {
                self.bench.start_again(&self.settings);
                self.to_miss = self.rng.u8(..3);
            }
        }
    }

    /// A session is stored once it is up. If a start falls before that, its OPENs are missed like any other packets.
    pub fn greet(&mut self, packets: Vec<Packet>) {
        if self.mishap == Some(Mishap::Crash) {
            return self.feed(packets);
        }
        self.ring.extend(packets.clone());
        self.bench.feed(packets);
    }

    pub fn feed(&mut self, packets: impl IntoIterator<Item = Packet>) {
        for packet in packets {
            match (self.mishap, self.rng.u8(..30)) {
                (Some(mishap), 0) => self.suffer(mishap),
                (Some(_), 1..5) => self.save(),
                _ => {}
            }
            if self.to_miss == 0 {
                self.ring.push(packet.clone());
                self.bench.feed([packet]);
            }
            self.to_miss = self.to_miss.saturating_sub(1);
        }
    }
}

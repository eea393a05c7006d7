//! Follows SYNs until they are answered, refused or given up on.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use bgp_inspect_capture::tcp::Segment;
use bgp_inspect_capture::{Monotonic, Zone, tcp};
use bgp_inspect_ebpf::maps::{ACK, Key, RST, SIGNED, SYN};
use bgp_inspect_wire::{Side, Sides, Time};
use foldhash::HashMap;

use crate::records::Cause;

/// How long a SYN waits for its answer. It has been sent again once by then.
const PATIENCE: Duration = Duration::from_secs(3);
/// For how long a SYN may be sent again, and still be the same attempt.
const RETRIES: Duration = Duration::from_secs(130);
const MAX_FOLLOWED: usize = 20_000;

#[derive(Clone)]
pub struct Attempt {
    pub time: Time,
    /// The end that tries comes first.
    pub ends: Sides<SocketAddr>,
    pub zone: Zone,
    /// What the SYN was signed with: TCP-MD5 or TCP-AO.
    pub signature: Option<&'static str>,
    side: Side,
    seq: u32,
    repeated: bool,
    reported: bool,
}

#[derive(Default)]
pub struct Attempts {
    /// By key, without tags, as an answer may have others.
    open: HashMap<Key, Attempt>,
    waiting: VecDeque<(Monotonic, Key, u32)>,
    given_up: VecDeque<(Monotonic, Key, u32)>,
    /// The latest RST.
    reset: Option<(Key, Side)>,
    pub failed: Vec<(Attempt, Cause)>,
}

impl Attempts {
    /// Takes a SYN or an RST. Returns false if there was no room to follow the SYN.
    pub fn note(&mut self, segment: &Segment<'_>, now: Monotonic) -> bool {
        let key = segment.key.anywhere();
        let &Segment { side, seq, flags, time, .. } = segment;
        if flags & RST != 0 {
            self.reset = Some((key, side));
        }
        match self.open.get_mut(&key) {
            Some(attempt) if attempt.side != side && flags & ACK != 0 && segment.ack == attempt.seq.wrapping_add(1) => {
                self.failed.extend(
                    self.open.remove(&key).filter(|_| flags & RST != 0).map(|attempt| (attempt, Cause::Refused)),
                );
            }
            _ if flags & (SYN | ACK | RST) != SYN => {}
            Some(attempt) if (attempt.side, attempt.seq) == (side, seq) => attempt.repeated = true,
            _ if self.waiting.len() >= MAX_FOLLOWED => return false,
            _ => {
                let all = tcp::addresses(&key);
                let signature = [None, Some("TCP-MD5"), Some("TCP-AO"), None]
                    [usize::from((flags & SIGNED) >> SIGNED.trailing_zeros())];
                let ends = Sides([all[side], all[side.other()]]);
                let zone = segment.zone();
                self.open
                    .insert(key, Attempt { time, ends, zone, signature, side, seq, repeated: false, reported: false });
                self.waiting.push_back((now + PATIENCE, key, seq));
            }
        }
        true
    }

    /// A connection has carried data, so its SYN was answered, whether we saw that or not.
    pub fn settle(&mut self, key: Key) {
        self.open.remove(&key.anywhere());
    }

    pub fn was_reset_by(&self, key: Key, side: Side) -> bool {
        self.reset == Some((key.anywhere(), side))
    }

    /// At the `end` of the input, a SYN that was sent twice has waited long enough.
    pub fn expire(&mut self, now: Monotonic, end: bool) {
        while let Some((due, key, seq)) = self.waiting.pop_front_if(|(due, ..)| *due <= now || end) {
            let is_overdue =
                |attempt: &&mut Attempt| attempt.seq == seq && !attempt.reported && (due <= now || attempt.repeated);
            if let Some(attempt) = self.open.get_mut(&key).filter(is_overdue) {
                attempt.reported = true;
                self.failed.push((attempt.clone(), Cause::Unanswered));
                self.given_up.push_back((now + RETRIES, key, seq));
            }
        }
        while self.given_up.len() > MAX_FOLLOWED || self.given_up.front().is_some_and(|(until, ..)| *until <= now) {
            let is_same =
                |(_, key, seq): &(Monotonic, Key, u32)| self.open.get(key).is_some_and(|attempt| attempt.seq == *seq);
            if let Some((_, key, _)) = self.given_up.pop_front().filter(is_same) {
                self.open.remove(&key);
            }
        }
    }
}

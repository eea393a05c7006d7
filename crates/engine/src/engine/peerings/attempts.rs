//! Follows SYNs until their connections carry data, or they are refused or given up on.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bgp_inspect_capture::tcp::{Segment, Ttl};
use bgp_inspect_capture::{Monotonic, Zone, tcp};
use bgp_inspect_ebpf::maps::{ACK, Key, RST, SIGNED, SYN};
use bgp_inspect_wire::{Side, Sides, Time};
use foldhash::HashMap;

use super::explanations::Signing;
use crate::records::Cause;

/// How long a SYN waits for its answer. It has been sent again once by then.
const PATIENCE: Duration = Duration::from_secs(3);
/// For how long a SYN may be sent again, and still be the same attempt.
const RETRIES: Duration = Duration::from_secs(130);
/// A handshake whose SYN or answer is still being repeated this long after the first answer has lost more than one segment.
const UNLUCKY: Duration = Duration::from_secs(2);
const MAX_FOLLOWED: usize = 20_000;

#[derive(Clone)]
pub struct Attempt {
    pub time: Time,
    /// The end that tries comes first.
    pub ends: Sides<SocketAddr>,
    pub zone: Zone,
    /// What the SYN and its answer were signed with.
    pub signing: [Signing; 2],
    answered: Option<Monotonic>,
    /// The end that tries has been seen to go on, so it got the answer.
    pub went_on: bool,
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
    /// By sender and receiver, the TTL that was last seen, if it tells anything.
    ttls: HashMap<[IpAddr; 2], Ttl>,
}

fn signing(flags: u8) -> Signing {
    match (flags & SIGNED) >> SIGNED.trailing_zeros() {
        1 => Signing::With("TCP-MD5"),
        2 => Signing::With("TCP-AO"),
        _ => Signing::Unsigned,
    }
}

impl Attempts {
    #[inline]
    pub fn is_following(&self) -> bool {
        !self.open.is_empty()
    }

    /// Takes a segment with no data. Returns false if there was no room to follow the SYN.
    pub fn note(&mut self, segment: &Segment<'_>, now: Monotonic) -> bool {
        let key = segment.key.anywhere();
        let &Segment { side, seq, flags, time, .. } = segment;
        if flags & RST != 0 {
            self.reset = Some((key, side));
        }
        let all = tcp::addresses(&key);
        let addresses = [all[side].ip(), all[side.other()].ip()];
        match (Ttl::of(segment), flags & (SYN | ACK | RST)) {
            // A listener often answers with 255 whatever the neighbour, and sets the real TTL once it knows that.
            (Some(ttl), SYN) | (Some(ttl @ Ttl::Least), _) => self.note_ttl(addresses, ttl),
            (None, SYN) => _ = self.ttls.remove(&addresses),
            _ => {}
        }
        match self.open.get_mut(&key) {
            Some(attempt) if flags & RST != 0 => {
                let is_answer = attempt.side != side && flags & ACK != 0 && segment.ack == attempt.seq.wrapping_add(1);
                if is_answer || attempt.answered.is_some() {
                    let refused = self.open.remove(&key).filter(|attempt| attempt.answered.is_none());
                    self.failed.extend(refused.map(|attempt| (attempt, Cause::Refused)));
                }
            }
            Some(attempt) if flags & (SYN | ACK) == ACK => {
                if attempt.side != side || seq == attempt.seq.wrapping_add(1) {
                    self.settle(key);
                }
            }
            Some(attempt) if attempt.side != side && flags & ACK != 0 && segment.ack == attempt.seq.wrapping_add(1) => {
                attempt.signing[1] = signing(flags);
                if now - *attempt.answered.get_or_insert(now) >= UNLUCKY
                    && !std::mem::replace(&mut attempt.reported, true)
                {
                    self.failed.push((attempt.clone(), Cause::Unacknowledged));
                }
            }
            _ if flags & (SYN | ACK | RST) != SYN => {}
            Some(attempt) if (attempt.side, attempt.seq) == (side, seq) => attempt.repeated = true,
            _ if self.waiting.len() >= MAX_FOLLOWED => return false,
            _ => {
                let ends = Sides([all[side], all[side.other()]]);
                let signing = [signing(flags), Signing::Unknown];
                let zone = segment.zone();
                self.open.insert(
                    key,
                    Attempt {
                        time,
                        ends,
                        zone,
                        signing,
                        answered: None,
                        went_on: false,
                        side,
                        seq,
                        repeated: false,
                        reported: false,
                    },
                );
                self.waiting.push_back((now + PATIENCE, key, seq));
            }
        }
        true
    }

    /// These are only hints, so they are all forgotten if there are too many.
    pub fn note_ttl(&mut self, addresses: [IpAddr; 2], ttl: Ttl) {
        if self.ttls.len() >= MAX_FOLLOWED {
            self.ttls.clear();
        }
        self.ttls.insert(addresses, ttl);
    }

    pub fn ttls(&self, [first, second]: [IpAddr; 2]) -> [Option<Ttl>; 2] {
        [[first, second], [second, first]].map(|addresses| self.ttls.get(&addresses).copied())
    }

    /// A connection has gone on, so its SYN was answered, whether we saw that or not. The answer may yet be repeated.
    pub fn settle(&mut self, key: Key) {
        match self.open.get_mut(&key.anywhere()) {
            Some(attempt) if attempt.answered.is_some() => attempt.went_on = true,
            _ => _ = self.open.remove(&key.anywhere()),
        }
    }

    pub fn was_reset_by(&self, key: Key, side: Side) -> bool {
        self.reset == Some((key.anywhere(), side))
    }

    /// At the `end` of the input, a SYN that was sent twice has waited long enough.
    pub fn expire(&mut self, now: Monotonic, end: bool) {
        while let Some((due, key, seq)) = self.waiting.pop_front_if(|(due, ..)| *due <= now || end) {
            let Some(attempt) = self.open.get_mut(&key).filter(|attempt| attempt.seq == seq) else { continue };
            if attempt.answered.is_none()
                && (due <= now || attempt.repeated)
                && !std::mem::replace(&mut attempt.reported, true)
            {
                self.failed.push((attempt.clone(), Cause::Unanswered));
            }
            self.given_up.push_back((now + RETRIES, key, seq));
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

//! How many UPDATEs came when, and from whom: over the whole run in ever wider steps, and lately by the second.

use std::cmp::Reverse;

use bgp_inspect_wire::Time;

use crate::records::{RateSeries, Sender};

/// The most steps in a series.
const STEPS: usize = 600;
/// A live sensor's steps stop widening here, at about a week in all.
const WIDEST: i64 = 1024;
const SECOND: i64 = 1_000_000;
/// A step names this many senders. It keeps more, as one of those may lead once steps are joined.
const NAMED_SENDERS: usize = 3;
const KEPT_SENDERS: usize = 16;

/// Adds up each sender's counts, and keeps the highest.
fn busiest(mut senders: Vec<Sender>) -> Vec<Sender> {
    senders.sort_unstable();
    senders.dedup_by(|later, earlier| {
        let is_same = later.src == earlier.src
            && (&later.interface, &later.vrf, later.asn) == (&earlier.interface, &earlier.vrf, earlier.asn);
        earlier.updates += if is_same { later.updates } else { 0 };
        is_same
    });
    senders.sort_by_key(|sender| Reverse(sender.updates));
    senders.truncate(KEPT_SENDERS);
    senders.shrink_to_fit();
    senders
}

impl RateSeries {
    /// Steps widen up to `widest`, and then the oldest go. A time that goes back counts as the latest.
    fn add(&mut self, time: Time, count: u64, senders: &[Sender], widest: i64) {
        if self.updates.is_empty() {
            let start = Time(time.0 - time.0.rem_euclid(SECOND));
            *self = Self { start, step: 1, updates: [0].into(), senders: [Vec::new()].into() };
        }
        let place = |series: &Self| ((time - series.start).as_secs() / series.step as u64) as usize;
        while place(self) >= STEPS && self.step < widest {
            self.step *= 2;
            self.updates = self.updates.make_contiguous().chunks(2).map(|pair| pair.iter().sum()).collect();
            self.senders = self.senders.make_contiguous().chunks(2).map(|pair| busiest(pair.concat())).collect();
        }
        let gone = (place(self) + 1).saturating_sub(STEPS);
        self.updates.drain(..gone.min(self.updates.len()));
        self.senders.drain(..gone.min(self.senders.len()));
        self.start = Time(self.start.0 + gone as i64 * self.step * SECOND);
        self.updates.resize(self.updates.len().max(place(self) + 1), 0);
        self.updates.back_mut().into_iter().for_each(|last| *last += count);
        self.senders.resize(self.updates.len(), Vec::new());
        if let Some(last) = self.senders.back_mut().filter(|_| !senders.is_empty()) {
            *last = busiest([last, senders].concat());
        }
    }
}

#[derive(Clone, Default)]
pub struct Rates {
    whole: RateSeries,
    lately: RateSeries,
    counted: u64,
    /// The end of the second that is being counted.
    pub until: Time,
    /// Whether the oldest steps make room, as they do not in files.
    pub bounded: bool,
}

impl Rates {
    /// `total` had come before this time. Until the input has given one, it is zero.
    /// `senders` have sent what came since the last call.
    #[cold]
    pub fn note(&mut self, time: Time, total: u64, senders: &[Sender]) {
        if time == Time::default() {
            return;
        }
        let latest = if self.until == Time::default() { time } else { Time(self.until.0 - 1) };
        let added = total - std::mem::replace(&mut self.counted, total);
        for (time, count, senders) in [(latest, added, senders), (time, 0, &[])] {
            self.whole.add(time, count, senders, if self.bounded { WIDEST } else { i64::MAX });
            self.lately.add(time, count, senders, 1);
        }
        self.until = self.until.max(Time((time.0 - time.0.rem_euclid(SECOND)).saturating_add(SECOND)));
    }

    /// The whole, and the latest by the second if that says more.
    pub fn into_series(self) -> impl Iterator<Item = RateSeries> {
        let lately = (self.whole.step > 1).then_some(self.lately);
        [self.whole].into_iter().chain(lately).filter(|series| !series.updates.is_empty()).map(|mut series| {
            series.senders.iter_mut().for_each(|senders| senders.truncate(NAMED_SENDERS));
            series
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_widen_without_losing_a_count_and_only_a_live_sensor_forgets() {
        for bounded in [false, true] {
            let mut rates = Rates { bounded, ..Rates::default() };
            for (total, seconds) in (0..).zip([100, 100, 101, 99, 5000, 3_000_000, 3_000_001, 3_000_001]) {
                let sender =
                    Sender { src: [192, 0, 2, 1].into(), interface: None, vrf: None, asn: None, updates: total.min(1) };
                rates.note(Time::new(seconds, 5), total, &[sender]);
            }
            let [whole, lately] = rates.into_series().collect::<Vec<_>>().try_into().unwrap();
            assert_eq!(whole.updates.iter().sum::<u64>(), if bounded { 2 } else { 7 });
            let named = whole.senders.iter().map(|senders| senders.first().map_or(0, |sender| sender.updates));
            assert!(named.eq(whole.updates.iter().copied()));
            assert!(whole.updates.len() <= STEPS && bounded == (whole.start > Time::new(100, 0)));
            assert_eq!(
                (lately.start, lately.updates.range(STEPS - 3..).copied().collect()),
                (Time::new(2_999_402, 0), vec![0, 1, 1])
            );
        }
    }
}

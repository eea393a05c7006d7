//! How many UPDATEs came when: over the whole run in ever wider steps, and lately by the second.

use bgp_inspect_wire::Time;

use crate::records::RateSeries;

/// The most steps in a series.
const STEPS: usize = 600;
/// A live sensor's steps stop widening here, at about a week in all.
const WIDEST: i64 = 1024;
const SECOND: i64 = 1_000_000;

impl RateSeries {
    /// Steps widen up to `widest`, and then the oldest go. A time that goes back counts as the latest.
    fn add(&mut self, time: Time, count: u64, widest: i64) {
        if self.updates.is_empty() {
            *self = Self { start: Time(time.0 - time.0.rem_euclid(SECOND)), step: 1, updates: [0].into() };
        }
        let place = |series: &Self| ((time - series.start).as_secs() / series.step as u64) as usize;
        while place(self) >= STEPS && self.step < widest {
            self.step *= 2;
            self.updates = self.updates.make_contiguous().chunks(2).map(|pair| pair.iter().sum()).collect();
        }
        let gone = (place(self) + 1).saturating_sub(STEPS);
        self.updates.drain(..gone.min(self.updates.len()));
        self.start = Time(self.start.0 + gone as i64 * self.step * SECOND);
        self.updates.resize(self.updates.len().max(place(self) + 1), 0);
        self.updates.back_mut().into_iter().for_each(|last| *last += count);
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
    #[cold]
    pub fn note(&mut self, time: Time, total: u64) {
        if time == Time::default() {
            return;
        }
        let latest = if self.until == Time::default() { time } else { Time(self.until.0 - 1) };
        for (time, count) in [(latest, total - std::mem::replace(&mut self.counted, total)), (time, 0)] {
            self.whole.add(time, count, if self.bounded { WIDEST } else { i64::MAX });
            self.lately.add(time, count, 1);
        }
        self.until = self.until.max(Time((time.0 - time.0.rem_euclid(SECOND)).saturating_add(SECOND)));
    }

    /// The whole, and the latest by the second if that says more.
    pub fn into_series(self) -> impl Iterator<Item = RateSeries> {
        let lately = (self.whole.step > 1).then_some(self.lately);
        [self.whole].into_iter().chain(lately).filter(|series| !series.updates.is_empty())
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
                rates.note(Time::new(seconds, 5), total);
            }
            let [whole, lately] = rates.into_series().collect::<Vec<_>>().try_into().unwrap();
            assert_eq!(whole.updates.iter().sum::<u64>(), if bounded { 2 } else { 7 });
            assert!(whole.updates.len() <= STEPS && bounded == (whole.start > Time::new(100, 0)));
            assert_eq!(
                (lately.start, lately.updates.range(STEPS - 3..).copied().collect()),
                (Time::new(2_999_402, 0), vec![0, 1, 1])
            );
        }
    }
}

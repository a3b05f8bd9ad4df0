//! How fast the stream grows, and when each part of it was written.

use super::Offset;
use crate::commands::Latencies;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

const RATE_WINDOW: Duration = Duration::from_secs(1);
const MARK_PERIOD: Duration = Duration::from_millis(1);
const MARKS_MAX: usize = 4096;
/// When there are too many marks, each keeps at least this fraction of its age from the one before.
const AGE_PRECISION: u32 = 64;

#[derive(Default)]
pub struct Meter {
    /// The stream had grown past each offset at that time, and not long before.
    marks: VecDeque<(Offset, Instant)>,
    end: Option<Offset>,
    /// The stream's end at each tick of the last window.
    ticks: VecDeque<(Offset, Instant)>,
    pub bytes_per_second: u64,
    pub peak_bytes_per_second: u64,
    /// From a write to a replica's acknowledgement of it. Each millisecond in which the stream grew counts once.
    pub ack_lags: Latencies,
}

impl Meter {
    #[inline]
    pub fn note_end(&mut self, end: Offset, now: Instant) {
        let Some(before) = self.end.replace(end).filter(|before| *before < end) else { return };
        if self.marks.back().is_none_or(|(_, then)| now - *then >= MARK_PERIOD) {
            self.marks.push_back((before, now));
        }
        if self.marks.len() == MARKS_MAX {
            self.thin_out(now);
        }
    }

    pub fn tick(&mut self, end: Offset, now: Instant) {
        self.ticks.push_back((end, now));
        while self.ticks.get(1).is_some_and(|(_, then)| now - *then >= RATE_WINDOW) {
            self.ticks.pop_front();
        }
        let (before, then) = self.ticks[0];
        self.bytes_per_second = ((end - before) as f64 / (now - then).max(RATE_WINDOW).as_secs_f64()) as u64;
        self.peak_bytes_per_second = self.peak_bytes_per_second.max(self.bytes_per_second);
    }

    /// How long ago the byte after `offset` was written. Zero if there is none.
    pub fn age_after(&self, offset: Offset, now: Instant) -> Duration {
        let index = self.marks.partition_point(|(start, _)| *start <= offset).saturating_sub(1);
        self.marks.get(index).filter(|_| Some(offset) < self.end).map_or(Duration::ZERO, |(_, then)| now - *then)
    }

    /// A replica has acknowledged this part of the stream.
    pub fn note_ack(&mut self, acked: std::ops::Range<Offset>, now: Instant) {
        let [first, end] =
            [acked.start + 1, acked.end].map(|offset| self.marks.partition_point(|(start, _)| *start < offset));
        let marks = self.marks.range(first.saturating_sub(1).min(end)..end).filter(|_| !acked.is_empty());
        marks.for_each(|(_, then)| self.ack_lags.record(now - *then, 1));
    }

    #[cold]
    fn thin_out(&mut self, now: Instant) {
        let mut last_kept = None;
        self.marks.retain(|(_, then)| {
            let is_kept = last_kept.is_none_or(|last| *then - last >= (now - *then) / AGE_PRECISION);
            last_kept = if is_kept { Some(*then) } else { last_kept };
            is_kept
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_and_ages_follow_a_burst_however_long_the_stream() {
        let (mut meter, start, mut end) = (Meter::default(), Instant::now(), 0);
        let at = |millis| start + Duration::from_millis(millis);
        for millis in 0..=100_000 {
            end += if (5000..7000).contains(&millis) { 1000 } else { 10 };
            meter.note_end(end, at(millis));
            if millis % 100 == 0 {
                meter.tick(end, at(millis));
            }
        }
        assert_eq!((meter.bytes_per_second, meter.peak_bytes_per_second), (10_000, 1_000_000));
        assert!(meter.marks.len() < MARKS_MAX);
        for millis in [0, 1, 50, 3000, 80_000] {
            let age = meter.age_after(end - 10 * millis, at(100_001)).as_millis() as u64;
            assert!((millis..=millis + millis / 25).contains(&age), "{age} for {millis}");
        }
    }
}

//! Keeps a snapshot's readers together while their speeds are alike, so that none of them needs the disk.

use super::Offset;
use std::time::{Duration, Instant};

/// A reader is waited for while it goes at this share of the fastest one's speed.
const SPEED_SHARE_MIN: f64 = 0.5;
/// Forgives a reader that was only off its CPU for a moment.
const GRACE: Duration = Duration::from_millis(100);
/// A longer pause of the fastest reader, as while it flushes its old data, says nothing about its speed.
const PAUSE_COUNTED_MAX: Duration = Duration::from_millis(20);

pub enum Convoy {
    /// No gap has opened yet. The fastest came to `reached` at `moved_at`, after reading for `busy`.
    Close {
        reached: Offset,
        moved_at: Instant,
        busy: Duration,
    },
    /// The slowest was at `from` when one did. It must average `least_speed`, in bytes a second.
    Waiting {
        since: Instant,
        from: Offset,
        least_speed: f64,
    },
    Broken,
}

impl Convoy {
    pub fn new(now: Instant) -> Self {
        Self::Close { reached: 0, moved_at: now, busy: Duration::ZERO }
    }

    /// Which of the two sets the pace. A gap of up to `slack` bytes does not count.
    pub fn leader(&mut self, (slowest, fastest): (Offset, Offset), slack: u64, now: Instant) -> Offset {
        match *self {
            Self::Close { reached, moved_at, busy } if fastest > reached => {
                let busy = busy + (now - moved_at).min(PAUSE_COUNTED_MAX);
                *self = if fastest.saturating_sub(slowest) > slack {
                    let least_speed = fastest as f64 / busy.as_secs_f64() * SPEED_SHARE_MIN;
                    Self::Waiting { since: now, from: slowest, least_speed }
                } else {
                    Self::Close { reached: fastest, moved_at: now, busy }
                };
            }
            Self::Waiting { since, from, least_speed } => {
                let owed = (now - since).saturating_sub(GRACE).as_secs_f64() * least_speed;
                if (slowest.saturating_sub(from) as f64) < owed {
                    *self = Self::Broken;
                }
            }
            _ => {}
        }
        if matches!(self, Self::Waiting { .. }) { slowest } else { fastest }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLACK: u64 = 1000;

    /// Two readers of 100,000 bytes, the first at 10 bytes a millisecond, which both begin after `pause`.
    /// Returns the widest gap, and the milliseconds that the first took from then.
    fn race_after(pause: Duration, speed_of_second: impl Fn(u64) -> u64) -> (u64, u64) {
        let cut_at = Instant::now();
        let (mut convoy, start) = (Convoy::new(cut_at), cut_at + pause);
        let (mut first, mut second, mut made, mut gap, mut millis) = (0, 0, 0, 0, 0);
        while first < 100_000 {
            made = made.max(convoy.leader((second, first), SLACK, start + Duration::from_millis(millis)) + 10);
            (first, second) = (made.min(first + 10), made.min(second + speed_of_second(millis)));
            (gap, millis) = (gap.max(first - second), millis + 1);
        }
        (gap, millis)
    }

    fn race(speed_of_second: impl Fn(u64) -> u64) -> (u64, u64) {
        race_after(Duration::ZERO, speed_of_second)
    }

    #[test]
    fn a_pause_at_the_start_does_not_make_the_leader_seem_slow() {
        let (_, millis) = race_after(Duration::from_secs(10), |_| 3);
        assert!(millis <= 10_500, "{millis} ms");
    }

    #[test]
    fn a_reader_that_is_somewhat_slower_is_waited_for() {
        for speed in 6..=10 {
            let (gap, millis) = race(|_| speed);
            assert!(gap <= SLACK + 20 && millis <= 100_000 / speed + 1, "{speed}: {gap} bytes, {millis} ms");
        }
    }

    #[test]
    fn a_much_slower_one_is_soon_left_behind() {
        for speed in 0..=4 {
            let (_, millis) = race(|_| speed);
            assert!(millis <= 10_500, "{speed}: {millis} ms");
        }
    }

    #[test]
    fn one_that_slows_down_later_at_most_doubles_the_time() {
        for change_at in (0..12_000).step_by(1000) {
            let (_, millis) = race(|millis| if millis < change_at { 9 } else { 1 });
            assert!(millis <= 20_100, "{change_at}: {millis} ms");
        }
    }
}

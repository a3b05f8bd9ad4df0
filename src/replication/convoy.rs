//! Keeps a snapshot's readers together while their speeds are alike, so that none of them needs the disk.

use super::Offset;
use std::time::{Duration, Instant};

/// A reader is waited for while it goes at this share of the fastest one's speed.
const SPEED_SHARE_MIN: f64 = 0.5;
/// Forgives a reader that was only off its CPU for a moment.
const GRACE: Duration = Duration::from_millis(100);

pub enum Convoy {
    /// No gap has opened since then.
    Close(Instant),
    /// The slowest was at `from` when it did. It must average `least_speed`, in bytes a second.
    Waiting {
        since: Instant,
        from: Offset,
        least_speed: f64,
    },
    Broken,
}

impl Convoy {
    /// Which of the two sets the pace. A gap of up to `slack` bytes does not count.
    pub fn leader(&mut self, (slowest, fastest): (Offset, Offset), slack: u64, now: Instant) -> Offset {
        match *self {
            Self::Close(start) if fastest.saturating_sub(slowest) > slack => {
                let least_speed = fastest as f64 / (now - start).as_secs_f64() * SPEED_SHARE_MIN;
                *self = Self::Waiting { since: now, from: slowest, least_speed };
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

    /// Two readers of 100,000 bytes, the first at 10 bytes a millisecond. Returns the widest gap, and
    /// the milliseconds that the first took.
    fn race(speed_of_second: impl Fn(u64) -> u64) -> (u64, u64) {
        let start = Instant::now();
        let (mut convoy, mut first, mut second, mut made, mut gap, mut millis) = (Convoy::Close(start), 0, 0, 0, 0, 0);
        while first < 100_000 {
            made = made.max(convoy.leader((second, first), SLACK, start + Duration::from_millis(millis)) + 10);
            (first, second) = (made.min(first + 10), made.min(second + speed_of_second(millis)));
            (gap, millis) = (gap.max(first - second), millis + 1);
        }
        (gap, millis)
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

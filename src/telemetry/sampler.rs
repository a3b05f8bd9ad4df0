//! Chooses the commands to time. Reading the clock twice costs as much as a short command does.

use crate::commands::{Command, Flag};
use crate::config::Timing;

/// A prime, so that no pipeline's pattern keeps step with it.
const PERIOD: u32 = 61;
/// A slow log that is this keen wants short commands too.
const KEEN_MICROS_MAX: i64 = 1000;

/// For one run of commands. It picks the first, every one that can take long, and a sample of the rest.
pub struct Sampler {
    /// How many of the rest until the next that it picks.
    gap: u32,
    period: u32,
    is_first: bool,
}

impl Sampler {
    pub fn new(timing: &Timing) -> Self {
        let period = if (0..KEEN_MICROS_MAX).contains(&timing.slow_micros) { 1 } else { PERIOD };
        Self { gap: fastrand::u32(1..=period), period, is_first: true }
    }

    /// What it picked was only a part of a request, which is not timed.
    pub fn pick_next(&mut self) {
        self.is_first = true;
    }

    /// How many commands this one's time stands for. Zero if it is not to be timed.
    #[inline(always)]
    pub fn weigh(&mut self, command: &Command) -> u32 {
        if std::mem::take(&mut self.is_first) || !command.flags.intersects(Flag::FAST | Flag::QUICK) {
            return 1;
        }
        self.gap -= 1;
        if self.gap > 0 {
            return 0;
        }
        self.gap = self.period;
        self.period
    }
}

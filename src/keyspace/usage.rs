//! How recently or how often a key is used, in the three bytes that its entry has for that.
//!
//! Both forms are Redis's, so OBJECT, RESTORE and an RDB's eviction data mean the same here: a clock
//! in seconds, or a clock in minutes above a logarithmic counter.

use super::UnixMillis;
use crate::config::{Eviction, Ranking};

const SECONDS_MASK: u32 = (1 << 24) - 1;
/// So that a new key is not the first to go.
const NEW_KEY_FREQUENCY: u8 = 5;

#[derive(Clone, Copy, Default)]
pub struct Usage([u8; 3]);

/// A key's usage in a form that can travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UsageReport {
    IdleSeconds(u32),
    Frequency(u8),
}

/// Reads and writes usage, at one instant and under one policy.
#[derive(Clone, Copy)]
pub struct UsageClock {
    pub policy: Eviction,
    pub now: UnixMillis,
}

impl UsageClock {
    #[inline]
    pub fn counts_frequency(&self) -> bool {
        self.policy.ranking == Ranking::Frequency
    }

    #[inline]
    pub fn fresh(&self) -> Usage {
        if self.counts_frequency() { self.with_frequency(NEW_KEY_FREQUENCY) } else { self.idle_for(0) }
    }

    #[inline]
    pub fn after_use(&self, usage: Usage) -> Usage {
        if self.counts_frequency() { self.count_use(usage) } else { self.idle_for(0) }
    }

    pub fn report(&self, usage: Usage) -> UsageReport {
        match self.counts_frequency() {
            true => UsageReport::Frequency(self.frequency(usage)),
            false => UsageReport::IdleSeconds(self.idle_seconds(usage)),
        }
    }

    /// A report of the kind that the policy has no use for counts as none.
    #[inline]
    pub fn restore(&self, report: Option<UsageReport>) -> Usage {
        match (report, self.counts_frequency()) {
            (Some(UsageReport::Frequency(frequency)), true) => self.with_frequency(frequency),
            (Some(UsageReport::IdleSeconds(seconds)), false) => self.idle_for(seconds.min(SECONDS_MASK)),
            _ => self.fresh(),
        }
    }

    pub fn idle_seconds(&self, Usage([low, middle, high]): Usage) -> u32 {
        self.seconds().wrapping_sub(u32::from_le_bytes([low, middle, high, 0])) & SECONDS_MASK
    }

    /// The counter, less one for each `lfu-decay-time` since it last moved.
    pub fn frequency(&self, Usage([counter, low, high]): Usage) -> u8 {
        let idle_minutes = u32::from(self.minutes().wrapping_sub(u16::from_le_bytes([low, high])));
        let decay = idle_minutes.checked_div(self.policy.lfu_decay_minutes).unwrap_or(0);
        counter.saturating_sub(decay.try_into().unwrap_or(u8::MAX))
    }

    #[cold]
    fn count_use(&self, usage: Usage) -> Usage {
        let frequency = self.frequency(usage);
        let odds = u64::from(frequency.saturating_sub(NEW_KEY_FREQUENCY)) * u64::from(self.policy.lfu_log_factor);
        self.with_frequency(frequency.saturating_add(u8::from(fastrand::u64(..=odds) == 0)))
    }

    #[inline]
    fn idle_for(&self, seconds: u32) -> Usage {
        let [low, middle, high, _] = self.seconds().wrapping_sub(seconds).to_le_bytes();
        Usage([low, middle, high])
    }

    fn with_frequency(&self, counter: u8) -> Usage {
        let [low, high] = self.minutes().to_le_bytes();
        Usage([counter, low, high])
    }

    #[inline]
    fn seconds(&self) -> u32 {
        (self.now as u64 / 1000) as u32
    }

    fn minutes(&self) -> u16 {
        (self.seconds() / 60) as u16
    }
}

//! What is kept of single commands: those that were slow, and what monitors are shown. Shared by all cores.

mod monitor;
mod sampler;
mod secrets;
mod slow_log;
mod spikes;

pub use monitor::monitor_line;
pub use sampler::Sampler;

use crate::commands::{Command, Flag};
use crate::config::Timing;
use crate::resp::OwnedArgs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

#[derive(Default)]
pub struct Telemetry {
    pub slow_log: slow_log::SlowLog,
    pub spikes: spikes::Spikes,
    has_monitors: AtomicBool,
}

/// A request, with its client's address and name.
pub struct Culprit {
    pub request: OwnedArgs,
    pub peer: String,
    pub name: String,
}

impl Telemetry {
    #[inline]
    pub fn has_monitors(&self) -> bool {
        self.has_monitors.load(SeqCst)
    }

    pub fn set_has_monitors(&self, has_any: bool) {
        self.has_monitors.store(has_any, SeqCst);
    }

    /// Keeps the command if it took long enough.
    #[inline]
    pub fn note(&self, command: &Command, time: Duration, timing: &Timing, culprit: impl FnOnce() -> Culprit) {
        let is_slow = u64::try_from(timing.slow_micros).is_ok_and(|limit| time >= Duration::from_micros(limit));
        if is_slow && !command.flags.contains(Flag::SKIP_SLOWLOG) {
            self.slow_log.add(command, time, culprit(), timing.slow_log_len);
        }
        if timing.spike_millis > 0 && time >= Duration::from_millis(timing.spike_millis) {
            self.spikes.add(if command.flags.contains(Flag::FAST) { "fast-command" } else { "command" }, time);
        }
    }
}

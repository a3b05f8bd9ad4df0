//! When to try the primary again, and whether to ask for a partial resync then.

use super::LinkError;
use crate::replication::Position;
use std::time::Duration;

const DELAY_UNIT: Duration = Duration::from_millis(125);
const NETWORK_DELAY_MAX: Duration = Duration::from_secs(1);
/// A failure over data may cost the primary a snapshot each time, so these are spaced further.
const DATA_DELAY_MAX: Duration = Duration::from_secs(16);

#[derive(Default)]
pub struct RetryPolicy {
    failures: u32,
    /// How often the stream could not be applied at `last_position`.
    stream_failures: u32,
    last_position: Option<Position>,
}

impl RetryPolicy {
    /// Returns how long to wait. `uptime` is how long the link lasted, if it came up.
    pub fn handle_failure(&mut self, error: &LinkError, uptime: Option<Duration>) -> Duration {
        let is_about_data = !matches!(error, LinkError::Network(_) | LinkError::Refused { .. });
        if uptime.is_some_and(|uptime| !is_about_data || uptime > DATA_DELAY_MAX) {
            self.failures = 0;
        }
        self.failures = self.failures.saturating_add(1);
        self.stream_failures += u32::from(matches!(error, LinkError::Stream(_) | LinkError::Protocol(_)));
        let delay = DELAY_UNIT * (1 << self.failures.min(16));
        match is_about_data {
            true if matches!(error, LinkError::Truncated(_)) => delay.min(NETWORK_DELAY_MAX),
            true => delay.min(DATA_DELAY_MAX),
            false if self.failures == 1 => Duration::ZERO,
            false => (delay / 2).min(NETWORK_DELAY_MAX),
        }
    }

    /// Where to ask to continue from, given where the data stands. A command that stops the link twice
    /// is not asked for again: a snapshot may hold its result in a form that this server can read.
    pub fn resume_point(&mut self, position: Option<Position>) -> Option<Position> {
        if std::mem::replace(&mut self.last_position, position) != position {
            self.stream_failures = self.stream_failures.min(1);
        }
        position.filter(|_| self.stream_failures < 2)
    }
}

//! Gathers a steady trickle of small writes into fewer sends. Each send wakes a replica, which costs both ends
//! more than the writes do. The first few after a quiet spell go at once.

use crate::replication::Offset;
use std::time::{Duration, Instant};

const SEND_PERIOD: Duration = Duration::from_micros(500);
const FREE_SENDS: u32 = 8;
/// This much is worth a send at any time.
const WORTHWHILE_BYTES: u64 = 16 * 1024;

pub struct SendPacer {
    sent_offset: Offset,
    /// When the sends so far would have been over, at one a period.
    paid_until: Instant,
    /// Set while writes are held.
    pub release_at: Option<Instant>,
}

impl SendPacer {
    pub fn new(now: Instant) -> Self {
        Self { sent_offset: 0, paid_until: now, release_at: None }
    }

    /// Whether the replicas are to be fed now, with the stream at `offset`.
    pub fn lets_go(&mut self, offset: Offset, is_urgent: bool, now: Instant) -> bool {
        let (unsent, credit_until) = (offset.abs_diff(self.sent_offset), now + SEND_PERIOD * FREE_SENDS);
        let is_small = (1..WORTHWHILE_BYTES).contains(&unsent) && !is_urgent;
        self.release_at = (is_small && self.paid_until > credit_until).then(|| now + (self.paid_until - credit_until));
        if self.release_at.is_none() {
            self.sent_offset = offset;
            self.paid_until = self.paid_until.max(now) + SEND_PERIOD * u32::from(is_small);
        }
        self.release_at.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_steady_trickle_is_held_and_never_for_longer_than_a_period() {
        let now = Instant::now();
        let mut pacing = SendPacer::new(now);
        assert!((1..=9).all(|offset| pacing.lets_go(offset, false, now)));
        assert!(!pacing.lets_go(10, false, now) && pacing.release_at == Some(now + SEND_PERIOD));
        assert!(pacing.lets_go(11, true, now) && pacing.lets_go(11 + WORTHWHILE_BYTES, false, now));
        assert!(pacing.lets_go(12 + WORTHWHILE_BYTES, false, now + SEND_PERIOD));
    }
}

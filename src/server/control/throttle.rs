//! `key-load-delay`: slows a load down, for tests of what happens during one.

use crate::server::context::Context;
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Throttle {
    /// When the keys so far will have had their time.
    due_at: Option<Instant>,
    pub is_resting: bool,
}

impl Throttle {
    pub fn count_keys(&mut self, count: usize, context: &Context) {
        if let delay @ 1.. = context.config.persistence.key_load_delay_micros {
            *self.due_at.get_or_insert(context.now) += Duration::from_micros(delay * count as u64);
            self.tick(context.now);
        }
    }

    pub fn tick(&mut self, now: Instant) {
        self.is_resting = self.due_at > Some(now);
    }
}

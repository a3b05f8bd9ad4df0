//! Lets a replica's stream go before its readers while it is backed up, so that they cannot make the lag grow.

use crate::runtime::clock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Readers keep a quarter of each core.
const REST_PER_TIME_USED: u32 = 3;
/// A shorter rest is put off, so light readers never wait.
const REST_MIN: Duration = Duration::from_millis(1);

pub struct Precedence {
    is_stream_backed_up: AtomicBool,
    epoch: Instant,
    /// Since `epoch`. The latest of all cores, as any request may need any shard.
    rest_end_micros: AtomicU64,
}

impl Precedence {
    pub(super) fn new() -> Self {
        Self { is_stream_backed_up: false.into(), epoch: clock::now(), rest_end_micros: 0.into() }
    }

    #[inline]
    pub fn is_stream_backed_up(&self) -> bool {
        self.is_stream_backed_up.load(Relaxed)
    }

    /// Only the control core calls it. Returns whether that ends a rest.
    pub(super) fn set_stream_backed_up(&self, is_backed_up: bool) -> bool {
        if self.is_stream_backed_up() == is_backed_up {
            return false;
        }
        let was_resting = self.rest_end(clock::now()).is_some();
        self.is_stream_backed_up.store(is_backed_up, Relaxed);
        self.rest_end_micros.store(0, Relaxed);
        was_resting
    }

    /// Readers have used `time` of one core.
    pub(super) fn charge(&self, time: Duration, account: &mut Account) {
        let (now, published) = (self.micros(clock::now()), self.rest_end_micros.load(Relaxed));
        // More than was published is left from a rest that was called off.
        let owed_until = account.rest_end_micros.min(published).max(now);
        account.rest_end_micros = owed_until + (time * REST_PER_TIME_USED).as_micros() as u64;
        self.rest_end_micros.fetch_max(account.rest_end_micros, Relaxed);
    }

    /// `None` if readers may go on.
    pub fn rest_end(&self, now: Instant) -> Option<Instant> {
        let end = self.is_stream_backed_up().then(|| self.rest_end_micros.load(Relaxed))?;
        (self.epoch + Duration::from_micros(end)).checked_sub(REST_MIN).filter(|end| *end > now)
    }

    fn micros(&self, time: Instant) -> u64 {
        (time - self.epoch).as_micros() as u64
    }
}

/// What readers owe one core.
#[derive(Default)]
pub(super) struct Account {
    rest_end_micros: u64,
}

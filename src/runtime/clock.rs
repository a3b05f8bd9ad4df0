//! The two clocks: the calendar for expiry, and a monotonic one for timeouts.

use std::time::{Instant, SystemTime};

pub fn unix_micros() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_micros() as i64)
}

pub fn unix_millis() -> i64 {
    unix_micros() / 1000
}

pub fn now() -> Instant {
    Instant::now()
}

/// Stops the whole core.
pub fn sleep(time: std::time::Duration) {
    std::thread::sleep(time);
}

//! Simulated time.

use super::simulated::{self, with_world};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

const FIRST_UNIX_MICROS: i64 = 1_800_000_000_000_000;

pub fn unix_micros() -> i64 {
    with_world(|world| FIRST_UNIX_MICROS + world.now as i64 + world.clock_skew.get(&world.host()).unwrap_or(&0))
}

pub fn unix_millis() -> i64 {
    unix_micros() / 1000
}

pub fn now() -> Instant {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    *START + Duration::from_micros(simulated::now())
}

pub fn sleep(time: Duration) {
    simulated::sleep_until(simulated::after(time));
}

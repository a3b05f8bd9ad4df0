//! A simulated doorbell. Ringing it is also where a core may be preempted in mid-turn.

use super::simulated::{self, with_world};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

const PREEMPTION_MICROS_MAX: u64 = 200;

#[derive(Default)]
pub struct Doorbell {
    is_parked: AtomicBool,
    owner: AtomicUsize,
    pub(super) has_rung: Arc<AtomicBool>,
}

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        Ok(Self::default())
    }

    pub fn ring(&self) -> bool {
        if fastrand::u8(..4) == 0 && !std::thread::panicking() {
            simulated::sleep_until(simulated::now() + fastrand::u64(1..PREEMPTION_MICROS_MAX));
        }
        let must_wake = self.is_parked.swap(false, Relaxed);
        if must_wake {
            self.has_rung.store(true, Relaxed);
            with_world(|world| world.wake(self.owner.load(Relaxed), 0));
        }
        must_wake
    }

    pub fn announce_parking(&self) {
        self.owner.store(with_world(|world| world.current), Relaxed);
        self.is_parked.store(true, Relaxed);
    }

    pub fn announce_running(&self) {
        self.is_parked.store(false, Relaxed);
    }
}

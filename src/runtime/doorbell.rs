//! Wakes a core, at the cost of a system call only if it is parked.

use nix::sys::eventfd::{EfdFlags, EventFd};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

pub struct Doorbell {
    is_parked: AtomicBool,
    knocker: Knocker,
}

/// Ends its core's wait, or the next one, and always costs a system call.
#[derive(Clone)]
pub(super) struct Knocker(Arc<EventFd>);

impl Knocker {
    pub fn knock(&self) {
        // Nobody reads the counter: each write is an edge for the ring's poll.
        self.0.write(1).expect("an eventfd counts to 2^64");
    }
}

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self { is_parked: AtomicBool::new(false), knocker: Knocker(Arc::new(event)) })
    }

    /// Call after publishing the work. Returns whether the core had to be woken.
    pub fn ring(&self) -> bool {
        // Pairs with the fence in `announce_parking`: we see the flag, or the core sees the work.
        fence(Ordering::SeqCst);
        let must_wake = self.is_parked.load(Ordering::Relaxed) && self.is_parked.swap(false, Ordering::Relaxed);
        if must_wake {
            self.knocker.knock();
        }
        must_wake
    }

    /// The owner calls this, looks for work once more, and only then sleeps.
    pub fn announce_parking(&self) {
        self.is_parked.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    pub fn announce_running(&self) {
        self.is_parked.store(false, Ordering::Relaxed);
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.knocker.0.as_raw_fd()
    }

    pub(super) fn knocker(&self) -> Knocker {
        self.knocker.clone()
    }
}

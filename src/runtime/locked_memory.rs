//! Spends `RLIMIT_MEMLOCK` sparingly. Rings, executors and zero-copy sends all count against it, summed
//! over all of a user's processes, and it is usually 8 MiB.

use nix::sys::resource::{Resource, getrlimit};
use std::io;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// An executor's three rings each register its I/O memory.
const EXECUTOR_BYTES: u64 = 256 * 1024;

static LIMIT_BYTES: LazyLock<u64> = LazyLock::new(|| getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(soft, _)| soft));
static PINNED_BYTES: AtomicU64 = AtomicU64::new(0);

/// For that many rings, with some to spare for the user's other processes.
pub(super) fn check_rings_fit(count: usize) -> Result<(), String> {
    const RING_BYTES: u64 = 32 * 1024;
    const SPARE_BYTES: u64 = 512 * 1024;
    let needed = SPARE_BYTES + count as u64 * RING_BYTES;
    let shortage = || {
        format!(
            "RLIMIT_MEMLOCK is {} KiB; raise it to {} KiB or more with 'ulimit -l'",
            *LIMIT_BYTES >> 10,
            needed >> 10
        )
    };
    if *LIMIT_BYTES >= needed { Ok(()) } else { Err(shortage()) }
}

pub fn can_afford_executors(count: usize) -> bool {
    count as u64 * EXECUTOR_BYTES <= *LIMIT_BYTES / 16
}

/// A zero-copy send's share, for as long as it lives.
pub(super) struct Pinned(u64);

impl Pinned {
    /// `None` once sends hold an eighth of the limit. A replica that stops reading holds its share
    /// until it is dropped, and must not keep the user's other servers from starting.
    pub fn reserve(bytes: usize) -> Option<Self> {
        (PINNED_BYTES.load(Relaxed) < *LIMIT_BYTES / 8).then(|| {
            PINNED_BYTES.fetch_add(bytes as u64, Relaxed);
            Self(bytes as u64)
        })
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        PINNED_BYTES.fetch_sub(self.0, Relaxed);
    }
}

/// Making a ring can fail for a moment, while the kernel still counts the rings of a dead process.
pub(super) fn retry_briefly<T>(mut make: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    const PAUSES: [Duration; 20] = [Duration::from_millis(50); 20];
    PAUSES.into_iter().fold(make(), |made, pause| {
        made.or_else(|_| {
            std::thread::sleep(pause);
            make()
        })
    })
}

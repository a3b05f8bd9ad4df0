//! The allocator, cache hints, and freeing large things away from the cores.
#![allow(unsafe_code)]

use crossbeam::channel::{Sender, unbounded};
use std::sync::OnceLock;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

static REAPER: OnceLock<Sender<Box<dyn Send>>> = OnceLock::new();

/// Starts the thread behind `discard`. Call it from an unpinned thread, whose affinity it inherits.
pub fn start_reaper() -> std::io::Result<()> {
    let (sender, garbage) = unbounded::<Box<dyn Send>>();
    std::thread::Builder::new().name("reaper".into()).spawn(move || garbage.iter().for_each(drop))?;
    REAPER.get_or_init(|| sender);
    Ok(())
}

/// Drops `garbage` on the reaper's thread, or here if there is none.
pub fn discard(garbage: impl Send + 'static) {
    if let Some(reaper) = REAPER.get() {
        let _ = reaper.send(Box::new(garbage));
    }
}

/// The allocator asks for transparent huge pages. Each one that is touched stalls its shard, and so
/// every ticket, while the kernel clears 2 MiB.
pub fn disable_huge_pages() {
    // It fails only on a kernel that has none.
    let _ = nix::sys::prctl::set_thp_disable(true);
}

/// Lets the allocator return this thread's free pages to the system. An idle thread never would.
pub fn release_unused() {
    // SAFETY: `mi_collect` has no preconditions.
    unsafe { libmimalloc_sys::mi_collect(false) }
}

/// Asks for the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0)
    };
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, and changes no state that Rust can see.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags))
    };
    let _ = address;
}

/// Asks for the three cache lines from `address` on, which hold a typical request or record.
#[inline(always)]
pub fn prefetch_run(address: *const u8) {
    (0..3).for_each(|line| prefetch(address.wrapping_add(line * 64)));
}

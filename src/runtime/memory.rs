//! The allocator, cache hints, and freeing large things away from the cores.
#![allow(unsafe_code)]

use crossbeam::channel::{Sender, unbounded};
use libmimalloc_sys as mi;
use std::alloc::{GlobalAlloc, Layout};
use std::sync::OnceLock;

#[global_allocator]
static ALLOCATOR: Mimalloc = Mimalloc;

/// Asks mimalloc for an alignment only if its blocks might lack it. Any aligned request for a size that
/// is no power of two is padded, and lands in the next size class.
struct Mimalloc;

#[inline]
fn is_aligned_anyway(size: usize, align: usize) -> bool {
    align <= 16 && align <= size
}

/// # Safety
/// `align` is a power of two.
#[inline(never)]
unsafe fn allocate_aligned(size: usize, align: usize) -> *mut u8 {
    const CACHE_LINE_BYTES: usize = 64;
    // SAFETY: the caller's promise; and the block that is freed has just been allocated.
    unsafe {
        // Blocks of whole cache lines nearly always begin on one.
        if align <= CACHE_LINE_BYTES {
            let block = mi::mi_malloc(size);
            if block.addr().is_multiple_of(align) {
                return block.cast();
            }
            mi::mi_free(block);
        }
        mi::mi_malloc_aligned(size, align).cast()
    }
}

// SAFETY: mimalloc keeps the contract of `malloc`, whose blocks suit any type that fits in them.
unsafe impl GlobalAlloc for Mimalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        // SAFETY: a layout's alignment is a power of two.
        unsafe {
            if is_aligned_anyway(size, align) { mi::mi_malloc(size).cast() } else { allocate_aligned(size, align) }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        unsafe { mi::mi_zalloc_aligned(layout.size(), layout.align()) }.cast()
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller got the block from this allocator.
        unsafe { mi::mi_free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as in `alloc` and `dealloc`.
        unsafe {
            match is_aligned_anyway(size, layout.align()) {
                true => mi::mi_realloc(block.cast(), size).cast(),
                false => mi::mi_realloc_aligned(block.cast(), size, layout.align()).cast(),
            }
        }
    }
}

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

/// How many things wait to be dropped.
pub fn discarded_count() -> usize {
    REAPER.get().map_or(0, Sender::len)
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
    unsafe { mi::mi_collect(false) }
}

/// Call for each of many new blocks. When one shows that the allocator has begun on a fresh page of its own,
/// the rest of that is faulted in with one call, in place of fifteen faults.
#[inline]
pub fn expect_more_after<T>(block: *const T, len: usize) {
    const ALLOCATOR_PAGE_BYTES: usize = 64 * 1024;
    const MARK: usize = 4096;
    let offset = block.addr() % ALLOCATOR_PAGE_BYTES;
    if (offset..offset + len).contains(&MARK) {
        let start = block.wrapping_byte_add(MARK - offset).cast_mut().cast();
        // SAFETY: this changes no contents, and fails harmlessly where nothing is mapped.
        unsafe { libc::madvise(start, ALLOCATOR_PAGE_BYTES - MARK, libc::MADV_POPULATE_WRITE) };
    }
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

#[cfg(test)]
mod tests {
    #[test]
    fn a_block_of_a_class_s_size_takes_no_more() {
        for size in [48, 80, 96, 112, 160] {
            let blocks: Vec<_> = (0..5000).map(|_| vec![1u64; size / 8]).collect();
            // SAFETY: each is a live block of this allocator.
            assert!(blocks.iter().all(|block| unsafe { super::mi::mi_usable_size(block.as_ptr().cast()) } == size));
        }
    }
}

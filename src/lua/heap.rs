//! A Lua state's allocator, which caps what scripts can take.
#![allow(unsafe_code)]

use super::Run;
use libmimalloc_sys as mi;
use mlua::ffi::{self, lua_State};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::{self, NonNull};

/// Garbage counts, since Lua 5.1 does not collect when it runs short.
pub const HEAP_BYTES_MAX: usize = 4 << 30;

/// The allocator's user data.
#[derive(Default)]
pub struct Heap {
    pub bytes: Cell<usize>,
    /// Only while Lua's own code runs, for a refusal is raised with `longjmp`.
    pub may_refuse: Cell<bool>,
    /// Empty between runs, and while `with_run` has the run out.
    pub run: Cell<Option<NonNull<Run<'static>>>>,
}

/// # Safety
/// `state` is a thread of a live `State`, which outlives the result.
#[inline]
pub unsafe fn heap_of<'a>(state: *mut lua_State) -> &'a Heap {
    let mut data = ptr::null_mut();
    // SAFETY: the user data is the state's heap.
    unsafe {
        ffi::lua_getallocf(state, &mut data);
        &*data.cast()
    }
}

/// For Rust code that Lua calls.
///
/// # Safety
/// As for `heap_of`.
#[inline]
pub unsafe fn without_refusals<T>(state: *mut lua_State, work: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's promise.
    let may_refuse = unsafe { &heap_of(state).may_refuse };
    let (before, result) = (may_refuse.replace(false), work());
    may_refuse.set(before);
    result
}

pub unsafe extern "C" fn allocate(heap: *mut c_void, block: *mut c_void, old_size: usize, size: usize) -> *mut c_void {
    // SAFETY: Lua passes the state's heap, and null or a block from here.
    unsafe {
        let heap = &*heap.cast::<Heap>();
        let bytes = (heap.bytes.get() - old_size).saturating_add(size);
        // Lua grows a coroutine's stack where it could not catch a refusal, so only new blocks are refused.
        if block.is_null() && size > 0 && bytes > HEAP_BYTES_MAX && heap.may_refuse.get() {
            return ptr::null_mut();
        }
        heap.bytes.set(bytes);
        if size == 0 {
            mi::mi_free(block);
            return ptr::null_mut();
        }
        let moved = if block.is_null() { mi::mi_malloc(size) } else { mi::mi_realloc(block, size) };
        assert!(!moved.is_null(), "out of memory for a script's {size} bytes");
        moved
    }
}

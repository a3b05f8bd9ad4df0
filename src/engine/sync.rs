//! What the lock-free structures are built from. `tests/loom.rs` puts loom's twins in its place.

pub use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, Ordering, fence};

#[derive(Default)]
pub struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    #[inline]
    pub fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
        read(self.0.get())
    }

    #[inline]
    pub fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
        write(self.0.get())
    }
}

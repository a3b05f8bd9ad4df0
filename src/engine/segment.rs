//! A shard's backlog segment: a lock-free queue from that shard to the coordinator.
//!
//! It is a linked list that never fills, since a shard must not wait. The producer fills the last
//! node in place, and reuses the nodes that the consumer has left, buffers and all, so a steady
//! stream allocates nothing.
//!
//! ```text
//! oldest -> (left behind) -> reading -> (published) -> open -> null
//! ```
#![allow(unsafe_code)]

use super::sync::{AtomicPtr, AtomicU64, Ordering, UnsafeCell};
use crossbeam::utils::CachePadded;
use std::ptr::NonNull;
use std::sync::Arc;

/// More nodes than this, left over from a burst, are freed.
const SPARE_NODES_MAX: u64 = 8;

struct Node<T> {
    value: UnsafeCell<T>,
    /// Setting this publishes the value.
    next: AtomicPtr<Node<T>>,
}

impl<T: Default> Node<T> {
    fn allocate() -> NonNull<Self> {
        NonNull::from(Box::leak(Box::new(Self {
            value: UnsafeCell::default(),
            next: AtomicPtr::new(std::ptr::null_mut()),
        })))
    }
}

struct Shared<T> {
    /// How many nodes the consumer has left behind for good.
    consumed: CachePadded<AtomicU64>,
    /// The producer's alone; it is here so that whichever end goes last can free the list.
    oldest: AtomicPtr<Node<T>>,
}

impl<T> Drop for Shared<T> {
    fn drop(&mut self) {
        let mut next = self.oldest.load(Ordering::Relaxed);
        while !next.is_null() {
            // SAFETY: both ends are gone, and each node is a leaked `Box` that is in the list once.
            next = unsafe { Box::from_raw(next) }.next.load(Ordering::Relaxed);
        }
    }
}

pub struct Producer<T> {
    shared: Arc<Shared<T>>,
    open: NonNull<Node<T>>,
    reclaimed: u64,
}

pub struct Consumer<T> {
    shared: Arc<Shared<T>>,
    reading: NonNull<Node<T>>,
    consumed: u64,
}

// SAFETY: each end touches only the nodes that the protocol gives it, and values move between threads.
unsafe impl<T: Send> Send for Producer<T> {}
// SAFETY: as above.
unsafe impl<T: Send> Send for Consumer<T> {}

pub fn segment<T: Default>() -> (Producer<T>, Consumer<T>) {
    let first = Node::allocate();
    let shared =
        Arc::new(Shared { consumed: CachePadded::new(AtomicU64::new(0)), oldest: AtomicPtr::new(first.as_ptr()) });
    (
        Producer { shared: Arc::clone(&shared), open: first, reclaimed: 0 },
        Consumer { shared, reading: first, consumed: 0 },
    )
}

impl<T: Default> Producer<T> {
    /// The value to be published next. It holds whatever its node held last.
    #[inline]
    pub fn open(&mut self) -> &mut T {
        // SAFETY: the consumer reads no value whose node has no successor.
        unsafe { self.open.as_ref().value.with_mut(|value| &mut *value) }
    }

    pub fn publish(&mut self) {
        let consumed = self.shared.consumed.load(Ordering::Acquire);
        while consumed - self.reclaimed > SPARE_NODES_MAX {
            // SAFETY: the node is a leaked `Box`, and no longer in the list.
            drop(unsafe { Box::from_raw(self.reclaim().as_ptr()) });
        }
        let next = if consumed > self.reclaimed { self.reclaim() } else { Node::allocate() };
        // SAFETY: the open node is in the list, so it is alive.
        unsafe { self.open.as_ref() }.next.store(next.as_ptr(), Ordering::Release);
        self.open = next;
    }

    /// Unlinks the oldest node, which the consumer must have left.
    fn reclaim(&mut self) -> NonNull<Node<T>> {
        let oldest = NonNull::new(self.shared.oldest.load(Ordering::Relaxed)).expect("the list is never empty");
        // SAFETY: it is in the list, so it is alive.
        let link = &unsafe { oldest.as_ref() }.next;
        self.shared.oldest.store(link.load(Ordering::Relaxed), Ordering::Relaxed);
        link.store(std::ptr::null_mut(), Ordering::Relaxed);
        self.reclaimed += 1;
        oldest
    }
}

impl<T> Consumer<T> {
    /// The oldest published value.
    pub fn peek(&self) -> Option<&T> {
        self.successor()?;
        // SAFETY: the value is published, and the producer leaves its node alone until `pop`.
        Some(unsafe { self.reading.as_ref().value.with(|value| &*value) })
    }

    /// Moves past the oldest published value, after `release` has let go of what it should not keep.
    pub fn pop(&mut self, release: impl FnOnce(&mut T)) {
        let next = self.successor().expect("a published value");
        // SAFETY: as in `peek`, and the mutable borrow means that no `peek` is outstanding.
        unsafe { self.reading.as_ref().value.with_mut(|value| release(&mut *value)) };
        self.reading = next;
        self.consumed += 1;
        self.shared.consumed.store(self.consumed, Ordering::Release);
    }

    fn successor(&self) -> Option<NonNull<Node<T>>> {
        // SAFETY: the producer reclaims only nodes before this one.
        NonNull::new(unsafe { self.reading.as_ref() }.next.load(Ordering::Acquire))
    }
}

//! Tells routing which keys have waiters that need several shards.
//!
//! A write to such a key borrows those shards, so the waiter is served before the next command, as in
//! Redis. This is only a hint. A write that was routed too early to see it, or that another waiter makes
//! as it is served, leaves the waiter to a ticket of its own, and other commands may run before that.

use super::Batch;
use crate::commands::Waiter;
use crate::keyspace::{Address, ShardId};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

const SLOTS: usize = 16 * 1024;
/// A slot is a count of waiters above this many bits, each for the shards whose numbers leave that rest.
const SHARD_BITS: usize = 40;
const ONE_WAITER: u64 = 1 << SHARD_BITS;

pub struct Entanglements {
    waiter_count: AtomicUsize,
    slots: Box<[AtomicU64]>,
}

/// Lasts as long as its waiter may wait.
pub struct Entanglement {
    all: Arc<Entanglements>,
    slots: Vec<usize>,
}

impl Entanglements {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self { waiter_count: 0.into(), slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect() })
    }

    /// `None` if its keys are all on one shard.
    pub fn enter(self: &Arc<Self>, waiter: &Waiter) -> Option<Entanglement> {
        let addresses = || waiter.keys.iter().map(|key| key.address);
        addresses().find(|address| address.shard != waiter.keys[0].address.shard)?;
        let shards = addresses().fold(0, |bits, address| bits | 1 << (address.shard.index() % SHARD_BITS));
        let mut slots: Vec<_> = addresses().map(slot_of).collect();
        slots.sort_unstable();
        slots.dedup();
        slots.iter().for_each(|slot| self.change(*slot, |old| (old + ONE_WAITER) | shards));
        self.waiter_count.fetch_add(1, Relaxed);
        Some(Entanglement { all: Arc::clone(self), slots })
    }

    /// Makes what is routed into the batch from now on heed them.
    pub fn apply_to(self: &Arc<Self>, batch: &mut Batch) {
        if batch.entanglements.is_none() && self.waiter_count.load(Relaxed) > 0 {
            batch.entanglements = Some(Arc::clone(self));
        }
    }

    pub(super) fn shards_at(&self, address: Address, shard_count: usize) -> impl Iterator<Item = ShardId> + use<> {
        let bits = self.slots[slot_of(address)].load(Relaxed);
        let shards = 0..if bits == 0 { 0 } else { shard_count };
        shards.filter(move |shard| bits >> (shard % SHARD_BITS) & 1 == 1).map(|shard| ShardId(shard as u16))
    }

    fn change(&self, slot: usize, change: impl Fn(u64) -> u64) {
        self.slots[slot].update(Relaxed, Relaxed, change);
    }
}

impl Drop for Entanglement {
    fn drop(&mut self) {
        self.all.waiter_count.fetch_sub(1, Relaxed);
        self.slots
            .iter()
            .for_each(|slot| self.all.change(*slot, |old| if old < 2 * ONE_WAITER { 0 } else { old - ONE_WAITER }));
    }
}

fn slot_of(address: Address) -> usize {
    address.place as usize % SLOTS
}

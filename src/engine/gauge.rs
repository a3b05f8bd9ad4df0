//! How much memory the shards' data takes, for every core to read while `maxmemory` is set.

use crate::commands::{Store, candidate_count};
use crate::config::Eviction;
use crate::keyspace::ShardId;
use crossbeam::utils::CachePadded;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pressure {
    None,
    /// Over the limit, with keys that may be evicted.
    Evictable,
    /// Over the limit, and staying so.
    Full,
}

#[derive(Default)]
struct Reading {
    bytes: AtomicUsize,
    has_candidates: AtomicBool,
}

pub struct MemoryGauge {
    shards: Box<[CachePadded<Reading>]>,
    is_evicting: AtomicBool,
}

impl MemoryGauge {
    pub(super) fn new(shard_count: usize) -> Self {
        Self { shards: (0..shard_count).map(|_| CachePadded::default()).collect(), is_evicting: false.into() }
    }

    /// Finishing a ticket publishes this.
    pub(super) fn report(&self, shard: ShardId, store: &Store, policy: &Eviction) {
        let reading = &self.shards[shard.index()];
        reading.bytes.store(store.keyspace.memory_bytes(), SeqCst);
        reading.has_candidates.store(candidate_count(store, policy.candidates) > 0, Relaxed);
    }

    pub fn pressure(&self, policy: &Eviction) -> Pressure {
        if policy.bytes_max == 0
            || self.shards.iter().map(|shard| shard.bytes.load(SeqCst)).sum::<usize>() <= policy.bytes_max
        {
            return Pressure::None;
        }
        if self.shards.iter().any(|shard| shard.has_candidates.load(Relaxed)) {
            Pressure::Evictable
        } else {
            Pressure::Full
        }
    }

    /// Whether the caller is to start an eviction. There is one at a time.
    pub(super) fn claim_eviction(&self, policy: &Eviction) -> bool {
        self.pressure(policy) == Pressure::Evictable && !self.is_evicting.swap(true, SeqCst)
    }

    pub(super) fn end_eviction(&self) {
        self.is_evicting.store(false, SeqCst);
    }
}

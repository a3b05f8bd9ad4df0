//! How much memory the shards' data takes, for every core to read while `maxmemory` is set.

use crate::commands::{Store, Stores, candidate_count};
use crate::config::{Candidates, Eviction};
use crate::keyspace::ShardId;
use crossbeam::utils::CachePadded;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

/// Within a ticket, a shard tells the others each time its data has changed by this much.
const REPORT_STEP_BYTES: usize = 32 * 1024;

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
    /// The sums over those, so that no reader visits every shard.
    total_bytes: CachePadded<AtomicUsize>,
    shards_with_candidates: AtomicUsize,
    is_evicting: AtomicBool,
}

impl MemoryGauge {
    pub(super) fn new(shard_count: usize) -> Self {
        let (total_bytes, shards_with_candidates, is_evicting) = Default::default();
        Self {
            shards: (0..shard_count).map(|_| CachePadded::default()).collect(),
            total_bytes,
            shards_with_candidates,
            is_evicting,
        }
    }

    /// Finishing a ticket publishes this.
    pub(super) fn report(&self, shard: ShardId, store: &Store, policy: &Eviction) {
        let reading = &self.shards[shard.index()];
        let (bytes, has_candidates) = (store.keyspace.memory_bytes(), candidate_count(store, policy.candidates) > 0);
        let add = |sum: &AtomicUsize, new: usize, old: usize| {
            (new != old).then(|| sum.fetch_add(new.wrapping_sub(old), SeqCst))
        };
        add(
            &self.shards_with_candidates,
            has_candidates.into(),
            reading.has_candidates.swap(has_candidates, Relaxed).into(),
        );
        add(&self.total_bytes, bytes, reading.bytes.swap(bytes, Relaxed));
    }

    pub fn pressure(&self, policy: &Eviction) -> Pressure {
        if policy.bytes_max == 0 || self.total_bytes.load(SeqCst) <= policy.bytes_max {
            return Pressure::None;
        }
        if self.shards_with_candidates.load(Relaxed) > 0 { Pressure::Evictable } else { Pressure::Full }
    }

    /// Whether the pressure is `Full`, with all that `shard` has done in this ticket.
    pub(super) fn is_full_with(&self, shard: ShardId, stores: &Stores, policy: &Eviction) -> bool {
        if policy.candidates == Candidates::All {
            return false;
        }
        let (store, reported) = (stores.get(shard), self.shards[shard.index()].bytes.load(Relaxed));
        let own = store.keyspace.memory_bytes();
        let total = self.total_bytes.load(Relaxed) - reported + own;
        if total > policy.bytes_max || own.abs_diff(reported) >= REPORT_STEP_BYTES {
            self.report(shard, store, policy);
        }
        total > policy.bytes_max && self.pressure(policy) == Pressure::Full
    }

    /// Whether the caller is to start an eviction. There is one at a time.
    pub(super) fn claim_eviction(&self, policy: &Eviction) -> bool {
        self.pressure(policy) == Pressure::Evictable && !self.is_evicting.swap(true, SeqCst)
    }

    pub(super) fn end_eviction(&self) {
        self.is_evicting.store(false, SeqCst);
    }
}

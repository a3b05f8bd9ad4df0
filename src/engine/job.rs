//! What a ticket is taken for.

use super::{Batch, LoadBatch, Shard, Source};
use crate::keyspace::ShardId;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub enum Work {
    Commands(Batch),
    Load(LoadBatch),
    /// The origin's shard removes expired keys. It takes a ticket so that the DELs have a place in
    /// the stream.
    Expire,
    /// Runs on every shard at the same point of the order.
    Barrier(Box<dyn Fn(&mut Shard) + Send + Sync>),
}

pub struct Job {
    pub work: Work,
    pub(super) origin: ShardId,
    /// The shards with a part in it, ascending.
    pub(super) shards: Vec<usize>,
    has_effects: AtomicBool,
    is_done: AtomicBool,
}

impl Job {
    pub(super) fn new(work: Work, origin: ShardId, shard_count: usize) -> Arc<Self> {
        let has_part = |shard: &usize| match &work {
            Work::Commands(batch) => batch.involves(*shard),
            Work::Load(batch) => batch.involves(*shard),
            Work::Expire => *shard == origin.index(),
            Work::Barrier(_) => true,
        };
        let shards: Vec<_> = (0..shard_count).filter(has_part).collect();
        Arc::new(Self { work, origin, is_done: shards.is_empty().into(), shards, has_effects: false.into() })
    }

    /// The other kinds are merged as well as run, so they need a ticket even with no shard to run on.
    pub(super) fn is_for_clients(&self) -> bool {
        matches!(&self.work, Work::Commands(batch) if batch.source == Source::Clients)
    }

    /// Every shard has run its part.
    pub fn is_done(&self) -> bool {
        self.is_done.load(Ordering::Acquire)
    }

    /// Why a shard could not apply its part of something that the primary sent.
    pub fn failure(&self) -> Option<&str> {
        match &self.work {
            Work::Commands(batch) => batch.failure.get(),
            Work::Load(batch) => batch.failure.get(),
            Work::Expire | Work::Barrier(_) => None,
        }
        .map(String::as_str)
    }

    pub(super) fn mark_done(&self) {
        self.is_done.store(true, Ordering::Release);
    }

    /// Finishing the ticket publishes this.
    pub(super) fn mark_effects(&self) {
        self.has_effects.store(true, Ordering::Relaxed);
    }

    pub(super) fn has_effects(&self) -> bool {
        self.has_effects.load(Ordering::Relaxed)
    }
}

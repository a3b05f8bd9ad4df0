//! What a ticket is taken for.

use super::{Batch, Engine, LoadBatch, Shard, Source};
use crate::keyspace::ShardId;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

#[expect(clippy::large_enum_variant, reason = "nearly every job is a batch, and each is in an `Arc`")]
pub enum Work {
    Commands(Batch),
    Load(LoadBatch),
    /// Runs on every shard at the same point of the order.
    Barrier(Box<dyn Fn(&mut Shard) + Send + Sync>),
}

pub struct Job {
    pub work: Work,
    pub(super) origin: ShardId,
    /// The shards with a part in it, ascending.
    pub(super) shards: Vec<usize>,
    has_effects: AtomicBool,
    has_run: AtomicBool,
    /// It has messages, which must be on their way before its replies are.
    awaits_delivery: AtomicBool,
}

impl Job {
    pub(super) fn new(work: Work, origin: ShardId, shard_count: usize) -> Arc<Self> {
        let has_part = |shard: &usize| match &work {
            Work::Commands(batch) => batch.involves(*shard),
            Work::Load(batch) => batch.involves(*shard),
            Work::Barrier(_) => true,
        };
        let shards: Vec<_> = (0..shard_count).filter(has_part).collect();
        let publishes = matches!(&work, Work::Commands(batch) if !batch.publications.is_empty());
        let (has_run, has_effects, awaits_delivery) = (shards.is_empty().into(), publishes.into(), publishes.into());
        Arc::new(Self { work, origin, shards, has_effects, has_run, awaits_delivery })
    }

    /// Only clients' requests can be over without a shard or the merger having seen them.
    pub(super) fn needs_ticket(&self) -> bool {
        !(self.is_done() && matches!(&self.work, Work::Commands(batch) if batch.source == Source::Clients))
    }

    /// Its replies are ready.
    pub fn is_done(&self) -> bool {
        self.has_run() && !self.awaits_delivery()
    }

    pub fn awaits_delivery(&self) -> bool {
        self.awaits_delivery.load(Ordering::Acquire)
    }

    /// Call once it has been merged, and its messages have been passed on.
    pub fn mark_delivered(&self, engine: &Engine) {
        self.awaits_delivery.store(false, Ordering::Release);
        engine.wake(self.origin);
    }

    /// Every shard has run its part.
    pub(super) fn has_run(&self) -> bool {
        self.has_run.load(Ordering::Acquire)
    }

    /// Why a shard could not apply its part of something that the primary sent.
    pub fn failure(&self) -> Option<&str> {
        match &self.work {
            Work::Commands(batch) => batch.failure.get(),
            Work::Load(batch) => batch.failure.get(),
            Work::Barrier(_) => None,
        }
        .map(String::as_str)
    }

    pub(super) fn mark_run(&self) {
        self.has_run.store(true, Ordering::Release);
    }

    /// Finishing the ticket publishes this.
    pub(super) fn mark_effects(&self, has_notices: bool) {
        self.has_effects.store(true, Ordering::Relaxed);
        if has_notices {
            self.awaits_delivery.store(true, Ordering::Relaxed);
        }
    }

    pub(super) fn has_effects(&self) -> bool {
        self.has_effects.load(Ordering::Relaxed)
    }
}

//! What a ticket is taken for.

use super::{Batch, Engine, LoadBatch, Shard, Source, Ticket};
use crate::keyspace::ShardId;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, Ordering};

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
    /// One past its ticket if it has effects, once that is known.
    after_ticket: AtomicU64,
    /// The error that kept its writes out of the AOF, or zero.
    aof_error: AtomicI32,
    has_run: AtomicBool,
    /// Its messages must be on their way, or its writes in the AOF, before its replies go.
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
        let publishes = matches!(&work, Work::Commands(batch) if batch.publications.len() + batch.notices.len() > 0);
        let (has_run, has_effects, awaits_delivery) = (shards.is_empty().into(), publishes.into(), publishes.into());
        let (after_ticket, aof_error) = (0.into(), 0.into());
        Arc::new(Self { work, origin, shards, after_ticket, aof_error, has_effects, has_run, awaits_delivery })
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

    /// Call before `mark_delivered`.
    pub fn mark_unsaved(&self, os_error: i32) {
        self.aof_error.store(os_error, Ordering::Relaxed);
    }

    /// Ask once it is done.
    pub fn aof_error(&self) -> Option<i32> {
        Some(self.aof_error.load(Ordering::Relaxed)).filter(|os_error| *os_error != 0)
    }

    /// Its ticket, if it changed any data. Ask once it is done.
    pub fn writing_ticket(&self) -> Option<Ticket> {
        self.after_ticket.load(Ordering::Relaxed).checked_sub(1).map(Ticket)
    }

    /// Finishing the ticket publishes this.
    pub(super) fn mark_writing(&self, ticket: Ticket) {
        self.after_ticket.store(ticket.0 + 1, Ordering::Relaxed);
    }

    /// Every shard has run its part.
    pub(super) fn has_run(&self) -> bool {
        self.has_run.load(Ordering::Acquire)
    }

    /// Why a shard could not apply its part of a stream or of a snapshot.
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
    pub(super) fn mark_effects(&self, awaits_delivery: bool) {
        self.has_effects.store(true, Ordering::Relaxed);
        if awaits_delivery {
            self.awaits_delivery.store(true, Ordering::Relaxed);
        }
    }

    pub(super) fn has_effects(&self) -> bool {
        self.has_effects.load(Ordering::Relaxed)
    }
}

//! Carries one snapshot's chunks from the shards to the coordinator, and its pace the other way.

use super::{CONTROL, Engine};
use crate::keyspace::Keyspace;
use crate::rdb::{Chunk, ChunkWriter};
use crossbeam::queue::SegQueue;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

/// A shard encodes this much between two batches: about a tenth of a millisecond's work.
pub const CHUNK_BYTES: usize = 224 * 1024;
/// How far the shards' walks may run ahead of the reader that sets their pace.
pub const LEAD_BYTES: u64 = 2 << 20;
/// With this much of that lead in hand, the reader will not be kept waiting.
const CUSHION_BYTES: u64 = 1 << 20;
/// Ends a slice that finds little to encode, because writes have done it already.
const STEPS_PER_SLICE_MAX: usize = 256;

pub struct SnapshotFeed {
    chunks: SegQueue<Chunk>,
    produced_bytes: AtomicU64,
    /// The walks rest once they have produced this much. Writes preserve old values regardless.
    allowed_bytes: AtomicU64,
    unfinished_shards: AtomicUsize,
    is_cancelled: AtomicBool,
}

impl SnapshotFeed {
    pub fn new(shard_count: usize) -> Self {
        Self {
            chunks: SegQueue::new(),
            produced_bytes: 0.into(),
            allowed_bytes: 0.into(),
            unfinished_shards: shard_count.into(),
            is_cancelled: false.into(),
        }
    }

    pub fn pop(&self) -> Option<Chunk> {
        self.chunks.pop()
    }

    /// The last chunk has been popped.
    pub fn is_exhausted(&self) -> bool {
        self.unfinished_shards.load(SeqCst) == 0 && self.chunks.is_empty()
    }

    pub fn has_news(&self) -> bool {
        self.unfinished_shards.load(SeqCst) == 0 || !self.chunks.is_empty()
    }

    pub fn allow(&self, bytes: u64, engine: &Engine) {
        let before = self.allowed_bytes.fetch_max(bytes, SeqCst);
        if (before..bytes).contains(&self.produced_bytes.load(SeqCst)) {
            engine.wake_all();
        }
    }

    pub fn cancel(&self, engine: &Engine) {
        self.is_cancelled.store(true, SeqCst);
        engine.wake_all();
    }

    /// Whether `advance` has anything to do.
    pub(super) fn is_hungry(&self) -> bool {
        self.is_cancelled.load(SeqCst) || self.produced_bytes.load(SeqCst) < self.allowed_bytes.load(SeqCst)
    }

    pub(super) fn is_ahead(&self) -> bool {
        self.produced_bytes.load(SeqCst) + LEAD_BYTES > self.allowed_bytes.load(SeqCst) + CUSHION_BYTES
    }

    /// Does one slice of a shard's walk, and returns whether more will follow.
    pub(super) fn advance(&self, keyspace: &mut Keyspace<ChunkWriter>, engine: &Engine) -> bool {
        if self.is_cancelled.load(SeqCst) {
            keyspace.end_snapshot();
            return false;
        }
        let is_full = |keyspace: &mut Keyspace<ChunkWriter>| keyspace.recorder().is_some_and(|writer| writer.is_full());
        let mut steps_left = if self.is_hungry() { STEPS_PER_SLICE_MAX } else { 0 };
        let mut has_more = true;
        while has_more && steps_left > 0 && !is_full(keyspace) {
            has_more = keyspace.advance_snapshot();
            steps_left -= 1;
        }
        if is_full(keyspace) || !has_more {
            let chunk = keyspace.recorder().expect("a snapshot is running").take_chunk();
            self.produced_bytes.fetch_add(chunk.len as u64, SeqCst);
            self.chunks.push(chunk);
            if !has_more {
                keyspace.end_snapshot();
                self.unfinished_shards.fetch_sub(1, SeqCst);
            }
            engine.wake(CONTROL);
        }
        has_more
    }
}

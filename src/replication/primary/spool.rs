//! One snapshot's RDB, from the shards' chunks to the slowest replica's cursor.

use crate::engine::{Engine, SnapshotFeed};
use crate::keyspace::Totals;
use crate::rdb::Envelope;
use crate::replication::block_log::BlockLog;
use crate::replication::{Coordinator, Offset, ReplicationId};
use std::sync::Arc;

/// How far the shards' walks may run ahead of the slowest replica.
const LEAD_BYTES: u64 = 4 << 20;
/// A longer block is one value, which the keyspace holds or held anyway.
const CHUNK_BYTES_MAX: u64 = 1 << 20;

/// A replica's place in the RDB.
#[derive(Clone, Copy)]
pub struct Cursor {
    pub offset: Offset,
    /// False for a replica that must be told the length first, and so reads nothing until the end.
    pub sets_pace: bool,
}

pub struct Spool {
    feed: Arc<SnapshotFeed>,
    pub log: BlockLog,
    /// Until the RDB is complete.
    envelope: Option<Envelope>,
    /// Follows the RDB, for the replicas that read it without knowing its length.
    pub end_mark: ReplicationId,
}

impl Spool {
    pub fn new(feed: Arc<SnapshotFeed>, coordinator: &Coordinator, totals: &[Totals]) -> Self {
        let (envelope, opening) = Envelope::open(
            &[
                ("redis-ver", crate::REDIS_VERSION.to_owned()),
                ("repl-stream-db", coordinator.stream_db().to_string()),
                ("repl-id", coordinator.position().id.to_string()),
                ("repl-offset", coordinator.position().offset.to_string()),
            ],
            totals,
        );
        let mut log = BlockLog::default();
        log.push_block(opening);
        Self { feed, log, envelope: Some(envelope), end_mark: ReplicationId::random() }
    }

    pub fn is_complete(&self) -> bool {
        self.envelope.is_none()
    }

    pub fn has_news(&self) -> bool {
        !self.is_complete() && self.feed.has_news()
    }

    pub fn collect(&mut self) {
        let Some(envelope) = &mut self.envelope else { return };
        while let Some(chunk) = self.feed.pop() {
            envelope.include(&chunk);
            chunk.pieces.into_iter().for_each(|piece| self.log.push_block(piece));
        }
        if self.feed.is_exhausted() {
            self.log.push_block(envelope.close());
            self.envelope = None;
        }
    }

    /// Fits the spool and the walks to its readers. Returns false if none is left.
    pub fn pace(&mut self, cursors: impl Iterator<Item = Cursor> + Clone, engine: &Engine) -> bool {
        let Some(oldest) = cursors.clone().map(|cursor| cursor.offset).min() else {
            if !self.is_complete() {
                self.feed.cancel(engine);
            }
            return false;
        };
        self.log.trim(oldest);
        let slowest = cursors.filter(|cursor| cursor.sets_pace).map(|cursor| cursor.offset).min();
        self.feed.allow(slowest.unwrap_or(self.log.end()) + LEAD_BYTES, engine);
        true
    }

    /// The memory that a reader at `offset` costs beyond a well-paced snapshot's: old values that writes
    /// pushed out early, or the whole RDB if it waits for the length.
    pub fn excess_bytes(&self, offset: Offset, shard_count: u16) -> u64 {
        let paced = LEAD_BYTES + u64::from(shard_count) * CHUNK_BYTES_MAX;
        if self.log.end() - offset <= paced {
            return 0;
        }
        self.log.block_lens_after(offset).filter(|len| *len <= CHUNK_BYTES_MAX).sum::<u64>().saturating_sub(paced)
    }
}

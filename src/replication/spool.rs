//! One snapshot's RDB, from the shards' chunks to the cursor of its slowest reader: a replica, or a file.

use super::convoy::Convoy;
use super::spill::TieredLog;
use super::{Bookmark, Offset, ReplicationId};
use crate::config::{Candidates, Config, Ranking, RdbVersion};
use crate::engine::{CHUNK_BYTES, Engine, LEAD_BYTES, SnapshotFeed};
use crate::keyspace::{UnixMillis, UsageClock};
use crate::rdb::{Chunk, Contents, Envelope, LargeRecord, LargeWriter, Style};
use crate::runtime::clock;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Each shard finishes the chunk that it has begun.
const OVERSHOOT_BYTES_PER_SHARD: u64 = 1 << 20;

/// A replica's place in the RDB.
#[derive(Clone, Copy)]
pub struct Cursor {
    pub offset: Offset,
    pub pace: Pace,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pace {
    Reading,
    Stalled,
    /// It reads nothing until the RDB is complete.
    AwaitingLength,
}

/// Whom the walks keep pace with.
#[derive(Clone, Copy)]
pub enum Pacing {
    /// The slowest reader of the first `Pace` that there is.
    Slowest,
    /// The fastest reader, once the `Convoy` has broken up.
    Fastest {
        slack: u64,
        now: Instant,
    },
    Unbound,
    Halted,
}

pub fn style_for(version: RdbVersion, config: &Config, now: UnixMillis) -> Style {
    let policy = config.tuning.eviction;
    let ranks_by_usage =
        policy.candidates != Candidates::None && !matches!(policy.ranking, Ranking::Deadline | Ranking::Random);
    let usage = ranks_by_usage.then_some(UsageClock { policy, now });
    Style { should_compress: config.rdbcompression, usage, ..Style::plain(version, CHUNK_BYTES) }
}

pub struct Spool {
    feed: Arc<SnapshotFeed>,
    pub log: TieredLog,
    /// It is complete, and another snapshot may begin while it is read.
    pub is_set_aside: bool,
    /// How many bytes so far are not shared with the keyspace.
    copied_bytes: u64,
    /// For each chunk in the log: its end, and that count before it.
    copied: VecDeque<(Offset, u64)>,
    style: Style,
    /// Collections that the shards found too large. They come last, a chunk on each turn.
    deferred: Vec<LargeRecord>,
    large_writer: Option<LargeWriter>,
    /// How long the log may get for now.
    allowed_end: Offset,
    convoy: Convoy,
    /// Up to here, bytes are kept only for a slower reader: another has read them, or the walk was hurried.
    passed_end: Offset,
    /// When it began, and how many keys it has, for `rdb-key-save-delay`.
    start: (Instant, u64),
    is_delayed: bool,
    /// Until the RDB is complete.
    envelope: Option<Envelope>,
    /// Follows the RDB, for the replicas that read it without knowing its length.
    pub end_mark: ReplicationId,
}

impl Spool {
    pub fn new(
        feed: Arc<SnapshotFeed>,
        style: Style,
        version: RdbVersion,
        bookmark: Option<Bookmark>,
        contents: &Contents,
    ) -> Self {
        let mut notes =
            vec![("redis-ver", crate::REDIS_VERSION.into()), ("ctime", (clock::unix_millis() / 1000).to_string())];
        if let Some(Bookmark { position, db }) = bookmark {
            let (id, offset) = (position.id.to_string(), position.offset.to_string());
            notes.extend([("repl-stream-db", db.to_string()), ("repl-id", id), ("repl-offset", offset)]);
        }
        let (envelope, opening) = Envelope::open(version, &notes, contents);
        let mut log = TieredLog::default();
        log.memory.push_block(opening);
        Self {
            feed,
            log,
            is_set_aside: false,
            copied_bytes: 0,
            copied: VecDeque::new(),
            style,
            deferred: Vec::new(),
            large_writer: None,
            allowed_end: 0,
            convoy: Convoy::new(clock::now()),
            passed_end: 0,
            start: (clock::now(), contents.key_count() as u64),
            is_delayed: false,
            envelope: Some(envelope),
            end_mark: ReplicationId::random(),
        }
    }

    pub fn is_complete(&self) -> bool {
        self.envelope.is_none()
    }

    pub fn has_news(&self) -> bool {
        let is_held_back = self.feed.is_exhausted()
            && if self.has_large_records() { self.log.end() >= self.allowed_end } else { self.is_delayed };
        !self.is_complete() && self.feed.has_news() && !is_held_back
    }

    pub fn collect(&mut self, config: &Config, now: Instant) {
        let delay = Duration::from_micros(config.persistence.rdb_key_save_delay_micros.saturating_mul(self.start.1));
        self.is_delayed = now.saturating_duration_since(self.start.0) < delay;
        while let Some(chunk) = self.feed.pop() {
            self.append(chunk);
        }
        if self.is_complete() || !self.feed.is_exhausted() {
            return;
        }
        if self.log.end() < self.allowed_end
            && let Some(mut writer) =
                self.large_writer.take().or_else(|| Some(LargeWriter::new(self.deferred.pop()?, self.style)))
        {
            let (chunk, has_more) = writer.next_chunk();
            self.append(chunk);
            self.large_writer = has_more.then_some(writer);
        }
        if !self.has_large_records() && !self.is_delayed {
            self.log.memory.push_block(self.envelope.take().expect("not complete").close());
        }
    }

    fn has_large_records(&self) -> bool {
        self.large_writer.is_some() || !self.deferred.is_empty()
    }

    fn append(&mut self, chunk: Chunk) {
        self.envelope.as_mut().expect("not complete").include(&chunk);
        chunk.pieces.into_iter().for_each(|piece| self.log.memory.push_block(piece));
        self.copied.push_back((self.log.end(), self.copied_bytes));
        self.copied_bytes += chunk.copied_len as u64;
        self.deferred.extend(chunk.deferred);
    }

    /// Fits the spool and the walks to its readers. Returns false if none is left.
    pub fn pace(&mut self, cursors: impl Iterator<Item = Cursor> + Clone, pacing: Pacing, engine: &Engine) -> bool {
        let Some(oldest) = cursors.clone().map(|cursor| cursor.offset).min() else {
            if !self.is_complete() {
                self.feed.cancel(engine);
            }
            return false;
        };
        self.log.trim(oldest);
        while self.copied.pop_front_if(|(end, _)| *end <= oldest).is_some() {}
        let hurried_end = if matches!(pacing, Pacing::Unbound) { self.log.end() } else { self.passed_end };
        self.passed_end = cursors.clone().map(|cursor| cursor.offset).fold(hurried_end, Offset::max);
        let place = |cursor: Cursor| if cursor.pace == Pace::AwaitingLength { self.log.end() } else { cursor.offset };
        let slowest = cursors.clone().min_by_key(|cursor| (cursor.pace, cursor.offset)).map_or(oldest, place);
        let fastest = cursors.map(place).fold(slowest, Offset::max);
        let leader = match pacing {
            Pacing::Slowest => slowest,
            Pacing::Fastest { slack, now } => self.convoy.leader((slowest, fastest), slack, now),
            Pacing::Unbound => self.log.end(),
            Pacing::Halted => return true,
        };
        self.allowed_end = leader + LEAD_BYTES;
        self.feed.allow(self.allowed_end, engine);
        true
    }

    /// The memory that a reader at `offset` costs beyond a well-paced snapshot's: old values that writes
    /// pushed out early, and what the walks made while it was not reading.
    pub fn excess_bytes(&self, offset: Offset, shard_count: u16) -> u64 {
        let first = self.copied.get(self.copied.partition_point(|(end, _)| *end <= offset));
        let copied = first.map_or(0, |(_, before)| self.copied_bytes - before);
        copied.saturating_sub(LEAD_BYTES + u64::from(shard_count) * OVERSHOOT_BYTES_PER_SHARD)
    }

    /// What should go to the disk, and is not on its way. A value that is shared with the keyspace counts
    /// once it is passed, as it may be overwritten there long before a slow reader gets to it.
    pub fn unspilled_excess_bytes(&self, config: &Config) -> u64 {
        let (start, kept) = (self.log.spilled_end(), config.repl_backlog_spill_threshold);
        let copied = self.excess_bytes(start, config.shards).saturating_sub(kept).min(self.log.end() - start);
        copied.max(self.log.excess_bytes(self.passed_end, kept))
    }
}

//! The one writer of the backlog, and so of the replication offset.

use super::history::{History, Refusal};
use super::meter::Meter;
use super::spill::TieredLog;
use super::{Bookmark, Offset, Position, ReplicationId};
use crate::commands::{Foreign, Strangers};
use crate::engine::Stream;
use crate::keyspace::DbIndex;
use crate::resp::{Sink, encode_command};
use bytes::Bytes;

pub struct Coordinator {
    history: History,
    pub backlog: TieredLog,
    pub meter: Meter,
    /// The offset after the last GETACK.
    asked_at: Offset,
    /// Until the first full sync, in either role, nobody could use a backlog and writes are not recorded.
    has_backlog: bool,
    /// The database that the stream's reader is in, if all readers are known to be in the same.
    db: Option<DbIndex>,
    /// For each kind of `Strangers`: the offset before which the stream has something that it cannot follow.
    foreign_until: [Offset; 4],
    /// What the replicas that are connected have not been checked against.
    pub(super) unchecked: Foreign,
}

impl Default for Coordinator {
    fn default() -> Self {
        Self {
            history: History::new(ReplicationId::random()),
            backlog: TieredLog::default(),
            meter: Meter::default(),
            asked_at: 0,
            has_backlog: false,
            db: None,
            foreign_until: [0; _],
            unchecked: Foreign::default(),
        }
    }
}

impl Coordinator {
    pub fn position(&self) -> Position {
        Position { id: self.history.id, offset: self.backlog.end() }
    }

    pub fn fork(&self) -> Option<Position> {
        self.history.fork
    }

    /// The offset before the backlog's first byte, if there is a backlog.
    pub fn backlog_start(&self) -> Option<Offset> {
        self.has_backlog.then(|| self.backlog.start())
    }

    /// `None` without a backlog, when the offset stands still and so says nothing of the data.
    pub fn bookmark(&self) -> Option<Bookmark> {
        self.has_backlog.then(|| Bookmark { position: self.position(), db: self.stream_db() })
    }

    /// Writes go unrecorded from here on, so no replica can continue.
    pub fn drop_backlog(&mut self) {
        *self = Self { backlog: TieredLog::starting_at(self.backlog.end()), ..Self::default() };
    }

    pub fn stream_db(&self) -> DbIndex {
        self.db.unwrap_or(0)
    }

    pub(super) fn continue_from(&self, id: &[u8], next_byte: i64, reader: Strangers) -> Result<Offset, Refusal> {
        let held = self.backlog.start()..=self.backlog.end();
        match self.history.continue_from(id, next_byte, held) {
            // The offset has stood still through unrecorded writes.
            Ok(_) if !self.has_backlog => Err(Refusal::OtherHistory(self.history.id.to_string())),
            Ok(offset) if !self.suits(offset, reader) => Err(Refusal::ForeignCommand),
            decision => decision,
        }
    }

    /// Whether such a reader knows every command after `offset`.
    pub(super) fn suits(&self, offset: Offset, reader: Strangers) -> bool {
        reader.iter().all(|kind| offset >= self.foreign_until[kind.index()])
    }

    /// A primary has cut a snapshot at this point of the stream.
    pub fn note_snapshot(&mut self) {
        if !std::mem::replace(&mut self.has_backlog, true) {
            self.history = History::new(ReplicationId::random());
        }
        // The new replicas have seen no SELECT.
        self.db = None;
    }

    pub fn ping(&mut self) {
        self.put(b"*1\r\n$4\r\nPING\r\n");
    }

    pub fn ask_for_acks(&mut self) {
        self.put(&encode_command(&["REPLCONF", "GETACK", "*"]));
        self.asked_at = self.backlog.end();
    }

    pub fn unasked_bytes(&self) -> u64 {
        self.backlog.end() - self.asked_at.max(self.backlog.start())
    }

    /// A replica has applied `bytes`, which leave the stream in `db`.
    pub fn relay(&mut self, bytes: Bytes, db: DbIndex) {
        self.put_shared(bytes);
        self.db = Some(db);
    }

    /// The snapshot at `position` has been loaded.
    pub fn restart_at(&mut self, position: Position, db: DbIndex) {
        let backlog = TieredLog::starting_at(position.offset);
        *self =
            Self { history: History::new(position.id), backlog, has_backlog: true, db: Some(db), ..Self::default() };
    }

    /// A replica's primary goes on under a new id.
    pub fn follow_branch(&mut self, id: ReplicationId) {
        self.history.branch(id, self.backlog.end());
    }

    /// A replica has become a primary.
    pub fn promote(&mut self) {
        self.follow_branch(ReplicationId::random());
        self.db = None;
    }
}

impl Sink for Coordinator {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.backlog.memory.put(bytes);
    }

    fn put_shared(&mut self, bytes: Bytes) {
        self.backlog.memory.put_shared(bytes);
    }
}

impl Stream for Coordinator {
    #[inline]
    fn note_foreign(&mut self, Foreign { strangers, command }: Foreign) {
        strangers.iter().for_each(|kind| self.foreign_until[kind.index()] = self.backlog.end());
        self.unchecked.add(strangers, command);
    }

    #[inline]
    fn select(&mut self, db: DbIndex) {
        if self.db.replace(db) != Some(db) {
            self.put(&encode_command(&["SELECT", itoa::Buffer::new().format(db)]));
        }
    }
}

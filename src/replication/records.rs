//! Turns an RDB's bytes, from a link or from a file, into load batches.

use super::{Bookmark, Offset, Position, ReplicationId};
use crate::engine::LoadBatch;
use crate::keyspace::{DbIndex, Router};
use crate::rdb::{Framer, Item, RdbError};
use crate::resp::parse_integer;

pub struct RecordReader {
    pub framer: Framer,
    notes: Notes,
    last_batch_len: usize,
}

/// What the RDB says of the stream that it was cut from.
#[derive(Default)]
struct Notes {
    databases: u16,
    db: Option<DbIndex>,
    id: Option<ReplicationId>,
    offset: Option<Offset>,
}

impl RecordReader {
    pub fn new(databases: u16) -> Self {
        Self {
            framer: Framer::new(databases.into()),
            notes: Notes { databases, ..Notes::default() },
            last_batch_len: 0,
        }
    }

    /// Reads the whole items at the start of `rdb`. Also returns their length; the batch must be given those bytes.
    pub fn read(&mut self, rdb: &[u8], router: &Router) -> Result<(LoadBatch, usize), RdbError> {
        let mut batch = LoadBatch::new(router, self.last_batch_len, self.framer.open_key());
        let consumed = self.framer.frame(
            rdb,
            #[inline(always)]
            |item| match item {
                Item::Record(record) => batch.add(router, record, rdb),
                Item::Library(source) => batch.add_library(&source.decode(rdb)?),
                Item::Auxiliary { name, value } if *name.decode(rdb)? == *crate::rdb::SCRIPT_FIELD.as_bytes() => {
                    value.decode(rdb).map(|body| batch.add_script(&body))
                }
                Item::Auxiliary { name, value } => self.notes.take(&name.decode(rdb)?, &value.decode(rdb)?),
            },
        )?;
        self.last_batch_len = batch.len();
        Ok((batch, consumed))
    }

    /// The database that the stream goes on in. A replica's own replicas get no SELECT to begin with.
    pub fn stream_db(&self) -> DbIndex {
        self.notes.db.unwrap_or(0)
    }

    pub fn bookmark(&self) -> Option<Bookmark> {
        Some(Bookmark { position: Position { id: self.notes.id?, offset: self.notes.offset? }, db: self.notes.db? })
    }
}

impl Notes {
    fn take(&mut self, name: &[u8], value: &[u8]) -> Result<(), RdbError> {
        match name {
            b"repl-id" => self.id = ReplicationId::parse(value),
            b"repl-offset" => self.offset = parse_integer(value).and_then(|offset| offset.try_into().ok()),
            b"repl-stream-db" => {
                // A stream that has selected nothing yet is in database -1.
                let index = parse_integer(value).ok_or(RdbError::Corrupt("repl-stream-db is no number"))?;
                let (index, count) = (index.max(0) as u64, self.databases.into());
                self.db = Some(
                    (index < count as u64).then_some(index as DbIndex).ok_or(RdbError::Database { index, count })?,
                );
            }
            _ => {}
        }
        Ok(())
    }
}

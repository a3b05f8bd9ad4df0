//! Receives a snapshot, framed by its length or by an end mark, and turns it into load batches.

use super::LinkError;
use crate::engine::LoadBatch;
use crate::keyspace::{DbIndex, Router};
use crate::rdb::{Framer, Item, RdbError};
use crate::resp::{InputBuffer, parse_integer};

const END_MARK_LEN: usize = 40;

enum Framing {
    Length(u64),
    EndMark([u8; END_MARK_LEN]),
}

pub struct Transfer {
    framing: Framing,
    framer: Framer,
    consumed_bytes: u64,
    databases: u16,
    /// The database that the stream goes on in. A replica's own replicas get no SELECT to begin with.
    stream_db: DbIndex,
    last_batch_len: usize,
}

impl Transfer {
    /// `line` is `$<length>` or `$EOF:<mark>`.
    pub fn begin(line: &[u8], databases: u16) -> Result<Self, LinkError> {
        let framing = match line {
            [b'$', b'E', b'O', b'F', b':', mark @ ..] => mark.try_into().ok().map(Framing::EndMark),
            [b'$', length @ ..] => parse_integer(length).and_then(|length| length.try_into().ok()).map(Framing::Length),
            _ => None,
        };
        let framing = framing.ok_or_else(|| LinkError::refused("PSYNC", line))?;
        let framer = Framer::new(databases.into());
        Ok(Self { framing, framer, consumed_bytes: 0, databases, stream_db: 0, last_batch_len: 0 })
    }

    pub fn progress(&self) -> (u64, Option<u64>) {
        (self.consumed_bytes, if let Framing::Length(length) = self.framing { Some(length) } else { None })
    }

    pub fn wanted(&self) -> usize {
        self.framer.wanted()
    }

    /// Consumes the whole items at the start of `input`. `None` if no record was among them.
    pub fn poll_records(&mut self, input: &mut InputBuffer, router: &Router) -> Result<Option<LoadBatch>, LinkError> {
        let rdb = &input[..self.remaining_bytes().map_or(input.len(), |remaining| remaining.min(input.len()))];
        let mut batch = LoadBatch::new(router, self.last_batch_len, self.framer.open_key());
        let consumed = self.framer.frame(rdb, |item| match item {
            Item::Record(record) => batch.add(router, record, rdb),
            Item::Library(source) => batch.add_library(&source.decode(rdb)?),
            Item::Auxiliary { name, value } if *name.decode(rdb)? == *b"repl-stream-db" => {
                // A stream that has selected nothing yet is in database -1.
                let index =
                    parse_integer(&value.decode(rdb)?).ok_or(RdbError::Corrupt("repl-stream-db is no number"))?;
                let (index, count) = (index.max(0) as u64, self.databases.into());
                self.stream_db =
                    (index < count as u64).then_some(index as DbIndex).ok_or(RdbError::Database { index, count })?;
                Ok(())
            }
            Item::Auxiliary { .. } => Ok(()),
        })?;
        self.consumed_bytes += consumed as u64;
        batch.set_input(input.consume(consumed));
        self.last_batch_len = batch.len();
        Ok((self.last_batch_len > 0).then_some(batch))
    }

    /// Call when `poll_records` has nothing. Returns the stream's database if the transfer is over.
    pub fn poll_end(&mut self, input: &mut InputBuffer) -> Result<Option<DbIndex>, LinkError> {
        if !self.framer.is_finished() {
            // The primary is silent after the end mark, so that is where the input ends.
            let has_all = match &self.framing {
                Framing::Length(_) => self.remaining_bytes().is_some_and(|remaining| remaining <= input.len()),
                Framing::EndMark(mark) => input.ends_with(mark),
            };
            return if has_all { Err(LinkError::Truncated("it ends inside the RDB".into())) } else { Ok(None) };
        }
        match &self.framing {
            Framing::Length(length) if *length == self.consumed_bytes => {}
            Framing::EndMark(_) if input.len() < END_MARK_LEN => return Ok(None),
            Framing::EndMark(mark) if input.starts_with(mark) => _ = input.consume(END_MARK_LEN),
            _ => return Err(RdbError::Corrupt("bytes follow its end").into()),
        }
        Ok(Some(self.stream_db))
    }

    fn remaining_bytes(&self) -> Option<usize> {
        self.progress().1.map(|length| (length - self.consumed_bytes) as usize)
    }
}

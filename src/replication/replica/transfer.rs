//! Receives a snapshot, framed by its length or by an end mark, and turns it into load batches.

use super::LinkError;
use crate::engine::LoadBatch;
use crate::keyspace::{DbIndex, Router};
use crate::rdb::RdbError;
use crate::replication::RecordReader;
use crate::resp::{InputBuffer, parse_integer};
use bytes::Bytes;

const END_MARK_LEN: usize = 40;

enum Framing {
    Length(u64),
    EndMark([u8; END_MARK_LEN]),
}

pub struct Transfer {
    framing: Framing,
    records: RecordReader,
    consumed_bytes: u64,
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
        Ok(Self { framing, records: RecordReader::new(databases), consumed_bytes: 0 })
    }

    pub fn progress(&self) -> (u64, Option<u64>) {
        (self.consumed_bytes, if let Framing::Length(length) = self.framing { Some(length) } else { None })
    }

    pub fn wanted(&self) -> usize {
        self.records.framer.wanted()
    }

    pub fn has_end_mark(&self) -> bool {
        matches!(self.framing, Framing::EndMark(_))
    }

    /// Consumes as much of the RDB as there is, unread. Also returns whether that was the last of it.
    pub fn take_bytes(&mut self, input: &mut InputBuffer) -> (Bytes, bool) {
        let (len, is_last) = match (&self.framing, self.remaining_bytes()) {
            (Framing::EndMark(mark), _) => (input.len().saturating_sub(END_MARK_LEN), input.ends_with(mark)),
            (_, remaining) => (input.len().min(remaining.unwrap_or(0)), remaining <= Some(input.len())),
        };
        self.consumed_bytes += len as u64;
        let bytes = input.consume(len);
        input.consume(if is_last && self.has_end_mark() { END_MARK_LEN } else { 0 });
        (bytes, is_last)
    }

    /// Consumes the whole items at the start of `input`. `None` if no record was among them.
    pub fn poll_records(&mut self, input: &mut InputBuffer, router: &Router) -> Result<Option<LoadBatch>, LinkError> {
        let rdb = &input[..self.remaining_bytes().map_or(input.len(), |remaining| remaining.min(input.len()))];
        let (mut batch, consumed) = self.records.read(rdb, router)?;
        self.consumed_bytes += consumed as u64;
        batch.set_input(input.consume(consumed));
        Ok((batch.len() > 0).then_some(batch))
    }

    /// Call when `poll_records` has nothing. Returns the stream's database if the transfer is over.
    pub fn poll_end(&mut self, input: &mut InputBuffer) -> Result<Option<DbIndex>, LinkError> {
        if !self.records.framer.is_finished() {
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
        Ok(Some(self.records.stream_db()))
    }

    fn remaining_bytes(&self) -> Option<usize> {
        self.progress().1.map(|length| (length - self.consumed_bytes) as usize)
    }
}

//! A stretch of a byte stream, kept as immutable blocks that any number of senders share. The backlog
//! is one, and so is a snapshot on its way out.

use super::Offset;
use crate::resp::{READ_BYTES_MAX, SHARE_BYTES_MIN, Sink};
use bytes::{Bytes, BytesMut};
use std::collections::VecDeque;

const BLOCK_BYTES: usize = 256 * 1024;
/// A shorter piece of a connection's input is copied: it would keep over twice its size alive.
const ADOPT_BYTES_MIN: usize = READ_BYTES_MAX / 2;

#[derive(Default)]
pub struct BlockLog {
    /// Each with the offset after its last byte.
    blocks: VecDeque<(Offset, Bytes)>,
    /// The ends and lengths of the blocks above `BLOCK_BYTES` that no later one is as large as.
    largest: VecDeque<(Offset, u64)>,
    /// The bytes after the last block.
    tail: BytesMut,
    start: Offset,
    end: Offset,
}

impl BlockLog {
    pub fn starting_at(offset: Offset) -> Self {
        Self { start: offset, end: offset, ..Self::default() }
    }

    pub fn start(&self) -> Offset {
        self.start
    }

    pub fn end(&self) -> Offset {
        self.end
    }

    pub fn push_block(&mut self, block: Bytes) {
        self.seal();
        self.end += block.len() as u64;
        if block.len() > BLOCK_BYTES {
            while self.largest.pop_back_if(|(_, len)| *len <= block.len() as u64).is_some() {}
            self.largest.push_back((self.end, block.len() as u64));
        }
        self.blocks.push_back((self.end, block));
    }

    /// Appends up to `bytes_max` from `cursor` on to `pieces`, and advances `cursor`.
    pub fn read(&mut self, cursor: &mut Offset, bytes_max: u64, pieces: &mut Vec<Bytes>) {
        assert!((self.start..=self.end).contains(cursor), "the log was trimmed past a reader");
        // A trickle is copied out instead, or the log would be all bookkeeping.
        if self.tail.len() >= SHARE_BYTES_MIN {
            self.seal();
        }
        let stop = self.end.min(cursor.saturating_add(bytes_max));
        let mut blocks = self.blocks.range(self.first_block_after(*cursor)..);
        while *cursor < stop {
            let block = blocks.next();
            let (end, len) = block.map_or((self.end, self.tail.len()), |(end, block)| (*end, block.len()));
            let part = len - (end - *cursor) as usize..len - end.saturating_sub(stop) as usize;
            *cursor += part.len() as u64;
            pieces.push(match block {
                Some((_, block)) => block.slice(part),
                None => Bytes::copy_from_slice(&self.tail[part]),
            });
        }
    }

    /// Of the blocks that end after `offset`. Those of the usual size count as nothing.
    pub fn largest_block_after(&self, offset: Offset) -> u64 {
        self.largest.get(self.largest.partition_point(|(end, _)| *end <= offset)).map_or(0, |(_, len)| *len)
    }

    /// Forgets the bytes before `offset`.
    pub fn trim(&mut self, offset: Offset) {
        self.start = offset.clamp(self.start, self.end);
        while self.blocks.pop_front_if(|(end, _)| *end <= self.start).is_some() {}
        while self.largest.pop_front_if(|(end, _)| *end <= self.start).is_some() {}
    }

    fn first_block_after(&self, offset: Offset) -> usize {
        self.blocks.partition_point(|(end, _)| *end <= offset)
    }

    fn seal(&mut self) {
        if !self.tail.is_empty() {
            self.blocks.push_back((self.end, self.tail.split().freeze()));
        }
    }

    #[cold]
    fn put_beyond_tail(&mut self, bytes: &[u8]) {
        if bytes.len() >= BLOCK_BYTES {
            return self.push_block(Bytes::copy_from_slice(bytes));
        }
        let (fitting, rest) = bytes.split_at(self.tail.capacity() - self.tail.len());
        self.put(fitting);
        self.seal();
        self.tail = BytesMut::with_capacity(BLOCK_BYTES);
        self.put(rest);
    }
}

impl Sink for BlockLog {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        if bytes.len() > self.tail.capacity() - self.tail.len() {
            return self.put_beyond_tail(bytes);
        }
        self.tail.extend_from_slice(bytes);
        self.end += bytes.len() as u64;
    }

    fn put_shared(&mut self, bytes: Bytes) {
        if bytes.len() >= ADOPT_BYTES_MIN { self.push_block(bytes) } else { self.put(&bytes) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_gets_every_byte_once_however_they_were_added() {
        let mut random = fastrand::Rng::with_seed(1);
        let source: Bytes = std::iter::repeat_with(|| random.u8(..)).take(30 << 20).collect();
        let (mut log, mut rest, mut cursor, mut pieces) = (BlockLog::starting_at(7), source.clone(), 7, Vec::new());
        while cursor < 7 + source.len() as u64 {
            let scale = 1 << random.u32(1..20);
            let piece = rest.split_to(random.usize(0..scale).min(rest.len()));
            if random.bool() {
                log.put(&piece)
            } else {
                log.put_shared(piece)
            }
            let scale = 1 << random.u32(1..21);
            log.read(&mut cursor, random.u64(0..scale), &mut pieces);
            log.trim(cursor);
        }
        assert!(pieces.iter().all(|piece| !piece.is_empty()) && pieces.concat() == source);
        assert!(log.blocks.is_empty());
    }
}

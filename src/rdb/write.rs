//! Encodes an RDB as chunks that any number of shards make and that join in any order.

use super::{checksum, lzf, opcode, prefix};
use crate::keyspace::{DbIndex, Entry, Recorder, Totals, Value};
use crate::resp::{Rope, SHARE_BYTES_MIN, Sink};
use bytes::Bytes;

/// Version 9 holds every string key, and every supported peer reads it.
const MAGIC: &[u8] = b"REDIS0009";
/// Shorter values gain nothing from compression. Longer ones are shared with the keyspace, which
/// costs the shard no copy and little time.
const COMPRESSIBLE_BYTES: std::ops::Range<usize> = 21..SHARE_BYTES_MIN;

/// Whole records, beginning with the choice of their database.
pub struct Chunk {
    pub pieces: Vec<Bytes>,
    pub len: usize,
    /// The rest is large values, shared with the keyspace.
    pub copied_len: usize,
    checksum: u64,
}

impl Chunk {
    fn new(rope: Rope) -> Self {
        let mut chunk = Self { pieces: Vec::new(), len: rope.len(), copied_len: rope.copied().len(), checksum: 0 };
        rope.into_pieces(|piece| {
            chunk.checksum = checksum::extend(chunk.checksum, &piece);
            chunk.pieces.push(piece);
        });
        chunk
    }
}

/// A shard's encoder.
pub struct ChunkWriter {
    out: Rope,
    chunk_bytes: usize,
    db: Option<DbIndex>,
    compressor: Option<lzf::Compressor>,
}

impl ChunkWriter {
    /// `chunk_bytes` is the size at which a chunk counts as full.
    pub fn new(chunk_bytes: usize, should_compress: bool) -> Self {
        Self { out: Rope::default(), chunk_bytes, db: None, compressor: should_compress.then(Default::default) }
    }

    pub fn is_full(&self) -> bool {
        self.out.len() >= self.chunk_bytes
    }

    pub fn take_chunk(&mut self) -> Chunk {
        self.db = None;
        Chunk::new(std::mem::take(&mut self.out))
    }

    #[inline]
    fn put_value(&mut self, value: Value) {
        let len = value.bytes.len();
        if let Some(compressor) = self.compressor.as_mut().filter(|_| COMPRESSIBLE_BYTES.contains(&len)) {
            let compressed = compressor.compress(value.bytes);
            // The prefix and the second length must be paid for.
            if compressed.len() + 4 <= len {
                self.out.put(&[prefix::COMPRESSED]);
                put_length(&mut self.out, compressed.len());
                put_length(&mut self.out, len);
                return self.out.put(compressed);
            }
        }
        put_length(&mut self.out, len);
        match value.owner {
            Some(owner) => self.out.put_part_of(owner, value.bytes),
            None => self.out.put(value.bytes),
        }
    }
}

impl Recorder for ChunkWriter {
    #[inline]
    fn record(&mut self, db: DbIndex, entry: &Entry) {
        if self.db != Some(db) {
            if self.db.replace(db).is_none() {
                // With room for the records that take it past full.
                self.out = Rope::with_capacity(self.chunk_bytes + self.chunk_bytes / 8);
            }
            self.out.put(&[opcode::SELECT_DB]);
            put_length(&mut self.out, db.into());
        }
        if let Some(deadline) = entry.deadline() {
            self.out.put(&[opcode::DEADLINE_MILLIS]);
            self.out.put(&deadline.to_le_bytes());
        }
        self.out.put(&[opcode::STRING_KEY]);
        put_string(&mut self.out, entry.key());
        self.put_value(entry.value());
    }
}

/// What comes before and after the chunks.
pub struct Envelope {
    checksum: u64,
}

impl Envelope {
    /// Also returns the opening bytes. `totals`, by database, let the reader size its tables.
    pub fn open(auxiliary: &[(&str, String)], totals: &[Totals]) -> (Self, Bytes) {
        let mut out = Rope::default();
        out.put(MAGIC);
        for (name, value) in auxiliary {
            out.put(&[opcode::AUXILIARY]);
            put_string(&mut out, name.as_bytes());
            put_string(&mut out, value.as_bytes());
        }
        for (db, totals) in totals.iter().enumerate().filter(|(_, totals)| totals.keys > 0) {
            out.put(&[opcode::SELECT_DB]);
            put_length(&mut out, db);
            out.put(&[opcode::RESIZE_DB]);
            put_length(&mut out, totals.keys);
            put_length(&mut out, totals.deadlines);
        }
        let opening = Bytes::from(out.into_vec());
        (Self { checksum: checksum::extend(0, &opening) }, opening)
    }

    /// Call for each chunk, in the order they are sent.
    pub fn include(&mut self, chunk: &Chunk) {
        self.checksum = checksum::join(self.checksum, chunk.checksum, chunk.len);
    }

    /// The closing bytes.
    pub fn close(&self) -> Bytes {
        let end = [opcode::END];
        [&end[..], &checksum::extend(self.checksum, &end).to_le_bytes()].concat().into()
    }
}

#[inline]
fn put_string(out: &mut Rope, string: &[u8]) {
    put_length(out, string.len());
    out.put(string);
}

#[inline]
fn put_length(out: &mut Rope, len: usize) {
    if len < 1 << 6 {
        out.put(&[len as u8]);
    } else if len < 1 << 14 {
        out.put(&[prefix::LENGTH_14 | (len >> 8) as u8, len as u8]);
    } else if let Ok(len) = u32::try_from(len) {
        out.put(&[prefix::LENGTH_32]);
        out.put(&len.to_be_bytes());
    } else {
        out.put(&[prefix::LENGTH_64]);
        out.put(&(len as u64).to_be_bytes());
    }
}

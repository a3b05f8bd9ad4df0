//! Encodes an RDB as chunks that any number of shards make and that join in any order.
//!
//! A large collection would hold its shard up, and fits in no chunk. The shard hands over a clone of
//! it instead, which a `LargeWriter` encodes a chunk at a time once the shards are done.

mod buffers;
mod encoder;
mod stream;
mod value;

pub(super) use encoder::Encoder;
pub(super) use value::{put_value, type_code};

use super::{Contents, Trailers, checksum, opcode};
use crate::config::RdbVersion;
use crate::keyspace::{DbIndex, Entry, Recorder, UsageClock, UsageReport};
use crate::resp::{Rope, Sink};
use crate::runtime::memory;
use buffers::Buffers;
use bytes::Bytes;

/// An object that takes more memory than this is left to a `LargeWriter`.
const ENCODE_AT_ONCE_BYTES_MAX: usize = 256 * 1024;

/// How one snapshot is written.
#[derive(Clone, Copy)]
pub struct Style {
    /// The newest whose types may be used.
    pub version: RdbVersion,
    /// Leaves out when consumers were last active, which alone would need version 11.
    pub omits_activity: bool,
    pub trailers: Trailers,
    pub should_compress: bool,
    /// Set if the eviction policy has a use for the keys' usage.
    pub usage: Option<UsageClock>,
    /// The size at which a chunk counts as full.
    pub chunk_bytes: usize,
}

impl Style {
    pub fn plain(version: RdbVersion, chunk_bytes: usize) -> Self {
        Self {
            version,
            omits_activity: false,
            trailers: Trailers::Padded,
            should_compress: false,
            usage: None,
            chunk_bytes,
        }
    }
}

/// Whole records, beginning with the choice of their database, or a stretch of one large record.
pub struct Chunk {
    pub pieces: Vec<Bytes>,
    pub len: usize,
    /// The rest is large values, shared with the keyspace.
    pub copied_len: usize,
    pub deferred: Vec<LargeRecord>,
    checksum: u64,
}

impl Chunk {
    fn new(rope: Rope, buffers: &Buffers, deferred: Vec<LargeRecord>) -> Self {
        let (len, copied_len) = (rope.len(), rope.copied().len());
        let mut chunk = Self { pieces: Vec::new(), len, copied_len, deferred, checksum: 0 };
        let lend = |buffer| buffers.lend(buffer);
        rope.into_pieces_of(lend, |piece| {
            chunk.checksum = checksum::extend(chunk.checksum, &piece);
            chunk.pieces.push(piece);
        });
        chunk
    }
}

/// It may be the last owner of millions of members, so another thread frees it.
pub struct LargeRecord {
    db: DbIndex,
    entry: Option<Entry>,
}

impl Drop for LargeRecord {
    fn drop(&mut self) {
        memory::discard(self.entry.take());
    }
}

/// A shard's encoder.
pub struct ChunkWriter {
    encoder: Encoder,
    buffers: Buffers,
    style: Style,
    db: Option<DbIndex>,
    deferred: Vec<LargeRecord>,
}

impl ChunkWriter {
    pub fn new(style: Style) -> Self {
        Self::maker(style)()
    }

    /// Makes the writers of one snapshot, which share their buffers.
    pub fn maker(style: Style) -> impl Fn() -> Self + Send + Sync {
        // For a chunk, and the records that take it past full.
        let buffers = Buffers::new(style.chunk_bytes + style.chunk_bytes / 8);
        move || Self {
            encoder: Encoder::new(style.should_compress, style.trailers),
            buffers: buffers.clone(),
            style,
            db: None,
            deferred: Vec::new(),
        }
    }

    pub fn is_full(&self) -> bool {
        self.encoder.out.len() >= self.style.chunk_bytes
    }

    pub fn take_chunk(&mut self) -> Chunk {
        self.db = None;
        Chunk::new(std::mem::take(&mut self.encoder.out), &self.buffers, std::mem::take(&mut self.deferred))
    }

    /// Writes all that comes before the value, and returns the value's type.
    #[inline(always)]
    fn open_record(&mut self, db: DbIndex, entry: &Entry) -> u8 {
        if self.db != Some(db) {
            if self.db.replace(db).is_none() {
                self.make_room();
            }
            self.encoder.put_byte(opcode::SELECT_DB);
            self.encoder.put_length(db.into());
        }
        if let Some(deadline) = entry.deadline() {
            self.encoder.put_byte(opcode::DEADLINE_MILLIS);
            self.encoder.out.put(&deadline.to_le_bytes());
        }
        match self.style.usage.as_ref().map(|clock| clock.report(entry.usage())) {
            None => {}
            Some(UsageReport::Frequency(frequency)) => self.encoder.out.put(&[opcode::FREQUENCY, frequency]),
            Some(UsageReport::IdleSeconds(seconds)) => {
                self.encoder.put_byte(opcode::IDLE_TIME);
                self.encoder.put_length(seconds as usize);
            }
        }
        let type_code = type_code(entry, self.style.version, self.style.omits_activity);
        self.encoder.put_byte(type_code);
        self.encoder.put_string(entry.key());
        type_code
    }

    fn make_room(&mut self) {
        self.encoder.out = Rope::in_buffer(self.buffers.take_empty());
    }
}

impl Recorder for ChunkWriter {
    #[inline]
    fn record(&mut self, db: DbIndex, entry: &Entry) {
        if entry.object().is_some() && entry.memory_bytes() > ENCODE_AT_ONCE_BYTES_MAX {
            return self.deferred.push(LargeRecord { db, entry: Some(entry.copy_as(entry.key())) });
        }
        let type_code = self.open_record(db, entry);
        put_value(&mut self.encoder, entry, type_code);
    }
}

/// Encodes one large record. Nothing else may come between its chunks.
pub struct LargeWriter {
    writer: ChunkWriter,
    atoms: value::Atoms,
    /// Keeps what `atoms` is done with from being freed here. It must be dropped after that.
    _record: LargeRecord,
}

impl LargeWriter {
    pub fn new(record: LargeRecord, style: Style) -> Self {
        let (mut writer, entry) = (ChunkWriter::new(style), record.entry.as_ref().expect("not dropped"));
        let atoms = value::atoms_of(entry, writer.open_record(record.db, entry), style.trailers);
        Self { writer, atoms, _record: record }
    }

    /// Also returns whether more will follow.
    pub fn next_chunk(&mut self) -> (Chunk, bool) {
        if self.writer.db.is_none() {
            self.writer.make_room();
        }
        let has_more = self.atoms.any(|atom| {
            self.writer.encoder.put_atom(atom);
            self.writer.is_full()
        });
        (self.writer.take_chunk(), has_more)
    }
}

/// What comes before and after the chunks.
pub struct Envelope {
    checksum: u64,
}

impl Envelope {
    /// Also returns the opening bytes.
    pub fn open(version: RdbVersion, auxiliary: &[(&str, String)], contents: &Contents) -> (Self, Bytes) {
        let mut encoder = Encoder::default();
        let magic =
            if version == RdbVersion::Valkey80 { "VALKEY080".into() } else { format!("REDIS{:04}", version as u8) };
        encoder.out.put(magic.as_bytes());
        let scripts = contents.scripts.iter().map(|body| (super::SCRIPT_FIELD, &body[..]));
        for (name, value) in auxiliary.iter().map(|(name, value)| (*name, value.as_bytes())).chain(scripts) {
            encoder.put_byte(opcode::AUXILIARY);
            encoder.put_string(name.as_bytes());
            encoder.put_string(value);
        }
        for source in contents.libraries.values() {
            encoder.put_byte(opcode::FUNCTION);
            encoder.put_string(source);
        }
        // These let the reader size its tables.
        for (db, totals) in contents.databases.iter().enumerate().filter(|(_, totals)| totals.keys > 0) {
            encoder.put_byte(opcode::SELECT_DB);
            encoder.put_length(db);
            encoder.put_byte(opcode::RESIZE_DB);
            encoder.put_length(totals.keys);
            encoder.put_length(totals.deadlines);
        }
        let opening = Bytes::from(encoder.out.into_vec());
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

//! Writes an RDB's lengths and strings.

use crate::keyspace::Value;
use crate::keyspace::values::stream::StreamId;
use crate::rdb::{Trailers, lzf, prefix};
use crate::resp::{Rope, SHARE_BYTES_MIN, Sink};

/// Shorter values gain nothing from compression. Longer ones are shared with the keyspace, which
/// costs the shard no copy and little time.
const COMPRESSIBLE_BYTES: std::ops::Range<usize> = 21..SHARE_BYTES_MIN;

/// A stored collection is a series of these.
pub enum Atom<S> {
    Length(u64),
    Text(S),
    /// A string that was made for the occasion.
    Built(Vec<u8>),
    Word([u8; 8]),
    RawId(StreamId),
}

#[derive(Default)]
pub struct Encoder {
    pub out: Rope,
    pub trailers: Trailers,
    compressor: Option<lzf::Compressor>,
}

impl Encoder {
    pub fn new(should_compress: bool, trailers: Trailers) -> Self {
        Self { out: Rope::default(), trailers, compressor: should_compress.then(Default::default) }
    }

    #[inline]
    pub fn put_byte(&mut self, byte: u8) {
        self.out.put(&[byte]);
    }

    #[inline]
    pub fn put_length(&mut self, len: usize) {
        put_length(&mut self.out, len as u64);
    }

    /// Never compressed.
    #[inline]
    pub fn put_string(&mut self, string: &[u8]) {
        self.put_length(string.len());
        self.out.put(string);
    }

    #[inline]
    pub fn put_value(&mut self, value: Value) {
        let len = value.bytes.len();
        if let Some(compressor) = self.compressor.as_mut().filter(|_| COMPRESSIBLE_BYTES.contains(&len)) {
            let compressed = compressor.compress(value.bytes);
            // The prefix and the second length must be paid for.
            if compressed.len() + 4 <= len {
                self.out.put(&[prefix::COMPRESSED]);
                put_length(&mut self.out, compressed.len() as u64);
                put_length(&mut self.out, len as u64);
                return self.out.put(compressed);
            }
        }
        self.put_length(len);
        match value.owner {
            Some(owner) => self.out.put_part_of(owner, value.bytes),
            None => self.out.put(value.bytes),
        }
    }

    #[inline]
    pub fn put_atom(&mut self, atom: Atom<impl AsRef<[u8]>>) {
        match atom {
            Atom::Length(len) => put_length(&mut self.out, len),
            Atom::Text(text) => self.put_value(text.as_ref().into()),
            Atom::Built(bytes) => self.put_value(bytes[..].into()),
            Atom::Word(bytes) => self.out.put(&bytes),
            Atom::RawId(id) => self.out.put(&id.to_bits().to_be_bytes()),
        }
    }
}

#[inline]
fn put_length(out: &mut Rope, len: u64) {
    if len < 1 << 6 {
        out.put(&[len as u8]);
    } else if len < 1 << 14 {
        out.put(&[prefix::LENGTH_14 | (len >> 8) as u8, len as u8]);
    } else if let Ok(len) = u32::try_from(len) {
        out.put(&[prefix::LENGTH_32]);
        out.put(&len.to_be_bytes());
    } else {
        out.put(&[prefix::LENGTH_64]);
        out.put(&len.to_be_bytes());
    }
}

//! Output that copies small things and shares large ones.

use bytes::Bytes;
use std::ops::Range;

/// Below this size a copy is cheaper than a reference count and one more piece to send.
pub const SHARE_BYTES_MIN: usize = 16 * 1024;

pub trait Sink {
    fn put(&mut self, bytes: &[u8]);

    /// Takes a reference to `bytes`, whatever their size.
    fn put_shared(&mut self, bytes: Bytes);

    /// Adds `part`, which lies inside `owner`, in the cheaper of the two ways.
    #[inline]
    fn put_part_of(&mut self, owner: &Bytes, part: &[u8]) {
        if part.len() >= SHARE_BYTES_MIN {
            self.put_shared(owner.slice_ref(part));
        } else {
            self.put(part);
        }
    }

    /// The same for a sink that keeps what it gets, and so must not keep a far larger `owner` alive.
    #[inline]
    fn keep_part_of(&mut self, owner: &Bytes, part: &[u8]) {
        if part.len() >= owner.len() / 2 { self.put_part_of(owner, part) } else { self.put(part) }
    }
}

/// Copied bytes with shared pieces between them. Positions count copied bytes only.
#[derive(Default)]
pub struct Rope {
    copied: Vec<u8>,
    shared: Vec<(usize, Bytes)>,
    shared_bytes: usize,
}

impl Rope {
    pub fn with_capacity(bytes: usize) -> Self {
        Self::in_buffer(Vec::with_capacity(bytes))
    }

    pub fn in_buffer(copied: Vec<u8>) -> Self {
        Self { copied, ..Self::default() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.copied.len() + self.shared_bytes
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn position(&self) -> usize {
        self.copied.len()
    }

    pub fn copied(&self) -> &[u8] {
        &self.copied
    }

    /// Empties the rope, and keeps at most `capacity_max` of its memory.
    pub fn reset(&mut self, capacity_max: usize) {
        self.copied.clear();
        self.copied.shrink_to(capacity_max);
        self.shared.clear();
        self.shared_bytes = 0;
    }

    /// Writes what was added between two positions. It must have begun with a copied byte.
    #[inline]
    pub fn write_range(&self, range: Range<usize>, sink: &mut impl Sink) {
        let mut from = range.start;
        if !self.shared.is_empty() {
            let first = self.shared.partition_point(|(at, _)| *at <= range.start);
            for (at, piece) in self.shared[first..].iter().take_while(|(at, _)| *at <= range.end) {
                sink.put(&self.copied[from..*at]);
                sink.put_shared(piece.clone());
                from = *at;
            }
        }
        sink.put(&self.copied[from..range.end]);
    }

    /// Hands over the contents in order, as non-empty pieces.
    pub fn into_pieces(self, take: impl FnMut(Bytes)) {
        self.into_pieces_of(Bytes::from, take);
    }

    /// The same, with the copied bytes owned by what `freeze` makes of them.
    pub fn into_pieces_of(self, freeze: impl FnOnce(Vec<u8>) -> Bytes, mut take: impl FnMut(Bytes)) {
        let mut copied = freeze(self.copied);
        let mut taken = 0;
        for (at, piece) in self.shared {
            if at > taken {
                take(copied.split_to(at - taken));
                taken = at;
            }
            take(piece);
        }
        if !copied.is_empty() {
            take(copied);
        }
    }

    /// All of it in one piece, which takes a copy of whatever was shared.
    #[inline]
    pub fn flatten(&mut self) -> &[u8] {
        if !self.shared.is_empty() {
            self.copied = std::mem::take(self).into_vec();
        }
        &self.copied
    }

    pub fn into_vec(self) -> Vec<u8> {
        let mut all = Vec::with_capacity(self.len());
        self.into_pieces(|piece| all.extend_from_slice(&piece));
        all
    }
}

impl Sink for Rope {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.copied.extend_from_slice(bytes);
    }

    fn put_shared(&mut self, bytes: Bytes) {
        if !bytes.is_empty() {
            self.shared_bytes += bytes.len();
            self.shared.push((self.copied.len(), bytes));
        }
    }
}

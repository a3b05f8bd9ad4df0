//! A connection's received bytes, sized by what has arrived and never by what was announced.

use bytes::{Bytes, BytesMut};
use std::ops::Deref;

const READ_BYTES_MIN: usize = 16 * 1024;
/// A connection that keeps filling its buffer gets larger ones, up to this size.
pub const READ_BYTES_MAX: usize = 256 * 1024;

pub struct InputBuffer {
    bytes: BytesMut,
    read_bytes: usize,
    /// The allocation was grown for one large request.
    is_oversized: bool,
}

impl Default for InputBuffer {
    fn default() -> Self {
        Self { bytes: BytesMut::new(), read_bytes: READ_BYTES_MIN, is_oversized: false }
    }
}

impl InputBuffer {
    /// Gives the buffer away to be read into. The unfinished request in it needs `wanted` bytes in
    /// all, as far as is known.
    pub fn lend(&mut self, wanted: usize) -> BytesMut {
        let held = self.bytes.len();
        let spare = self.bytes.capacity() - held;
        let fits_the_rest = wanted > held && wanted - held <= spare;
        if spare < self.read_bytes / 4 && !fits_the_rest {
            self.is_oversized = held > READ_BYTES_MAX / 2;
            if self.is_oversized {
                // A large value ends up in a buffer of about its size, which the keyspace can adopt.
                let missing = wanted.saturating_sub(held);
                let growth = if missing > held / 8 { missing.min(held) } else { held / 2 };
                self.move_to(held + growth + READ_BYTES_MIN);
            } else if !self.bytes.try_reclaim(self.read_bytes / 2) {
                self.move_to(self.read_bytes.max(held * 2));
            }
        }
        std::mem::take(&mut self.bytes)
    }

    /// Makes the next read a small one, however full the last was.
    pub fn keep_small(&mut self) {
        self.read_bytes = READ_BYTES_MIN;
    }

    /// Takes the buffer back, longer by `received` bytes.
    pub fn restore(&mut self, bytes: BytesMut, received: usize) {
        if bytes.len() == bytes.capacity() {
            self.read_bytes = (self.read_bytes * 2).min(READ_BYTES_MAX);
        } else if received < self.read_bytes / 16 {
            self.read_bytes = (self.read_bytes / 2).max(READ_BYTES_MIN);
        }
        self.bytes = bytes;
    }

    /// Removes the first `len` bytes without copying them.
    pub fn consume(&mut self, len: usize) -> Bytes {
        if len == 0 {
            return Bytes::new();
        }
        let consumed = self.bytes.split_to(len).freeze();
        if self.is_oversized && self.bytes.len() <= len {
            // Later requests must not keep the large allocation alive.
            self.is_oversized = false;
            self.move_to(self.bytes.len());
        }
        consumed
    }

    fn move_to(&mut self, capacity: usize) {
        let mut moved = BytesMut::with_capacity(capacity);
        moved.extend_from_slice(&self.bytes);
        self.bytes = moved;
    }
}

impl Deref for InputBuffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_follows_the_bytes_received_not_the_bytes_announced() {
        let mut input = InputBuffer::default();
        while input.len() < 20 << 20 {
            let mut bytes = input.lend(512 << 20);
            let spare = bytes.capacity() - bytes.len();
            assert!(spare > 0 && spare <= bytes.len() + 2 * READ_BYTES_MAX);
            bytes.resize(bytes.capacity(), 0);
            input.restore(bytes, spare);
        }
    }
}

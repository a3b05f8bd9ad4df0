//! The id of a stream's entry.

use crate::keyspace::{HeapSize, Keyed};
use std::fmt;
use std::ops::Deref;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub millis: u64,
    pub sequence: u64,
}

impl StreamId {
    pub const MIN: Self = Self::from_bits(0);
    pub const MAX: Self = Self::from_bits(u128::MAX);

    pub const fn from_bits(bits: u128) -> Self {
        Self { millis: (bits >> 64) as u64, sequence: bits as u64 }
    }

    pub fn to_bits(self) -> u128 {
        u128::from(self.millis) << 64 | u128::from(self.sequence)
    }

    pub fn next(self) -> Option<Self> {
        self.to_bits().checked_add(1).map(Self::from_bits)
    }

    pub fn previous(self) -> Option<Self> {
        self.to_bits().checked_sub(1).map(Self::from_bits)
    }

    #[inline]
    pub fn text(self) -> IdText {
        let mut text = IdText { bytes: [b'-'; _], len: 0 };
        for (number, gap) in [(self.millis, 1), (self.sequence, 0)] {
            let mut buffer = itoa::Buffer::new();
            let digits = buffer.format(number).as_bytes();
            text.bytes[text.len..][..digits.len()].copy_from_slice(digits);
            text.len += digits.len() + gap;
        }
        text
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}-{}", self.millis, self.sequence)
    }
}

impl HeapSize for StreamId {}

impl Keyed for StreamId {
    type Key = Self;

    fn key(&self) -> &Self {
        self
    }
}

/// An id as clients write it.
pub struct IdText {
    bytes: [u8; 41],
    len: usize,
}

impl Deref for IdText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl AsRef<[u8]> for IdText {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

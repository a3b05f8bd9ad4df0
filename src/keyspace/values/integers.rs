//! A set of integers alone: their width in bytes, a mark, and then each of them, in ascending order.

use crate::keyspace::Entry;
use crate::keyspace::containers::packed::width_of;

/// Where `Rows` has the high byte of its count, which is never this great.
const MARK: u8 = u8::MAX;
const HEADER_BYTES: usize = 2;

#[derive(Clone, Copy)]
pub struct Integers<'a> {
    width: usize,
    bytes: &'a [u8],
}

impl<'a> Integers<'a> {
    /// The most that there is room for at any width.
    pub const LEN_MAX: usize = (Entry::PACKED_BYTES_MAX - HEADER_BYTES) / size_of::<i64>();

    /// `None` if the packed set is of rows. An empty one is of integers.
    #[inline]
    pub fn of(packed: &'a [u8]) -> Option<Self> {
        match packed {
            [] => Some(Self { width: 1, bytes: &[] }),
            [width, MARK, bytes @ ..] => Some(Self { width: (*width).into(), bytes }),
            _ => None,
        }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.bytes.len() / self.width
    }

    #[inline]
    pub fn get(self, rank: usize) -> i64 {
        let (top, lower) = self.bytes[rank * self.width..][..self.width].split_last().expect("no width is zero");
        lower.iter().rev().fold(i64::from(*top as i8), |number, byte| number << 8 | i64::from(*byte))
    }

    pub fn iter(self) -> impl Iterator<Item = i64> {
        (0..self.len()).map(move |rank| self.get(rank))
    }

    /// Its rank, or else the rank that it would get.
    #[inline]
    pub fn search(self, number: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            if self.get(middle) < number { low = middle + 1 } else { high = middle }
        }
        if low < self.len() && self.get(low) == number { Ok(low) } else { Err(low) }
    }
}

#[inline]
pub fn insert(entry: &mut Entry, rank: usize, number: i64) {
    let old = integers_in(entry);
    let (width, at) = (old.width, HEADER_BYTES + rank * old.width);
    if old.bytes.is_empty() || width_of(number) > width {
        let mut numbers: Vec<_> = old.iter().collect();
        numbers.insert(rank, number);
        return fill(entry, &numbers);
    }
    entry.splice(at..at, width, |bytes| bytes[at..][..width].copy_from_slice(&number.to_le_bytes()[..width]));
}

pub fn remove(entry: &mut Entry, rank: usize) {
    let old = integers_in(entry);
    let at = HEADER_BYTES + rank * old.width;
    entry.splice(if old.len() == 1 { 0 } else { at }..at + old.width, 0, |_| ());
}

/// Makes it these numbers, which ascend.
pub fn fill(entry: &mut Entry, numbers: &[i64]) {
    let Some((least, greatest)) = numbers.first().zip(numbers.last()) else { return };
    let width = width_of(*least).max(width_of(*greatest));
    entry.splice(0..entry.value().bytes.len(), HEADER_BYTES + numbers.len() * width, |bytes| {
        let (header, rest) = bytes.split_at_mut(HEADER_BYTES);
        header.copy_from_slice(&[width as u8, MARK]);
        rest.chunks_mut(width)
            .zip(numbers)
            .for_each(|(room, number)| room.copy_from_slice(&number.to_le_bytes()[..width]));
    });
}

#[inline]
fn integers_in(entry: &Entry) -> Integers<'_> {
    Integers::of(entry.value().bytes).expect("a set of integers")
}

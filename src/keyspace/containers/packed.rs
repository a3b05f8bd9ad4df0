//! Strings and numbers end to end, each after a tag byte. This form is never stored or sent.
//!
//! | tag | what it is |
//! | --- | --- |
//! | `00..=7f` | a string of that length |
//! | `80..=ef` | an integer from 0 to 111 |
//! | `f0..=f7` | an integer in 1 to 8 bytes |
//! | `f8` | a string, after its length in 4 bytes |
//! | `f9` | a score in thousandths, in 4 bytes |
//! | `fa` | any other score, in 8 bytes |
//!
//! A string that prints an integer is always stored as that integer, so equal strings are equal bytes.

use super::Element;
use crate::resp::parse_integer;
use std::ops::Range;

const SMALL_INTEGER: u8 = 0x80;
const INTEGER: u8 = 0xf0;
const LONG_STRING: u8 = 0xf8;
const THOUSANDTHS: u8 = 0xf9;
const DOUBLE: u8 = 0xfa;

/// One item, ready to be written or looked for.
#[derive(Clone, Copy)]
pub struct Encoded<'a> {
    head: [u8; 9],
    head_len: u8,
    tail: &'a [u8],
}

impl<'a> Encoded<'a> {
    #[inline]
    pub fn string(text: &'a [u8]) -> Self {
        match parse_integer(text) {
            Some(number) => Self::integer(number),
            None if text.len() < SMALL_INTEGER.into() => Self::new(text.len() as u8, 0, 0, text),
            None => Self::new(LONG_STRING, text.len() as u64, 4, text),
        }
    }

    #[inline]
    pub fn integer(number: i64) -> Self {
        if (0..i64::from(INTEGER - SMALL_INTEGER)).contains(&number) {
            return Self::new(SMALL_INTEGER + number as u8, 0, 0, &[]);
        }
        let width = width_of(number) as u8;
        Self::new(INTEGER + width - 1, number as u64, width, &[])
    }

    /// Minus zero becomes zero, as in Redis's small sorted sets.
    #[inline]
    pub fn score(score: f64) -> Self {
        let thousandths = (score * 1000.0).round() as i32;
        if score as i64 as f64 == score {
            Self::integer(score as i64)
        } else if f64::from(thousandths) / 1000.0 == score {
            Self::new(THOUSANDTHS, thousandths as u64, 4, &[])
        } else {
            Self::new(DOUBLE, score.to_bits(), 8, &[])
        }
    }

    #[inline]
    fn new(tag: u8, number: u64, width: u8, tail: &'a [u8]) -> Self {
        let mut head = [tag; 9];
        head[1..].copy_from_slice(&number.to_le_bytes());
        Self { head, head_len: 1 + width, tail }
    }

    #[inline]
    pub fn len(&self) -> usize {
        usize::from(self.head_len) + self.tail.len()
    }

    /// Fills the start of `out`, and leaves it at the rest.
    #[inline]
    pub fn write(&self, out: &mut &mut [u8]) {
        let room = out.split_off_mut(..self.len()).expect("room was made");
        match self.head() {
            [tag] => room[0] = *tag,
            head => room[..head.len()].copy_from_slice(head),
        }
        room[usize::from(self.head_len)..].copy_from_slice(self.tail);
    }

    #[inline]
    pub fn append_to(&self, out: &mut Vec<u8>) {
        match self.head() {
            [tag] => out.push(*tag),
            head => out.extend_from_slice(head),
        }
        out.extend_from_slice(self.tail);
    }

    #[inline]
    fn head(&self) -> &[u8] {
        &self.head[..usize::from(self.head_len)]
    }
}

/// How many bytes hold the number and its sign.
#[inline]
pub fn width_of(number: i64) -> usize {
    (i64::BITS - (number ^ (number >> 63)).leading_zeros()) as usize / 8 + 1
}

/// One item where it lies, with its tag.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item<'a>(&'a [u8]);

impl<'a> Item<'a> {
    #[inline]
    pub fn is(self, wanted: &Encoded) -> bool {
        // Members tend to differ at their ends, so the last byte spares most calls of `memcmp`.
        let last = wanted.tail.last().or(wanted.head().last());
        self.0[0] == wanted.head[0] && self.0.last() == last && self.0.strip_prefix(wanted.head()) == Some(wanted.tail)
    }

    #[inline]
    pub fn element(self) -> Element<'a> {
        match self.0[0] {
            ..SMALL_INTEGER => self.0[1..].into(),
            LONG_STRING => self.0[5..].into(),
            _ => self.number().into(),
        }
    }

    #[inline]
    pub fn integer(self) -> Option<i64> {
        (SMALL_INTEGER..LONG_STRING).contains(&self.0[0]).then(|| self.number())
    }

    #[inline]
    pub fn score(self) -> f64 {
        match self.0[0] {
            THOUSANDTHS => self.number() as f64 / 1000.0,
            DOUBLE => f64::from_bits(self.number() as u64),
            _ => self.number() as f64,
        }
    }

    /// For an item that is no string.
    #[inline]
    pub fn number(self) -> i64 {
        match self.0 {
            [tag] => i64::from(tag - SMALL_INTEGER),
            [_, lower @ .., top] => {
                lower.iter().rev().fold(i64::from(*top as i8), |number, byte| number << 8 | i64::from(*byte))
            }
            [] => unreachable!("an item has a tag"),
        }
    }
}

/// Reads items, and knows how far it has come.
#[derive(Clone, Copy, Default)]
pub struct Items<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Items<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, at: 0 }
    }

    #[inline]
    pub fn offset(&self) -> usize {
        self.at
    }

    /// The next item, which must be there.
    #[inline]
    pub fn take_one(&mut self) -> Item<'a> {
        self.next().expect("a whole row")
    }

    /// Passes over `count` items, and returns where they lie.
    #[inline]
    pub fn pass(&mut self, count: usize) -> Range<usize> {
        let start = self.at;
        (0..count).for_each(|_| _ = self.take_one());
        start..self.at
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Item<'a>> {
        let rest = &self.bytes[self.at..];
        let len = match *rest.first()? {
            tag @ ..SMALL_INTEGER => 1 + usize::from(tag),
            SMALL_INTEGER..INTEGER => 1,
            tag @ INTEGER..LONG_STRING => 2 + usize::from(tag - INTEGER),
            LONG_STRING => 5 + u32::from_le_bytes(*rest[1..].first_chunk().expect("a length")) as usize,
            THOUSANDTHS => 5,
            _ => 9,
        };
        self.at += len;
        Some(Item(&rest[..len]))
    }
}

//! Reads an RDB's lengths and strings from bytes that may end anywhere.

use super::RdbError;
use crate::config::BULK_BYTES_MAX;
use crate::rdb::{lzf, prefix};
use crate::resp::Span;
use std::borrow::Cow;

/// A string as the RDB has it. Spans point into the input.
#[derive(Clone, Copy, Debug)]
pub enum StoredString {
    Plain(Span),
    Integer(i32),
    Compressed { span: Span, len: u32 },
}

impl StoredString {
    #[inline(always)]
    pub fn decode(self, input: &[u8]) -> Result<Cow<'_, [u8]>, RdbError> {
        Ok(match self {
            Self::Plain(span) => input[span.range()].into(),
            Self::Integer(number) => itoa::Buffer::new().format(number).as_bytes().to_vec().into(),
            Self::Compressed { span, len } => lzf::decompress(&input[span.range()], len as usize)
                .ok_or(RdbError::Corrupt("a compressed string does not expand to its length"))?
                .into(),
        })
    }
}

pub enum Stop {
    /// The input must be at least this long.
    Short {
        needed: usize,
    },
    Invalid(Box<RdbError>),
}

impl From<RdbError> for Stop {
    #[cold]
    fn from(error: RdbError) -> Self {
        Self::Invalid(Box::new(error))
    }
}

impl From<Stop> for RdbError {
    /// For input to which nothing will be added.
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Short { .. } => Self::Corrupt("a value ends early"),
            Stop::Invalid(error) => *error,
        }
    }
}

pub struct Cursor<'a> {
    pub input: &'a [u8],
    pub at: usize,
}

impl<'a> Cursor<'a> {
    #[inline]
    pub fn take(&mut self, len: usize) -> Result<Span, Stop> {
        let (start, end) = (self.at, self.at + len);
        if end > self.input.len() {
            return Err(Stop::Short { needed: end });
        }
        self.at = end;
        Ok(Span::new(start, end))
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Stop> {
        let bytes = *self.input[self.at..].first_chunk().ok_or(Stop::Short { needed: self.at + N })?;
        self.at += N;
        Ok(bytes)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Stop> {
        Ok(self.array::<1>()?[0])
    }

    pub fn millis(&mut self) -> Result<i64, Stop> {
        self.array().map(i64::from_le_bytes)
    }

    pub fn length(&mut self) -> Result<u64, Stop> {
        let first = self.byte()?;
        self.length_after(first)
    }

    pub fn skip_lengths(&mut self, count: usize) -> Result<(), Stop> {
        (0..count).try_for_each(|_| self.length().map(drop))
    }

    /// Reads a count, and then that many things. Each takes input, so a false count soon runs out.
    pub fn repeat(&mut self, mut read: impl FnMut(&mut Self) -> Result<(), Stop>) -> Result<(), Stop> {
        (0..self.length()?).try_for_each(|_| read(self))
    }

    #[inline]
    fn length_after(&mut self, first: u8) -> Result<u64, Stop> {
        Ok(match first {
            ..prefix::LENGTH_14 => first.into(),
            prefix::LENGTH_14..prefix::LENGTH_32 => {
                u16::from_be_bytes([first - prefix::LENGTH_14, self.byte()?]).into()
            }
            prefix::LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            prefix::LENGTH_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(RdbError::Corrupt("a length has an unknown encoding").into()),
        })
    }

    #[inline(always)]
    pub fn string(&mut self) -> Result<StoredString, Stop> {
        let bounded = |len: u64| match len <= BULK_BYTES_MAX as u64 {
            true => Ok(len as usize),
            false => Err(Stop::from(RdbError::Corrupt("a string is longer than 1 GiB"))),
        };
        Ok(match self.byte()? {
            prefix::INTEGER_8 => StoredString::Integer(i8::from_le_bytes(self.array()?).into()),
            prefix::INTEGER_16 => StoredString::Integer(i16::from_le_bytes(self.array()?).into()),
            prefix::INTEGER_32 => StoredString::Integer(i32::from_le_bytes(self.array()?)),
            prefix::COMPRESSED => {
                let (stored_len, len) = (bounded(self.length()?)?, bounded(self.length()?)?);
                StoredString::Compressed { span: self.take(stored_len)?, len: len as u32 }
            }
            first => {
                let len = bounded(self.length_after(first)?)?;
                StoredString::Plain(self.take(len)?)
            }
        })
    }

    /// The commonest item, if it is next and whole: a key with a string, both plain and under 16 KiB. Unlike
    /// `string`, it keeps everything in registers.
    #[inline(always)]
    pub fn short_pair(&mut self) -> Option<(Span, Span)> {
        let string_at = |at: usize| match *self.input.get(at..)? {
            [len @ ..prefix::LENGTH_14, ..] => Some((at + 1, at + 1 + usize::from(len))),
            [high @ ..prefix::LENGTH_32, low, ..] => {
                Some((at + 2, at + 2 + usize::from(u16::from_be_bytes([high - prefix::LENGTH_14, low]))))
            }
            _ => None,
        };
        let key = string_at(self.at + 1).filter(|_| self.input[self.at] == crate::rdb::code::STRING)?;
        let value = string_at(key.1).filter(|(_, end)| *end <= self.input.len())?;
        self.at = value.1;
        Some((Span::new(key.0, key.1), Span::new(value.0, value.1)))
    }

    #[inline]
    pub fn text(&mut self) -> Result<Cow<'a, [u8]>, Stop> {
        Ok(self.string()?.decode(self.input)?)
    }
}

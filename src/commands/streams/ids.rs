//! Reads entry ids from arguments.

use crate::commands::{Error, Outcome};
use crate::keyspace::values::stream::StreamId;
use crate::resp::parse_integer;
use std::ops::RangeInclusive;

const TEXT_BYTES_MAX: usize = 127;
const INVALID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");

/// `millis-sequence`, or `millis` alone for a sequence of zero.
pub fn strict(text: &[u8]) -> Outcome<StreamId> {
    with_default(text, 0)
}

/// The same, or `-` or `+`.
pub fn loose(text: &[u8], default_sequence: u64) -> Outcome<StreamId> {
    match text {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => with_default(text, default_sequence),
    }
}

/// Each end may be left out of the range with `(`.
pub fn range(start: &[u8], end: &[u8]) -> Outcome<RangeInclusive<StreamId>> {
    let first = range_start(start)?;
    let last = match end {
        [b'(', id @ ..] if !id.is_empty() => {
            with_default(id, u64::MAX)?.previous().ok_or(Error::fixed("ERR invalid end ID for the interval"))?
        }
        id => loose(id, u64::MAX)?,
    };
    Ok(first..=last)
}

pub fn range_start(text: &[u8]) -> Outcome<StreamId> {
    match text {
        [b'(', id @ ..] if !id.is_empty() => {
            strict(id)?.next().ok_or(Error::fixed("ERR invalid start ID for the interval"))
        }
        id => loose(id, 0),
    }
}

/// What XADD is told about its entry's id.
#[derive(Clone, Copy)]
pub enum NewId {
    Any,
    Within { millis: u64 },
    Exact(StreamId),
}

impl NewId {
    #[inline]
    pub fn parse(text: &[u8]) -> Outcome<Self> {
        match c_string(text)? {
            b"*" if text.len() == 1 => Ok(Self::Any),
            [millis @ .., b'-', b'*'] => Ok(Self::Within { millis: number(millis)? }),
            _ => strict(text).map(Self::Exact),
        }
    }

    /// `None` if no such id comes after `last`.
    #[inline]
    pub fn after(self, last: StreamId, now: u64) -> Option<StreamId> {
        let id = match self {
            Self::Any => last.next()?.max(StreamId { millis: now, sequence: 0 }),
            Self::Within { millis } if millis == last.millis => {
                StreamId { millis, sequence: last.sequence.checked_add(1)? }
            }
            Self::Within { millis } => StreamId { millis, sequence: 0 },
            Self::Exact(id) => id,
        };
        (id > last).then_some(id)
    }
}

fn with_default(text: &[u8], default_sequence: u64) -> Outcome<StreamId> {
    let text = c_string(text)?;
    Ok(match memchr::memchr(b'-', text) {
        Some(dash) => StreamId { millis: number(&text[..dash])?, sequence: number(&text[dash + 1..])? },
        None => StreamId { millis: number(text)?, sequence: default_sequence },
    })
}

/// As much of it as Redis reads.
#[inline]
fn c_string(text: &[u8]) -> Outcome<&[u8]> {
    if text.len() > TEXT_BYTES_MAX { Err(INVALID) } else { Ok(text.split(|byte| *byte == 0).next().unwrap_or(text)) }
}

fn number(text: &[u8]) -> Outcome<u64> {
    let parsed = match parse_integer(text) {
        Some(number) => number.try_into().ok(),
        None => str::from_utf8(text.trim_ascii_start()).ok().and_then(|text| text.parse().ok()),
    };
    parsed.ok_or(INVALID)
}

//! Reads the kinds of argument that several families share.

use super::{Error, Outcome};
use crate::keyspace::UnixMillis;
use crate::resp::{Args, parse_double, parse_integer};
use std::ops::Range;

#[inline]
pub fn integer(text: &[u8]) -> Outcome<i64> {
    parse_integer(text).ok_or(Error::NOT_INTEGER)
}

/// An integer of at least `least`. Whatever is wrong with it gets the one error.
pub fn at_least(least: usize, text: &[u8], error: &'static str) -> Outcome<usize> {
    let number = parse_integer(text).and_then(|number| usize::try_from(number).ok());
    number.filter(|number| *number >= least).ok_or(Error::fixed(error))
}

pub fn count(text: &[u8]) -> Outcome<usize> {
    at_least(0, text, "ERR value is out of range, must be positive")
}

/// Any integer that has a negative.
pub fn signed_count(text: &[u8]) -> Outcome<i64> {
    const TOO_LOW: Error =
        Error::fixed("ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807");
    Some(integer(text)?).filter(|count| *count != i64::MIN).ok_or(TOO_LOW)
}

#[inline]
pub fn double(text: &[u8]) -> Outcome<f64> {
    parse_double(text).ok_or(Error::NOT_FLOAT)
}

/// The ranks from `first` to `last` among `len`, where a negative one counts from the end.
pub fn ranks(first: i64, last: i64, len: usize) -> Range<usize> {
    let from_start = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = from_start(last).saturating_add(1).clamp(0, len as i64);
    from_start(first).clamp(0, end) as usize..end as usize
}

/// When a wait of this many seconds ends. Zero means never.
pub fn timeout_in_seconds(text: &[u8], now: UnixMillis) -> Outcome<Option<UnixMillis>> {
    let millis = parse_double(text).ok_or(Error::fixed("ERR timeout is not a float or out of range"))? * 1000.0;
    if millis >= i64::MAX as f64 {
        return Err(Error::fixed("ERR timeout is out of range"));
    }
    timeout(millis.ceil() as i64, now)
}

pub fn timeout(millis: i64, now: UnixMillis) -> Outcome<Option<UnixMillis>> {
    match millis {
        ..0 => Err(Error::fixed("ERR timeout is negative")),
        0 => Ok(None),
        _ => now.checked_add(millis).map(Some).ok_or(Error::fixed("ERR timeout is out of range")),
    }
}

/// The arguments of LMPOP, ZMPOP and their blocking forms.
pub struct MultiPop<T> {
    pub keys: Range<usize>,
    pub end: T,
    pub count: usize,
}

impl<T: Copy> MultiPop<T> {
    pub fn parse(args: Args, count_at: usize, ends: &[(&str, T)]) -> Outcome<Self> {
        let key_count = at_least(1, &args[count_at], "ERR numkeys should be greater than 0")?;
        let keys = count_at + 1..count_at + 1 + key_count;
        let end = args.choice(keys.end, ends).ok_or(Error::SYNTAX)?;
        let has_count = args.is(keys.end + 1, "COUNT") && args.len() > keys.end + 2;
        let count = if has_count { at_least(1, &args[keys.end + 2], "ERR count should be greater than 0")? } else { 1 };
        if args.len() > keys.end + 1 + 2 * usize::from(has_count) {
            return Err(Error::SYNTAX);
        }
        Ok(Self { keys, end, count })
    }
}

//! Error replies, worded as Redis 7.2's.

use crate::resp::parse_integer;
use std::borrow::Cow;

/// The text of an error reply, beginning with its code. It may quote a client's raw bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Cow<'static, [u8]>);

pub type Outcome<T = ()> = Result<T, Error>;

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const READ_ONLY: Self = Self::fixed("READONLY You can't write against a read only replica.");
    pub const LOADING: Self = Self::fixed("LOADING Redis is loading the dataset in memory");
    pub const STALE: Self =
        Self::fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
    pub const SHUTTING_DOWN: Self = Self::fixed("ERR the server is shutting down and takes no more writes");

    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text.as_bytes()))
    }

    pub fn new(text: impl Into<Vec<u8>>) -> Self {
        Self(Cow::Owned(text.into()))
    }

    pub fn quoting(before: &str, argument: &[u8], after: &str) -> Self {
        Self::new([before.as_bytes(), quotable(argument, usize::MAX), after.as_bytes()].concat())
    }

    pub fn arity(command: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{command}' command"))
    }

    pub fn text(&self) -> &[u8] {
        &self.0
    }
}

/// As much of an argument as Redis quotes: up to `len_max` bytes, and up to the first NUL.
pub fn quotable(argument: &[u8], len_max: usize) -> &[u8] {
    &argument[..argument.iter().take(len_max).take_while(|byte| **byte != 0).count()]
}

pub fn integer(text: &[u8]) -> Outcome<i64> {
    parse_integer(text).ok_or(Error::NOT_INTEGER)
}

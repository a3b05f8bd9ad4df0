//! Finds the records of an RDB as its bytes arrive. Decoding their values is left to the shards.

use super::{checksum, lzf, opcode, prefix};
use crate::config::BULK_BYTES_MAX;
use crate::keyspace::{DbIndex, UnixMillis};
use crate::resp::{Span, parse_integer, printable};
use crate::runtime::memory;
use std::borrow::Cow;

const REDIS_VERSION_MAX: i64 = 13;
const VALKEY_VERSION: i64 = 80;
const FIRST_VERSION_WITH_CHECKSUM: i64 = 5;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RdbError {
    #[error("it does not begin as an RDB does, but with \"{0}\"")]
    Magic(String),
    #[error("its format, {0}, is newer than this server reads")]
    Version(String),
    #[error("key \"{key}\" holds {kind} (RDB type {code}), and this server holds only strings")]
    UnsupportedType { key: String, kind: &'static str, code: u8 },
    #[error("it contains {0}, which this server cannot hold")]
    UnsupportedItem(&'static str),
    #[error("it uses database {index}, and 'databases' is {count} here")]
    Database { index: u64, count: usize },
    #[error("it is corrupt: {0}")]
    Corrupt(&'static str),
    #[error("it is corrupt: its checksum is {stated:016x} and should be {computed:016x}")]
    Checksum { stated: u64, computed: u64 },
}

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

#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub db: DbIndex,
    pub deadline: Option<UnixMillis>,
    pub key: StoredString,
    pub value: StoredString,
}

impl Record {
    /// Another core received the bytes, so they are not in this one's cache.
    #[inline]
    pub fn prefetch(&self, input: &[u8]) {
        if let StoredString::Plain(key) = self.key {
            memory::prefetch_run(input.as_ptr().wrapping_add(key.range().start));
        }
    }
}

pub enum Item {
    Record(Record),
    Auxiliary { name: StoredString, value: StoredString },
}

pub struct Framer {
    databases: usize,
    /// Known once the magic has been read.
    version: Option<i64>,
    db: DbIndex,
    next_deadline: Option<UnixMillis>,
    checksum: u64,
    wanted: usize,
    is_finished: bool,
}

impl Framer {
    pub fn new(databases: usize) -> Self {
        Self { databases, version: None, db: 0, next_deadline: None, checksum: 0, wanted: 0, is_finished: false }
    }

    /// The end was read, and the checksum held.
    pub fn is_finished(&self) -> bool {
        self.is_finished
    }

    /// How long the first unconsumed item is known to be, at least.
    pub fn wanted(&self) -> usize {
        self.wanted
    }

    /// Reports each whole item in `input`, and returns their length. Pass the rest again next time.
    pub fn frame(
        &mut self,
        input: &[u8],
        mut report: impl FnMut(Item) -> Result<(), RdbError>,
    ) -> Result<usize, RdbError> {
        let (mut cursor, mut consumed) = (Cursor { input, at: 0 }, 0);
        while !self.is_finished {
            match self.read_item(&mut cursor) {
                Ok(item) => item.map_or(Ok(()), &mut report)?,
                Err(Stop::Invalid(error)) => return Err(*error),
                Err(Stop::Short { needed }) => {
                    self.wanted = needed - consumed;
                    self.checksum = checksum::extend(self.checksum, &input[..consumed]);
                    break;
                }
            }
            consumed = cursor.at;
        }
        Ok(consumed)
    }

    /// Changes no state unless the whole item is there.
    #[inline(always)]
    fn read_item(&mut self, cursor: &mut Cursor) -> Result<Option<Item>, Stop> {
        let Some(version) = self.version else {
            self.version = Some(read_version(&cursor.array::<9>()?)?);
            return Ok(None);
        };
        match cursor.byte()? {
            opcode::STRING_KEY => {
                let (key, value) = (cursor.string()?, cursor.string()?);
                return Ok(Some(Item::Record(Record { db: self.db, deadline: self.next_deadline.take(), key, value })));
            }
            opcode::AUXILIARY => return Ok(Some(Item::Auxiliary { name: cursor.string()?, value: cursor.string()? })),
            opcode::DEADLINE_MILLIS => self.next_deadline = Some(i64::from_le_bytes(cursor.array()?)),
            opcode::DEADLINE_SECONDS => {
                self.next_deadline = Some(i64::from(i32::from_le_bytes(cursor.array()?)) * 1000);
            }
            opcode::SELECT_DB => match cursor.length()? {
                index if index < self.databases as u64 => self.db = index as DbIndex,
                index => return Err(RdbError::Database { index, count: self.databases }.into()),
            },
            // Sizes that are only announced reserve no memory, and there is no eviction to inform.
            opcode::RESIZE_DB => cursor.skip_lengths(2)?,
            opcode::SLOT_INFO => cursor.skip_lengths(3)?,
            opcode::IDLE_TIME => cursor.skip_lengths(1)?,
            opcode::FREQUENCY => _ = cursor.byte()?,
            opcode::END => self.finish(cursor, version)?,
            other => return Err(refuse(other, cursor)),
        }
        Ok(None)
    }

    fn finish(&mut self, cursor: &mut Cursor, version: i64) -> Result<(), Stop> {
        if version >= FIRST_VERSION_WITH_CHECKSUM {
            let covered = &cursor.input[..cursor.at];
            let stated = u64::from_le_bytes(cursor.array()?);
            let computed = checksum::extend(self.checksum, covered);
            // Zero stands for `rdbchecksum no`.
            if stated != 0 && stated != computed {
                return Err(RdbError::Checksum { stated, computed }.into());
            }
        }
        self.is_finished = true;
        Ok(())
    }
}

fn read_version(magic: &[u8; 9]) -> Result<i64, RdbError> {
    let number = |prefix: &[u8]| {
        let digits = magic.strip_prefix(prefix)?;
        parse_integer(&digits[digits.iter().take_while(|digit| **digit == b'0').count()..])
    };
    match (number(b"REDIS"), number(b"VALKEY")) {
        (Some(version @ 1..=REDIS_VERSION_MAX), _) | (_, Some(version @ VALKEY_VERSION)) => Ok(version),
        (None, None) => Err(RdbError::Magic(printable(magic))),
        _ => Err(RdbError::Version(printable(magic))),
    }
}

/// Says as exactly as possible what the item that opens with `code` is.
#[cold]
fn refuse(code: u8, cursor: &mut Cursor) -> Stop {
    let kind = match code {
        opcode::FUNCTION | opcode::FUNCTION_PRERELEASE => {
            return RdbError::UnsupportedItem("a function library").into();
        }
        opcode::MODULE_DATA => return RdbError::UnsupportedItem("module data").into(),
        opcode::KEY_METADATA => return RdbError::UnsupportedItem("key metadata or a slot import").into(),
        1 | 10 | 14 | 18 => "a list",
        2 | 11 | 20 => "a set",
        3 | 5 | 12 | 17 => "a sorted set",
        4 | 9 | 13 | 16 | 22..=25 => "a hash",
        6 | 7 => "a module's value",
        15 | 19 | 21 | 26 => "a stream",
        _ => return RdbError::Corrupt("an item has an unknown type").into(),
    };
    match cursor.string().and_then(|key| Ok(key.decode(cursor.input)?)) {
        Ok(key) => RdbError::UnsupportedType { key: printable(&key), kind, code }.into(),
        Err(stop) => stop,
    }
}

enum Stop {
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

struct Cursor<'a> {
    input: &'a [u8],
    at: usize,
}

impl Cursor<'_> {
    #[inline]
    fn take(&mut self, len: usize) -> Result<Span, Stop> {
        let (start, end) = (self.at, self.at + len);
        if end > self.input.len() {
            return Err(Stop::Short { needed: end });
        }
        self.at = end;
        Ok(Span::new(start, end))
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Stop> {
        let bytes = *self.input[self.at..].first_chunk().ok_or(Stop::Short { needed: self.at + N })?;
        self.at += N;
        Ok(bytes)
    }

    #[inline]
    fn byte(&mut self) -> Result<u8, Stop> {
        Ok(self.array::<1>()?[0])
    }

    fn length(&mut self) -> Result<u64, Stop> {
        let first = self.byte()?;
        self.length_after(first)
    }

    fn skip_lengths(&mut self, count: usize) -> Result<(), Stop> {
        (0..count).try_for_each(|_| self.length().map(drop))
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
    fn string(&mut self) -> Result<StoredString, Stop> {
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
}

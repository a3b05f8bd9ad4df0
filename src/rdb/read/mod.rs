//! Finds the records of an RDB as its bytes arrive. Decoding their values is left to the shards.

mod compact;
mod cursor;
mod decode;
mod layout;
mod stream;

pub(super) use cursor::{Cursor, Stop};
pub(super) use layout::Layout;

use super::{checksum, code, opcode};
use crate::config::RdbVersion;
use crate::keyspace::{Blob, DbIndex, UnixMillis, UsageReport};
use crate::resp::{parse_integer, printable};
use crate::runtime::memory;
use cursor::StoredString;
use layout::{Opened, Part};

const REDIS_VERSION_MAX: i64 = RdbVersion::V13 as i64;
const VALKEY_VERSION: i64 = RdbVersion::Valkey80 as i64;
const FIRST_VERSION_WITH_CHECKSUM: i64 = 5;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RdbError {
    #[error("it does not begin as an RDB does, but with \"{0}\"")]
    Magic(String),
    #[error("its format, {0}, is newer than this server reads")]
    Version(String),
    #[error("key \"{key}\" holds a value of module type {name}, and this server has no modules")]
    ModuleValue { key: String, name: String },
    #[error("it contains data of module type {0}, and this server has no modules")]
    ModuleData(String),
    #[error("it contains {0}, which this server cannot hold")]
    UnsupportedItem(&'static str),
    #[error("it uses database {index}, and 'databases' is {count} here")]
    Database { index: u64, count: usize },
    #[error("it is corrupt: {0}")]
    Corrupt(&'static str),
    #[error("it is corrupt: its checksum is {stated:016x} and should be {computed:016x}")]
    Checksum { stated: u64, computed: u64 },
    #[error("{cause} (in key \"{key}\")")]
    InKey { key: String, cause: Box<RdbError> },
}

impl RdbError {
    #[cold]
    pub fn in_key(self, key: &[u8]) -> Self {
        Self::InKey { key: printable(key), cause: Box::new(self) }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum StoredValue {
    String(StoredString),
    Part(Part),
}

#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub db: DbIndex,
    pub deadline: Option<UnixMillis>,
    pub usage: Option<UsageReport>,
    /// `None` for a later part of the collection that `Framer::open_key` named.
    pub key: Option<StoredString>,
    pub value: StoredValue,
}

impl Record {
    /// Another core received the bytes, so they are not in this one's cache.
    #[inline]
    pub fn prefetch(&self, input: &[u8]) {
        if let Some(StoredString::Plain(key)) = self.key {
            memory::prefetch_run(input.as_ptr().wrapping_add(key.range().start));
        }
    }
}

pub enum Item {
    Record(Record),
    Auxiliary { name: StoredString, value: StoredString },
    Library(StoredString),
}

pub struct Framer {
    databases: usize,
    /// Known once the magic has been read.
    version: Option<i64>,
    db: DbIndex,
    next_deadline: Option<UnixMillis>,
    next_usage: Option<UsageReport>,
    /// A collection of which only some parts have come.
    open: Option<(Blob, Opened)>,
    checksum: u64,
    position: u64,
    wanted: usize,
    is_finished: bool,
}

impl Framer {
    pub fn new(databases: usize) -> Self {
        Self {
            databases,
            version: None,
            db: 0,
            next_deadline: None,
            next_usage: None,
            open: None,
            checksum: 0,
            position: 0,
            wanted: 0,
            is_finished: false,
        }
    }

    /// The end was read, and the checksum held.
    pub fn is_finished(&self) -> bool {
        self.is_finished
    }

    /// How many bytes it has consumed. After an error, that is where the faulty item begins.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// How long the first unconsumed item is known to be, at least.
    pub fn wanted(&self) -> usize {
        self.wanted
    }

    /// The key that the next `frame` may report a later part of.
    pub fn open_key(&self) -> Option<Blob> {
        self.open.as_ref().map(|(key, _)| key.clone())
    }

    /// Reports each whole item in `input`, and returns their length. Pass the rest again next time.
    pub fn frame(
        &mut self,
        input: &[u8],
        mut report: impl FnMut(Item) -> Result<(), RdbError>,
    ) -> Result<usize, RdbError> {
        let (mut cursor, mut consumed) = (Cursor { input, at: 0 }, 0);
        let mut outcome = Ok(());
        while !self.is_finished {
            if let Some((key, value)) =
                (self.version.is_some() && self.open.is_none()).then(|| cursor.short_pair()).flatten()
            {
                outcome = report(
                    self.record(Some(StoredString::Plain(key)), StoredValue::String(StoredString::Plain(value))),
                );
                if outcome.is_err() {
                    break;
                }
                consumed = cursor.at;
                continue;
            }
            match self.read_item(&mut cursor) {
                Ok(None) => {}
                Ok(Some(item)) => {
                    if let Err(error) = report(item) {
                        outcome = Err(error);
                        break;
                    }
                }
                Err(Stop::Invalid(error)) => {
                    outcome = Err(*error);
                    break;
                }
                Err(Stop::Short { needed }) => {
                    self.wanted = needed - consumed;
                    self.checksum = checksum::extend(self.checksum, &input[..consumed]);
                    break;
                }
            }
            consumed = cursor.at;
        }
        self.position += consumed as u64;
        outcome.map(|()| consumed)
    }

    /// Changes no state unless the whole item is there.
    #[inline(always)]
    fn read_item(&mut self, cursor: &mut Cursor) -> Result<Option<Item>, Stop> {
        let Some(version) = self.version else {
            self.version = Some(read_version(&cursor.array::<9>()?)?);
            return Ok(None);
        };
        if self.open.is_some() {
            return self.continue_collection(cursor).map(Some);
        }
        match cursor.byte()? {
            code::STRING => {
                let (key, value) = (cursor.string()?, cursor.string()?);
                return Ok(Some(self.record(Some(key), StoredValue::String(value))));
            }
            opcode::AUXILIARY => return Ok(Some(Item::Auxiliary { name: cursor.string()?, value: cursor.string()? })),
            opcode::FUNCTION => return Ok(Some(Item::Library(cursor.string()?))),
            opcode::DEADLINE_MILLIS => self.next_deadline = Some(cursor.millis()?),
            opcode::DEADLINE_SECONDS => {
                self.next_deadline = Some(i64::from(i32::from_le_bytes(cursor.array()?)) * 1000);
            }
            opcode::SELECT_DB => match cursor.length()? {
                index if index < self.databases as u64 => self.db = index as DbIndex,
                index => return Err(RdbError::Database { index, count: self.databases }.into()),
            },
            // Sizes that are only announced reserve no memory.
            opcode::RESIZE_DB => cursor.skip_lengths(2)?,
            opcode::SLOT_INFO => cursor.skip_lengths(3)?,
            opcode::IDLE_TIME => {
                self.next_usage = Some(UsageReport::IdleSeconds(cursor.length()?.try_into().unwrap_or(u32::MAX)));
            }
            opcode::FREQUENCY => self.next_usage = Some(UsageReport::Frequency(cursor.byte()?)),
            opcode::END => self.finish(cursor, version)?,
            other => return self.begin_collection(other, version == VALKEY_VERSION, cursor).map(Some),
        }
        Ok(None)
    }

    #[inline(always)]
    fn record(&mut self, key: Option<StoredString>, value: StoredValue) -> Item {
        Item::Record(Record {
            db: self.db,
            deadline: self.next_deadline.take(),
            usage: self.next_usage.take(),
            key,
            value,
        })
    }

    fn begin_collection(&mut self, type_code: u8, is_valkey: bool, cursor: &mut Cursor) -> Result<Item, Stop> {
        let Some(layout) = Layout::of(type_code, is_valkey) else { return Err(identify(type_code, cursor)?.into()) };
        let key = cursor.string()?;
        let read = layout.open(type_code, cursor).and_then(|mut opened| Ok((opened.take_part(cursor)?, opened)));
        let (part, opened) = match read {
            Err(Stop::Invalid(error)) => return Err(error.in_key(&key.decode(cursor.input)?).into()),
            read => read?,
        };
        if !part.is_last {
            self.open = Some((key.decode(cursor.input)?[..].into(), opened));
        }
        Ok(self.record(Some(key), StoredValue::Part(part)))
    }

    fn continue_collection(&mut self, cursor: &mut Cursor) -> Result<Item, Stop> {
        let (key, opened) = self.open.as_mut().expect("a collection is open");
        let part = match opened.take_part(cursor) {
            Err(Stop::Invalid(error)) => return Err(error.in_key(key).into()),
            part => part?,
        };
        self.open.take_if(|_| part.is_last);
        Ok(self.record(None, StoredValue::Part(part)))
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

/// Says as exactly as possible what an item that cannot be loaded is.
#[cold]
fn identify(type_code: u8, cursor: &mut Cursor) -> Result<RdbError, Stop> {
    Ok(match type_code {
        code::MODULE | code::MODULE_PRERELEASE => {
            RdbError::ModuleValue { key: printable(&cursor.text()?), name: module_type_name(cursor.length()?) }
        }
        opcode::MODULE_DATA => RdbError::ModuleData(module_type_name(cursor.length()?)),
        opcode::FUNCTION_PRERELEASE => RdbError::UnsupportedItem("a function from a release candidate of Redis 7.0"),
        opcode::KEY_METADATA => RdbError::UnsupportedItem("a module's key metadata, or a slot import"),
        _ => RdbError::Corrupt("an item has an unknown type"),
    })
}

/// A module type's id is its nine letters, in six bits each, above ten bits of version.
fn module_type_name(id: u64) -> String {
    let letters: Vec<_> = ('A'..='Z').chain('a'..='z').chain('0'..='9').chain(['-', '_']).collect();
    (0..9).map(|index| letters[(id >> (58 - 6 * index)) as usize % 64]).collect()
}

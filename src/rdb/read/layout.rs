//! How each type of collection is laid out: a count and that many *units*, such as members or nodes.
//! So a collection of any size can be framed, and then decoded, a part at a time.

use super::compact::Container;
use super::cursor::{Cursor, Stop};
use super::stream;
use crate::keyspace::UnixMillis;
use crate::keyspace::values::Kind;
use crate::rdb::code;
use crate::resp::Span;

/// No collection is cut into a part shorter than this, so one that can be packed arrives whole.
const PART_BYTES_MIN: usize = 64 * 1024;

#[derive(Clone, Copy, Debug)]
pub enum Layout {
    /// A unit is one string, or two for a hash.
    Strings(Kind),
    /// A unit is a member and its score.
    Scored { is_text: bool },
    /// A unit is a field, its value and its deadline.
    Timed(Timing),
    /// A unit is a container. Only a list has more than one.
    Packed(Kind, Container),
    /// A unit is a listpack, or one element too large for any.
    ListNodes,
    /// The one unit is a listpack of fields, values and deadlines.
    TimedListpack,
    /// A unit is an id and a listpack. The rest, which depends on this type code, follows the last.
    Stream(u8),
}

#[derive(Clone, Copy, Debug)]
pub enum Timing {
    /// A length before the field; zero for none.
    Before,
    /// The same, counting from one at the collection's earliest.
    BeforeRelative,
    /// Eight bytes after the value; -1 for none.
    After,
}

/// Some of a collection's units, in the input.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub(super) layout: Layout,
    pub(super) earliest: UnixMillis,
    pub(super) units: u32,
    pub(super) span: Span,
    pub is_last: bool,
}

/// A collection whose opening has been read.
pub struct Opened {
    layout: Layout,
    earliest: UnixMillis,
    units_left: u64,
}

impl Layout {
    /// `None` if the type is no collection.
    pub fn of(type_code: u8, is_valkey: bool) -> Option<Self> {
        use Container::*;
        Some(match type_code {
            code::VALKEY_TIMED_HASH if is_valkey => Self::Timed(Timing::After),
            code::VALKEY_TIMED_HASH.. if is_valkey => return None,
            code::LIST => Self::Strings(Kind::List),
            code::SET => Self::Strings(Kind::Set),
            code::HASH => Self::Strings(Kind::Hash),
            code::SORTED_SET | code::SORTED_SET_TEXT => Self::Scored { is_text: type_code == code::SORTED_SET_TEXT },
            code::LIST_ZIPLIST | code::LIST_OF_ZIPLISTS => Self::Packed(Kind::List, Ziplist),
            code::LIST_OF_LISTPACKS => Self::ListNodes,
            code::SET_INTSET => Self::Packed(Kind::Set, Intset),
            code::SET_LISTPACK => Self::Packed(Kind::Set, Listpack),
            code::SORTED_SET_ZIPLIST => Self::Packed(Kind::SortedSet, Ziplist),
            code::SORTED_SET_LISTPACK => Self::Packed(Kind::SortedSet, Listpack),
            code::HASH_ZIPMAP => Self::Packed(Kind::Hash, Zipmap),
            code::HASH_ZIPLIST => Self::Packed(Kind::Hash, Ziplist),
            code::HASH_LISTPACK => Self::Packed(Kind::Hash, Listpack),
            code::TIMED_HASH_PRERELEASE => Self::Timed(Timing::Before),
            code::TIMED_HASH => Self::Timed(Timing::BeforeRelative),
            code::TIMED_HASH_LISTPACK_PRERELEASE | code::TIMED_HASH_LISTPACK => Self::TimedListpack,
            code::STREAM | code::STREAM_WITH_COUNTERS | code::STREAM_WITH_ACTIVITY | code::STREAM_WITH_PRODUCERS => {
                Self::Stream(type_code)
            }
            _ => return None,
        })
    }

    pub fn kind(self) -> Kind {
        match self {
            Self::Strings(kind) | Self::Packed(kind, _) => kind,
            Self::Scored { .. } => Kind::SortedSet,
            Self::Timed(_) | Self::TimedListpack => Kind::Hash,
            Self::ListNodes => Kind::List,
            Self::Stream(_) => Kind::Stream,
        }
    }

    pub fn open(self, type_code: u8, cursor: &mut Cursor) -> Result<Opened, Stop> {
        let has_earliest = matches!(type_code, code::TIMED_HASH | code::TIMED_HASH_LISTPACK);
        let earliest = if has_earliest { cursor.millis()? } else { 0 };
        let is_one_unit = matches!(self, Self::Packed(..) | Self::TimedListpack) && type_code != code::LIST_OF_ZIPLISTS;
        Ok(Opened { layout: self, earliest, units_left: if is_one_unit { 1 } else { cursor.length()? } })
    }

    #[inline]
    fn skip_unit(self, cursor: &mut Cursor) -> Result<(), Stop> {
        if matches!(self, Self::ListNodes | Self::Timed(Timing::Before | Timing::BeforeRelative)) {
            cursor.length()?;
        }
        cursor.string()?;
        if matches!(self, Self::Strings(Kind::Hash) | Self::Timed(_) | Self::Stream(_)) {
            cursor.string()?;
        }
        match self {
            Self::Scored { is_text: false } | Self::Timed(Timing::After) => cursor.take(8).map(drop),
            // The three greatest lengths stand for NaN and the infinities.
            Self::Scored { is_text: true } => match cursor.byte()? {
                253.. => Ok(()),
                len => cursor.take(len.into()).map(drop),
            },
            _ => Ok(()),
        }
    }
}

impl Opened {
    /// Passes over the rest of the collection, or else over enough whole units to make a part.
    pub fn take_part(&mut self, cursor: &mut Cursor) -> Result<Part, Stop> {
        let (layout, start, mut end, mut units) = (self.layout, cursor.at, cursor.at, 0);
        let mut skip_all = || {
            while u64::from(units) < self.units_left {
                layout.skip_unit(cursor)?;
                (end, units) = (cursor.at, units + 1);
            }
            if let Layout::Stream(type_code) = layout { stream::skip_trailer(type_code, cursor) } else { Ok(()) }
        };
        let is_last = match skip_all() {
            Ok(()) => true,
            Err(Stop::Short { .. }) if end - start >= PART_BYTES_MIN => false,
            Err(stop) => return Err(stop),
        };
        if !is_last {
            cursor.at = end;
        }
        self.units_left -= u64::from(units);
        Ok(Part { layout, earliest: self.earliest, units, span: Span::new(start, cursor.at), is_last })
    }
}

//! Adds a part of a stored collection to an entry.

use super::compact::Container;
use super::cursor::{Cursor, Stop};
use super::layout::{Layout, Part, Timing};
use super::{RdbError, stream};
use crate::config::Packing;
use crate::keyspace::values::{Duplicate, Field, HashEditor, Kind, ListEditor, SetEditor, SortedSetEditor};
use crate::keyspace::{Element, Entry, UnixMillis};
use crate::resp::{parse_double_loosely, parse_integer};

const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;
const BAD_SCORE: RdbError = RdbError::Corrupt("a score is not a number");
const BAD_DEADLINE: RdbError = RdbError::Corrupt("a field's deadline is out of range");

impl From<Duplicate> for RdbError {
    fn from(_: Duplicate) -> Self {
        Self::Corrupt("a member appears twice")
    }
}

impl Part {
    pub fn kind(&self) -> Kind {
        self.layout.kind()
    }

    /// `entry` is of this kind, and holds the earlier parts. After an error it must be dropped.
    pub fn add_to(&self, entry: &mut Entry, input: &[u8], packing: &Packing) -> Result<(), RdbError> {
        let (cursor, units) = (&mut Cursor { input, at: self.span.range().start }, 0..self.units);
        match self.layout {
            Layout::Strings(kind) => {
                let count = units.len() * if kind == Kind::Hash { 2 } else { 1 };
                let texts = (0..count).map(|_| cursor.text()).collect::<Result<Vec<_>, _>>()?;
                add_elements(entry, &texts.iter().map(|text| text[..].into()).collect::<Vec<_>>(), packing)
            }
            Layout::Scored { is_text } => {
                let read = |_| Ok::<_, Stop>((cursor.text()?, read_score(cursor, is_text)?));
                let members = units.map(read).collect::<Result<Vec<_>, _>>()?;
                let mut scored: Vec<_> = members.iter().map(|(member, score)| (*score, member[..].into())).collect();
                Ok(SortedSetEditor { entry, packing }.extend(&mut scored)?)
            }
            Layout::Timed(timing) => self.add_timed_fields(timing, cursor, HashEditor { entry, packing }),
            Layout::Packed(_, container) => {
                units.into_iter().try_for_each(|_| add_elements(entry, &container.unpack(&cursor.text()?)?, packing))
            }
            Layout::ListNodes => units.into_iter().try_for_each(|_| match (cursor.length()?, cursor.text()?) {
                (PLAIN_NODE, element) => add_elements(entry, &[element[..].into()], packing),
                (PACKED_NODE, node) => add_elements(entry, &Container::Listpack.unpack(&node)?, packing),
                _ => Err(RdbError::Corrupt("a list's node is of an unknown kind")),
            }),
            Layout::TimedListpack => {
                let listpack = cursor.text()?;
                let elements = Container::Listpack.unpack(&listpack)?;
                let fields = rows(&elements)?.iter().map(timed_field).collect::<Result<Vec<_>, _>>()?;
                Ok(HashEditor { entry, packing }.extend(&fields)?)
            }
            Layout::Stream(type_code) => {
                units.into_iter().try_for_each(|_| stream::add_node(entry.stream_mut(), cursor))?;
                if self.is_last { Ok(stream::read_trailer(entry.stream_mut(), type_code, cursor)?) } else { Ok(()) }
            }
        }
    }

    fn add_timed_fields(&self, timing: Timing, cursor: &mut Cursor, mut hash: HashEditor) -> Result<(), RdbError> {
        let mut read = || {
            let before = if let Timing::After = timing { 0 } else { cursor.length()? };
            let (name, value) = (cursor.text()?, cursor.text()?);
            let deadline = match timing {
                Timing::After => Some(cursor.millis()?).filter(|deadline| *deadline != -1),
                _ if before == 0 => None,
                Timing::Before => Some(UnixMillis::try_from(before).map_err(|_| BAD_DEADLINE)?),
                Timing::BeforeRelative => Some(self.earliest.checked_add_unsigned(before - 1).ok_or(BAD_DEADLINE)?),
            };
            if deadline.is_some_and(|deadline| deadline < 0) { Err(BAD_DEADLINE) } else { Ok((name, value, deadline)) }
        };
        let rows = (0..self.units).map(|_| read()).collect::<Result<Vec<_>, RdbError>>()?;
        let fields = rows.iter().map(|(name, value, deadline)| Field {
            name: name[..].into(),
            value: value[..].into(),
            deadline: *deadline,
        });
        Ok(hash.extend(&fields.collect::<Vec<_>>())?)
    }
}

/// A hash's elements are fields and values by turns; a sorted set's, members and scores.
fn add_elements(entry: &mut Entry, elements: &[Element], packing: &Packing) -> Result<(), RdbError> {
    match entry.kind() {
        Kind::List => ListEditor { entry, packing }.extend(elements),
        Kind::Set => SetEditor { entry, packing }.extend(elements)?,
        Kind::Hash => {
            let fields = rows(elements)?.iter().map(|&[name, value]| Field { name, value, deadline: None });
            HashEditor { entry, packing }.extend(&fields.collect::<Vec<_>>())?;
        }
        Kind::SortedSet => {
            let scored = rows(elements)?.iter().map(|[member, score]| Some((parse_double_loosely(score)?, *member)));
            SortedSetEditor { entry, packing }.extend(&mut scored.collect::<Option<Vec<_>>>().ok_or(BAD_SCORE)?)?;
        }
        Kind::String | Kind::Stream => unreachable!("neither is stored as elements"),
    }
    Ok(())
}

fn timed_field<'a>(&[name, value, deadline]: &[Element<'a>; 3]) -> Result<Field<'a>, RdbError> {
    let deadline = parse_integer(&deadline).filter(|time| *time >= 0).ok_or(BAD_DEADLINE)?;
    Ok(Field { name, value, deadline: (deadline > 0).then_some(deadline) })
}

fn rows<'a, 'e, const WIDTH: usize>(elements: &'a [Element<'e>]) -> Result<&'a [[Element<'e>; WIDTH]], RdbError> {
    let (rows, []) = elements.as_chunks() else { return Err(RdbError::Corrupt("a member lacks its value")) };
    Ok(rows)
}

fn read_score(cursor: &mut Cursor, is_text: bool) -> Result<f64, Stop> {
    let score = match is_text.then(|| cursor.byte()).transpose()? {
        None => Some(f64::from_le_bytes(cursor.array()?)),
        Some(253) => None,
        Some(254) => Some(f64::INFINITY),
        Some(255) => Some(f64::NEG_INFINITY),
        Some(len) => parse_double_loosely(&cursor.input[cursor.take(len.into())?.range()]),
    };
    Ok(score.filter(|score| !score.is_nan()).ok_or(BAD_SCORE)?)
}

//! A packed collection: the number of its rows in two bytes, and then the rows, each of one to three
//! items. With no rows it has no bytes at all.

use super::{Duplicate, End};
use crate::keyspace::Entry;
use crate::keyspace::containers::packed::{Encoded, Item, Items};
use either::Either;
use std::ops::Range;

const COUNT_BYTES: usize = size_of::<u16>();

#[derive(Clone, Copy, Default)]
pub struct Rows<'a> {
    count: usize,
    bytes: &'a [u8],
}

/// Where some whole rows lie.
pub struct Extent {
    pub bytes: Range<usize>,
    pub count: usize,
}

impl Extent {
    /// No rows, at a place where some can be added.
    #[inline]
    pub fn gap(offset: usize) -> Self {
        Self { bytes: offset..offset, count: 0 }
    }

    #[inline]
    pub fn one(bytes: Range<usize>) -> Self {
        Self { bytes, count: 1 }
    }
}

impl<'a> Rows<'a> {
    #[inline]
    pub fn of(entry: Option<&'a Entry>) -> Self {
        let parts = entry.and_then(|entry| entry.value().bytes.split_first_chunk());
        parts.map_or_else(Self::default, |(count, bytes)| Self { count: u16::from_le_bytes(*count).into(), bytes })
    }

    #[inline]
    pub fn len(self) -> usize {
        self.count
    }

    #[inline]
    pub fn byte_len(self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn items(self) -> Items<'a> {
        Items::new(self.bytes)
    }

    #[inline]
    pub fn items_from(self, offset: usize) -> Items<'a> {
        Items::new(&self.bytes[offset..])
    }

    pub fn extent(self, ranks: Range<usize>, width: usize) -> Extent {
        let mut items = self.items();
        let start = if ranks.start == self.count { self.bytes.len() } else { items.pass(ranks.start * width).end };
        let end = if ranks.end == self.count { self.bytes.len() } else { items.pass(ranks.len() * width).end };
        Extent { bytes: start..end, count: ranks.len() }
    }

    /// The row whose first item is `key`: where it lies, and a reader of its other items.
    #[inline]
    pub fn find(self, key: &Encoded, width: usize) -> Option<(Extent, Items<'a>)> {
        let mut items = self.items();
        loop {
            let start = items.offset();
            let (is_it, others) = (items.next()?.is(key), items);
            let end = items.pass(width - 1).end;
            if is_it {
                return Some((Extent::one(start..end), others));
            }
        }
    }

    /// Whether the format has room for `items` as well.
    #[inline]
    pub fn has_room_for(self, items: &[Encoded]) -> bool {
        COUNT_BYTES + self.bytes.len() + byte_len(items) <= Entry::PACKED_BYTES_MAX
    }

    pub fn check_keys_differ(self, width: usize) -> Result<(), Duplicate> {
        let mut keys: Vec<Item> = self.items().step_by(width).collect();
        keys.sort_unstable();
        if keys.windows(2).any(|pair| pair[0] == pair[1]) { Err(Duplicate) } else { Ok(()) }
    }
}

/// Puts `items`, which make `count` rows and for which there is room, in the place of `old`.
#[inline]
pub fn replace(entry: &mut Entry, old: Extent, count: usize, items: &[Encoded]) {
    let rows = Rows::of(Some(entry));
    let (was_empty, count, whole) = (rows.count == 0, rows.count - old.count + count, 0..entry.value().bytes.len());
    if count == 0 {
        return entry.splice(whole, 0, |_| ());
    }
    let start = COUNT_BYTES + old.bytes.start;
    let (range, extra) = if was_empty { (whole, COUNT_BYTES) } else { (start..COUNT_BYTES + old.bytes.end, 0) };
    entry.splice(range, extra + byte_len(items), |bytes| {
        bytes[..COUNT_BYTES].copy_from_slice(&(count as u16).to_le_bytes());
        let mut room = &mut bytes[start..];
        items.iter().for_each(|item| item.write(&mut room));
    });
}

/// Makes `items` the rows of an empty collection, unless the format has no room for them.
pub fn fill(entry: &mut Entry, width: usize, items: &[Encoded]) -> bool {
    let fits = Rows::default().has_room_for(items);
    if fits {
        replace(entry, Extent::gap(0), items.len() / width, items);
    }
    fits
}

#[inline]
fn byte_len(items: &[Encoded]) -> usize {
    items.iter().map(Encoded::len).sum()
}

/// `rows` as they come, or backwards, for which they must first be collected.
pub fn in_order<T>(rows: impl Iterator<Item = T>, from: End) -> impl Iterator<Item = T> {
    match from {
        End::Back if rows.size_hint().1 != Some(1) => Either::Right(rows.collect::<Vec<_>>().into_iter().rev()),
        _ => Either::Left(rows),
    }
}

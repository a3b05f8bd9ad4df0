//! A run of a stream's entries, as packed items.
//!
//! It opens with the field names of its first entry. Each entry is then its id, as two differences
//! from the first id, and either 0 and a value for each of those names, or a count and that many pairs.

use super::StreamId;
use crate::keyspace::containers::packed::{Encoded, Items};
use crate::keyspace::{Element, HeapSize, Keyed};
use std::ops::Range;
use triomphe::Arc;

#[derive(Clone, Default)]
pub struct Block {
    /// Of the first and last entries that were added, which may be gone by now.
    pub(super) first_id: StreamId,
    pub(super) last_id: StreamId,
    pub(super) len: usize,
    pub(super) added: usize,
    name_count: usize,
    names_end: usize,
    pub(super) bytes: Vec<u8>,
}

impl HeapSize for Arc<Block> {
    fn heap_bytes(&self) -> usize {
        size_of::<Block>() + self.bytes.capacity()
    }
}

impl Keyed for Arc<Block> {
    type Key = StreamId;

    fn key(&self) -> &StreamId {
        &self.first_id
    }
}

#[derive(Clone)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    pub field_count: usize,
    /// The block's names, if they are this entry's.
    names: Option<Items<'a>>,
    items: Items<'a>,
    extent: Range<usize>,
}

impl<'a> StreamEntry<'a> {
    pub fn has_common_names(&self) -> bool {
        self.names.is_some()
    }

    pub fn fields(&self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> + use<'a> {
        let (mut names, mut items) = (self.names, self.items);
        (0..self.field_count).map(move |_| {
            let name = names.as_mut().unwrap_or(&mut items).take_one();
            (name.element(), items.take_one().element())
        })
    }
}

impl Block {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn common_names(&self) -> impl Iterator<Item = Element<'_>> {
        Items::new(&self.bytes[..self.names_end]).map(|name| name.element())
    }

    pub fn entries(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        let (names, mut items) = (Items::new(&self.bytes), Items::new(&self.bytes[self.names_end..]));
        (0..self.len).map(move |_| {
            let start = items.offset();
            let [millis, sequence, pairs] = [(); 3].map(|()| items.take_one().number() as u64);
            let id = StreamId {
                millis: self.first_id.millis.wrapping_add(millis),
                sequence: self.first_id.sequence.wrapping_add(sequence),
            };
            let (fields, pairs) = (items, pairs as usize);
            let (field_count, item_count) =
                if pairs == 0 { (self.name_count, self.name_count) } else { (pairs, 2 * pairs) };
            let extent = self.names_end + start..self.names_end + items.pass(item_count).end;
            StreamEntry { id, field_count, names: (pairs == 0).then_some(names), items: fields, extent }
        })
    }

    /// It must be empty.
    pub(super) fn set_common_names<'a>(&mut self, names: impl ExactSizeIterator<Item = &'a [u8]>) {
        self.name_count = names.len();
        names.for_each(|name| Encoded::string(name).append_to(&mut self.bytes));
        self.names_end = self.bytes.len();
    }

    /// `fields` is names and values by turns, at least one of each.
    #[inline]
    pub(super) fn push<'a>(&mut self, id: StreamId, fields: impl ExactSizeIterator<Item = &'a [u8]> + Clone) {
        let (count, names) = (fields.len() / 2, fields.clone().step_by(2).map(Encoded::string));
        if self.added == 0 {
            self.first_id = id;
            if self.name_count == 0 {
                self.set_common_names(fields.clone().step_by(2));
            }
        }
        let has_common_names =
            count == self.name_count && Items::new(&self.bytes).zip(names).all(|(common, name)| common.is(&name));
        let millis = id.millis.wrapping_sub(self.first_id.millis);
        let sequence = id.sequence.wrapping_sub(self.first_id.sequence);
        for number in [millis, sequence, if has_common_names { 0 } else { count as u64 }] {
            Encoded::integer(number as i64).append_to(&mut self.bytes);
        }
        let skipped = usize::from(has_common_names);
        fields.skip(skipped).step_by(1 + skipped).for_each(|text| Encoded::string(text).append_to(&mut self.bytes));
        (self.last_id, self.len, self.added) = (id, self.len + 1, self.added + 1);
    }

    /// Removes the entries at these indexes, which are not all of them.
    pub(super) fn remove(&mut self, indexes: Range<usize>) {
        let extents = self.entries().skip(indexes.start).take(indexes.len()).map(|entry| entry.extent);
        if let Some(extent) = extents.reduce(|first, last| first.start..last.end) {
            self.bytes.drain(extent);
            self.len -= indexes.len();
        }
    }
}

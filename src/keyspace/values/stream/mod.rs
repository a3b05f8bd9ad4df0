//! Streams: blocks of entries in id order, and the consumer groups that read them.

mod block;
mod group;
mod id;
mod producers;
mod trim;

pub use block::{Block, StreamEntry};
pub use group::{Consumer, Group, Pending};
pub use id::StreamId;
pub use producers::Producers;
pub use trim::{Bound, References, Trim, Trimmed};

use super::{End, Kind, Object, Reader, rows};
use crate::config::Packing;
use crate::keyspace::{Blob, Entry, HeapSize, Tree};
use either::Either;
use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use triomphe::Arc;

/// Whatever the settings say, a block must fit one string of an RDB.
const BLOCK_BYTES_MAX: usize = 64 << 20;
/// Redis and Valkey 9.1 each store a name or value of such a length in a way that the other misreads.
const AWKWARD_LENS: [usize; 3] = [(1 << 14) - 6, (1 << 21) - 6, (1 << 28) - 6];

#[derive(Clone, Default)]
pub struct Stream {
    /// The last block is kept apart, where XADD reaches it with the fewest cache misses. It alone may
    /// be empty.
    tail: Block,
    len: usize,
    pub last_id: StreamId,
    pub entries_added: u64,
    has_awkward_text: bool,
    pub groups: BTreeMap<Blob, Group>,
    pub producers: Option<Box<Producers>>,
    sealed: Tree<Arc<Block>>,
    /// The greatest id that was deleted, not counting trims.
    pub max_deleted_id: StreamId,
}

impl HeapSize for Stream {
    fn heap_bytes(&self) -> usize {
        self.tail.bytes.capacity()
            + self.sealed.heap_bytes()
            + self.groups.values().map(|group| size_of::<(Blob, Group)>() + group.heap_bytes()).sum::<usize>()
            + self.producers.as_ref().map_or(0, |producers| producers.heap_bytes())
    }
}

impl<'a> Reader<'a> for Option<&'a Stream> {
    const KIND: Kind = Kind::Stream;

    #[inline]
    fn of(entry: Option<&'a Entry>) -> Self {
        if let Some(Object::Stream(stream)) = entry?.object() { Some(stream) } else { None }
    }
}

impl Entry {
    #[inline]
    pub fn stream_mut(&mut self) -> &mut Stream {
        let Some(Object::Stream(stream)) = self.object_mut() else { unreachable!("its type was checked") };
        stream
    }
}

impl Stream {
    pub fn len(&self) -> usize {
        self.len
    }

    /// It has groups, or counters that do not follow from its entries.
    pub fn has_history(&self) -> bool {
        !self.groups.is_empty() || self.entries_added != self.len as u64 || self.max_deleted_id != StreamId::MIN
    }

    pub fn has_producers(&self) -> bool {
        self.producers.is_some()
    }

    /// It has had a name or a value of one of the `AWKWARD_LENS`.
    pub fn has_awkward_text(&self) -> bool {
        self.has_awkward_text
    }

    pub fn block_count(&self) -> usize {
        self.sealed.len() + usize::from(self.tail.len > 0)
    }

    pub fn block(&self, index: usize) -> &Block {
        self.sealed.get(index).map_or(&self.tail, |block| block)
    }

    /// The entries with these ids, beginning at that end of them.
    pub fn range(&self, ids: RangeInclusive<StreamId>, from: End) -> impl Iterator<Item = StreamEntry<'_>> {
        let (first, last) = ids.into_inner();
        let indexes = self.block_of(first)..(self.block_of(last) + 1).min(self.block_count());
        let indexes = if from == End::Front { Either::Left(indexes) } else { Either::Right(indexes.rev()) };
        indexes.flat_map(move |index| {
            let entries = self.block(index).entries().skip_while(move |entry| entry.id < first);
            rows::in_order(entries.take_while(move |entry| entry.id <= last), from)
        })
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.block(self.block_of(id)).entries().find(|entry| entry.id >= id).filter(|entry| entry.id == id)
    }

    pub fn edge(&self, end: End) -> Option<StreamEntry<'_>> {
        self.range(StreamId::MIN..=StreamId::MAX, end).next()
    }

    /// Zero if it is empty.
    pub fn first_id(&self) -> StreamId {
        self.block(0).entries().next().map_or(StreamId::MIN, |entry| entry.id)
    }

    /// `id` is greater than any here. `fields` is names and values by turns, at least one of each.
    #[inline]
    pub fn push<'a>(
        &mut self,
        id: StreamId,
        fields: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        packing: &Packing,
    ) {
        let bytes = self.tail.bytes.len() + fields.clone().map(<[u8]>::len).sum::<usize>();
        let is_full = (1..=self.tail.added).contains(&packing.stream_block_entries)
            || (1..=bytes).contains(&packing.stream_block_bytes)
            || bytes > BLOCK_BYTES_MAX;
        // XSETID can move the last id back to before entries that were deleted.
        if is_full || id <= self.tail.last_id {
            self.seal();
        }
        self.push_to_block(id, fields);
    }

    /// The same, however large that makes the last block.
    #[inline]
    pub fn push_to_block<'a>(&mut self, id: StreamId, fields: impl ExactSizeIterator<Item = &'a [u8]> + Clone) {
        self.tail.push(id, fields.clone());
        if self.tail.bytes.len() >= AWKWARD_LENS[0] {
            self.has_awkward_text |= fields.into_iter().any(|text| AWKWARD_LENS.contains(&text.len()));
        }
        (self.len, self.last_id, self.entries_added) = (self.len + 1, id, self.entries_added.saturating_add(1));
    }

    /// The next entries go in a new block, where those with these field names need not repeat them.
    pub fn begin_block<'a>(&mut self, names: impl ExactSizeIterator<Item = &'a [u8]> + Clone) {
        self.seal();
        self.has_awkward_text |= names.clone().any(|name| AWKWARD_LENS.contains(&name.len()));
        self.tail.set_common_names(names);
    }

    fn seal(&mut self) {
        let mut block = std::mem::take(&mut self.tail);
        if block.len > 0 {
            block.bytes.shrink_to_fit();
            self.sealed.push(Arc::new(block));
        }
    }

    /// Returns whether it was there.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let was_there = self.remove(id);
        if was_there {
            self.max_deleted_id = self.max_deleted_id.max(id);
        }
        was_there
    }

    /// How many entries were ever added up to `id`, if the stream's counters settle that.
    pub fn count_up_to(&self, id: StreamId) -> Option<u64> {
        if self.entries_added == 0 || id == self.last_id || (self.len == 0 && id < self.last_id) {
            return Some(self.entries_added);
        }
        let first_id = self.first_id();
        let is_whole = self.max_deleted_id < first_id && (id == StreamId::MIN || id >= self.max_deleted_id);
        let trimmed = self.entries_added.saturating_sub(self.len as u64);
        (is_whole && id <= first_id).then_some(trimmed + u64::from(id == first_id))
    }

    /// A group's `entries_read` once it has moved on to `id`, which is the next entry after its last.
    pub fn count_after_reading(&self, last_id: StreamId, entries_read: Option<u64>, id: StreamId) -> Option<u64> {
        let counted = entries_read.filter(|_| !self.has_deletions_from(last_id) && last_id >= self.first_id());
        counted.map(|count| count.saturating_add(1)).or_else(|| self.count_up_to(id))
    }

    /// How many entries the group has yet to read, if that is known.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        if self.len == 0 || group.last_id.max(self.max_deleted_id) < self.first_id() {
            return Some(self.len as i64);
        }
        let counted = group.entries_read.filter(|_| !self.has_deletions_from(group.last_id));
        Some(self.entries_added.wrapping_sub(counted.or_else(|| self.count_up_to(group.last_id))?) as i64)
    }

    fn has_deletions_from(&self, id: StreamId) -> bool {
        self.len > 0 && self.max_deleted_id != StreamId::MIN && id <= self.max_deleted_id
    }

    /// The index of the only block that could hold `id`.
    fn block_of(&self, id: StreamId) -> usize {
        if self.tail.len > 0 && self.tail.first_id <= id {
            return self.sealed.len();
        }
        self.sealed.partition_point(|first_id| *first_id <= id).saturating_sub(1)
    }

    fn remove(&mut self, id: StreamId) -> bool {
        let block = self.block_of(id);
        let index = self.block(block).entries().position(|entry| entry.id == id);
        index.map(|index| self.remove_from_block(block, index..index + 1)).is_some()
    }

    fn remove_from_block(&mut self, block: usize, indexes: Range<usize>) {
        self.len -= indexes.len();
        match (block == self.sealed.len(), indexes.len() == self.block(block).len) {
            (true, true) => self.tail = Block::default(),
            (true, false) => self.tail.remove(indexes),
            (false, true) => self.sealed.remove(block..block + 1),
            (false, false) => self.sealed.edit(block, |block| Arc::make_mut(block).remove(indexes)),
        }
    }
}

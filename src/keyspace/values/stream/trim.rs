//! Removes a stream's oldest entries.

use super::{Stream, StreamId};
use crate::keyspace::Blob;
use crate::keyspace::values::End;

#[derive(Clone, Copy)]
pub enum Bound {
    MaxLen(usize),
    MinId(StreamId),
}

/// What becomes of the groups' claims on an entry that is to go.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum References {
    #[default]
    Keep,
    Delete,
    /// The entry stays while any group needs it.
    Respect,
}

#[derive(Clone, Copy)]
pub struct Trim {
    pub bound: Bound,
    /// Makes it approximate: only whole blocks go, with at most this many entries in all.
    pub limit: Option<usize>,
    pub references: References,
}

#[derive(Default)]
pub struct Trimmed {
    pub count: usize,
    /// The deliveries that went with their entries, each with its group.
    pub acknowledged: Vec<(Blob, StreamId)>,
    /// Those of the entries that were not at the front, since an older one had to stay.
    pub inner: Vec<StreamId>,
}

impl Stream {
    pub fn trim(&mut self, trim: Trim) -> Trimmed {
        let (len_before, mut trimmed) = (self.len, Trimmed::default());
        let (blocks, count) = self.whole_blocks_within(trim);
        if trim.references == References::Keep || self.groups.is_empty() {
            self.remove_first_blocks(blocks, count);
            let rest = match trim.bound {
                _ if trim.limit.is_some() => 0,
                Bound::MaxLen(len) => self.len.saturating_sub(len),
                Bound::MinId(id) => self.block(0).entries().take_while(|entry| entry.id < id).count(),
            };
            if rest > 0 {
                self.remove_from_block(0, 0..rest);
            }
        } else {
            self.trim_one_by_one(trim, if trim.limit.is_some() { count } else { usize::MAX }, &mut trimmed);
        }
        Trimmed { count: len_before - self.len, ..trimmed }
    }

    pub fn is_needed(&self, id: StreamId) -> bool {
        self.groups.values().any(|group| group.needs(id))
    }

    /// How many blocks can go whole, and how many entries they hold.
    fn whole_blocks_within(&self, trim: Trim) -> (usize, usize) {
        let (mut blocks, mut count) = (0, 0);
        while blocks < self.block_count() {
            let block = self.block(blocks);
            let can_go = match trim.bound {
                Bound::MaxLen(len) => self.len - count - block.len >= len,
                Bound::MinId(id) if trim.limit.is_some() => block.last_id < id,
                Bound::MinId(id) => block.last_id < id || block.entries().all(|entry| entry.id < id),
            };
            if !can_go || trim.limit.is_some_and(|limit| count + block.len > limit) {
                break;
            }
            (blocks, count) = (blocks + 1, count + block.len);
        }
        (blocks, count)
    }

    fn remove_first_blocks(&mut self, blocks: usize, count: usize) {
        if blocks > self.sealed.len() {
            self.tail = Default::default();
        }
        self.sealed.remove(0..blocks.min(self.sealed.len()));
        self.len -= count;
    }

    fn trim_one_by_one(&mut self, trim: Trim, considered: usize, trimmed: &mut Trimmed) {
        let (count_max, end) = match trim.bound {
            Bound::MaxLen(len) => (self.len.saturating_sub(len), None),
            Bound::MinId(id) => (usize::MAX, Some(id)),
        };
        let oldest = self.range(StreamId::MIN..=StreamId::MAX, End::Front).map(|entry| entry.id).take(considered);
        let doomed: Vec<_> = (oldest.take_while(|id| end.is_none_or(|end| *id < end)))
            .filter(|id| trim.references == References::Delete || !self.is_needed(*id))
            .take(count_max)
            .collect();
        for id in doomed {
            trimmed.inner.extend((id != self.first_id()).then_some(id));
            self.remove(id);
            for (name, group) in &mut self.groups {
                trimmed.acknowledged.extend(group.acknowledge(id).then(|| (name.clone(), id)));
            }
        }
    }
}

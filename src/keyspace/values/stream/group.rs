//! A consumer group: how far it has read, and what its consumers have not acknowledged.

use super::StreamId;
use crate::keyspace::{Blob, HeapSize, Keyed, Tree, UnixMillis};
use std::collections::BTreeMap;

#[derive(Clone)]
pub struct Pending {
    pub id: StreamId,
    pub consumer: Blob,
    pub delivered_at: UnixMillis,
    pub deliveries: u64,
}

impl HeapSize for Pending {}

impl Keyed for Pending {
    type Key = StreamId;

    fn key(&self) -> &StreamId {
        &self.id
    }
}

#[derive(Clone)]
pub struct Consumer {
    pub seen_at: UnixMillis,
    /// When it last got an entry.
    pub active_at: Option<UnixMillis>,
    /// Its share of the group's.
    pub pending: Tree<StreamId>,
}

#[derive(Clone, Default)]
pub struct Group {
    pub last_id: StreamId,
    /// How many entries were ever added up to `last_id`, if that is known.
    pub entries_read: Option<u64>,
    pub pending: Tree<Pending>,
    pub consumers: BTreeMap<Blob, Consumer>,
}

impl HeapSize for Group {
    fn heap_bytes(&self) -> usize {
        self.pending.heap_bytes()
            + self.pending.len() * size_of::<StreamId>()
            + self.consumers.len() * size_of::<(Blob, Consumer)>()
    }
}

impl Group {
    /// Notes that the consumer has been heard from. Returns whether that made it.
    pub fn greet(&mut self, name: &[u8], now: UnixMillis) -> bool {
        if let Some(consumer) = self.consumers.get_mut(name) {
            consumer.seen_at = now;
            return false;
        }
        self.consumers.insert(name.into(), Consumer { seen_at: now, active_at: None, pending: Tree::default() });
        true
    }

    pub fn consumer(&mut self, name: &[u8]) -> &mut Consumer {
        self.consumers.get_mut(name).expect("it was greeted")
    }

    /// Records a delivery to a consumer that exists, in place of any earlier one of that entry.
    pub fn assign(&mut self, pending: Pending) {
        self.acknowledge(pending.id);
        self.consumer(&pending.consumer).pending.insert_sorted(pending.id);
        self.pending.insert_sorted(pending);
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Ok(rank) = self.pending.search(&id) else { return false };
        let owner = self.pending.get(rank).expect("just found").consumer.clone();
        self.consumer(&owner).pending.remove_key(&id);
        self.pending.remove(rank..rank + 1);
        true
    }

    /// Returns how many entries it had pending.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        consumer.pending.iter().for_each(|id| self.pending.remove_key(id));
        Some(consumer.pending.len())
    }

    /// It has yet to read the entry, or to acknowledge it.
    pub fn needs(&self, id: StreamId) -> bool {
        self.last_id < id || self.pending.find(&id).is_some()
    }
}

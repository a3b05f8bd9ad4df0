//! Which clients may hold a copy of which of a shard's keys. As in Redis, a key is one name in all databases.

use super::{Key, View};
use crate::commands::News;
use crate::keyspace::{Blob, ShardId};
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Default)]
pub struct Tracked {
    /// Clients' ids. A key is forgotten once they have been told of a change.
    readers: BTreeMap<Blob, Vec<u64>>,
    pub reader_count: usize,
    /// Those that some client wants every change under. `None` while no client tracks anything.
    prefixes: Option<Arc<[Blob]>>,
    last_evicted: Option<Blob>,
}

impl Tracked {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.prefixes.is_some()
    }

    pub fn key_count(&self) -> usize {
        self.readers.len()
    }

    pub fn set_prefixes(&mut self, prefixes: Option<Arc<[Blob]>>) {
        if prefixes.is_none() {
            self.forget_readers();
        }
        self.prefixes = prefixes;
    }

    pub(super) fn forget_readers(&mut self) {
        self.reader_count = 0;
        if !self.readers.is_empty() {
            crate::runtime::memory::discard(std::mem::take(&mut self.readers));
        }
    }

    fn take_readers(&mut self, key: &[u8]) -> Vec<u64> {
        let readers = self.readers.remove(key).unwrap_or_default();
        self.reader_count -= readers.len();
        readers
    }

    /// They take turns, in the order of their names.
    fn next_to_evict(&mut self) -> Option<Blob> {
        let later = self.last_evicted.take().and_then(|last| self.readers.range(last..).next());
        self.last_evicted = later.or(self.readers.first_key_value()).map(|(key, _)| key.clone());
        self.last_evicted.clone()
    }
}

impl View<'_> {
    pub fn remember_reader(&mut self, key: Key, client: u64) {
        let tracked = &mut self.stores.get_mut(key.address.shard).tracked;
        let readers = tracked.readers.entry(key.name.into()).or_default();
        if let Err(index) = readers.binary_search(&client) {
            readers.insert(index, client);
            tracked.reader_count += 1;
        }
        self.trim_tracked(key.address.shard);
    }

    /// Forgets keys down to the shard's share.
    pub fn trim_tracked(&mut self, shard: ShardId) {
        let share = (self.tuning.tracked_keys_max + shard.index()) / self.router.shard_count();
        let tracked = &mut self.stores.get_mut(shard).tracked;
        while let Some(key) =
            (self.tuning.tracked_keys_max > 0 && tracked.key_count() > share).then(|| tracked.next_to_evict()).flatten()
        {
            self.effects.tell(News::Invalid { readers: tracked.take_readers(&key), key, has_changed: false });
        }
    }

    /// For a shard's part of a flush.
    pub fn invalidate_all(&mut self, shard: ShardId) {
        let tracked = &mut self.stores.get_mut(shard).tracked;
        tracked.forget_readers();
        if tracked.is_on() && shard.index() == 0 {
            self.effects.tell(News::Flushed);
        }
    }

    pub(super) fn invalidate(&mut self, key: Key) {
        let tracked = &mut self.stores.get_mut(key.address.shard).tracked;
        let readers = tracked.take_readers(key.name);
        let mut prefixes = tracked.prefixes.iter().flat_map(|prefixes| prefixes.iter());
        if !readers.is_empty() || prefixes.any(|prefix| key.name.starts_with(prefix)) {
            self.effects.tell(News::Invalid { key: key.name.into(), readers, has_changed: true });
        }
    }
}

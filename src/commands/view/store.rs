//! What a shard owns, and hands over in a loan.

use super::Key;
use super::local_deadlines::LocalDeadlines;
use super::tracked::Tracked;
use crate::commands::{CommandStats, Interpreters, Waiter, Watch};
use crate::keyspace::{Address, Blob, DbIndex, Keyspace, ShardId, Staging, UnixMillis};
use crate::rdb::ChunkWriter;
use hashbrown::HashTable;
use std::collections::VecDeque;
use std::sync::Arc;

pub struct Store {
    pub keyspace: Keyspace<ChunkWriter>,
    pub counters: Counters,
    pub command_stats: CommandStats,
    pub local_deadlines: LocalDeadlines,
    pub interpreters: Interpreters,
    pub tracked: Tracked,
    pub watches: Queues<Watch>,
    pub waiters: Queues<Waiter>,
    /// How many places in `waiters` are held by those that the loss of their key wakes.
    pub loss_waiters: usize,
    /// Waiters whose turn came while some of their shards were not at hand. Each needs a ticket.
    pub unserved: Vec<Arc<Waiter>>,
    pub expiry_rests_until: UnixMillis,
    /// On the first shard: the memory in use when an eviction last stopped short of its goal.
    pub eviction_paused_at: Option<usize>,
}

impl Store {
    pub fn new(databases: usize) -> Self {
        Self {
            keyspace: Keyspace::new(databases),
            counters: Counters::default(),
            command_stats: CommandStats::default(),
            local_deadlines: LocalDeadlines::default(),
            interpreters: Interpreters::default(),
            tracked: Tracked::default(),
            watches: Queues::default(),
            waiters: Queues::default(),
            loss_waiters: 0,
            unserved: Vec::new(),
            expiry_rests_until: 0,
            eviction_paused_at: None,
        }
    }

    /// Puts a whole new dataset in place, which may change any key that is watched or waited for.
    pub fn replace_keyspace(&mut self, staged: Staging) {
        self.keyspace.replace_with(staged);
        self.local_deadlines = LocalDeadlines::default();
        self.interpreters.forget_functions();
        self.tracked.forget_readers();
        self.watches.iter().flat_map(|(_, watches)| watches).for_each(|watch| watch.touch());
        self.unserved.extend(self.waiters.iter().flat_map(|(_, waiters)| waiters).cloned());
    }
}

#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub expired_fields: u64,
    pub evicted: u64,
    /// Commands that scripts called.
    pub scripted: u64,
}

/// The stores at hand, by shard, from `first` on. Routing sees to it that a command's are there.
pub struct Stores<'a> {
    pub first: ShardId,
    pub held: &'a mut [Option<Box<Store>>],
}

impl Stores<'_> {
    pub fn holds(&self, shard: ShardId) -> bool {
        self.held.get(shard.index().wrapping_sub(self.first.index())).is_some_and(Option::is_some)
    }

    #[inline]
    pub fn get(&self, shard: ShardId) -> &Store {
        self.held[shard.index() - self.first.index()].as_ref().expect("routing brings each key's shard")
    }

    #[inline]
    pub fn get_mut(&mut self, shard: ShardId) -> &mut Store {
        self.held[shard.index() - self.first.index()].as_mut().expect("routing brings each key's shard")
    }

    #[inline]
    pub fn reborrow(&mut self) -> Stores<'_> {
        Stores { first: self.first, held: self.held }
    }
}

#[derive(Clone)]
pub struct OwnedKey {
    pub db: DbIndex,
    pub name: Blob,
    pub address: Address,
}

impl OwnedKey {
    pub fn key(&self) -> Key<'_> {
        Key { name: &self.name, address: self.address }
    }

    pub fn is(&self, db: DbIndex, key: Key) -> bool {
        self.db == db && self.name[..] == *key.name
    }
}

/// For each key that has any, those who observe it, in the order they came.
pub struct Queues<T>(HashTable<(OwnedKey, VecDeque<Arc<T>>)>);

impl<T> Default for Queues<T> {
    fn default() -> Self {
        Self(HashTable::new())
    }
}

impl<T> Queues<T> {
    #[inline]
    pub fn key_count(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &(OwnedKey, VecDeque<Arc<T>>)> {
        self.0.iter()
    }

    pub fn get(&self, db: DbIndex, key: Key) -> Option<&VecDeque<Arc<T>>> {
        self.0.find(hash(key.address), |(other, _)| other.is(db, key)).map(|(_, queue)| queue)
    }

    pub fn join(&mut self, key: &OwnedKey, observer: &Arc<T>) {
        let found =
            self.0.entry(hash(key.address), |(other, _)| other.is(key.db, key.key()), |(key, _)| hash(key.address));
        found.or_insert_with(|| (key.clone(), VecDeque::new())).into_mut().1.push_back(Arc::clone(observer));
    }

    pub fn leave(&mut self, key: &OwnedKey, observer: &Arc<T>) {
        let Ok(mut found) = self.0.find_entry(hash(key.address), |(other, _)| other.is(key.db, key.key())) else {
            return;
        };
        let queue = &mut found.get_mut().1;
        if let Some(index) = queue.iter().position(|other| Arc::ptr_eq(other, observer)) {
            queue.remove(index);
        }
        if queue.is_empty() {
            found.remove();
        }
    }
}

/// A table uses both ends of 64 bits.
fn hash(address: Address) -> u64 {
    u64::from(address.place) << 32 | u64::from(address.place)
}

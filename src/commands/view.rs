//! The keyspace as one command sees it: one database, at one instant, with expired keys gone.

use super::Effects;
use crate::keyspace::{Address, DbIndex, Entry, Keyspace, Router, ShardId, Slot, Table, UnixMillis, Value};
use crate::rdb::ChunkWriter;
use std::ops::AddAssign;

/// What a shard owns, and hands over in a loan.
pub struct Store {
    pub keyspace: Keyspace<ChunkWriter>,
    pub counters: Counters,
}

#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
}

impl AddAssign for Counters {
    fn add_assign(&mut self, other: Self) {
        self.hits += other.hits;
        self.misses += other.misses;
        self.expired += other.expired;
    }
}

/// The stores at hand, by shard, from `first` on. Routing sees to it that a command's are there.
pub struct Stores<'a> {
    pub first: ShardId,
    pub held: &'a mut [Option<Box<Store>>],
}

/// What a passed deadline means.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expiry {
    /// On a primary: the key is removed, and a DEL says so.
    Delete,
    /// For a replica's clients: the key is not seen, and stays until the primary's DEL.
    Hide,
    /// For the primary's commands on a replica: only the primary's clock counts.
    Ignore,
}

#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub name: &'a [u8],
    pub address: Address,
}

/// A key and its entry's slot, if it has one. Any other change to the keyspace makes it stale.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    key: Key<'a>,
    slot: Option<Slot>,
}

impl Lookup<'_> {
    #[inline]
    pub fn exists(self) -> bool {
        self.slot.is_some()
    }
}

pub struct View<'a> {
    pub stores: Stores<'a>,
    pub router: &'a Router,
    pub effects: &'a mut Effects,
    pub db: DbIndex,
    pub now: UnixMillis,
    pub expiry: Expiry,
}

impl View<'_> {
    /// Looks a key up in order to change it.
    #[inline(always)]
    pub fn find<'k>(&mut self, key: Key<'k>) -> Lookup<'k> {
        let table = self.table(key.address.shard);
        let slot = table.find(key.name, key.address.place);
        if let Some(slot) = slot
            && self.is_expired(table.entry(slot))
        {
            self.expire(key, slot);
            return Lookup { key, slot: None };
        }
        Lookup { key, slot }
    }

    /// Looks a key up in order to reply with it, which counts as a hit or a miss.
    #[inline]
    pub fn find_to_read<'k>(&mut self, key: Key<'k>) -> Lookup<'k> {
        let lookup = self.find(key);
        let counters = &mut self.store(key.address.shard).counters;
        *if lookup.exists() { &mut counters.hits } else { &mut counters.misses } += 1;
        lookup
    }

    #[inline]
    pub fn read(&mut self, key: Key) -> Option<&Entry> {
        let lookup = self.find_to_read(key);
        self.entry(lookup)
    }

    #[inline]
    pub fn entry(&self, lookup: Lookup) -> Option<&Entry> {
        Some(self.table(lookup.key.address.shard).entry(lookup.slot?))
    }

    pub fn deadline(&self, lookup: Lookup) -> Option<UnixMillis> {
        self.entry(lookup)?.deadline()
    }

    /// Creates or overwrites.
    #[inline(always)]
    pub fn set(&mut self, Lookup { key, slot }: Lookup, value: Value, deadline: Option<UnixMillis>) {
        let db = self.db;
        let keyspace = &mut self.store(key.address.shard).keyspace;
        match slot {
            Some(slot) => keyspace.update(db, slot, |entry| entry.overwrite(value, deadline)),
            None => keyspace.insert(db, key.address.place, Entry::new(key.name, value, deadline)),
        }
    }

    /// Changes the entry, if there is one.
    pub fn edit(&mut self, Lookup { key, slot }: Lookup, change: impl FnOnce(&mut Entry)) {
        let db = self.db;
        if let Some(slot) = slot {
            self.store(key.address.shard).keyspace.update(db, slot, change);
        }
    }

    pub fn take(&mut self, Lookup { key, slot }: Lookup) -> Option<Entry> {
        let db = self.db;
        Some(self.store(key.address.shard).keyspace.remove(db, slot?))
    }

    /// Removes the key, if it exists, and propagates that as a DEL.
    pub fn delete_as_del(&mut self, lookup: Lookup) {
        if let Some(entry) = self.take(lookup) {
            self.effects.add_command(self.db, &[b"DEL", entry.key()]);
            entry.free();
        }
    }

    /// Whether giving a key this deadline must delete it instead.
    pub fn is_due(&self, deadline: UnixMillis) -> bool {
        self.expiry == Expiry::Delete && deadline <= self.now
    }

    #[inline]
    pub fn is_expired(&self, entry: &Entry) -> bool {
        entry.deadline().is_some_and(|deadline| deadline < self.now && self.expiry != Expiry::Ignore)
    }

    #[inline]
    pub fn table(&self, shard: ShardId) -> &Table {
        let store = self.stores.held[shard.index() - self.stores.first.index()].as_ref();
        store.expect("routing brings each key's shard").keyspace.table(self.db)
    }

    #[inline]
    pub fn store(&mut self, shard: ShardId) -> &mut Store {
        self.stores.held[shard.index() - self.stores.first.index()].as_mut().expect("routing brings each key's shard")
    }

    #[cold]
    fn expire(&mut self, key: Key, slot: Slot) {
        if self.expiry == Expiry::Delete {
            self.store(key.address.shard).counters.expired += 1;
            self.delete_as_del(Lookup { key, slot: Some(slot) });
        }
    }
}

//! The keyspace as one command sees it: one database, at one instant, with expired keys gone.

mod change;
mod expire;
mod local_deadlines;
mod store;
mod tracked;

pub use store::{Counters, OwnedKey, Store, Stores};

use super::{Effects, Error, Outcome};
use crate::config::{Events, Ranking, Tuning};
use crate::keyspace::values::{Hash, Kind, Reader};
use crate::keyspace::{Address, DbIndex, Entry, Router, ShardId, Slot, Table, UnixMillis, UsageClock, Value};
use std::collections::VecDeque;

/// Keys that have changed while clients wait for them.
pub type ReadyKeys = VecDeque<OwnedKey>;

/// What a passed deadline means.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expiry {
    /// On a primary: the key is removed, and a DEL says so.
    Delete,
    /// For clients that may change nothing, such as a replica's: the key is not seen, and stays.
    Hide,
    /// For the primary's commands on a replica: only the primary's clock counts.
    Ignore,
}

#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub name: &'a [u8],
    pub address: Address,
}

/// A key and its entry's slot, if it has one. Any other change to the keyspace makes it stale, and so
/// does finding another key, which may have expired.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    pub key: Key<'a>,
    slot: Option<Slot>,
}

impl Lookup<'_> {
    #[inline]
    pub fn exists(self) -> bool {
        self.slot.is_some()
    }
}

impl<'a> Reader<'a> for Option<Value<'a>> {
    const KIND: Kind = Kind::String;

    #[inline]
    fn of(entry: Option<&'a Entry>) -> Self {
        entry.map(Entry::value)
    }
}

pub struct View<'a> {
    pub stores: Stores<'a>,
    pub router: &'a Router,
    pub tuning: &'a Tuning,
    pub effects: &'a mut Effects,
    pub ready: &'a mut ReadyKeys,
    pub db: DbIndex,
    pub now: UnixMillis,
    pub expiry: Expiry,
}

impl View<'_> {
    /// Out of line, which keeps `Call::key` small enough to vanish into its callers.
    #[inline(never)]
    pub fn key<'k>(&self, name: &'k [u8]) -> Key<'k> {
        Key { name, address: self.router.address(name) }
    }

    /// Looks a key up without counting as a use of it.
    #[inline(always)]
    pub fn find_quietly<'k>(&mut self, key: Key<'k>) -> Lookup<'k> {
        self.find_and(key, |_, _| ())
    }

    /// Looks a key up in order to change it.
    #[inline(always)]
    pub fn find<'k>(&mut self, key: Key<'k>) -> Lookup<'k> {
        self.find_and(key, Self::note_use)
    }

    #[inline(always)]
    fn find_and<'k>(&mut self, key: Key<'k>, visit: impl FnOnce(&Self, &Entry)) -> Lookup<'k> {
        let table = self.table(key.address.shard);
        let slot = table.find(key.name, key.address.place);
        if let Some(entry) = slot.map(|slot| table.entry(slot)) {
            if self.is_expired(entry) {
                self.expire_key(Lookup { key, slot });
                return Lookup { key, slot: None };
            }
            visit(self, entry);
        }
        Lookup { key, slot }
    }

    #[inline(always)]
    pub fn find_as<'k>(&mut self, key: Key<'k>, kind: Kind) -> Outcome<Lookup<'k>> {
        let found = self.find(key);
        self.expect(found, kind)
    }

    /// Looks a key up in order to tell of it, which counts as a hit or a miss, but not as a use.
    #[inline]
    pub fn inspect<'k>(&mut self, key: Key<'k>) -> Lookup<'k> {
        let found = self.find_quietly(key);
        if found.exists() {
            self.store(key.address.shard).counters.hits += 1;
        } else {
            self.store(key.address.shard).counters.misses += 1;
            self.notify(key, Events::MISS, "keymiss");
        }
        found
    }

    /// Looks a key up in order to reply with it.
    #[inline]
    pub fn find_to_read<'k>(&mut self, key: Key<'k>) -> Lookup<'k> {
        let found = self.inspect(key);
        if let Some(entry) = self.entry(found).filter(|_| self.tuning.eviction.ranking != Ranking::Modification) {
            self.note_use(entry);
        }
        found
    }

    #[inline]
    pub fn find_to_read_as<'k>(&mut self, key: Key<'k>, kind: Kind) -> Outcome<Lookup<'k>> {
        let found = self.find_to_read(key);
        self.expect(found, kind)
    }

    #[inline]
    pub fn read<'s, R: Reader<'s>>(&'s mut self, key: Key) -> Outcome<R> {
        let found = self.find_to_read_as(key, R::KIND)?;
        Ok(self.get(found))
    }

    /// The value of a key that was found as that kind.
    #[inline]
    pub fn get<'s, R: Reader<'s>>(&'s self, found: Lookup) -> R {
        R::of(self.entry(found))
    }

    pub fn read_hash(&mut self, key: Key) -> Outcome<Hash<'_>> {
        let found = self.find_to_read_as(key, Kind::Hash)?;
        let hash: Hash = self.get(found);
        Ok(if self.is_replayed() { hash } else { hash.hiding_expired(self.now) })
    }

    /// Changes nothing, so several keys can be held at once. Find each of them first.
    pub fn peek(&self, key: Key) -> Option<&Entry> {
        let table = self.table(key.address.shard);
        table.find(key.name, key.address.place).map(|slot| table.entry(slot)).filter(|entry| !self.is_expired(entry))
    }

    #[inline]
    pub fn entry(&self, lookup: Lookup) -> Option<&Entry> {
        Some(self.table(lookup.key.address.shard).entry(lookup.slot?))
    }

    pub fn deadline(&self, lookup: Lookup) -> Option<UnixMillis> {
        self.entry(lookup)?.deadline()
    }

    /// Refuses a value of another kind, and clears a hash of its expired fields, unless they are very many.
    #[inline(always)]
    pub fn expect<'k>(&mut self, found: Lookup<'k>, kind: Kind) -> Outcome<Lookup<'k>> {
        match self.entry(found) {
            Some(entry) if entry.kind() != kind => Err(Error::WRONG_TYPE),
            Some(entry) if kind == Kind::Hash && entry.has_field_deadlines() => {
                self.expire_fields(found, expire::FIELDS_AT_ONCE_MAX);
                Ok(self.find_quietly(found.key))
            }
            _ => Ok(found),
        }
    }

    /// Runs `work` in another database.
    pub fn in_db<T>(&mut self, db: DbIndex, work: impl FnOnce(&mut Self) -> T) -> T {
        let home = std::mem::replace(&mut self.db, db);
        let result = work(self);
        self.db = home;
        result
    }

    /// The command is the primary's, and has had its way there already.
    pub fn is_replayed(&self) -> bool {
        self.expiry == Expiry::Ignore
    }

    #[inline]
    pub fn usage_clock(&self) -> UsageClock {
        UsageClock { policy: self.tuning.eviction, now: self.now }
    }

    #[inline]
    pub fn table(&self, shard: ShardId) -> &Table {
        self.stores.get(shard).keyspace.table(self.db)
    }

    #[inline]
    pub fn store(&mut self, shard: ShardId) -> &mut Store {
        self.stores.get_mut(shard)
    }

    #[inline(always)]
    fn note_use(&self, entry: &Entry) {
        entry.set_usage(self.usage_clock().after_use(entry.usage()));
    }
}

//! Removes what has expired, as a command comes upon it or a sweep finds it.

use super::{Expiry, Key, Lookup, OwnedKey, View};
use crate::config::Events;
use crate::keyspace::values::{Hash, Reader};
use crate::keyspace::{Address, Blob, Entry, ShardId, UnixMillis};
use std::collections::BTreeSet;

/// About two thousand keys a sweep.
const SWEEP_BUDGET: usize = 16 * 1024;
/// For a command, or for a sweep, in which each hash still gets a few.
pub(super) const FIELDS_AT_ONCE_MAX: usize = 2048;
const SWEPT_FIELDS_PER_HASH_MIN: usize = 8;
/// The rest between two sweeps of the whole keyspace.
const SWEEP_PERIOD_MILLIS: i64 = 100;
const SWEPT_LOCAL_KEYS_MAX: usize = 2048;
const FIELDS_PER_HDEL_MAX: usize = 1024;

impl View<'_> {
    /// Whether giving a key or a field this deadline must delete it instead.
    pub fn is_due(&self, deadline: UnixMillis) -> bool {
        self.expiry == Expiry::Delete && deadline <= self.now
    }

    #[inline]
    pub fn is_expired(&self, entry: &Entry) -> bool {
        entry.deadline().is_some_and(|deadline| deadline < self.now && self.expiry != Expiry::Ignore)
    }

    /// Does a slice of the shard's sweep, and plans the next.
    pub fn sweep(&mut self, shard: ShardId) {
        let (now, mut due) = (self.now, Vec::new());
        self.store(shard).expiry_rests_until = now;
        if self.expiry != Expiry::Delete {
            return self.sweep_local_deadlines(shard);
        }
        let mut is_over = self.store(shard).keyspace.sweep_expired(now, SWEEP_BUDGET, |db, place, entry| {
            due.push(OwnedKey { db, name: entry.key().into(), address: Address { shard, place } });
        });
        let fields_max = (FIELDS_AT_ONCE_MAX / due.len().max(1)).max(SWEPT_FIELDS_PER_HASH_MIN);
        for key in due {
            self.in_db(key.db, |view| {
                let found = view.find_quietly(key.key());
                is_over &= view.expire_fields(found, fields_max) < fields_max;
            });
        }
        if is_over {
            self.store(shard).expiry_rests_until = now + SWEEP_PERIOD_MILLIS;
        }
    }

    /// Call for each key that a writable replica's own client has written.
    pub fn note_local_write(&mut self, key: Key) {
        if let Some(deadline) = self.peek(key).and_then(Entry::deadline) {
            let owned = OwnedKey { db: self.db, name: key.name.into(), address: key.address };
            self.store(key.address.shard).local_deadlines.note(owned, deadline);
        }
    }

    fn sweep_local_deadlines(&mut self, shard: ShardId) {
        let now = self.now;
        for _ in 0..SWEPT_LOCAL_KEYS_MAX {
            let Some((deadline, key)) = self.store(shard).local_deadlines.pop_due(now) else { break };
            self.in_db(key.db, |view| {
                let found = Lookup { key: key.key(), slot: view.table(shard).find(&key.name, key.address.place) };
                // With another deadline it is the primary's by now.
                if view.deadline(found) == Some(deadline) {
                    view.store(shard).counters.expired += 1;
                    view.discard(found, Events::EXPIRED, "expired");
                }
            });
        }
    }

    /// Removes a key that no client asked to be removed.
    pub fn discard(&mut self, found: Lookup, class: Events, event: &'static str) {
        if let Some(entry) = self.take(found) {
            entry.free();
            self.effects.add_upkeep(self.db, &[b"DEL", found.key.name]);
            self.announce(found.key, class, event);
        }
    }

    #[cold]
    pub(super) fn expire_key(&mut self, found: Lookup) {
        if self.expiry == Expiry::Delete {
            self.store(found.key.address.shard).counters.expired += 1;
            self.discard(found, Events::EXPIRED, "expired");
        }
    }

    /// Removes up to `count_max` of a hash's expired fields, and returns how many.
    #[cold]
    pub fn expire_fields(&mut self, found: Lookup, count_max: usize) -> usize {
        let entry = self.entry(found).filter(|entry| entry.has_field_deadlines() && self.expiry == Expiry::Delete);
        let names = Hash::of(entry).expired(self.now, count_max);
        self.remove_expired_fields(found, &names);
        names.len()
    }

    /// Removes those of the fields that have expired, and finds the hash again.
    pub fn expire_named_fields<'k, 'n>(
        &mut self,
        found: Lookup<'k>,
        names: impl Iterator<Item = &'n [u8]>,
    ) -> Lookup<'k> {
        let hash = Hash::of(self.entry(found).filter(|_| self.expiry == Expiry::Delete));
        let is_due = |deadline: Option<UnixMillis>| deadline.is_some_and(|deadline| deadline < self.now);
        if !is_due(hash.earliest_deadline()) {
            return found;
        }
        let due: BTreeSet<_> =
            names.filter(|name| hash.get(name).is_some_and(|field| is_due(field.deadline))).collect();
        self.remove_expired_fields(found, &due.into_iter().map(Blob::from).collect::<Vec<_>>());
        self.find_quietly(found.key)
    }

    fn remove_expired_fields(&mut self, found: Lookup, names: &[Blob]) {
        for names in names.chunks(FIELDS_PER_HDEL_MAX) {
            let command = [b"HDEL", found.key.name].into_iter().chain(names.iter().map(|name| &name[..]));
            self.effects.add_upkeep(self.db, &command.collect::<Vec<_>>());
        }
        if !names.is_empty() {
            self.store(found.key.address.shard).counters.expired_fields += names.len() as u64;
            self.edit_hash(found, "hexpired", |hash| names.iter().for_each(|name| _ = hash.remove(name)));
        }
    }
}

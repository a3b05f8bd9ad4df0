//! Changes keys, and tells those who watch them, wait for them or subscribe to them.

use super::{Key, Lookup, OwnedKey, View};
use crate::config::{Events, Packing};
use crate::keyspace::values::{HashEditor, Kind, ListEditor, SetEditor, SortedSetEditor, Stream};
use crate::keyspace::{DbIndex, Entry, ShardId, UnixMillis, Value};

/// The result of an edit, which shows whether it changed anything.
pub trait Tally {
    fn is_change(&self) -> bool;
}

impl Tally for () {
    fn is_change(&self) -> bool {
        true
    }
}

impl Tally for bool {
    fn is_change(&self) -> bool {
        *self
    }
}

impl Tally for usize {
    fn is_change(&self) -> bool {
        *self > 0
    }
}

/// Each edits a collection that was found as its kind, and announces `event` if that changed it. A
/// missing key starts out empty, and one that ends up empty is removed.
macro_rules! collection_edits {
    ($($name:ident: $editor:ident, $kind:ident, $class:ident;)*) => {$(
        #[inline]
        pub fn $name<T: Tally>(&mut self, found: Lookup, event: &'static str, change: impl FnOnce(&mut $editor) -> T) -> T {
            self.edit_collection(found, Kind::$kind, Events::$class, event, |entry, packing| {
                change(&mut $editor { entry, packing })
            })
        }
    )*};
}

impl View<'_> {
    collection_edits! {
        edit_list: ListEditor, List, LIST;
        edit_set: SetEditor, Set, SET;
        edit_sorted_set: SortedSetEditor, SortedSet, SORTED_SET;
        edit_hash: HashEditor, Hash, HASH;
    }

    /// Creates the stream if need be. The caller announces what it did.
    #[inline]
    pub fn edit_stream<T>(&mut self, found: Lookup, change: impl FnOnce(&mut Stream) -> T) -> T {
        self.edit_or_create(found, Kind::Stream, |entry| change(entry.stream_mut()))
    }

    /// Changes the entry, which starts out as an empty one of `kind` if there is none.
    #[inline]
    pub fn edit_or_create<T>(&mut self, found: Lookup, kind: Kind, change: impl FnOnce(&mut Entry) -> T) -> T {
        let (db, key) = (self.db, found.key);
        if let Some(slot) = found.slot {
            return self.store(key.address.shard).keyspace.update(db, slot, change);
        }
        let mut entry = Entry::empty(key.name, kind);
        let result = change(&mut entry);
        if !entry.is_drained() {
            self.add(key, entry);
        }
        result
    }

    /// Changes the entry, if there is one.
    pub fn edit(&mut self, Lookup { key, slot }: Lookup, change: impl FnOnce(&mut Entry)) {
        let db = self.db;
        if let Some(slot) = slot {
            self.store(key.address.shard).keyspace.update(db, slot, change);
        }
    }

    /// Makes the key a string, whatever it was.
    #[inline(always)]
    pub fn set(&mut self, Lookup { key, slot }: Lookup, value: Value, deadline: Option<UnixMillis>) {
        let db = self.db;
        match slot {
            Some(slot) => self.store(key.address.shard).keyspace.overwrite(db, slot, value, deadline),
            None => self.add(key, Entry::new(key.name, value, deadline)),
        }
    }

    /// Gives the key this entry, with the usage that it has, in place of any other.
    pub fn put(&mut self, key: Key, entry: Entry) {
        let (db, found) = (self.db, self.find_quietly(key));
        if found.exists() {
            return self.edit(found, |old| std::mem::replace(old, entry).free());
        }
        self.store(key.address.shard).keyspace.insert(db, key.address.place, entry);
        self.notify(key, Events::NEW_KEY, "new");
    }

    /// Makes `result` the key's value, or deletes the key if it is empty. Returns whether anything changed.
    pub fn store_result(&mut self, key: Key, result: Entry, class: Events, event: &'static str) -> bool {
        if result.is_drained() {
            let found = self.find_quietly(key);
            return self.delete(found);
        }
        result.set_usage(self.usage_clock().fresh());
        self.put(key, result);
        self.announce(key, class, event);
        true
    }

    pub fn take(&mut self, Lookup { key, slot }: Lookup) -> Option<Entry> {
        let db = self.db;
        Some(self.store(key.address.shard).keyspace.remove(db, slot?))
    }

    /// Removes the key and announces that. Returns whether it existed.
    pub fn delete(&mut self, found: Lookup) -> bool {
        self.take(found).map(Entry::free).inspect(|()| self.announce(found.key, Events::GENERIC, "del")).is_some()
    }

    /// The same, and propagates it as a DEL.
    pub fn delete_as_del(&mut self, found: Lookup) -> bool {
        let existed = self.delete(found);
        if existed {
            self.effects.add_with(self.db, |out| crate::resp::write_command(out, &[b"DEL", found.key.name]));
        }
        existed
    }

    /// The key has changed.
    #[inline]
    pub fn announce(&mut self, key: Key, class: Events, event: &'static str) {
        self.touch(key);
        self.notify(key, class, event);
    }

    /// Tells those who watch the key, wait for it or have it cached.
    #[inline]
    pub fn touch(&mut self, key: Key) {
        let store = self.stores.get(key.address.shard);
        if store.watches.key_count() | store.waiters.key_count() != 0 || store.tracked.is_on() {
            self.touch_observed(key);
        }
    }

    /// Tells subscribers alone.
    #[inline]
    pub fn notify(&mut self, key: Key, class: Events, event: &'static str) {
        self.effects.notify(class, event, self.db, key.name);
    }

    /// Gives those who wait for the key their turn, once the request or its transaction is over.
    pub fn wake_waiters(&mut self, key: Key) {
        let is_awaited = self.stores.get(key.address.shard).waiters.get(self.db, key).is_some();
        if is_awaited && !self.ready.back().is_some_and(|last| last.is(self.db, key)) {
            self.ready.push_back(OwnedKey { db: self.db, name: key.name.into(), address: key.address });
        }
    }

    /// Touches the observed keys of the shard that exist in a database that `is_affected`. Call it both
    /// before and after whole databases change.
    pub fn touch_existing(&mut self, shard: ShardId, is_affected: impl Fn(DbIndex) -> bool) {
        let store = self.stores.get(shard);
        let observed = store.watches.iter().map(|(key, _)| key).chain(store.waiters.iter().map(|(key, _)| key));
        for key in observed.filter(|key| is_affected(key.db)).cloned().collect::<Vec<_>>() {
            self.in_db(key.db, |view| view.peek(key.key()).is_some().then(|| view.touch(key.key())));
        }
    }

    #[cold]
    fn touch_observed(&mut self, key: Key) {
        self.invalidate(key);
        let watches = self.stores.get(key.address.shard).watches.get(self.db, key);
        watches.into_iter().flatten().for_each(|watch| watch.touch());
        self.wake_waiters(key);
    }

    #[inline]
    fn add(&mut self, key: Key, entry: Entry) {
        let db = self.db;
        entry.set_usage(self.usage_clock().fresh());
        self.store(key.address.shard).keyspace.insert(db, key.address.place, entry);
        self.notify(key, Events::NEW_KEY, "new");
    }

    #[inline]
    fn edit_collection<T: Tally>(
        &mut self,
        found: Lookup,
        kind: Kind,
        class: Events,
        event: &'static str,
        change: impl FnOnce(&mut Entry, &Packing) -> T,
    ) -> T {
        let packing = &self.tuning.packing;
        let (result, is_drained) =
            self.edit_or_create(found, kind, |entry| (change(entry, packing), entry.is_drained()));
        if result.is_change() {
            self.announce(found.key, class, event);
        }
        if is_drained {
            self.delete(found);
        }
        result
    }
}

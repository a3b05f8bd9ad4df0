//! One shard's keys, in all databases. Owned by the core that holds the shard.
//!
//! Every change goes through `Keyspace`, which first gives a running snapshot the old entry if the
//! snapshot's walk has not reached it. That is all it takes to snapshot without a fork or a copy.

mod containers;
mod entry;
mod hash;
mod libraries;
mod sampling;
mod segment;
mod staging;
mod table;
mod usage;
pub mod values;

pub use containers::{Blob, Element, HeapSize, Keyed, Map, Tree};
pub use entry::{Entry, UnixMillis, Value};
pub use hash::{Address, Place, Router, ShardId, hash_tag};
pub use libraries::{InheritedScripts, Libraries, ScriptName, library_name};
pub use staging::Staging;
pub use table::{DuplicateKey, END, Slot, Table, Totals};
pub use usage::{Usage, UsageClock, UsageReport};

use crate::runtime::memory;

pub type DbIndex = u16;

/// Receives each entry of a snapshot exactly once, in no particular order.
pub trait Recorder {
    fn record(&mut self, db: DbIndex, entry: &Entry);
}

pub struct Keyspace<R> {
    tables: Vec<Table>,
    pub libraries: Libraries,
    pub scripts: InheritedScripts,
    recorder: Option<R>,
    /// Flushed tables that still owe the snapshot entries.
    orphans: Vec<Table>,
    swept_tables: usize,
}

impl<R: Recorder> Keyspace<R> {
    pub fn new(databases: usize) -> Self {
        let tables = std::iter::repeat_with(Table::default).take(databases).collect();
        let (libraries, scripts) = Default::default();
        Self { tables, libraries, scripts, recorder: None, orphans: Vec::new(), swept_tables: 0 }
    }

    pub fn tables(&self) -> &[Table] {
        &self.tables
    }

    #[inline]
    pub fn table(&self, db: DbIndex) -> &Table {
        &self.tables[usize::from(db)]
    }

    /// Adds an entry whose key is not in the database.
    #[inline]
    pub fn insert(&mut self, db: DbIndex, place: Place, entry: Entry) {
        self.tables[usize::from(db)].insert(place, entry);
    }

    #[inline]
    pub fn update<T>(&mut self, db: DbIndex, slot: Slot, change: impl FnOnce(&mut Entry) -> T) -> T {
        self.tables[usize::from(db)].update(slot, preserver(&mut self.recorder), change)
    }

    /// Makes the entry a string with this value and deadline.
    #[inline(always)]
    pub fn overwrite(&mut self, db: DbIndex, slot: Slot, value: Value, deadline: Option<UnixMillis>) {
        let table = &mut self.tables[usize::from(db)];
        if deadline.is_some() || !table.overwrite_in_place(slot, preserver(&mut self.recorder), value.bytes) {
            self.update(db, slot, |entry| entry.overwrite(value, deadline));
        }
    }

    pub fn remove(&mut self, db: DbIndex, slot: Slot) -> Entry {
        self.tables[usize::from(db)].remove(slot, preserver(&mut self.recorder))
    }

    pub fn flush(&mut self, db: DbIndex) {
        self.replace_table(db, Table::default());
    }

    pub fn flush_all(&mut self) {
        (0..self.tables.len()).for_each(|db| self.flush(db as DbIndex));
    }

    pub fn swap(&mut self, one: DbIndex, other: DbIndex) {
        self.tables.swap(one.into(), other.into());
    }

    pub fn key_count(&self) -> usize {
        self.tables.iter().map(|table| table.totals().keys).sum()
    }

    /// What the keys take, and the tables even when they are empty.
    pub fn memory_bytes(&self) -> usize {
        size_of_val(&self.tables[..]) + self.tables.iter().map(|table| table.totals().memory_bytes).sum::<usize>()
    }

    /// Swaps in what was staged, once it is built.
    pub fn replace_with(&mut self, staged: Staging) {
        (self.libraries, self.scripts) = (staged.libraries, staged.scripts);
        for (db, builder) in staged.builders.into_iter().enumerate() {
            self.replace_table(db as DbIndex, builder.finish());
        }
    }

    fn replace_table(&mut self, db: DbIndex, table: Table) {
        let old = std::mem::replace(&mut self.tables[usize::from(db)], table);
        if old.is_walking() {
            self.orphans.push(old);
        } else if old.totals().keys > 0 {
            memory::discard(old);
        }
    }

    /// A time before which no key expires.
    pub fn earliest_deadline(&self) -> UnixMillis {
        self.tables.iter().map(Table::earliest).min().unwrap_or(UnixMillis::MAX)
    }

    /// Does a slice of a sweep for keys and fields that expired before `now`. The caller must then remove
    /// or update each entry that `due` was shown. Returns whether the sweep is over. One `budget` is a
    /// few nanoseconds' work.
    pub fn sweep_expired(
        &mut self,
        now: UnixMillis,
        mut budget: usize,
        mut due: impl FnMut(DbIndex, Place, &Entry),
    ) -> bool {
        while let Some(table) = self.tables.get_mut(self.swept_tables) {
            let db = self.swept_tables as DbIndex;
            if table.earliest() < now && !table.sweep_expired(now, &mut budget, |place, entry| due(db, place, entry)) {
                return false;
            }
            self.swept_tables += 1;
        }
        self.swept_tables = 0;
        true
    }

    /// Starts a snapshot of the keys as they are now, in place of any that is running.
    pub fn begin_snapshot(&mut self, recorder: R) {
        self.end_snapshot();
        self.tables.iter_mut().zip(0..=DbIndex::MAX).for_each(|(table, db)| table.begin_walk(db));
        self.recorder = Some(recorder);
    }

    pub fn recorder(&mut self) -> Option<&mut R> {
        self.recorder.as_mut()
    }

    /// Records a few more entries. Returns false once the snapshot has them all.
    pub fn advance_snapshot(&mut self) -> bool {
        if let Some(orphan) = self.orphans.last_mut() {
            orphan.walk(preserver(&mut self.recorder));
            if !orphan.is_walking() {
                memory::discard(self.orphans.pop());
            }
            return true;
        }
        let Some(db) = self.tables.iter().position(Table::is_walking) else { return false };
        self.tables[db].walk(preserver(&mut self.recorder));
        true
    }

    /// Ends the snapshot, whether it is complete or not.
    pub fn end_snapshot(&mut self) -> Option<R> {
        self.tables.iter_mut().for_each(Table::abandon_walk);
        self.orphans.drain(..).for_each(memory::discard);
        self.recorder.take()
    }
}

#[inline]
fn preserver<R: Recorder>(recorder: &mut Option<R>) -> impl FnMut(DbIndex, &Entry) {
    move |db, entry| recorder.as_mut().expect("a table walks only for a snapshot").record(db, entry)
}

#[cfg(test)]
mod tests;

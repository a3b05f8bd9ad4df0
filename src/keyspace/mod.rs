//! One shard's keys, in all databases. Owned by the core that holds the shard.
//!
//! Every change goes through `Keyspace`, which first gives a running snapshot the old entry if the
//! snapshot's walk has not reached it. That is all it takes to snapshot without a fork or a copy.

mod entry;
mod hash;
mod segment;
mod table;

pub use entry::{Entry, UnixMillis, Value};
pub use hash::{Address, Place, Router, ShardId};
pub use table::{END, Slot, Table, Totals};

use crate::runtime::memory;

pub type DbIndex = u16;

/// Receives each entry of a snapshot exactly once, in no particular order.
pub trait Recorder {
    fn record(&mut self, db: DbIndex, entry: &Entry);
}

pub struct Keyspace<R> {
    tables: Vec<Table>,
    recorder: Option<R>,
    /// Flushed tables that still owe the snapshot entries.
    orphans: Vec<(DbIndex, Table)>,
    swept_tables: usize,
}

impl<R: Recorder> Keyspace<R> {
    pub fn new(databases: usize) -> Self {
        let tables = std::iter::repeat_with(Table::default).take(databases).collect();
        Self { tables, recorder: None, orphans: Vec::new(), swept_tables: 0 }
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
    pub fn update(&mut self, db: DbIndex, slot: Slot, change: impl FnOnce(&mut Entry)) {
        self.tables[usize::from(db)].update(slot, preserver(&mut self.recorder, db), change);
    }

    pub fn remove(&mut self, db: DbIndex, slot: Slot) -> Entry {
        self.tables[usize::from(db)].remove(slot, preserver(&mut self.recorder, db))
    }

    pub fn flush(&mut self, db: DbIndex) {
        self.replace_table(db, Table::default());
    }

    pub fn flush_all(&mut self) {
        (0..self.tables.len()).for_each(|db| self.flush(db as DbIndex));
    }

    /// Swaps in the contents of `other`, which has no snapshot running.
    pub fn replace_with(&mut self, other: Self) {
        for (db, table) in other.tables.into_iter().enumerate() {
            self.replace_table(db as DbIndex, table);
        }
    }

    fn replace_table(&mut self, db: DbIndex, table: Table) {
        let old = std::mem::replace(&mut self.tables[usize::from(db)], table);
        if old.is_walking() {
            self.orphans.push((db, old));
        } else if old.totals().keys > 0 {
            memory::discard(old);
        }
    }

    /// A time before which no key expires.
    pub fn earliest_deadline(&self) -> UnixMillis {
        self.tables.iter().map(Table::earliest).min().unwrap_or(UnixMillis::MAX)
    }

    /// Does a slice of a sweep that removes the keys which expired before `now`. Returns whether the
    /// sweep is over. One `budget` is a few nanoseconds' work.
    pub fn sweep_expired(
        &mut self,
        now: UnixMillis,
        mut budget: usize,
        mut removed: impl FnMut(DbIndex, Entry),
    ) -> bool {
        while let Some(table) = self.tables.get_mut(self.swept_tables) {
            let db = self.swept_tables as DbIndex;
            let preserve = preserver(&mut self.recorder, db);
            if table.earliest() < now && !table.sweep_expired(now, &mut budget, preserve, |entry| removed(db, entry)) {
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
        self.tables.iter_mut().for_each(Table::begin_walk);
        self.recorder = Some(recorder);
    }

    pub fn recorder(&mut self) -> Option<&mut R> {
        self.recorder.as_mut()
    }

    /// Records a few more entries. Returns false once the snapshot has them all.
    pub fn advance_snapshot(&mut self) -> bool {
        if let Some((db, orphan)) = self.orphans.last_mut() {
            orphan.walk(preserver(&mut self.recorder, *db));
            if !orphan.is_walking() {
                memory::discard(self.orphans.pop());
            }
            return true;
        }
        let Some(db) = self.tables.iter().position(Table::is_walking) else { return false };
        self.tables[db].walk(preserver(&mut self.recorder, db as DbIndex));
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
fn preserver<R: Recorder>(recorder: &mut Option<R>, db: DbIndex) -> impl FnMut(&Entry) {
    move |entry| recorder.as_mut().expect("a table walks only for a snapshot").record(db, entry)
}

#[cfg(test)]
mod tests;

//! Picks keys at random, for RANDOMKEY and for eviction.

use super::table::Table;
use super::{DbIndex, Entry, Keyspace, Place, Recorder};

impl<R: Recorder> Keyspace<R> {
    /// Shows `visit` some neighbours from a random spot, of those with a deadline if `only_volatile`:
    /// `count` of them, or all that there are.
    pub fn sample(&mut self, db: DbIndex, only_volatile: bool, count: usize, visit: impl FnMut(Place, &Entry)) {
        self.tables[usize::from(db)].sample(only_volatile, count, visit);
    }
}

impl Table {
    fn sample(&mut self, only_volatile: bool, mut count: usize, mut visit: impl FnMut(Place, &Entry)) {
        let first = fastrand::usize(..self.segments.len().max(1));
        let (before, after) = self.segments.split_at_mut(first);
        for segment in after.iter_mut().chain(before) {
            if count == 0 {
                break;
            }
            segment.sample(only_volatile, &mut count, &mut visit);
        }
    }
}

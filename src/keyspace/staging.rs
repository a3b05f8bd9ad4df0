//! One shard's share of a snapshot that is being loaded, out of the clients' sight.

use super::table::{DuplicateKey, TableBuilder};
use super::{DbIndex, Entry, InheritedScripts, Libraries, Place};

pub struct Staging {
    pub(super) builders: Vec<TableBuilder>,
    pub libraries: Libraries,
    pub scripts: InheritedScripts,
    /// A collection of which more parts are to come.
    pub unfinished: Option<Entry>,
}

impl Staging {
    pub fn new(databases: usize) -> Self {
        let builders = std::iter::repeat_with(TableBuilder::default).take(databases).collect();
        let (libraries, scripts, unfinished) = Default::default();
        Self { builders, libraries, scripts, unfinished }
    }

    pub fn key_count(&self) -> usize {
        self.builders.iter().map(TableBuilder::len).sum()
    }

    #[inline]
    pub fn add(&mut self, db: DbIndex, place: Place, entry: Entry) {
        self.builders[usize::from(db)].add(place, entry);
    }

    /// After the last `add`: puts about that many keys into their tables. Returns whether all are there.
    pub fn build(&mut self, mut keys: usize) -> Result<bool, DuplicateKey> {
        self.builders.iter_mut().try_fold(true, |is_whole, builder| Ok(is_whole && builder.build(&mut keys)?))
    }
}

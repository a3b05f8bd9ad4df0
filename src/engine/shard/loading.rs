//! A shard's steps in loading a snapshot. Each runs in a barrier.

use super::Shard;
use crate::keyspace::{DuplicateKey, Staging};
use crate::rdb::RdbError;
use crate::runtime::memory;

/// About half a millisecond's work.
const KEYS_PER_SLICE: usize = 32 * 1024;

impl Shard {
    /// Makes room for `Work::Load`.
    pub fn begin_load(&mut self) {
        self.discard_load();
        self.staging = Some(Staging::new(self.keyspace().tables().len()));
    }

    /// How many keys are loaded and not yet in place.
    pub fn staged_key_count(&self) -> usize {
        self.staging.as_ref().map_or(0, Staging::key_count)
    }

    /// After the last `Work::Load`, does a slice of making the tables. Returns whether they are whole.
    pub fn build_load(&mut self) -> Result<bool, RdbError> {
        let built = self.staging.as_mut().expect("a load has begun").build(KEYS_PER_SLICE);
        built.map_err(|DuplicateKey(key)| RdbError::Corrupt("a key appears twice").in_key(&key))
    }

    /// Puts the tables that were built in place of the shard's keys.
    pub fn commit_load(&mut self) {
        let loaded = self.staging.take().expect("a load has begun");
        self.store().replace_keyspace(loaded);
    }

    pub fn discard_load(&mut self) {
        self.staging.take().into_iter().for_each(memory::discard);
    }
}

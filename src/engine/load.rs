//! A run of RDB records, routed to the shards that decode and insert them.

use crate::keyspace::{Entry, Keyspace, Place, Recorder, Router, ShardId, Value};
use crate::rdb::{RdbError, Record};
use bytes::Bytes;
use std::borrow::Cow;
use std::sync::OnceLock;

/// How many records ahead a bucket is fetched.
const PREFETCH_DISTANCE: usize = 12;

pub struct LoadBatch {
    input: Bytes,
    parts: Box<[Vec<(Place, Record)>]>,
    pub(super) failure: OnceLock<String>,
}

impl LoadBatch {
    pub fn new(router: &Router, expected_len: usize) -> Self {
        let share = expected_len / router.shard_count();
        let parts = router.shards().map(|_| Vec::with_capacity(share + share / 4)).collect();
        Self { input: Bytes::new(), parts, failure: OnceLock::new() }
    }

    pub fn len(&self) -> usize {
        self.parts.iter().map(Vec::len).sum()
    }

    /// The record points into `input`, which `set_input` must hand over afterwards.
    #[inline(always)]
    pub fn add(&mut self, router: &Router, record: Record, input: &[u8]) -> Result<(), RdbError> {
        let address = router.address(&record.key.decode(input)?);
        self.parts[address.shard.index()].push((address.place, record));
        Ok(())
    }

    pub fn set_input(&mut self, input: Bytes) {
        self.input = input;
    }

    pub(super) fn involves(&self, shard: usize) -> bool {
        !self.parts[shard].is_empty()
    }

    pub(super) fn insert_part(&self, shard: ShardId, keyspace: &mut Keyspace<impl Recorder>) {
        let records = &self.parts[shard.index()];
        for (index, (place, record)) in records.iter().enumerate() {
            if let Some((place, record)) = records.get(index + PREFETCH_DISTANCE) {
                keyspace.table(record.db).prefetch_bucket(*place);
                record.prefetch(&self.input);
            }
            if let Err(error) = self.insert(*place, record, keyspace) {
                self.failure.get_or_init(|| error.to_string());
                return;
            }
        }
    }

    #[inline]
    fn insert(&self, place: Place, record: &Record, keyspace: &mut Keyspace<impl Recorder>) -> Result<(), RdbError> {
        let key = record.key.decode(&self.input)?;
        if keyspace.table(record.db).find(&key, place).is_some() {
            return Err(RdbError::Corrupt("a key appears twice"));
        }
        let entry = match record.value.decode(&self.input)? {
            Cow::Borrowed(bytes) => Entry::new(&key, Value::received(bytes, &self.input), record.deadline),
            Cow::Owned(bytes) => Entry::new(&key, Value::from(&Bytes::from(bytes)), record.deadline),
        };
        keyspace.insert(record.db, place, entry);
        Ok(())
    }
}

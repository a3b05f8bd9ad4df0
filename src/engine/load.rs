//! A run of RDB records, routed to the shards that decode and stage them.

use super::CONTROL;
use crate::config::Tuning;
use crate::keyspace::{
    Blob, Entry, InheritedScripts, Libraries, Place, Router, ShardId, Staging, UnixMillis, UsageClock, Value,
    library_name,
};
use crate::rdb::{RdbError, Record, StoredValue};
use bytes::Bytes;
use std::borrow::Cow;
use std::sync::OnceLock;

/// How many records ahead their bytes are fetched.
const PREFETCH_DISTANCE: usize = 12;

pub struct LoadBatch {
    input: Bytes,
    parts: Box<[Vec<(Place, Record)>]>,
    /// Whose later parts the records without a key are.
    open_key: Option<Blob>,
    libraries: Libraries,
    scripts: InheritedScripts,
    pub(super) failure: OnceLock<String>,
}

impl LoadBatch {
    pub fn new(router: &Router, expected_len: usize, open_key: Option<Blob>) -> Self {
        let share = expected_len / router.shard_count();
        let parts = router.shards().map(|_| Vec::with_capacity(share + share / 4)).collect();
        let (input, libraries, scripts, failure) = Default::default();
        Self { input, parts, open_key, libraries, scripts, failure }
    }

    pub fn len(&self) -> usize {
        self.parts.iter().map(Vec::len).sum::<usize>() + self.libraries.len() + self.scripts.len()
    }

    /// The record points into `input`, which `set_input` must hand over afterwards.
    #[inline(always)]
    pub fn add(&mut self, router: &Router, record: Record, input: &[u8]) -> Result<(), RdbError> {
        let address = router.address(&self.key_of(&record, input)?);
        self.parts[address.shard.index()].push((address.place, record));
        Ok(())
    }

    pub fn add_library(&mut self, source: &[u8]) -> Result<(), RdbError> {
        self.libraries
            .insert(library_name(source).ok_or(RdbError::Corrupt("a function library has no name"))?, source.into());
        Ok(())
    }

    pub fn add_script(&mut self, body: &[u8]) {
        self.scripts.insert(crate::lua::digest(body), body.into());
    }

    pub fn set_input(&mut self, input: Bytes) {
        self.input = input;
    }

    pub(super) fn involves(&self, shard: usize) -> bool {
        !self.parts[shard].is_empty() || (shard == CONTROL.index() && self.libraries.len() + self.scripts.len() > 0)
    }

    pub(super) fn stage_part(&self, shard: ShardId, staging: &mut Staging, tuning: &Tuning, now: UnixMillis) {
        if shard == CONTROL {
            staging.libraries.extend(self.libraries.clone());
            staging.scripts.extend(self.scripts.clone());
        }
        let (records, clock) = (&self.parts[shard.index()], UsageClock { policy: tuning.eviction, now });
        for (index, (place, record)) in records.iter().enumerate() {
            if let Some((_, record)) = records.get(index + PREFETCH_DISTANCE) {
                record.prefetch(&self.input);
            }
            let decoded = self.key_of(record, &self.input).and_then(|key| {
                self.decode(&key, record, &mut staging.unfinished, tuning, &clock).map_err(|error| error.in_key(&key))
            });
            match decoded {
                Ok(None) => {}
                Ok(Some(entry)) => {
                    entry.expect_more();
                    staging.add(record.db, *place, entry);
                }
                Err(error) => {
                    self.failure.get_or_init(|| error.to_string());
                    return;
                }
            }
        }
    }

    #[inline(always)]
    fn key_of<'a>(&'a self, record: &Record, input: &'a [u8]) -> Result<Cow<'a, [u8]>, RdbError> {
        record.key.map_or_else(
            || Ok(self.open_key.as_deref().expect("a collection was open").into()),
            |key| key.decode(input),
        )
    }

    /// `None` unless the record completes an entry.
    #[inline]
    fn decode(
        &self,
        key: &[u8],
        record: &Record,
        unfinished: &mut Option<Entry>,
        tuning: &Tuning,
        clock: &UsageClock,
    ) -> Result<Option<Entry>, RdbError> {
        let part = match &record.value {
            StoredValue::String(value) => {
                let entry = match value.decode(&self.input)? {
                    Cow::Borrowed(bytes) => Entry::new(key, Value::received(bytes, &self.input), record.deadline),
                    Cow::Owned(bytes) => Entry::new(key, Value::from(&Bytes::from(bytes)), record.deadline),
                };
                entry.set_usage(clock.restore(record.usage));
                return Ok(Some(entry));
            }
            StoredValue::Part(part) => part,
        };
        let mut entry = if record.key.is_some() {
            let mut entry = Entry::empty(key, part.kind());
            entry.set_deadline(record.deadline);
            entry
        } else {
            let earlier_parts = unfinished.take().filter(|entry| entry.kind() == part.kind());
            earlier_parts.ok_or(RdbError::Corrupt("a collection lacks its first part"))?
        };
        part.add_to(&mut entry, &self.input, &tuning.packing)?;
        if record.key.is_some() {
            entry.set_usage(clock.restore(record.usage));
        }
        if !part.is_last {
            *unfinished = Some(entry);
            return Ok(None);
        }
        // Old versions of Redis could save an empty collection.
        Ok(Some(entry).filter(|entry| !entry.is_drained()))
    }
}

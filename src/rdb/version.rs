//! Chooses a snapshot's version: the lowest that holds the data, of those that its reader knows.

use crate::config::RdbVersion::{self, *};
use crate::keyspace::{Blob, Keyspace, Libraries, Recorder, Table, Totals};
use crate::resp::printable;

/// What a snapshot will hold, as far as its version and its opening depend on that.
#[derive(Default)]
pub struct Contents {
    pub databases: Vec<Totals>,
    pub libraries: Libraries,
    pub scripts: Vec<Blob>,
    /// Any one hash with field deadlines.
    expiring_hash: Option<Blob>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Plan {
    pub version: RdbVersion,
    /// What the reader has no notion of, and gets along without.
    pub omission: Option<&'static str>,
}

impl Contents {
    pub fn of(keyspace: &Keyspace<impl Recorder>) -> Self {
        let expiring_hash = keyspace.tables().iter().find_map(|table| table.expiring_hashes().nth(0));
        Self {
            databases: keyspace.tables().iter().map(Table::totals).collect(),
            libraries: keyspace.libraries.clone(),
            scripts: keyspace.scripts.values().cloned().collect(),
            expiring_hash: expiring_hash.map(|(key, ())| key.clone()),
        }
    }

    pub fn join(shards: impl IntoIterator<Item = Self>) -> Self {
        let add = |mut all: Self, shard: Self| {
            all.databases.iter_mut().zip(shard.databases).for_each(|(sum, totals)| *sum += totals);
            all.libraries.extend(shard.libraries);
            all.scripts.extend(shard.scripts);
            Self { expiring_hash: all.expiring_hash.or(shard.expiring_hash), ..all }
        };
        shards.into_iter().reduce(add).unwrap_or_default()
    }

    pub fn key_count(&self) -> usize {
        self.databases.iter().map(|totals| totals.keys).sum()
    }

    pub fn depends_on_trailers(&self) -> bool {
        self.databases.iter().any(|totals| totals.streams_with_awkward_text > 0)
    }

    /// For a reader that knows versions up to `ceiling`. The error says what it could not hold.
    pub fn plan(&self, ceiling: RdbVersion) -> Result<Plan, String> {
        let mut plan = Plan { version: V9, omission: None };
        let mut require = |needed: RdbVersion, what: String| {
            plan.version = plan.version.max(needed);
            if needed <= ceiling {
                Ok(())
            } else {
                Err(format!("{what}, which RDB version {} cannot hold", ceiling as u8))
            }
        };
        if let Some(name) = self.libraries.keys().next() {
            require(V10, format!("there is a function library, \"{}\"", printable(name)))?;
        }
        if let Some(key) = &self.expiring_hash {
            let needed = if ceiling == Valkey80 { Valkey80 } else { V12 };
            require(needed, format!("key \"{}\" has hash field TTLs", printable(key)))?;
        }
        if self.databases.iter().any(|totals| totals.streams_with_history > 0) {
            plan.version = plan.version.max(ceiling.min(V11));
            plan.omission = (ceiling == V9).then_some("the streams' counters of added, deleted and read entries");
        }
        if self.databases.iter().any(|totals| totals.streams_with_producers > 0) {
            match ceiling {
                V13 => plan.version = V13,
                _ => plan.omission = plan.omission.or(Some("the streams' records of idempotent producers")),
            }
        }
        Ok(plan)
    }
}

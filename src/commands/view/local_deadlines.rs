//! The deadlines that a writable replica's own clients have set. No primary will ever delete those keys.

use super::OwnedKey;
use crate::keyspace::{Blob, DbIndex, UnixMillis};
use std::collections::BTreeMap;

#[derive(Default)]
pub struct LocalDeadlines {
    by_key: BTreeMap<(DbIndex, Blob), UnixMillis>,
    by_time: BTreeMap<(UnixMillis, DbIndex, Blob), OwnedKey>,
}

impl LocalDeadlines {
    pub fn note(&mut self, key: OwnedKey, deadline: UnixMillis) {
        if let Some(old) = self.by_key.insert((key.db, key.name.clone()), deadline) {
            self.by_time.remove(&(old, key.db, key.name.clone()));
        }
        self.by_time.insert((deadline, key.db, key.name.clone()), key);
    }

    pub fn earliest(&self) -> UnixMillis {
        self.by_time.first_key_value().map_or(UnixMillis::MAX, |((deadline, ..), _)| *deadline)
    }

    pub(super) fn pop_due(&mut self, now: UnixMillis) -> Option<(UnixMillis, OwnedKey)> {
        let ((deadline, db, name), key) =
            self.by_time.first_entry().filter(|first| first.key().0 < now)?.remove_entry();
        self.by_key.remove(&(db, name));
        Some((deadline, key))
    }
}

//! DEBUG DIGEST: a checksum of all data, equal to the one that Redis computes.

use super::Store;
use crate::keyspace::{Entry, Table};
use sha1::{Digest as _, Sha1};
use std::fmt;

#[derive(Clone, Copy, Default)]
pub struct Digest([u8; 20]);

impl Digest {
    /// One shard's share of each database, or `None` where it has no key.
    pub fn shares(store: &Store) -> Vec<Option<Self>> {
        store.keyspace.tables().iter().map(|table| (table.totals().keys > 0).then(|| Self::of_table(table))).collect()
    }

    /// Joins the `shares` of all shards.
    pub fn combine(shards: &[Vec<Option<Self>>]) -> Self {
        let mut all = Self::default();
        for db in 0..shards[0].len() {
            let mut shares = shards.iter().filter_map(|shares| shares[db]).peekable();
            if shares.peek().is_some() {
                all.chain(&(db as u32).to_be_bytes());
                shares.for_each(|share| all.xor(share));
            }
        }
        all
    }

    fn of_table(table: &Table) -> Self {
        let mut share = Self::default();
        table.for_each(|entry| share.xor(Self::of(&Self::of_entry(entry).0)));
        share
    }

    fn of_entry(entry: &Entry) -> Self {
        const STRING_TYPE: u32 = 0;
        let mut digest = Self::default();
        for part in [entry.key(), &STRING_TYPE.to_be_bytes(), entry.value().bytes] {
            digest.chain(part);
        }
        // Only that there is a deadline counts, not when it is.
        if entry.deadline().is_some() {
            digest.xor(Self::of(b"!!expire!!"));
        }
        digest
    }

    fn of(bytes: &[u8]) -> Self {
        Self(Sha1::digest(bytes).into())
    }

    /// Adds in a way that ignores order.
    fn xor(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(mine, theirs)| *mine ^= theirs);
    }

    /// Adds in a way that depends on order.
    fn chain(&mut self, bytes: &[u8]) {
        self.xor(Self::of(bytes));
        *self = Self::of(&self.0);
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(formatter, "{byte:02x}"))
    }
}

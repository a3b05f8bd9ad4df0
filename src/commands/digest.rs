//! DEBUG DIGEST: a checksum of all data, equal to the one that Redis computes.

use super::Store;
use crate::keyspace::values::stream::StreamId;
use crate::keyspace::values::{End, Hash, Kind, List, Reader, Set, SortedSet, Stream};
use crate::keyspace::{Entry, Table};
use crate::resp::DoubleText;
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
        let mut digest = Self::default();
        digest.chain(entry.key());
        digest.with_value(entry)
    }

    /// Adds the entry's value to what is there, which for DEBUG DIGEST-VALUE is nothing.
    pub fn with_value(mut self, entry: &Entry) -> Self {
        let (kind, some) = (entry.kind(), Some(entry));
        self.chain(&(if kind == Kind::Stream { 6 } else { kind as u32 }).to_be_bytes());
        match kind {
            Kind::String => self.chain(entry.value().bytes),
            Kind::List => List::of(some).iter().for_each(|element| self.chain(&element)),
            Kind::Set => Set::of(some).iter().for_each(|member| self.xor(Self::of(&member))),
            Kind::SortedSet => SortedSet::of(some).iter().for_each(|(score, member)| {
                self.xor(Self::of(&Self::of_pair(&member, &DoubleText::short(score)).0));
            }),
            Kind::Hash => Hash::of(some).iter().for_each(|field| {
                let mut pair = Self::of_pair(&field.name, &field.value);
                if field.deadline.is_some() {
                    pair.xor(Self::of(b"!!hexpire!!"));
                }
                self.xor(Self::of(&pair.0));
            }),
            Kind::Stream => self.chain_stream(<Option<&Stream>>::of(some).expect("a stream")),
        }
        // Only that there is a deadline counts, not when it is.
        if entry.deadline().is_some() {
            self.xor(Self::of(b"!!expire!!"));
        }
        self
    }

    /// Groups do not count.
    fn chain_stream(&mut self, stream: &Stream) {
        for entry in stream.range(StreamId::MIN..=StreamId::MAX, End::Front) {
            self.chain(format!("{}.{}", entry.id.millis, entry.id.sequence).as_bytes());
            entry.fields().flat_map(<[_; 2]>::from).for_each(|text| self.chain(&text));
        }
    }

    fn of_pair(first: &[u8], second: &[u8]) -> Self {
        let mut pair = Self::default();
        pair.chain(first);
        pair.chain(second);
        pair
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

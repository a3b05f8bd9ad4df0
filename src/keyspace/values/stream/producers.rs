//! What a stream remembers of idempotent producers: the entry that each recent request became.

use super::StreamId;
use crate::keyspace::{Blob, HeapSize, Keyed, Map, Tree, UnixMillis};
use std::collections::BTreeMap;

impl HeapSize for (StreamId, Blob) {}

impl Keyed for (StreamId, Blob) {
    type Key = ();

    fn key(&self) -> &() {
        &()
    }
}

#[derive(Clone, Default)]
pub struct Producer {
    entries: Map<StreamId>,
    /// The same requests, oldest first.
    pub history: Tree<(StreamId, Blob)>,
}

#[derive(Clone)]
pub struct Producers {
    pub window_seconds: u64,
    pub requests_max: u64,
    pub by_name: BTreeMap<Blob, Producer>,
    pub added: u64,
    pub duplicates: u64,
    remembered: usize,
}

impl Default for Producers {
    fn default() -> Self {
        Self {
            window_seconds: 100,
            requests_max: 100,
            by_name: BTreeMap::new(),
            added: 0,
            duplicates: 0,
            remembered: 0,
        }
    }
}

impl HeapSize for Producers {
    fn heap_bytes(&self) -> usize {
        const REQUEST_BYTES: usize = 128;
        self.by_name.len() * size_of::<(Blob, Producer)>() + self.remembered * REQUEST_BYTES
    }
}

impl Producers {
    pub const WINDOW_SECONDS_MAX: u64 = 86_400;
    pub const REQUESTS_MAX: u64 = 10_000;

    /// There is nothing here that a stream without producers lacks.
    pub fn is_default(&self) -> bool {
        let default = Self::default();
        (self.window_seconds, self.requests_max, self.added) == (default.window_seconds, default.requests_max, 0)
    }

    /// The entry that the request became, if that was within the window.
    pub fn find(&self, producer: &[u8], request: &[u8], now: UnixMillis) -> Option<StreamId> {
        self.by_name.get(producer)?.entries.get(request).copied().filter(|id| !self.is_stale(*id, now))
    }

    pub fn remember(&mut self, producer: &[u8], request: &[u8], id: StreamId) {
        let Producer { entries, history } = self.by_name.entry(producer.into()).or_default();
        let before = history.len();
        if entries.insert(request.into(), id).is_some() {
            *history = history.iter().filter(|(_, other)| other[..] != *request).cloned().collect();
        }
        history.push((id, request.into()));
        if history.len() as u64 > self.requests_max {
            entries.remove(&history.get(0).expect("not empty").1);
            history.remove(0..1);
        }
        self.remembered = self.remembered + history.len() - before;
    }

    /// Forgets the producers that have added nothing within the window.
    pub fn forget_silent(&mut self, now: UnixMillis) {
        let mut by_name = std::mem::take(&mut self.by_name);
        by_name
            .retain(|_, producer| producer.history.iter().next_back().is_some_and(|(id, _)| !self.is_stale(*id, now)));
        self.remembered = by_name.values().map(|producer| producer.history.len()).sum();
        self.by_name = by_name;
    }

    pub fn forget_all(&mut self) {
        (self.by_name, self.remembered) = (BTreeMap::new(), 0);
    }

    fn is_stale(&self, id: StreamId, now: UnixMillis) -> bool {
        id.millis.saturating_add(self.window_seconds.saturating_mul(1000)) < now as u64
    }
}

//! The sessions that clients may resume without showing their certificates again.

use crate::runtime::clock;
use rustls::server::{ServerSessionMemoryCache, StoresServerSessions};
use std::sync::Arc;
use std::time::Duration;

/// The cache is allocated whole.
const SESSIONS_MAX: usize = 1 << 20;

/// rustls's own keeps a session until it needs the room. This one stamps each with its time.
#[derive(Debug)]
pub struct SessionCache {
    sessions: Arc<ServerSessionMemoryCache>,
    timeout: Duration,
}

impl SessionCache {
    /// A `size` of zero is the largest.
    pub fn new(size: usize, timeout: Duration) -> Self {
        let size = if size == 0 { SESSIONS_MAX } else { size.min(SESSIONS_MAX) };
        Self { sessions: ServerSessionMemoryCache::new(size), timeout }
    }

    fn unless_old(&self, stamped: Vec<u8>) -> Option<Vec<u8>> {
        let (session, stamp) = stamped.split_last_chunk()?;
        let age = clock::unix_millis() - i64::from_le_bytes(*stamp);
        (age < self.timeout.as_millis() as i64).then(|| session.into())
    }
}

impl StoresServerSessions for SessionCache {
    fn put(&self, key: Vec<u8>, mut session: Vec<u8>) -> bool {
        session.extend(clock::unix_millis().to_le_bytes());
        self.sessions.put(key, session)
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.unless_old(self.sessions.get(key)?)
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.unless_old(self.sessions.take(key)?)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

//! What was denied, for ACL LOG. Shared by all cores.

use super::Denial;
use crate::commands::Command;
use crate::keyspace::UnixMillis;
use crate::resp::Reply;
use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard};

/// An attempt joins a like one among this many entries, if that is no older than the period.
const GROUPED_ENTRIES_MAX: usize = 10;
const GROUPING_PERIOD_MILLIS: i64 = 60_000;
/// Of a key, a channel or a name, which a client can make any size.
const TEXT_BYTES_MAX: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    TopLevel,
    Transaction,
    Script,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

#[derive(PartialEq, Eq)]
pub struct Attempt {
    reason: Reason,
    place: Place,
    object: Vec<u8>,
    user: Vec<u8>,
}

impl Attempt {
    pub fn to_log_in(user: &[u8], command: &Command, place: Place) -> Self {
        Self::new(Reason::Auth, place, command.name.to_uppercase().as_bytes(), user)
    }

    pub fn denied(denial: Denial, user: &[u8], command: &Command, place: Place) -> Self {
        match denial {
            Denial::Command => Self::new(Reason::Command, place, command.name.as_bytes(), user),
            Denial::Key(key) => Self::new(Reason::Key, place, key, user),
            Denial::Pattern(_) => Self::new(Reason::Key, place, b"*", user),
            Denial::Channel(channel) => Self::new(Reason::Channel, place, channel, user),
        }
    }

    fn new(reason: Reason, place: Place, object: &[u8], user: &[u8]) -> Self {
        let [object, user] = [object, user].map(|text| text[..text.len().min(TEXT_BYTES_MAX)].into());
        Self { reason, place, object, user }
    }
}

struct Entry {
    attempt: Attempt,
    id: u64,
    count: u64,
    client: String,
    created_at: UnixMillis,
    updated_at: UnixMillis,
}

#[derive(Default)]
struct Entries {
    /// Newest first.
    list: VecDeque<Entry>,
    next_id: u64,
    /// In the order of `Reason`.
    counts: [u64; 4],
}

#[derive(Default)]
pub struct Log(Mutex<Entries>);

impl Log {
    pub fn add(&self, attempt: Attempt, client: String, now: UnixMillis, len_max: usize) {
        let entries = &mut *self.lock();
        entries.counts[attempt.reason as usize] += 1;
        let is_like = |entry: &Entry| entry.attempt == attempt && now - entry.updated_at < GROUPING_PERIOD_MILLIS;
        let like = entries.list.iter().take(GROUPED_ENTRIES_MAX).position(is_like);
        let (id, count, created_at) = match like.and_then(|index| entries.list.remove(index)) {
            Some(earlier) => (earlier.id, earlier.count + 1, earlier.created_at),
            None => (entries.next_id, 1, now),
        };
        entries.next_id = entries.next_id.max(id + 1);
        entries.list.push_front(Entry { attempt, id, count, client, created_at, updated_at: now });
        entries.list.truncate(len_max);
    }

    pub fn clear(&self) {
        self.lock().list.clear();
    }

    /// Of failed logins, and of denied commands, keys and channels.
    pub fn counts(&self) -> [u64; 4] {
        self.lock().counts
    }

    pub fn reset_counts(&self) {
        self.lock().counts = [0; 4];
    }

    pub fn write(&self, count: usize, now: UnixMillis, reply: &mut Reply) {
        let entries = self.lock();
        reply.array(entries.list.len().min(count));
        for Entry { attempt, id, count, client, created_at, updated_at } in entries.list.iter().take(count) {
            reply.map(10);
            reply.named("count").integer(*count);
            reply.named("reason").bulk(["auth", "command", "key", "channel"][attempt.reason as usize]);
            reply.named("context").bulk(["toplevel", "multi", "lua"][attempt.place as usize]);
            reply.named("object").bulk(&attempt.object);
            reply.named("username").bulk(&attempt.user);
            reply.named("age-seconds").double((now - updated_at).max(0) as f64 / 1000.0);
            reply.named("client-info").bulk(client);
            reply.named("entry-id").integer(*id);
            reply.named("timestamp-created").integer(*created_at);
            reply.named("timestamp-last-updated").integer(*updated_at);
        }
    }

    fn lock(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().expect("no panic")
    }
}

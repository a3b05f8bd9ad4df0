//! The latest commands that took longer than `slowlog-log-slower-than`.

use super::Culprit;
use super::secrets::redacted;
use crate::commands::Command;
use crate::resp::Reply;
use crate::runtime::clock;
use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

const ARGS_MAX: usize = 32;
const ARG_BYTES_MAX: usize = 128;

struct Entry {
    id: u64,
    unix_seconds: i64,
    time: Duration,
    args: Vec<Vec<u8>>,
    peer: String,
    name: String,
}

#[derive(Default)]
struct Entries {
    /// Newest first.
    list: VecDeque<Entry>,
    next_id: u64,
}

#[derive(Default)]
pub struct SlowLog(Mutex<Entries>);

impl SlowLog {
    #[cold]
    pub(super) fn add(
        &self,
        command: &Command,
        time: Duration,
        Culprit { request, peer, name }: Culprit,
        len_max: usize,
    ) {
        let shorten = |arg: &[u8]| match arg.split_at_checked(ARG_BYTES_MAX) {
            Some((head, rest @ [_, ..])) => [head, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
            _ => arg.into(),
        };
        let mut args: Vec<_> = redacted(command, request.args()).take(ARGS_MAX).map(shorten).collect();
        if let left_out @ 1.. = request.args().len() - args.len() {
            args[ARGS_MAX - 1] = format!("... ({} more arguments)", left_out + 1).into();
        }
        let entries = &mut *self.lock();
        entries.list.push_front(Entry {
            id: entries.next_id,
            unix_seconds: clock::unix_millis() / 1000,
            time,
            args,
            peer,
            name,
        });
        entries.list.truncate(len_max);
        entries.next_id += 1;
    }

    pub fn len(&self) -> usize {
        self.lock().list.len()
    }

    pub fn truncate(&self, len: usize) {
        self.lock().list.truncate(len);
    }

    pub fn write(&self, count: usize, reply: &mut Reply) {
        let entries = self.lock();
        reply.array(entries.list.len().min(count));
        for entry in entries.list.iter().take(count) {
            reply.array(6);
            reply.integer(entry.id);
            reply.integer(entry.unix_seconds);
            reply.integer(entry.time.as_micros());
            reply.bulks(&entry.args);
            reply.bulk(&entry.peer);
            reply.bulk(&entry.name);
        }
    }

    fn lock(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().expect("no panic")
    }
}

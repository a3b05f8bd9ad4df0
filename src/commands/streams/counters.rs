//! Sends replicas a stream's counters. Redis 6.2 has none and refuses the options that set them, so the
//! rest of each change goes in a command of its own, and with `rdb-version 9` that is all.

use crate::commands::Call;
use crate::commands::call::digits;
use crate::config::RdbVersion;
use crate::keyspace::values::Stream;
use crate::keyspace::values::stream::{Group, StreamId};

/// A group's last id, and its count of entries read.
pub type Position = (StreamId, Option<u64>);

fn are_wanted(call: &Call) -> bool {
    call.keys.tuning.rdb_version != Some(RdbVersion::V9)
}

pub fn propagate_position(call: &mut Call, [key, group]: [&[u8]; 2], (id, count): Position, has_sent_id: bool) {
    let head: [&[u8]; _] = [b"XGROUP", b"SETID", key, group, &id.text()];
    if !has_sent_id || count.is_none() {
        call.propagate_as(&head);
    }
    if let Some(count) = count.filter(|_| are_wanted(call)) {
        call.propagate_with(&head, [&b"ENTRIESREAD"[..], &digits(count)].iter());
    }
}

/// It stays out of its call's transaction, which Redis 6.2 would refuse whole.
pub fn propagate_totals(call: &mut Call, last_id: StreamId, added: u64, deleted: StreamId) {
    if are_wanted(call) {
        let (id, added, deleted) = (last_id.text(), digits(added), deleted.min(last_id).text());
        let command: [&[u8]; _] = [b"XSETID", call.args.at(1), &id, b"ENTRIESADDED", &added, b"MAXDELETEDID", &deleted];
        call.keys.effects.add_upkeep(call.keys.db, &command);
    }
}

/// For a stream that reaches replicas without them.
pub fn propagate_counters(call: &mut Call, stream: &Stream) {
    for (name, &Group { last_id, entries_read, .. }) in &stream.groups {
        propagate_position(call, [call.args.at(1), name], (last_id, entries_read), true);
    }
    if stream.has_history() {
        propagate_totals(call, stream.last_id, stream.entries_added.max(stream.len() as u64), stream.max_deleted_id);
    }
}

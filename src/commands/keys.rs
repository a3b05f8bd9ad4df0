//! Commands on keys of any type, and on whole databases.

use super::{Call, Error, Outcome, integer, matches_glob};
use crate::keyspace::{END, Entry, Place, ShardId};
use crate::resp::Reply;
use std::ops::Range;

/// One SCAN borrows at most this many shards, so a small server is listed in one call and a large one
/// is never held up as a whole.
const SCAN_SHARDS_MAX: usize = 8;

pub fn del(call: &mut Call) -> Outcome {
    let mut count = 0;
    for index in 1..call.args.len() {
        let found = call.keys.find(call.key(index));
        count += call.keys.take(found).map(Entry::free).iter().len();
    }
    if count > 0 {
        call.propagate();
    }
    call.reply.integer(count);
    Ok(())
}

pub fn exists(call: &mut Call) -> Outcome {
    let count = (1..call.args.len()).filter(|index| call.keys.read(call.key(*index)).is_some()).count();
    call.reply.integer(count);
    Ok(())
}

pub fn type_of(call: &mut Call) -> Outcome {
    let exists = call.keys.read(call.key(1)).is_some();
    call.reply.status(if exists { "string" } else { "none" });
    Ok(())
}

pub fn rename(call: &mut Call) -> Outcome {
    move_value(call, true)?;
    call.reply.ok();
    Ok(())
}

pub fn renamenx(call: &mut Call) -> Outcome {
    let has_moved = move_value(call, false)?;
    call.reply.integer(u8::from(has_moved));
    Ok(())
}

fn move_value(call: &mut Call, may_overwrite: bool) -> Outcome<bool> {
    let (from, to) = (call.key(1), call.key(2));
    if !call.keys.find(from).exists() {
        return Err(Error::fixed("ERR no such key"));
    }
    if from.name == to.name || (!may_overwrite && call.keys.find(to).exists()) {
        return Ok(false);
    }
    let source = call.keys.find(from);
    let entry = call.keys.take(source).expect("found above");
    let target = call.keys.find(to);
    call.keys.set(target, entry.value(), entry.deadline());
    call.propagate();
    Ok(true)
}

pub fn dbsize(call: &mut Call) -> Outcome {
    call.reply.integer(call.keys.table(call.address.shard).totals().keys);
    Ok(())
}

pub fn flushdb(call: &mut Call) -> Outcome {
    accept_flush(call)?;
    let db = call.keys.db;
    call.keys.store(call.address.shard).keyspace.flush(db);
    Ok(())
}

pub fn flushall(call: &mut Call) -> Outcome {
    accept_flush(call)?;
    call.keys.store(call.address.shard).keyspace.flush_all();
    Ok(())
}

/// SYNC and ASYNC come to the same: the keys vanish now, and another thread frees them.
fn accept_flush(call: &mut Call) -> Outcome {
    let has_mode = call.args.is(1, "SYNC") || call.args.is(1, "ASYNC");
    if call.args.len() > 1 + usize::from(has_mode) {
        return Err(Error::SYNTAX);
    }
    call.propagate();
    call.reply.ok();
    Ok(())
}

pub fn keys(call: &mut Call) -> Outcome {
    let mut names = Vec::new();
    call.keys.table(call.address.shard).for_each(|entry| {
        if !call.keys.is_expired(entry) && matches_glob(&call.args[1], entry.key()) {
            names.push(entry.key());
        }
    });
    reply_with_names(&mut call.reply, &names);
    Ok(())
}

/// The shards that a SCAN from `cursor` may reach. A cursor is a shard above a place in its table.
pub fn scan_shards(cursor: &[u8], shard_count: usize) -> Range<usize> {
    let first = (parse_cursor(cursor).unwrap_or(0) >> Place::BITS).min(shard_count as u64 - 1) as usize;
    first..shard_count.min(first + SCAN_SHARDS_MAX)
}

pub fn scan(call: &mut Call) -> Outcome {
    let mut cursor = parse_cursor(&call.args[1]).ok_or(Error::fixed("ERR invalid cursor"))?;
    let (mut count, mut pattern, mut wants_strings) = (10, &b"*"[..], true);
    let mut options = call.args.rest(2);
    while let Some(option) = options.next() {
        let value = options.next().ok_or(Error::SYNTAX)?;
        match &option.to_ascii_uppercase()[..] {
            b"COUNT" => count = Some(integer(value)?).filter(|count| *count > 0).ok_or(Error::SYNTAX)?,
            b"MATCH" => pattern = value,
            b"TYPE" => wants_strings = value.eq_ignore_ascii_case(b"string"),
            _ => return Err(Error::SYNTAX),
        }
    }
    let shard_count = call.keys.router.shard_count();
    let end = scan_shards(&call.args[1], shard_count).end as u64 * END;
    let mut names = Vec::new();
    // Empty buckets count for nothing: tables shrink, so only a shard's last segment can be sparse.
    while count > 0 && cursor < end {
        let (shard, position) = (cursor / END, cursor % END);
        cursor = shard * END
            + call.keys.table(ShardId(shard as u16)).scan(position, |entry| {
                count -= 1;
                if wants_strings && !call.keys.is_expired(entry) && matches_glob(pattern, entry.key()) {
                    names.push(entry.key());
                }
            });
    }
    call.reply.array(2);
    call.reply.bulk(itoa::Buffer::new().format(if cursor < shard_count as u64 * END { cursor } else { 0 }));
    reply_with_names(&mut call.reply, &names);
    Ok(())
}

/// As C's `strtoul`: a minus sign wraps around, and nothing at all is zero.
fn parse_cursor(text: &[u8]) -> Option<u64> {
    match str::from_utf8(text).ok()? {
        "" => Some(0),
        text => text
            .strip_prefix('-')
            .map_or_else(|| text.parse().ok(), |digits| digits.parse().ok().map(u64::wrapping_neg)),
    }
}

fn reply_with_names(reply: &mut Reply, names: &[&[u8]]) {
    reply.array(names.len());
    names.iter().for_each(|name| reply.bulk(name));
}

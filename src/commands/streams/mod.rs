//! Commands on a stream's entries.

pub mod add;
pub mod claim;
pub mod counters;
pub mod delete;
pub mod groups;
mod ids;
pub mod info;
pub mod pending;
pub mod producers;
pub mod read;

use super::view::Lookup;
use super::{Call, Error, Outcome, integer};
use crate::config::Events;
use crate::keyspace::values::stream::{Group, StreamEntry, StreamId};
use crate::keyspace::values::{End, Kind, Stream};
use crate::resp::Reply;

pub fn xlen(call: &mut Call) -> Outcome {
    let stream: Option<&Stream> = call.keys.read(call.key(1))?;
    call.reply.integer(stream.map_or(0, Stream::len));
    Ok(())
}

pub fn xrange(call: &mut Call) -> Outcome {
    range(call, [2, 3], End::Front)
}

pub fn xrevrange(call: &mut Call) -> Outcome {
    range(call, [3, 2], End::Back)
}

fn range(call: &mut Call, [start, end]: [usize; 2], from: End) -> Outcome {
    let (ids, mut count) = (ids::range(&call.args[start], &call.args[end])?, usize::MAX);
    for index in (4..call.args.len()).step_by(2) {
        let value = call.args.get(index + 1).filter(|_| call.args.is(index, "COUNT")).ok_or(Error::SYNTAX)?;
        count = integer(value)?.max(0) as usize;
    }
    match call.keys.read::<Option<&Stream>>(call.key(1))? {
        None => call.reply.array(0),
        Some(_) if count == 0 => call.reply.null_array(),
        Some(stream) => reply_with_entries(&mut call.reply, stream.range(ids, from).take(count)),
    }
    Ok(())
}

pub fn xsetid(call: &mut Call) -> Outcome {
    let (last_id, mut added, mut deleted) = (ids::strict(&call.args[2])?, None, StreamId::MIN);
    let smaller_than = |what: &str| Err(Error::new(format!("ERR The ID specified in XSETID is smaller than {what}")));
    for index in (3..call.args.len()).step_by(2) {
        let value = call.args.get(index + 1).ok_or(Error::SYNTAX)?;
        if call.args.is(index, "ENTRIESADDED") {
            added = Some(u64::try_from(integer(value)?).or(Err(Error::fixed("ERR entries_added must be positive")))?);
        } else if call.args.is(index, "MAXDELETEDID") {
            deleted = ids::strict(value)?;
        } else {
            return Err(Error::SYNTAX);
        }
        if last_id < deleted {
            return smaller_than("the provided max_deleted_entry_id");
        }
    }
    let found = call.keys.find_as(call.key(1), Kind::Stream)?;
    let stream = call.keys.get::<Option<&Stream>>(found).ok_or(Error::NO_SUCH_KEY)?;
    // Redis 7.0 and older allow it.
    if last_id < stream.max_deleted_id && !call.keys.is_replayed() {
        return smaller_than("current max_deleted_entry_id");
    }
    if stream.edge(End::Back).is_some_and(|top| last_id < top.id) {
        return smaller_than("the target stream top item");
    }
    if added.is_some_and(|added| added < stream.len() as u64) {
        return Err(Error::fixed("ERR The entries_added specified in XSETID is smaller than the target stream length"));
    }
    let (added, deleted) = call.keys.edit_stream(found, |stream| {
        (stream.last_id, stream.entries_added) = (last_id, added.unwrap_or(stream.entries_added));
        if deleted != StreamId::MIN {
            stream.max_deleted_id = deleted;
        }
        (stream.entries_added, stream.max_deleted_id)
    });
    call.keys.notify(found.key, Events::STREAM, "xsetid");
    call.propagate_as(&[b"XSETID", found.key.name, &last_id.text()]);
    if call.args.len() > 3 {
        counters::propagate_totals(call, last_id, added, deleted);
    }
    call.reply.ok();
    Ok(())
}

fn reply_with_entries<'a>(reply: &mut Reply, entries: impl Iterator<Item = StreamEntry<'a>>) {
    let entries: Vec<_> = entries.collect();
    reply.array(entries.len());
    entries.iter().for_each(|entry| reply_with_entry(reply, entry));
}

fn reply_with_entry(reply: &mut Reply, entry: &StreamEntry) {
    reply.array(2);
    reply.bulk(entry.id.text());
    reply.array(2 * entry.field_count);
    entry.fields().flat_map(<[_; 2]>::from).for_each(|text| reply.bulk(text));
}

/// The group of that name in a key that was found as a stream. `advice` ends the error.
fn group_in<'c>(call: &'c Call, found: Lookup, name: &[u8], advice: &str) -> Outcome<(&'c Stream, &'c Group)> {
    let stream: Option<&Stream> = call.keys.get(found);
    stream.and_then(|stream| Some((stream, stream.groups.get(name)?))).ok_or_else(|| {
        let [key, name] = [found.key.name, name].map(|text| super::error::quotable(text, usize::MAX));
        Error::new([b"NOGROUP No such key '", key, b"' or consumer group '", name, b"'", advice.as_bytes()].concat())
    })
}

/// The same error for a stream that exists.
fn no_such_group(key: &[u8], name: &[u8]) -> Error {
    let [key, name] = [key, name].map(|text| super::error::quotable(text, usize::MAX));
    Error::new([b"NOGROUP No such consumer group '", name, b"' for key name '", key, b"'"].concat())
}

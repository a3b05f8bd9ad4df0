//! Reading string values, and changing parts of them.

pub mod conditions;
pub mod lcs;
pub mod numbers;
pub mod set;

use super::call::reply_with_value;
use super::view::Lookup;
use super::{Call, Error, Outcome, integer};
use crate::config::Events;
use crate::keyspace::Value;
use crate::keyspace::values::Kind;

pub fn get(call: &mut Call) -> Outcome {
    let key = call.key(1);
    reply_with_value(&mut call.reply, call.keys.read(key)?);
    Ok(())
}

pub fn mget(call: &mut Call) -> Outcome {
    call.reply.array(call.args.len() - 1);
    for index in 1..call.args.len() {
        let key = call.key(index);
        reply_with_value(&mut call.reply, call.keys.read(key).unwrap_or(None));
    }
    Ok(())
}

pub fn getdel(call: &mut Call) -> Outcome {
    let found = call.keys.find_to_read_as(call.key(1), Kind::String)?;
    reply_with_value(&mut call.reply, call.keys.get(found));
    call.keys.delete_as_del(found);
    Ok(())
}

pub fn strlen(call: &mut Call) -> Outcome {
    let found = call.keys.find_to_read_as(call.key(1), Kind::String)?;
    call.reply.integer(bytes_of(call, found).len());
    Ok(())
}

pub fn getrange(call: &mut Call) -> Outcome {
    let (first, last) = (integer(&call.args[2])?, integer(&call.args[3])?);
    let value = call.keys.read::<Option<Value>>(call.key(1))?.unwrap_or(b""[..].into());
    let len = value.bytes.len() as i64;
    let from_start = |index: i64| if index < 0 { (index + len).max(0) } else { index };
    let (start, end) = (from_start(first), from_start(last).min(len - 1) + 1);
    let is_empty = start >= end || (last < first && first < 0);
    call.reply.bulk_in(value.owner, if is_empty { b"" } else { &value.bytes[start as usize..end as usize] });
    Ok(())
}

pub fn append(call: &mut Call) -> Outcome {
    let found = call.keys.find_as(call.key(1), Kind::String)?;
    patch(call, found, bytes_of(call, found).len(), 2, "append")
}

pub fn setrange(call: &mut Call) -> Outcome {
    let offset = usize::try_from(integer(&call.args[2])?).map_err(|_| Error::fixed("ERR offset is out of range"))?;
    let found = call.keys.find_as(call.key(1), Kind::String)?;
    if call.args[3].is_empty() {
        call.reply.integer(bytes_of(call, found).len());
        return Ok(());
    }
    patch(call, found, offset, 3, "setrange")
}

/// Writes the argument at `index` into the value at `offset`, and replies with the new length.
fn patch(call: &mut Call, found: Lookup, offset: usize, index: usize, event: &'static str) -> Outcome {
    let bytes = call.args.at(index);
    let end = offset + bytes.len();
    if end > call.value_bytes_max {
        return Err(Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    call.reply.integer(end.max(bytes_of(call, found).len()));
    let write = |value: &mut [u8]| value[offset..end].copy_from_slice(bytes);
    call.keys.edit_or_create(found, Kind::String, |entry| entry.edit_string(end, write));
    call.keys.announce(found.key, Events::STRING, event);
    call.propagate();
    Ok(())
}

/// Of a key that was found as a string. A missing one has none.
pub fn bytes_of<'c>(call: &'c Call, found: Lookup) -> &'c [u8] {
    call.keys.entry(found).map_or(b"", |entry| entry.value().bytes)
}

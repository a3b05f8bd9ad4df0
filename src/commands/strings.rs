//! Reading string values, and changing parts of them.

use super::call::reply_with_value;
use super::view::Lookup;
use super::{Call, Error, Outcome, integer};

pub fn get(call: &mut Call) -> Outcome {
    let key = call.key(1);
    reply_with_value(&mut call.reply, call.keys.read(key));
    Ok(())
}

pub fn mget(call: &mut Call) -> Outcome {
    call.reply.array(call.args.len() - 1);
    for index in 1..call.args.len() {
        let key = call.key(index);
        reply_with_value(&mut call.reply, call.keys.read(key));
    }
    Ok(())
}

pub fn getdel(call: &mut Call) -> Outcome {
    let found = call.keys.find_to_read(call.key(1));
    reply_with_value(&mut call.reply, call.keys.entry(found));
    call.keys.delete_as_del(found);
    Ok(())
}

pub fn strlen(call: &mut Call) -> Outcome {
    let found = call.keys.find_to_read(call.key(1));
    call.reply.integer(length(call, found));
    Ok(())
}

pub fn getrange(call: &mut Call) -> Outcome {
    let (first, last) = (integer(&call.args[2])?, integer(&call.args[3])?);
    let value = call.keys.read(call.key(1)).map_or(b""[..].into(), |entry| entry.value());
    let len = value.bytes.len() as i64;
    let from_start = |index: i64| if index < 0 { (index + len).max(0) } else { index };
    let (start, end) = (from_start(first), from_start(last).min(len - 1) + 1);
    let is_empty = start >= end || (last < first && first < 0);
    call.reply.bulk_in(value.owner, if is_empty { b"" } else { &value.bytes[start as usize..end as usize] });
    Ok(())
}

pub fn append(call: &mut Call) -> Outcome {
    let found = call.keys.find(call.key(1));
    patch(call, found, length(call, found), 2)
}

pub fn setrange(call: &mut Call) -> Outcome {
    let offset = usize::try_from(integer(&call.args[2])?).map_err(|_| Error::fixed("ERR offset is out of range"))?;
    let found = call.keys.find(call.key(1));
    if call.args[3].is_empty() {
        call.reply.integer(length(call, found));
        return Ok(());
    }
    patch(call, found, offset, 3)
}

/// Writes the argument at `index` into the value at `offset`, and replies with the new length.
fn patch(call: &mut Call, found: Lookup, offset: usize, index: usize) -> Outcome {
    let bytes = call.args.at(index);
    let end = offset + bytes.len();
    if end > call.value_bytes_max {
        return Err(Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    call.reply.integer(end.max(length(call, found)));
    if found.exists() {
        call.keys.edit(found, |entry| entry.patch(offset, bytes));
    } else {
        let mut value = vec![0; end];
        value[offset..].copy_from_slice(bytes);
        call.keys.set(found, (&bytes::Bytes::from(value)).into(), None);
    }
    call.propagate();
    Ok(())
}

fn length(call: &Call, found: Lookup) -> usize {
    call.keys.entry(found).map_or(0, |entry| entry.value().bytes.len())
}

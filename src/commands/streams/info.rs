//! XINFO.

use super::{no_such_group, reply_with_entries, reply_with_entry};
use crate::commands::{Call, Error, Outcome, integer};
use crate::keyspace::values::stream::{Group, Pending, StreamId};
use crate::keyspace::values::{End, Stream};
use crate::resp::Reply;

pub fn stream(call: &mut Call) -> Outcome {
    let stream = call.keys.read::<Option<&Stream>>(call.key(2))?.ok_or(Error::NO_SUCH_KEY)?;
    let count = match (call.args.len(), call.args.is(3, "FULL")) {
        (3, _) => None,
        (4, true) => Some(-1),
        (6, true) if call.args.is(4, "COUNT") => Some(integer(&call.args[5])?),
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    let reply = &mut call.reply;
    reply.map(if count.is_some() { 9 } else { 10 });
    reply.named("length").integer(stream.len());
    reply.named("radix-tree-keys").integer(stream.block_count());
    reply.named("radix-tree-nodes").integer(stream.block_count() + 1);
    reply.named("last-generated-id").bulk(stream.last_id.text());
    reply.named("max-deleted-entry-id").bulk(stream.max_deleted_id.text());
    reply.named("entries-added").integer(stream.entries_added as i64);
    reply.named("recorded-first-entry-id").bulk(stream.first_id().text());
    match count {
        Some(0) => describe_fully(stream, usize::MAX, reply),
        Some(count) => describe_fully(stream, count.try_into().unwrap_or(10), reply),
        None => {
            reply.named("groups").integer(stream.groups.len());
            for (name, end) in [("first-entry", End::Front), ("last-entry", End::Back)] {
                match stream.edge(end) {
                    Some(entry) => reply_with_entry(reply.named(name), &entry),
                    None => reply.named(name).null(),
                }
            }
        }
    }
    Ok(())
}

/// Each list is cut to `count`.
fn describe_fully(stream: &Stream, count: usize, reply: &mut Reply) {
    reply_with_entries(reply.named("entries"), stream.range(StreamId::MIN..=StreamId::MAX, End::Front).take(count));
    reply.named("groups").array(stream.groups.len());
    for (name, group) in &stream.groups {
        reply.map(7);
        reply.named("name").bulk(name);
        describe_position(stream, group, reply);
        list_deliveries(group.pending.len(), group.pending.iter().take(count), true, reply);
        reply.named("consumers").array(group.consumers.len());
        for (name, consumer) in &group.consumers {
            reply.map(5);
            reply.named("name").bulk(name);
            reply.named("seen-time").integer(consumer.seen_at);
            reply.named("active-time").integer(consumer.active_at.unwrap_or(-1));
            let owned = consumer.pending.iter().take(count).map(|id| group.pending.find(id).expect("the group has it"));
            list_deliveries(consumer.pending.len(), owned, false, reply);
        }
    }
}

fn list_deliveries<'a>(
    total: usize,
    listed: impl ExactSizeIterator<Item = &'a Pending>,
    with_owner: bool,
    reply: &mut Reply,
) {
    reply.named("pel-count").integer(total);
    reply.named("pending").array(listed.len());
    for pending in listed {
        reply.array(3 + usize::from(with_owner));
        reply.bulk(pending.id.text());
        if with_owner {
            reply.bulk(&pending.consumer);
        }
        reply.integer(pending.delivered_at);
        reply.integer(pending.deliveries as i64);
    }
}

fn describe_position(stream: &Stream, group: &Group, reply: &mut Reply) {
    reply.named("last-delivered-id").bulk(group.last_id.text());
    reply.named("entries-read").integer_or_null(group.entries_read.map(|count| count as i64));
    reply.named("lag").integer_or_null(stream.lag(group));
}

pub fn groups(call: &mut Call) -> Outcome {
    let stream = call.keys.read::<Option<&Stream>>(call.key(2))?.ok_or(Error::NO_SUCH_KEY)?;
    let reply = &mut call.reply;
    reply.array(stream.groups.len());
    for (name, group) in &stream.groups {
        reply.map(6);
        reply.named("name").bulk(name);
        reply.named("consumers").integer(group.consumers.len());
        reply.named("pending").integer(group.pending.len());
        describe_position(stream, group, reply);
    }
    Ok(())
}

pub fn consumers(call: &mut Call) -> Outcome {
    let now = call.keys.now;
    let stream = call.keys.read::<Option<&Stream>>(call.key(2))?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.groups.get(&call.args[3]).ok_or_else(|| no_such_group(&call.args[2], &call.args[3]))?;
    let reply = &mut call.reply;
    reply.array(group.consumers.len());
    for (name, consumer) in &group.consumers {
        reply.map(4);
        reply.named("name").bulk(name);
        reply.named("pending").integer(consumer.pending.len());
        reply.named("idle").integer(now.saturating_sub(consumer.seen_at).max(0));
        reply.named("inactive").integer(consumer.active_at.map_or(-1, |then| now.saturating_sub(then).max(0)));
    }
    Ok(())
}

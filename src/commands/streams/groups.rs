//! XGROUP, and the ways in which changes to a group reach replicas.

use super::counters::propagate_position;
use super::{ids, no_such_group};
use crate::commands::call::digits;
use crate::commands::view::Lookup;
use crate::commands::{Call, Error, Outcome, integer};
use crate::config::Events;
use crate::keyspace::values::stream::{Group, Pending, StreamId};
use crate::keyspace::values::{Kind, Stream};

const NO_STREAM: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM option \
     to create an empty stream automatically.",
);

pub fn create(call: &mut Call) -> Outcome {
    let (may_make_stream, entries_read) = parse_options(call, true)?;
    let (found, name) = (call.keys.find_as(call.key(2), Kind::Stream)?, call.args.at(3));
    let stream: Option<&Stream> = call.keys.get(found);
    if stream.is_none() && !may_make_stream {
        return Err(NO_STREAM);
    }
    if call.args.len() > 8 {
        return Err(Error::subcommand_syntax(call.args));
    }
    let last_id =
        if call.args.is(4, "$") { stream.map_or(StreamId::MIN, |it| it.last_id) } else { ids::strict(&call.args[4])? };
    if stream.is_some_and(|stream| stream.groups.contains_key(name)) {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    let entries_read = at_most_all(entries_read, stream, call);
    let group = Group { last_id, entries_read, ..Group::default() };
    call.keys.edit_stream(found, |stream| stream.groups.insert(name.into(), group));
    if !found.exists() {
        call.keys.touch(found.key);
    }
    call.keys.notify(found.key, Events::STREAM, "xgroup-create");
    if call.args.len() == 5 + usize::from(may_make_stream) {
        call.propagate();
    } else {
        call.propagate_as(&[b"XGROUP", b"CREATE", found.key.name, name, &last_id.text(), b"MKSTREAM"]);
        propagate_position(call, [found.key.name, name], (last_id, entries_read), true);
    }
    call.reply.ok();
    Ok(())
}

pub fn setid(call: &mut Call) -> Outcome {
    let ((_, entries_read), found) = (parse_options(call, false)?, find_group(call)?);
    if call.args.len() > 7 {
        return Err(Error::subcommand_syntax(call.args));
    }
    let given = (!call.args.is(4, "$")).then(|| ids::loose(&call.args[4], 0)).transpose()?;
    let last_id = given.unwrap_or_else(|| call.keys.get::<Option<&Stream>>(found).expect("just found").last_id);
    let entries_read = at_most_all(entries_read, call.keys.get(found), call);
    edit_group(call, found, call.args.at(3), |group| (group.last_id, group.entries_read) = (last_id, entries_read));
    call.keys.notify(found.key, Events::STREAM, "xgroup-setid");
    propagate_position(call, [found.key.name, call.args.at(3)], (last_id, entries_read), false);
    call.reply.ok();
    Ok(())
}

/// Redis 8 lets no group count more entries than were added, also as a replica.
pub(super) fn at_most_all(entries_read: Option<u64>, stream: Option<&Stream>, call: &Call) -> Option<u64> {
    let most = if call.keys.is_replayed() { u64::MAX } else { stream.map_or(0, |stream| stream.entries_added) };
    entries_read.map(|count| count.min(most))
}

/// Returns whether MKSTREAM is there, and what ENTRIESREAD says.
fn parse_options(call: &Call, is_create: bool) -> Outcome<(bool, Option<u64>)> {
    let (mut may_make_stream, mut entries_read, mut options) = (false, -1, call.args.rest(5));
    while let Some(option) = options.next() {
        match &option.to_ascii_uppercase()[..] {
            b"MKSTREAM" if is_create => may_make_stream = true,
            b"ENTRIESREAD" if options.len() > 0 => entries_read = integer(options.next().expect("counted"))?,
            _ => return Err(Error::subcommand_syntax(call.args)),
        }
        if entries_read < -1 {
            return Err(Error::fixed("ERR value for ENTRIESREAD must be positive or -1"));
        }
    }
    Ok((may_make_stream, entries_read.try_into().ok()))
}

pub fn destroy(call: &mut Call) -> Outcome {
    let (found, name) = (find_stream(call)?, call.args.at(3));
    let removed = call.keys.edit_stream(found, |stream| stream.groups.remove(name));
    call.reply.integer(u8::from(removed.is_some()));
    if let Some(group) = removed {
        call.keys.wake_waiters(found.key);
        finish(call, found, "xgroup-destroy");
        if group.pending.len() > 4096 {
            crate::runtime::memory::discard(group);
        }
    }
    Ok(())
}

pub fn createconsumer(call: &mut Call) -> Outcome {
    let (found, name, now) = (find_group(call)?, call.args.at(4), call.keys.now);
    let is_new =
        edit_group(call, found, call.args.at(3), |group| !group.consumers.contains_key(name) && group.greet(name, now));
    if is_new {
        finish(call, found, "xgroup-createconsumer");
    }
    call.reply.integer(u8::from(is_new));
    Ok(())
}

pub fn delconsumer(call: &mut Call) -> Outcome {
    let (found, name) = (find_group(call)?, call.args.at(4));
    let pending = edit_group(call, found, call.args.at(3), |group| group.remove_consumer(name));
    if pending.is_some() {
        finish(call, found, "xgroup-delconsumer");
    }
    call.reply.integer(pending.unwrap_or(0));
    Ok(())
}

fn find_stream<'a>(call: &mut Call<'a>) -> Outcome<Lookup<'a>> {
    Some(call.keys.find_as(call.key(2), Kind::Stream)?).filter(|found| found.exists()).ok_or(NO_STREAM)
}

fn find_group<'a>(call: &mut Call<'a>) -> Outcome<Lookup<'a>> {
    let (found, name) = (find_stream(call)?, call.args.at(3));
    super::group_in(call, found, name, "").map(|_| found).map_err(|_| no_such_group(found.key.name, name))
}

fn finish(call: &mut Call, found: Lookup, event: &'static str) {
    call.keys.notify(found.key, Events::STREAM, event);
    call.propagate();
}

/// The group must exist.
pub(super) fn edit_group<T>(call: &mut Call, found: Lookup, name: &[u8], change: impl FnOnce(&mut Group) -> T) -> T {
    call.keys.edit_stream(found, |stream| change(stream.groups.get_mut(name).expect("it was found")))
}

/// One consumer's dealings with a group that exists.
pub(super) struct Visit<'a> {
    pub found: Lookup<'a>,
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

impl Visit<'_> {
    pub fn state<'c>(&self, call: &'c Call) -> (&'c Stream, &'c Group) {
        super::group_in(call, self.found, self.group, "").expect("it was found")
    }

    /// Makes the consumer if it is new, and records the deliveries to it.
    pub fn deliver(&self, call: &mut Call, deliveries: &[Pending]) {
        let (key, now) = (self.found.key, call.keys.now);
        let (is_new, last_id) = edit_group(call, self.found, self.group, |group| {
            let is_new = group.greet(self.consumer, now);
            deliveries.iter().for_each(|pending| group.assign(pending.clone()));
            (is_new, group.last_id.text())
        });
        if is_new {
            call.keys.notify(key, Events::STREAM, "xgroup-createconsumer");
        }
        // An XCLAIM makes the consumer by itself.
        if is_new && deliveries.is_empty() {
            call.propagate_as(&[b"XGROUP", b"CREATECONSUMER", key.name, self.group, self.consumer]);
        }
        for Pending { id, delivered_at, deliveries, .. } in deliveries {
            let (id, time, count) = (id.text(), digits(*delivered_at), digits(*deliveries));
            let options: [&[u8]; _] = [b"TIME", &time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID", b"LASTID", &last_id];
            call.propagate_with(&[b"XCLAIM", key.name, self.group, self.consumer, b"0", &id], options.iter());
        }
    }

    pub fn note_activity(&self, call: &mut Call) {
        let now = call.keys.now;
        edit_group(call, self.found, self.group, |group| group.consumer(self.consumer).active_at = Some(now));
    }

    /// Drops deliveries whose entries are gone.
    pub fn forget(&self, call: &mut Call, ids: &[StreamId]) {
        if !ids.is_empty() {
            edit_group(call, self.found, self.group, |group| ids.iter().for_each(|id| _ = group.acknowledge(*id)));
            call.propagate_with(&[b"XACK", self.found.key.name, self.group], ids.iter().map(|id| id.text()));
        }
    }

    /// Tells replicas how far the group has read, of which an XCLAIM may already have sent the id.
    pub fn propagate_position(&self, call: &mut Call, has_sent_id: bool) {
        let Group { last_id, entries_read, .. } = *self.state(call).1;
        propagate_position(call, [self.found.key.name, self.group], (last_id, entries_read), has_sent_id);
    }
}

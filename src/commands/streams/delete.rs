//! Deletes and acknowledges entries. Replicas get XDEL and XACK alone.

use super::ids;
use crate::commands::arguments::at_least;
use crate::commands::{Call, Error, Outcome};
use crate::config::Events;
use crate::keyspace::Blob;
use crate::keyspace::values::stream::{References, StreamId};
use crate::keyspace::values::{Kind, Stream};
use crate::resp::Args;

pub const REFERENCES: &[(&str, References)] =
    &[("KEEPREF", References::Keep), ("DELREF", References::Delete), ("ACKED", References::Respect)];

const NOT_FOUND: i8 = -1;
const DELETED: i8 = 1;
const STILL_NEEDED: i8 = 2;

pub fn xdel(call: &mut Call) -> Outcome {
    let (found, mut deleted) = (call.keys.find_as(call.key(1), Kind::Stream)?, 0);
    if found.exists() {
        let ids = parse_ids(call.args.rest(2))?;
        deleted = call.keys.edit_stream(found, |stream| ids.into_iter().filter(|id| stream.delete(*id)).count());
    }
    if deleted > 0 {
        call.keys.announce(found.key, Events::STREAM, "xdel");
        call.propagate();
    }
    call.reply.integer(deleted);
    Ok(())
}

pub fn xack(call: &mut Call) -> Outcome {
    let (found, name, mut acknowledged) = (call.keys.find_as(call.key(1), Kind::Stream)?, call.args.at(2), 0);
    if super::group_in(call, found, name, "").is_ok() {
        let ids = parse_ids(call.args.rest(3))?;
        acknowledged = call.keys.edit_stream(found, |stream| {
            let group = stream.groups.get_mut(name).expect("just found");
            ids.into_iter().filter(|id| group.acknowledge(*id)).count()
        });
    }
    call.propagate_if(acknowledged > 0);
    call.reply.integer(acknowledged);
    Ok(())
}

pub fn xdelex(call: &mut Call) -> Outcome {
    delete_with(call, None)
}

pub fn xackdel(call: &mut Call) -> Outcome {
    delete_with(call, Some(call.args.at(2)))
}

/// With a `group`, only what that has pending is deleted, and is acknowledged first.
fn delete_with(call: &mut Call, group: Option<&[u8]>) -> Outcome {
    let found = call.keys.find_as(call.key(1), Kind::Stream)?;
    let (references, ids) = parse_options(call.args, 2 + usize::from(group.is_some()))?;
    let has_target = group.map_or(found.exists(), |name| super::group_in(call, found, name, "").is_ok());
    let (mut codes, mut deletion) = (vec![NOT_FOUND; ids.len()], Deletion::default());
    if has_target {
        let ids = parse_ids(ids.rest(0))?;
        codes = call
            .keys
            .edit_stream(found, |stream| ids.iter().map(|id| deletion.run(stream, *id, references, group)).collect());
    }
    if !deletion.deleted.is_empty() {
        call.keys.announce(found.key, Events::STREAM, "xdel");
    }
    propagate_removals(call, &deletion.acknowledged, &deletion.deleted);
    call.reply.array(codes.len());
    codes.into_iter().for_each(|code| call.reply.integer(code));
    Ok(())
}

fn parse_options(args: Args, mut index: usize) -> Outcome<(References, Args)> {
    let (mut references, mut ids) = (None, None);
    while index < args.len() {
        if let Some(chosen) = args.choice(index, REFERENCES).filter(|_| references.is_none()) {
            (references, index) = (Some(chosen), index + 1);
            continue;
        }
        let count = args.get(index + 1).filter(|_| args.is(index, "IDS")).ok_or(Error::SYNTAX)?;
        let count = at_least(1, count, "ERR Number of IDs must be a positive integer")?;
        let spans = args.spans[index + 2..].get(..count);
        ids = Some(spans.ok_or(Error::fixed("ERR The `numids` parameter must match the number of arguments"))?);
        index += 2 + count;
    }
    Ok((references.unwrap_or_default(), Args { spans: ids.ok_or(Error::fixed("ERR IDS option is required"))?, ..args }))
}

fn parse_ids<'a>(texts: impl Iterator<Item = &'a [u8]>) -> Outcome<Vec<StreamId>> {
    texts.map(ids::strict).collect()
}

/// What has been done so far.
#[derive(Default)]
struct Deletion {
    acknowledged: Vec<(Blob, StreamId)>,
    deleted: Vec<StreamId>,
}

impl Deletion {
    fn run(&mut self, stream: &mut Stream, id: StreamId, references: References, group: Option<&[u8]>) -> i8 {
        if group.is_some_and(|name| stream.groups[name].pending.find(&id).is_none()) {
            return NOT_FOUND;
        }
        for (name, other) in &mut stream.groups {
            if (references == References::Delete || group == Some(name)) && other.acknowledge(id) {
                self.acknowledged.push((name.clone(), id));
            }
        }
        if references == References::Respect && stream.is_needed(id) {
            return STILL_NEEDED;
        }
        let was_there = stream.delete(id);
        self.deleted.extend(was_there.then_some(id));
        if was_there || group.is_some() { DELETED } else { NOT_FOUND }
    }
}

pub fn propagate_removals(call: &mut Call, acknowledged: &[(Blob, StreamId)], deleted: &[StreamId]) {
    let key = call.args.at(1);
    acknowledged.iter().for_each(|(group, id)| call.propagate_as(&[b"XACK", key, group, &id.text()]));
    if !deleted.is_empty() {
        call.propagate_with(&[b"XDEL", key], deleted.iter().map(|id| id.text()));
    }
}

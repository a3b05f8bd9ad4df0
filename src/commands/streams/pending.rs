//! XPENDING.

use super::{group_in, ids};
use crate::commands::call::digits;
use crate::commands::{Call, Error, Outcome, integer};
use crate::keyspace::values::stream::{Group, Pending, StreamId};
use crate::keyspace::values::{Kind, Stream};
use crate::resp::Reply;
use either::Either;
use std::ops::RangeInclusive;

struct Filter<'a> {
    idle_min: i64,
    ids: RangeInclusive<StreamId>,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Filter<'a> {
    fn parse(call: &Call<'a>) -> Outcome<Self> {
        let (args, has_idle) = (call.args, call.args.is(3, "IDLE"));
        if !(6..=9).contains(&args.len()) {
            return Err(Error::SYNTAX);
        }
        let (idle_min, first) = if has_idle { (integer(&args[4])?, 5) } else { (0, 3) };
        let count = integer(args.get(first + 2).ok_or(Error::SYNTAX)?)?.max(0) as usize;
        Ok(Self { idle_min, ids: ids::range(&args[first], &args[first + 1])?, count, consumer: args.get(first + 3) })
    }

    fn select<'g>(&self, group: &'g Group) -> impl Iterator<Item = &'g Pending> {
        let is_before = |id: &StreamId| id < self.ids.start();
        let from_start = match self.consumer {
            None => Either::Left(group.pending.range(group.pending.partition_point(is_before)..group.pending.len())),
            Some(name) => {
                let owned = group.consumers.get(name).map(|consumer| &consumer.pending).into_iter();
                let ids = owned.flat_map(move |ids| ids.range(ids.partition_point(is_before)..ids.len()));
                Either::Right(ids.filter_map(|id| group.pending.find(id)))
            }
        };
        from_start.take_while(|pending| pending.id <= *self.ids.end())
    }
}

pub fn xpending(call: &mut Call) -> Outcome {
    let filter = (call.args.len() > 3).then(|| Filter::parse(call)).transpose()?;
    let (found, name, now) = (call.keys.find_to_read_as(call.key(1), Kind::Stream)?, call.args.at(2), call.keys.now);
    group_in(call, found, name, "")?;
    let group = &call.keys.get::<Option<&Stream>>(found).expect("just found").groups[name];
    let Some(filter) = filter else {
        summarise(group, &mut call.reply);
        return Ok(());
    };
    let idle = |pending: &Pending| now.saturating_sub(pending.delivered_at).max(0);
    let listed: Vec<_> =
        filter.select(group).filter(|pending| idle(pending) >= filter.idle_min).take(filter.count).collect();
    call.reply.array(listed.len());
    for pending in listed {
        call.reply.array(4);
        call.reply.bulk(pending.id.text());
        call.reply.bulk(&pending.consumer);
        call.reply.integer(idle(pending));
        call.reply.integer(pending.deliveries as i64);
    }
    Ok(())
}

fn summarise(group: &Group, reply: &mut Reply) {
    reply.array(4);
    reply.integer(group.pending.len());
    for edge in [group.pending.iter().next(), group.pending.iter().next_back()] {
        reply.bulk_or_null(edge.map(|pending| pending.id.text()));
    }
    let busy: Vec<_> = group.consumers.iter().filter(|(_, consumer)| consumer.pending.len() > 0).collect();
    if busy.is_empty() {
        reply.null_array()
    } else {
        reply.array(busy.len())
    }
    busy.into_iter().for_each(|(name, consumer)| reply.bulks([name, &digits(consumer.pending.len())[..]]));
}

//! XCLAIM and XAUTOCLAIM.

use super::groups::{Visit, edit_group};
use super::{group_in, ids, reply_with_entries};
use crate::commands::{Call, Error, Outcome};
use crate::keyspace::UnixMillis;
use crate::keyspace::values::stream::{Pending, StreamId};
use crate::keyspace::values::{Kind, Stream};
use crate::resp::parse_integer;
use std::collections::BTreeMap;

/// XAUTOCLAIM looks at this many deliveries for each that it may claim.
const LOOKS_PER_CLAIM: usize = 10;

#[derive(Default)]
struct Terms {
    idle_min: i64,
    delivered_at: Option<UnixMillis>,
    deliveries: Option<u64>,
    is_forced: bool,
    wants_only_ids: bool,
    last_id: StreamId,
}

/// What a claim comes to, before it is carried out.
#[derive(Default)]
struct Plan {
    claimed: Vec<Pending>,
    /// Their entries are gone.
    forgotten: Vec<StreamId>,
}

impl Terms {
    /// `old` is the entry's delivery so far.
    fn claim(&self, id: StreamId, old: Option<&Pending>, visit: &Visit, now: UnixMillis) -> Option<Pending> {
        let is_due = old
            .map_or(self.is_forced, |old| self.idle_min <= 0 || now.saturating_sub(old.delivered_at) >= self.idle_min);
        let counted = old.map_or(1, |old| old.deliveries).saturating_add(u64::from(!self.wants_only_ids));
        let (delivered_at, deliveries) = (self.delivered_at.unwrap_or(now), self.deliveries.unwrap_or(counted));
        is_due.then(|| Pending { id, consumer: visit.consumer.into(), delivered_at, deliveries })
    }

    fn parse_options(&mut self, call: &Call, first: usize) -> Outcome {
        let (mut options, now) = (call.args.rest(first), call.keys.now);
        while let Some(option) = options.next() {
            let name = option.to_ascii_uppercase();
            let has_value = options.len() > 0;
            let mut number = || {
                let invalid = || Error::quoting("ERR Invalid ", &name, " option argument for XCLAIM");
                options.next().and_then(parse_integer).ok_or_else(invalid)
            };
            match &name[..] {
                b"FORCE" => self.is_forced = true,
                b"JUSTID" => self.wants_only_ids = true,
                b"IDLE" if has_value => self.delivered_at = Some(now.saturating_sub(number()?)),
                b"TIME" if has_value => self.delivered_at = Some(number()?),
                b"RETRYCOUNT" if has_value => self.deliveries = number()?.try_into().ok(),
                b"LASTID" if has_value => self.last_id = ids::strict(options.next().expect("counted"))?,
                _ => return Err(Error::quoting("ERR Unrecognized XCLAIM option '", option, "'")),
            }
        }
        // The primary's clock may be ahead of this one.
        self.delivered_at.take_if(|time| *time < 0 || (*time > now && !call.keys.is_replayed()));
        Ok(())
    }
}

pub fn xclaim(call: &mut Call) -> Outcome {
    let visit = begin_visit(call)?;
    let mut terms = Terms { idle_min: idle_min(call)?, ..Terms::default() };
    let ids: Vec<_> = call.args.rest(5).map_while(|id| ids::strict(id).ok()).collect();
    terms.parse_options(call, 5 + ids.len())?;
    let ((stream, group), mut plan) = (visit.state(call), Plan::default());
    // An id may be named twice.
    let mut latest = BTreeMap::new();
    for id in ids {
        let old = latest.get(&id).map(|index| &plan.claimed[*index]).or(group.pending.find(&id));
        if stream.get(id).is_none() {
            plan.forgotten.extend(old.map(|_| id));
        } else if let Some(claimed) = terms.claim(id, old, &visit, call.keys.now) {
            latest.insert(id, plan.claimed.len());
            plan.claimed.push(claimed);
        }
    }
    let moves_on = terms.last_id > group.last_id;
    if moves_on {
        edit_group(call, visit.found, visit.group, |group| group.last_id = terms.last_id);
    }
    plan.carry_out(call, &visit, &terms);
    if moves_on && plan.claimed.is_empty() {
        visit.propagate_position(call, false);
    }
    Ok(())
}

pub fn xautoclaim(call: &mut Call) -> Outcome {
    let mut terms = Terms { idle_min: idle_min(call)?, ..Terms::default() };
    let (start, mut count, mut options) = (ids::range_start(&call.args[5])?, 100, call.args.rest(6));
    while let Some(option) = options.next() {
        match &option.to_ascii_uppercase()[..] {
            b"JUSTID" => terms.wants_only_ids = true,
            b"COUNT" if options.len() > 0 => {
                let given = options.next().and_then(parse_integer).filter(|count| (1..=i64::MAX / 16).contains(count));
                count = given.ok_or(Error::fixed("ERR COUNT must be > 0"))? as usize;
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let visit = begin_visit(call)?;
    let ((stream, group), mut plan) = (visit.state(call), Plan::default());
    let mut pending = group.pending.range(group.pending.partition_point(|id| *id < start)..group.pending.len());
    for old in pending.by_ref().take(count * LOOKS_PER_CLAIM) {
        match stream.get(old.id) {
            Some(_) => plan.claimed.extend(terms.claim(old.id, Some(old), &visit, call.keys.now)),
            None => plan.forgotten.push(old.id),
        }
        if plan.claimed.len() + plan.forgotten.len() == count {
            break;
        }
    }
    let cursor = pending.next().map_or(StreamId::MIN, |next| next.id);
    call.reply.array(3);
    call.reply.bulk(cursor.text());
    plan.carry_out(call, &visit, &terms);
    call.reply.bulks(plan.forgotten.iter().map(|id| id.text()));
    Ok(())
}

impl Plan {
    /// Replies with what was claimed.
    fn carry_out(&self, call: &mut Call, visit: &Visit, terms: &Terms) {
        visit.deliver(call, &self.claimed);
        visit.forget(call, &self.forgotten);
        if !self.claimed.is_empty() {
            visit.note_activity(call);
        }
        let (stream, ids) =
            (call.keys.get::<Option<&Stream>>(visit.found), self.claimed.iter().map(|pending| pending.id));
        match terms.wants_only_ids {
            true => call.reply.bulks(ids.map(StreamId::text)),
            false => reply_with_entries(&mut call.reply, ids.filter_map(|id| stream?.get(id))),
        }
    }
}

fn begin_visit<'a>(call: &mut Call<'a>) -> Outcome<Visit<'a>> {
    let (found, group) = (call.keys.find_to_read_as(call.key(1), Kind::Stream)?, call.args.at(2));
    group_in(call, found, group, "").map(|_| Visit { found, group, consumer: call.args.at(3) })
}

fn idle_min(call: &Call) -> Outcome<i64> {
    let invalid = || Error::new(format!("ERR Invalid min-idle-time argument for {}", call.command.name.to_uppercase()));
    parse_integer(&call.args[4]).ok_or_else(invalid)
}

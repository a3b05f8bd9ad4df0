//! Commands on lists, other than those that pop.

pub mod pop;

use super::arguments::{at_least, ranks, signed_count};
use super::{Call, Error, Outcome, integer};
use crate::keyspace::values::{End, Kind, List};

pub fn lpush(call: &mut Call) -> Outcome {
    push(call, End::Front, true)
}

pub fn rpush(call: &mut Call) -> Outcome {
    push(call, End::Back, true)
}

pub fn lpushx(call: &mut Call) -> Outcome {
    push(call, End::Front, false)
}

pub fn rpushx(call: &mut Call) -> Outcome {
    push(call, End::Back, false)
}

#[inline]
fn push(call: &mut Call, end: End, may_create: bool) -> Outcome {
    let found = call.keys.find_as(call.key(1), Kind::List)?;
    let mut len = 0;
    if found.exists() || may_create {
        len = call.keys.edit_list(found, push_event(end), |list| {
            call.args.rest(2).for_each(|element| list.push(end, element));
            list.read().len()
        });
        call.propagate();
    }
    call.reply.integer(len);
    Ok(())
}

fn push_event(end: End) -> &'static str {
    if end == End::Front { "lpush" } else { "rpush" }
}

pub fn llen(call: &mut Call) -> Outcome {
    let list: List = call.keys.read(call.key(1))?;
    call.reply.integer(list.len());
    Ok(())
}

pub fn lindex(call: &mut Call) -> Outcome {
    let list: List = call.keys.read(call.key(1))?;
    let rank = if list.len() == 0 { None } else { rank_of(integer(&call.args[2])?, list.len()) };
    call.reply.bulk_or_null(rank.and_then(|rank| list.range(rank..rank + 1, End::Front).next()));
    Ok(())
}

pub fn lset(call: &mut Call) -> Outcome {
    let found = call.keys.find_as(call.key(1), Kind::List)?;
    let len = Some(call.keys.get::<List>(found).len()).filter(|len| *len > 0).ok_or(Error::NO_SUCH_KEY)?;
    let rank = rank_of(integer(&call.args[2])?, len).ok_or(Error::fixed("ERR index out of range"))?;
    call.keys.edit_list(found, "lset", |list| list.set(rank, &call.args[3]));
    call.propagate();
    call.reply.ok();
    Ok(())
}

fn rank_of(index: i64, len: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + len as i64 } else { index }).ok().filter(|rank| *rank < len)
}

pub fn lrange(call: &mut Call) -> Outcome {
    let (first, last) = (integer(&call.args[2])?, integer(&call.args[3])?);
    let list: List = call.keys.read(call.key(1))?;
    let ranks = ranks(first, last, list.len());
    call.reply.array(ranks.len());
    list.range(ranks, End::Front).for_each(|element| call.reply.bulk(element));
    Ok(())
}

pub fn ltrim(call: &mut Call) -> Outcome {
    let (first, last) = (integer(&call.args[2])?, integer(&call.args[3])?);
    let found = call.keys.find_as(call.key(1), Kind::List)?;
    let len = call.keys.get::<List>(found).len();
    let kept = ranks(first, last, len);
    if found.exists() {
        call.keys.edit_list(found, "ltrim", |list| {
            [kept.end..len, 0..kept.start].into_iter().for_each(|cut| list.remove(cut))
        });
    }
    call.propagate_if(kept.len() < len);
    call.reply.ok();
    Ok(())
}

pub fn linsert(call: &mut Call) -> Outcome {
    let offset = call.args.choice(2, &[("BEFORE", 0), ("AFTER", 1)]).ok_or(Error::SYNTAX)?;
    let found = call.keys.find_as(call.key(1), Kind::List)?;
    let list: List = call.keys.get(found);
    let (len, pivot) = (list.len(), list.iter().position(|element| element[..] == call.args[3]));
    if let Some(pivot) = pivot {
        call.keys.edit_list(found, "linsert", |list| list.insert(pivot + offset, &call.args[4]));
        call.propagate();
    }
    call.reply.integer(pivot.map_or(-i64::from(found.exists()), |_| len as i64 + 1));
    Ok(())
}

pub fn lrem(call: &mut Call) -> Outcome {
    // Older primaries allow the lowest integer too.
    let count = if call.keys.is_replayed() { integer } else { signed_count }(&call.args[2])?;
    let found = call.keys.find_as(call.key(1), Kind::List)?;
    let from = if count < 0 { End::Back } else { End::Front };
    let matches = occurrences(call.keys.get(found), &call.args[3], from, usize::MAX);
    let mut doomed: Vec<_> = matches.take(all_if_zero(count.unsigned_abs() as usize)).collect();
    doomed.sort_unstable();
    call.keys.edit_list(found, "lrem", |list| {
        for run in doomed.chunk_by(|rank, next| rank + 1 == *next).rev() {
            list.remove(run[0]..run[0] + run.len());
        }
        doomed.len()
    });
    call.propagate_if(!doomed.is_empty());
    call.reply.integer(doomed.len());
    Ok(())
}

pub fn lpos(call: &mut Call) -> Outcome {
    const ZERO_RANK: Error = Error::fixed(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start \
         from the end of the list",
    );
    let (mut nth, mut count, mut compared_max, mut options) = (1, None, 0, call.args.rest(3));
    while let Some(option) = options.next() {
        let value = options.next().ok_or(Error::SYNTAX)?;
        match &option.to_ascii_uppercase()[..] {
            b"RANK" => nth = Some(signed_count(value)?).filter(|nth| *nth != 0).ok_or(ZERO_RANK)?,
            b"COUNT" => count = Some(at_least(0, value, "ERR COUNT can't be negative")?),
            b"MAXLEN" => compared_max = at_least(0, value, "ERR MAXLEN can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let (list, from) = (call.keys.read(call.key(1))?, if nth < 0 { End::Back } else { End::Front });
    let mut ranks =
        occurrences(list, &call.args[2], from, all_if_zero(compared_max)).skip(nth.unsigned_abs() as usize - 1);
    let Some(count) = count else {
        call.reply.integer_or_null(ranks.next());
        return Ok(());
    };
    let ranks: Vec<_> = ranks.take(all_if_zero(count)).collect();
    call.reply.array(ranks.len());
    ranks.into_iter().for_each(|rank| call.reply.integer(rank));
    Ok(())
}

/// The ranks at which `wanted` stands, among the `compared_max` elements at that end.
fn occurrences(list: List, wanted: &[u8], from: End, compared_max: usize) -> impl Iterator<Item = usize> {
    let numbered = list.range(from.ranks(compared_max, list.len()), from).enumerate();
    let steps = numbered.filter(move |(_, element)| element[..] == *wanted).map(|(step, _)| step);
    steps.map(move |step| if from == End::Front { step } else { list.len() - 1 - step })
}

fn all_if_zero(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

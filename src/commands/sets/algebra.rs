//! Unions, intersections and differences of sets.

use crate::commands::arguments::at_least;
use crate::commands::{Call, Error, Outcome, View};
use crate::config::Events;
use crate::keyspace::values::{Kind, Reader, Set, SetEditor};
use crate::keyspace::{Element, Entry};
use crate::resp::{Args, parse_integer};
use std::collections::HashSet;
use std::ops::Range;

type Operation = for<'a> fn(Vec<Set<'a>>) -> Vec<Element<'a>>;

pub fn sunion(call: &mut Call) -> Outcome {
    reply(call, union)
}

pub fn sinter(call: &mut Call) -> Outcome {
    reply(call, |sets| intersection(sets).collect())
}

pub fn sdiff(call: &mut Call) -> Outcome {
    reply(call, difference)
}

pub fn sunionstore(call: &mut Call) -> Outcome {
    store(call, union)
}

pub fn sinterstore(call: &mut Call) -> Outcome {
    store(call, |sets| intersection(sets).collect())
}

pub fn sdiffstore(call: &mut Call) -> Outcome {
    store(call, difference)
}

pub fn sintercard(call: &mut Call) -> Outcome {
    let keys = 2..2 + at_least(1, &call.args[1], "ERR numkeys should be greater than 0")?;
    if keys.end > call.args.len() {
        return Err(Error::fixed("ERR Number of keys can't be greater than number of args"));
    }
    let limit = count_limit(call.args, keys.end)?;
    call.reply.integer(intersection(operands(&mut call.keys, call.args, keys)?).take(limit).count());
    Ok(())
}

/// Reads `[LIMIT count]` from `first` on.
pub fn count_limit(args: Args, first: usize) -> Outcome<usize> {
    let mut limit = 0;
    for index in (first..args.len()).step_by(2) {
        let value = args.get(index + 1).filter(|_| args.is(index, "LIMIT")).ok_or(Error::SYNTAX)?;
        limit = at_least(0, value, "ERR LIMIT can't be negative")?;
    }
    Ok(if limit == 0 { usize::MAX } else { limit })
}

fn reply(call: &mut Call, operation: Operation) -> Outcome {
    let mut members = operation(operands(&mut call.keys, call.args, 1..call.args.len())?);
    // Redis gathers a few integers in order, and programs come to count on it.
    if members.len() <= 512 && members.iter().all(|member| parse_integer(member).is_some()) {
        members.sort_by_key(|member| parse_integer(member));
    }
    call.reply.set(members.len());
    members.iter().for_each(|member| call.reply.bulk(member));
    Ok(())
}

fn store(call: &mut Call, operation: Operation) -> Outcome {
    let (key, packing) = (call.key(1), &call.keys.tuning.packing);
    let members = operation(operands(&mut call.keys, call.args, 2..call.args.len())?);
    let mut entry = Entry::empty(key.name, Kind::Set);
    assert!(SetEditor { entry: &mut entry, packing }.extend(&members).is_ok(), "a result has no member twice");
    call.reply.integer(members.len());
    let has_changed = call.keys.store_result(key, entry, Events::SET, call.command.name);
    call.propagate_if(has_changed);
    Ok(())
}

fn operands<'v>(view: &'v mut View, args: Args, indexes: Range<usize>) -> Outcome<Vec<Set<'v>>> {
    let keys: Vec<_> = indexes.map(|index| view.key(args.at(index))).collect();
    keys.iter().try_for_each(|key| view.find_to_read_as(*key, Kind::Set).map(drop))?;
    Ok(keys.into_iter().map(|key| Set::of(view.peek(key))).collect())
}

fn union(sets: Vec<Set>) -> Vec<Element> {
    let mut seen = HashSet::new();
    sets.into_iter().flat_map(Set::iter).filter(|member| seen.insert(*member)).collect()
}

fn intersection<'a>(mut sets: Vec<Set<'a>>) -> impl Iterator<Item = Element<'a>> {
    sets.sort_by_key(|set| set.len());
    sets[0].iter().filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn difference(sets: Vec<Set>) -> Vec<Element> {
    // A set that is smaller than the first is cheaper to list than to ask about every member.
    let (small, large): (Vec<Set>, Vec<Set>) = sets[1..].iter().partition(|set| set.len() < sets[0].len());
    let listed: HashSet<_> = small.into_iter().flat_map(Set::iter).collect();
    sets[0].iter().filter(|member| !listed.contains(member) && !large.iter().any(|set| set.contains(member))).collect()
}

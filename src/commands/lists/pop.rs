//! The commands that take elements off a list's end, at once or after waiting for some.

use super::push_event;
use crate::commands::arguments::{self, MultiPop, timeout_in_seconds};
use crate::commands::call::digits;
use crate::commands::view::Lookup;
use crate::commands::{Call, Error, Outcome};
use crate::keyspace::Blob;
use crate::keyspace::values::{End, Kind, List};

const ENDS: &[(&str, End)] = &[("LEFT", End::Front), ("RIGHT", End::Back)];

pub fn lpop(call: &mut Call) -> Outcome {
    pop(call, End::Front)
}

pub fn rpop(call: &mut Call) -> Outcome {
    pop(call, End::Back)
}

fn pop(call: &mut Call, end: End) -> Outcome {
    if call.args.len() > 3 {
        return Err(Error::arity(call.command.name));
    }
    let count = call.args.get(2).map(arguments::count).transpose()?;
    let found = call.keys.find_as(call.key(1), Kind::List)?;
    match (found.exists(), count) {
        (true, _) => {
            let taken = take(call, found, end, count);
            call.propagate_if(taken > 0);
        }
        (false, None) => call.reply.null(),
        (false, Some(_)) => call.reply.null_array(),
    }
    Ok(())
}

/// Replies with an array of up to `count` elements, or else with one alone. Returns how many it took.
fn take(call: &mut Call, found: Lookup, end: End, count: Option<usize>) -> usize {
    call.keys.edit_list(found, pop_event(end), |list| {
        let ranks = end.ranks(count.unwrap_or(1), list.read().len());
        if count.is_some() {
            call.reply.array(ranks.len());
        }
        list.read().range(ranks.clone(), end).for_each(|element| call.reply.bulk(element));
        list.remove(ranks.clone());
        ranks.len()
    })
}

fn pop_event(end: End) -> &'static str {
    if end == End::Front { "lpop" } else { "rpop" }
}

pub fn blpop(call: &mut Call) -> Outcome {
    blocking_pop(call, End::Front)
}

pub fn brpop(call: &mut Call) -> Outcome {
    blocking_pop(call, End::Back)
}

fn blocking_pop(call: &mut Call, end: End) -> Outcome {
    let keys = 1..call.args.len() - 1;
    let deadline = timeout_in_seconds(&call.args[keys.end], call.keys.now)?;
    call.pop_first_of(keys, Kind::List, Some(deadline), |call, found| take_with_key(call, found, end, None))
}

pub fn lmpop(call: &mut Call) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(call.args, 1, ENDS)?;
    call.pop_first_of(keys, Kind::List, None, |call, found| take_with_key(call, found, end, Some(count)))
}

pub fn blmpop(call: &mut Call) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(call.args, 2, ENDS)?;
    let deadline = timeout_in_seconds(&call.args[1], call.keys.now)?;
    call.pop_first_of(keys, Kind::List, Some(deadline), |call, found| take_with_key(call, found, end, Some(count)))
}

fn take_with_key(call: &mut Call, found: Lookup, end: End, count: Option<usize>) {
    call.reply.array(2);
    call.reply.bulk(found.key.name);
    let taken = digits(take(call, found, end, count));
    let name = if end == End::Front { b"LPOP" } else { b"RPOP" };
    call.propagate_with(&[name, found.key.name], count.map(|_| taken).into_iter());
}

pub fn lmove(call: &mut Call) -> Outcome {
    move_now(call, ends(call)?)
}

pub fn rpoplpush(call: &mut Call) -> Outcome {
    move_now(call, [End::Back, End::Front])
}

pub fn blmove(call: &mut Call) -> Outcome {
    if move_or_wait(call, ends(call)?)? {
        let args = call.args.rest(1).take(4);
        call.propagate_with(&[b"LMOVE"], args);
    }
    Ok(())
}

pub fn brpoplpush(call: &mut Call) -> Outcome {
    if move_or_wait(call, [End::Back, End::Front])? {
        call.propagate_as(&[b"RPOPLPUSH", call.args.at(1), call.args.at(2)]);
    }
    Ok(())
}

fn ends(call: &Call) -> Outcome<[End; 2]> {
    call.args.choice(3, ENDS).zip(call.args.choice(4, ENDS)).map(Into::into).ok_or(Error::SYNTAX)
}

fn move_now(call: &mut Call, ends: [End; 2]) -> Outcome {
    if move_one(call, ends)? {
        call.propagate()
    } else {
        call.reply.null()
    }
    Ok(())
}

fn move_or_wait(call: &mut Call, ends: [End; 2]) -> Outcome<bool> {
    let deadline = timeout_in_seconds(&call.args[call.args.len() - 1], call.keys.now)?;
    let has_moved = move_one(call, ends)?;
    if !has_moved && !call.block_for(Kind::List, 1, deadline) {
        call.reply.null();
    }
    Ok(has_moved)
}

/// Replies only if there was an element to move.
fn move_one(call: &mut Call, [from, to]: [End; 2]) -> Outcome<bool> {
    let source = call.keys.find_as(call.key(1), Kind::List)?;
    let list: List = call.keys.get(source);
    let Some(element) = list.range(from.ranks(1, list.len()), from).next().map(Blob::from) else { return Ok(false) };
    // Pushing first keeps a list of one, and its deadline, when it is its own target.
    let target = call.keys.find_as(call.key(2), Kind::List)?;
    call.keys.edit_list(target, push_event(to), |list| list.push(to, &element));
    let source = call.keys.find_quietly(source.key);
    take(call, source, from, None);
    Ok(true)
}

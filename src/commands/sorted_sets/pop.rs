//! The commands that take the lowest or highest members, at once or after waiting for some.

use crate::commands::arguments::{self, MultiPop, timeout_in_seconds};
use crate::commands::call::digits;
use crate::commands::view::Lookup;
use crate::commands::{Call, Error, Outcome};
use crate::keyspace::values::{End, Kind};
use crate::resp::Reply;

const ENDS: &[(&str, End)] = &[("MIN", End::Front), ("MAX", End::Back)];

pub fn zpopmin(call: &mut Call) -> Outcome {
    pop(call, End::Front)
}

pub fn zpopmax(call: &mut Call) -> Outcome {
    pop(call, End::Back)
}

fn pop(call: &mut Call, end: End) -> Outcome {
    if call.args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let count = call.args.get(2).map(arguments::count).transpose()?;
    let found = call.keys.find_as(call.key(1), Kind::SortedSet)?;
    let is_nested = count.is_some() && call.reply.is_resp3();
    let open = |reply: &mut Reply, len| reply.array(if is_nested { len } else { 2 * len });
    let taken = take(call, found, end, count.unwrap_or(1), is_nested, open);
    call.propagate_if(taken > 0);
    Ok(())
}

/// `open` gets the number of members, and begins the reply. Returns that number.
fn take(
    call: &mut Call,
    found: Lookup,
    end: End,
    count: usize,
    is_nested: bool,
    open: impl FnOnce(&mut Reply, usize),
) -> usize {
    call.keys.edit_sorted_set(found, if end == End::Front { "zpopmin" } else { "zpopmax" }, |set| {
        let ranks = end.ranks(count, set.read().len());
        open(&mut call.reply, ranks.len());
        for (score, member) in set.read().range(ranks.clone(), end) {
            if is_nested {
                call.reply.array(2);
            }
            call.reply.bulk(member);
            call.reply.double(score);
        }
        set.remove_ranks(ranks.clone());
        ranks.len()
    })
}

pub fn bzpopmin(call: &mut Call) -> Outcome {
    blocking_pop(call, End::Front)
}

pub fn bzpopmax(call: &mut Call) -> Outcome {
    blocking_pop(call, End::Back)
}

fn blocking_pop(call: &mut Call, end: End) -> Outcome {
    let keys = 1..call.args.len() - 1;
    let deadline = timeout_in_seconds(&call.args[keys.end], call.keys.now)?;
    call.pop_first_of(keys, Kind::SortedSet, Some(deadline), |call, found| take_with_key(call, found, end, None))
}

pub fn zmpop(call: &mut Call) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(call.args, 1, ENDS)?;
    call.pop_first_of(keys, Kind::SortedSet, None, |call, found| take_with_key(call, found, end, Some(count)))
}

pub fn bzmpop(call: &mut Call) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(call.args, 2, ENDS)?;
    let deadline = timeout_in_seconds(&call.args[1], call.keys.now)?;
    call.pop_first_of(keys, Kind::SortedSet, Some(deadline), |call, found| take_with_key(call, found, end, Some(count)))
}

fn take_with_key(call: &mut Call, found: Lookup, end: End, count: Option<usize>) {
    call.reply.array(if count.is_some() { 2 } else { 3 });
    call.reply.bulk(found.key.name);
    let open = |reply: &mut Reply, len| count.iter().for_each(|_| reply.array(len));
    let taken = digits(take(call, found, end, count.unwrap_or(1), count.is_some(), open));
    let name = if end == End::Front { b"ZPOPMIN" } else { b"ZPOPMAX" };
    call.propagate_with(&[name, found.key.name], count.map(|_| taken).into_iter());
}

//! Unions, intersections and differences of sorted sets, and of sets, whose members all score 1.

use super::{build, reply_with_members};
use crate::commands::sets::algebra::count_limit;
use crate::commands::view::Key;
use crate::commands::{Call, Error, Outcome, View, integer};
use crate::config::Events;
use crate::keyspace::values::{Kind, Reader, Scored, Set, SortedSet};
use crate::resp::{Args, parse_double};
use either::Either;
use std::collections::{HashMap, HashSet};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

type Aggregate = fn(f64, f64) -> f64;

const AGGREGATES: &[(&str, Aggregate)] = &[
    ("SUM", |total, score| zero_if_nan(total + score)),
    ("MIN", |least, score| if score < least { score } else { least }),
    ("MAX", |most, score| if score > most { score } else { most }),
];

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

#[derive(Clone, Copy)]
struct Operand<'a> {
    members: Either<Set<'a>, SortedSet<'a>>,
    weight: f64,
}

impl<'a> Operand<'a> {
    fn len(self) -> usize {
        self.members.either(Set::len, SortedSet::len)
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        let score = self.members.either(|set| set.contains(member).then_some(1.0), |set| set.score(member));
        score.map(|score| score * self.weight)
    }

    fn iter(self) -> impl Iterator<Item = Scored<'a>> {
        let scored = self.members.map_either(|set| set.iter().map(|member| (1.0, member)), SortedSet::iter);
        scored.map(move |(score, member)| (zero_if_nan(score * self.weight), member))
    }
}

pub fn zunion(call: &mut Call) -> Outcome {
    reply(call, Operation::Union)
}

pub fn zinter(call: &mut Call) -> Outcome {
    reply(call, Operation::Intersection)
}

pub fn zdiff(call: &mut Call) -> Outcome {
    reply(call, Operation::Difference)
}

pub fn zunionstore(call: &mut Call) -> Outcome {
    store(call, Operation::Union)
}

pub fn zinterstore(call: &mut Call) -> Outcome {
    store(call, Operation::Intersection)
}

pub fn zdiffstore(call: &mut Call) -> Outcome {
    store(call, Operation::Difference)
}

pub fn zintercard(call: &mut Call) -> Outcome {
    let keys = find_keys(call, 1)?;
    let (limit, mut operands) = (count_limit(call.args, 2 + keys.len())?, operands(&call.keys, &keys));
    operands.sort_by_key(|operand| operand.len());
    call.reply.integer(intersection(&operands, AGGREGATES[0].1).take(limit).count());
    Ok(())
}

fn reply(call: &mut Call, operation: Operation) -> Outcome {
    let keys = find_keys(call, 1)?;
    let (mut members, with_scores) = compute(operation, operands(&call.keys, &keys), call.args, 1)?;
    members.sort_by(|one, other| one.partial_cmp(other).expect("no score is NaN"));
    reply_with_members(&mut call.reply, members.len(), members.into_iter(), with_scores);
    Ok(())
}

fn store(call: &mut Call, operation: Operation) -> Outcome {
    let (keys, target) = (find_keys(call, 2)?, call.key(1));
    let (mut members, _) = compute(operation, operands(&call.keys, &keys), call.args, 2)?;
    let entry = build(target, &mut members, &call.keys.tuning.packing);
    call.reply.integer(members.len());
    if call.keys.store_result(target, entry, Events::SORTED_SET, call.command.name) {
        super::propagate_with_numbers(call, 3 + keys.len()..call.args.len());
    }
    Ok(())
}

fn find_keys<'a>(call: &mut Call<'a>, count_at: usize) -> Outcome<Vec<Key<'a>>> {
    let Ok(count @ 1..) = usize::try_from(integer(&call.args[count_at])?) else {
        return Err(Error::new(format!("ERR at least 1 input key is needed for '{}' command", call.command.name)));
    };
    if count >= call.args.len() - count_at {
        return Err(Error::SYNTAX);
    }
    let find = |index| {
        let found = call.keys.find_to_read(call.key(index));
        call.keys.expect(found, Kind::Set).or_else(|_| call.keys.expect(found, Kind::SortedSet)).map(|_| found.key)
    };
    (count_at + 1..=count_at + count).map(find).collect()
}

fn operands<'v>(view: &'v View, keys: &[Key]) -> Vec<Operand<'v>> {
    let members = |key: &Key| match view.peek(*key) {
        Some(entry) if entry.kind() == Kind::Set => Either::Left(Set::of(Some(entry))),
        entry => Either::Right(SortedSet::of(entry)),
    };
    keys.iter().map(|key| Operand { members: members(key), weight: 1.0 }).collect()
}

/// Reads the options after the keys. Also returns whether WITHSCORES is among them.
fn compute<'a>(
    operation: Operation,
    mut operands: Vec<Operand<'a>>,
    args: Args,
    count_at: usize,
) -> Outcome<(Vec<Scored<'a>>, bool)> {
    let (mut aggregate, mut with_scores, mut index) = (AGGREGATES[0].1, false, count_at + 1 + operands.len());
    while index < args.len() {
        let is_scoring = operation != Operation::Difference;
        if is_scoring && args.is(index, "WEIGHTS") && index + operands.len() < args.len() {
            for (operand, weight) in operands.iter_mut().zip(args.rest(index + 1)) {
                operand.weight = parse_double(weight).ok_or(Error::fixed("ERR weight value is not a float"))?;
            }
            index += 1 + operands.len();
        } else if is_scoring && args.is(index, "AGGREGATE") {
            (aggregate, index) = (args.choice(index + 1, AGGREGATES).ok_or(Error::SYNTAX)?, index + 2);
        } else if count_at == 1 && args.is(index, "WITHSCORES") {
            (with_scores, index) = (true, index + 1);
        } else {
            return Err(Error::SYNTAX);
        }
    }
    if operation == Operation::Difference {
        return Ok((difference(&operands), with_scores));
    }
    // Redis adds up in this order too, so that a replica's sums round alike.
    operands.sort_by_key(|operand| operand.len());
    let members = if operation == Operation::Union {
        union(&operands, aggregate)
    } else {
        intersection(&operands, aggregate).collect()
    };
    Ok((members, with_scores))
}

fn union<'a>(operands: &[Operand<'a>], aggregate: Aggregate) -> Vec<Scored<'a>> {
    let mut scores = HashMap::new();
    for (score, member) in operands.iter().flat_map(|operand| operand.iter()) {
        scores.entry(member).and_modify(|total| *total = aggregate(*total, score)).or_insert(score);
    }
    scores.into_iter().map(|(member, score)| (score, member)).collect()
}

fn intersection<'a>(operands: &[Operand<'a>], aggregate: Aggregate) -> impl Iterator<Item = Scored<'a>> {
    operands[0].iter().filter_map(move |(score, member)| {
        let total = operands[1..].iter().try_fold(score, |total, other| Some(aggregate(total, other.score(&member)?)));
        Some((total?, member))
    })
}

fn difference<'a>(operands: &[Operand<'a>]) -> Vec<Scored<'a>> {
    let (small, large): (Vec<Operand>, Vec<Operand>) =
        operands[1..].iter().partition(|other| other.len() < operands[0].len());
    let listed: HashSet<_> = small.into_iter().flat_map(Operand::iter).map(|(_, member)| member).collect();
    let is_kept =
        |(_, member): &Scored| !listed.contains(member) && large.iter().all(|other| other.score(member).is_none());
    operands[0].iter().filter(is_kept).collect()
}

//! Reads, counts, stores and removes a sorted set's members by rank, by score or by name.

use super::{build, reply_with_members};
use crate::commands::call::digits;
use crate::commands::{Call, Error, Outcome, arguments, integer};
use crate::config::Events;
use crate::keyspace::values::{End, Kind, SortedSet};
use crate::resp::{is_plain_double, parse_double_loosely};
use std::ops::{Bound, Range, RangeBounds};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Name,
}

/// An end of a range of names. `-` and `+` lie outside all names.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Name<'a> {
    Lowest,
    Text(&'a [u8]),
    Highest,
}

pub enum Interval<'a> {
    Ranks(i64, i64),
    Scores(Bound<f64>, Bound<f64>),
    Names(Bound<Name<'a>>, Bound<Name<'a>>),
}

impl<'a> Interval<'a> {
    fn parse(by: By, low: &'a [u8], high: &'a [u8]) -> Outcome<Self> {
        let score = |text: &[u8]| match text {
            [b'(', number @ ..] => parse_double_loosely(number).map(Bound::Excluded),
            number => parse_double_loosely(number).map(Bound::Included),
        };
        let name = |text: &'a [u8]| match text {
            b"-" => Some(Bound::Excluded(Name::Lowest)),
            b"+" => Some(Bound::Excluded(Name::Highest)),
            [b'(', name @ ..] => Some(Bound::Excluded(Name::Text(name))),
            [b'[', name @ ..] => Some(Bound::Included(Name::Text(name))),
            _ => None,
        };
        match by {
            By::Rank => Ok(Self::Ranks(integer(low)?, integer(high)?)),
            By::Score => (score(low).zip(score(high)).map(|(low, high)| Self::Scores(low, high)))
                .ok_or(Error::fixed("ERR min or max is not a float")),
            By::Name => (name(low).zip(name(high)).map(|(low, high)| Self::Names(low, high)))
                .ok_or(Error::fixed("ERR min or max not valid string range item")),
        }
    }

    pub fn ranks_in(&self, set: SortedSet) -> Range<usize> {
        let (start, end) = match *self {
            Self::Ranks(first, last) => return arguments::ranks(first, last, set.len()),
            Self::Scores(low, high) => (
                set.partition_point(|score, _| !(low, Bound::Unbounded).contains(&score)),
                set.partition_point(|score, _| (Bound::Unbounded, high).contains(&score)),
            ),
            Self::Names(low, high) => (
                set.partition_point(|_, member| !(low, Bound::Unbounded).contains(&Name::Text(member))),
                set.partition_point(|_, member| (Bound::Unbounded, high).contains(&Name::Text(member))),
            ),
        };
        start..end.max(start)
    }
}

/// The arguments of ZRANGE and its kin, from the range on.
struct Query<'a> {
    interval: Interval<'a>,
    from: End,
    limit: (i64, i64),
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// The older commands have `fixed` what ZRANGE takes as options.
    fn parse(call: &Call<'a>, first: usize, fixed: Option<(By, End)>, is_stored: bool) -> Outcome<Self> {
        let (mut by, mut from) = fixed.unzip();
        let (mut limit, mut with_scores, mut options) = ((0, -1), false, call.args.rest(first + 2));
        while let Some(option) = options.next() {
            match &option.to_ascii_uppercase()[..] {
                b"WITHSCORES" if !is_stored => with_scores = true,
                b"LIMIT" if options.len() >= 2 => {
                    let mut number = || integer(options.next().expect("counted"));
                    limit = (number()?, number()?);
                }
                b"REV" if from.is_none() => from = Some(End::Back),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Name),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Front));
        if by == By::Rank && limit.1 != -1 {
            return Err(Error::fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Name && with_scores {
            return Err(Error::fixed("ERR syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let is_swapped = usize::from(from == End::Back && by != By::Rank);
        let interval = Interval::parse(by, call.args.at(first + is_swapped), call.args.at(first + 1 - is_swapped))?;
        Ok(Self { interval, from, limit, with_scores })
    }

    fn ranks_in(&self, set: SortedSet) -> Range<usize> {
        let ranks = self.interval.ranks_in(set);
        // The window counts from where the reply begins.
        let (within, window) = match (&self.interval, self.limit) {
            (Interval::Ranks(..), _) => (0..set.len(), ranks),
            (_, (skip, count)) => {
                let [skip, count] = [skip, count].map(|number| usize::try_from(number).unwrap_or(usize::MAX));
                (ranks.clone(), skip.min(ranks.len())..skip.saturating_add(count).min(ranks.len()))
            }
        };
        match self.from {
            End::Front => within.start + window.start..within.start + window.end,
            End::Back => within.end - window.end..within.end - window.start,
        }
    }
}

pub fn zrange(call: &mut Call) -> Outcome {
    read(call, None)
}

pub fn zrevrange(call: &mut Call) -> Outcome {
    read(call, Some((By::Rank, End::Back)))
}

pub fn zrangebyscore(call: &mut Call) -> Outcome {
    read(call, Some((By::Score, End::Front)))
}

pub fn zrevrangebyscore(call: &mut Call) -> Outcome {
    read(call, Some((By::Score, End::Back)))
}

pub fn zrangebylex(call: &mut Call) -> Outcome {
    read(call, Some((By::Name, End::Front)))
}

pub fn zrevrangebylex(call: &mut Call) -> Outcome {
    read(call, Some((By::Name, End::Back)))
}

fn read(call: &mut Call, fixed: Option<(By, End)>) -> Outcome {
    let query = Query::parse(call, 2, fixed, false)?;
    let set: SortedSet = call.keys.read(call.key(1))?;
    let ranks = query.ranks_in(set);
    reply_with_members(&mut call.reply, ranks.len(), set.range(ranks, query.from), query.with_scores);
    Ok(())
}

pub fn zrangestore(call: &mut Call) -> Outcome {
    let (query, target, packing) = (Query::parse(call, 3, None, true)?, call.key(1), &call.keys.tuning.packing);
    let bounds = [3, 4].map(|index| call.args.at(index));
    let set: SortedSet = call.keys.read(call.key(2))?;
    let (ranks, is_defined) = (query.ranks_in(set), is_well_defined(&query.interval, bounds, set));
    let entry = build(target, &mut set.range(ranks.clone(), End::Front).collect::<Vec<_>>(), packing);
    call.reply.integer(ranks.len());
    match call.keys.store_result(target, entry, Events::SORTED_SET, "zrangestore") {
        false => {}
        true if is_defined => call.propagate(),
        true if ranks.is_empty() => call.propagate_as(&[b"DEL", target.name]),
        true => call.propagate_as(&[
            b"ZRANGESTORE",
            target.name,
            call.args.at(2),
            &digits(ranks.start),
            &digits(ranks.end - 1),
        ]),
    }
    Ok(())
}

pub fn zcount(call: &mut Call) -> Outcome {
    count(call, By::Score)
}

pub fn zlexcount(call: &mut Call) -> Outcome {
    count(call, By::Name)
}

fn count(call: &mut Call, by: By) -> Outcome {
    let interval = Interval::parse(by, call.args.at(2), call.args.at(3))?;
    let set = call.keys.read(call.key(1))?;
    call.reply.integer(interval.ranks_in(set).len());
    Ok(())
}

pub fn zremrangebyrank(call: &mut Call) -> Outcome {
    remove(call, By::Rank)
}

pub fn zremrangebyscore(call: &mut Call) -> Outcome {
    remove(call, By::Score)
}

pub fn zremrangebylex(call: &mut Call) -> Outcome {
    remove(call, By::Name)
}

fn remove(call: &mut Call, by: By) -> Outcome {
    let interval = Interval::parse(by, call.args.at(2), call.args.at(3))?;
    let found = call.keys.find_as(call.key(1), Kind::SortedSet)?;
    let (ranks, is_defined) = (
        interval.ranks_in(call.keys.get(found)),
        is_well_defined(&interval, [call.args.at(2), call.args.at(3)], call.keys.get(found)),
    );
    if !ranks.is_empty() {
        call.keys.edit_sorted_set(found, call.command.name, |set| set.remove_ranks(ranks.clone()));
        match is_defined {
            true => call.propagate(),
            false => {
                call.propagate_as(&[b"ZREMRANGEBYRANK", found.key.name, &digits(ranks.start), &digits(ranks.end - 1)])
            }
        }
    }
    call.reply.integer(ranks.len());
    Ok(())
}

/// Where scores differ, each server finds its own members in a range of names, and not all read every
/// way to write a score. Replicas then get ranks.
fn is_well_defined(interval: &Interval, bounds: [&[u8]; 2], set: SortedSet) -> bool {
    let score_at = |end: End| set.range(end.ranks(1, set.len()), end).next().map(|(score, _)| score);
    match interval {
        Interval::Ranks(..) => true,
        Interval::Scores(..) => bounds.iter().all(|text| is_plain_double(text.strip_prefix(b"(").unwrap_or(text))),
        Interval::Names(..) => score_at(End::Front) == score_at(End::Back),
    }
}

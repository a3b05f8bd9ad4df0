//! ZADD and ZINCRBY.

use super::{propagate_with_numbers, reply_with_score};
use crate::commands::arguments::double;
use crate::commands::{Call, Error, Outcome};
use crate::keyspace::values::{Kind, SortedSet};
use crate::resp::DoubleText;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    pub struct Options: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl Options {
    /// Reads those of `known` that follow the key. Also returns the index after them.
    #[inline]
    pub fn parse(call: &Call, known: Self) -> (Self, usize) {
        let read = |arg: &[u8]| {
            let mut named = known.iter_names().filter(|_| arg.first().is_some_and(u8::is_ascii_alphabetic));
            named.find(|(name, _)| arg.eq_ignore_ascii_case(name.as_bytes())).map(|(_, option)| option)
        };
        call.args.rest(2).map_while(read).fold((Self::empty(), 2), |(all, end), option| (all | option, end + 1))
    }

    #[inline]
    fn allow(self, old: Option<f64>, new: f64) -> bool {
        let Some(old) = old else { return !self.contains(Self::XX) };
        !(self.contains(Self::NX) || (self.contains(Self::GT) && new <= old) || (self.contains(Self::LT) && new >= old))
    }
}

pub fn zadd(call: &mut Call) -> Outcome {
    run(call, Options::empty())
}

pub fn zincrby(call: &mut Call) -> Outcome {
    run(call, Options::INCR)
}

#[inline]
fn run(call: &mut Call, implied: Options) -> Outcome {
    let (options, first) = Options::parse(call, Options::all());
    let (options, pairs) = (options | implied, call.args.pairs(first));
    if pairs.len() == 0 || (call.args.len() - first) % 2 == 1 {
        return Err(Error::SYNTAX);
    }
    if options.contains(Options::NX | Options::XX) {
        return Err(Error::fixed("ERR XX and NX options at the same time are not compatible"));
    }
    if (options & (Options::NX | Options::GT | Options::LT)).bits().count_ones() > 1 {
        return Err(Error::fixed("ERR GT, LT, and/or NX options at the same time are not compatible"));
    }
    let has_changed = match (options.contains(Options::INCR), pairs.len()) {
        (true, 1) => return increment(call, options, double(&call.args[first])?, call.args.at(first + 1)),
        (true, _) => return Err(Error::fixed("ERR INCR option supports a single increment-element pair")),
        (false, 1) => add(call, options, &[(double(&call.args[first])?, call.args.at(first + 1))])?,
        (false, _) => {
            let members = pairs.map(|(score, member)| Ok((double(score)?, member)));
            add(call, options, &members.collect::<Outcome<Vec<_>>>()?)?
        }
    };
    if has_changed {
        propagate_with_numbers(call, (first..call.args.len()).step_by(2));
    }
    Ok(())
}

/// Replies, and returns whether anything changed.
#[inline]
pub fn add(call: &mut Call, options: Options, members: &[(f64, &[u8])]) -> Outcome<bool> {
    let (found, mut added) = (call.keys.find_as(call.key(1), Kind::SortedSet)?, 0);
    let changed = call.keys.edit_sorted_set(found, "zadd", |set| {
        let change = |&&(score, member): &&(f64, &[u8])| {
            let old = set.read().score(member);
            let is_change = old != Some(score) && options.allow(old, score);
            if is_change {
                set.set(score, member, old.is_none());
                added += usize::from(old.is_none());
            }
            is_change
        };
        members.iter().filter(change).count()
    });
    call.reply.integer(if options.contains(Options::CH) { changed } else { added });
    Ok(changed > 0)
}

fn increment(call: &mut Call, options: Options, step: f64, member: &[u8]) -> Outcome {
    let found = call.keys.find_as(call.key(1), Kind::SortedSet)?;
    let old = call.keys.get::<SortedSet>(found).score(member);
    let sum = old.map_or(step, |old| old + step);
    let is_allowed = options.allow(old, sum);
    if is_allowed && sum.is_nan() {
        return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
    }
    if is_allowed && old != Some(sum) {
        call.keys.edit_sorted_set(found, "zincr", |set| set.set(sum, member, old.is_none()));
        call.propagate_as(&[b"ZADD", found.key.name, &DoubleText::new(sum), member]);
    }
    reply_with_score(&mut call.reply, is_allowed.then_some(sum));
    Ok(())
}

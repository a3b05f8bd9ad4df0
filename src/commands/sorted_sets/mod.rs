//! Commands on the members of one sorted set.

pub mod add;
pub mod algebra;
pub mod pop;
pub mod ranges;

use super::picking::{Pool, count_and_option};
use super::scan::{ScanOptions, parse_cursor, reply_with_page};
use super::view::Key;
use super::{Call, Error, Outcome};
use crate::config::Packing;
use crate::keyspace::values::{End, Kind, Scored, SortedSet, SortedSetEditor};
use crate::keyspace::{Blob, END, Entry};
use crate::resp::{DoubleText, Reply, is_plain_double, parse_double};

pub fn zrem(call: &mut Call) -> Outcome {
    let found = call.keys.find_as(call.key(1), Kind::SortedSet)?;
    let removed =
        call.keys.edit_sorted_set(found, "zrem", |set| call.args.rest(2).filter(|member| set.remove(member)).count());
    call.propagate_if(removed > 0);
    call.reply.integer(removed);
    Ok(())
}

pub fn zcard(call: &mut Call) -> Outcome {
    let set: SortedSet = call.keys.read(call.key(1))?;
    call.reply.integer(set.len());
    Ok(())
}

pub fn zscore(call: &mut Call) -> Outcome {
    let set: SortedSet = call.keys.read(call.key(1))?;
    reply_with_score(&mut call.reply, set.score(&call.args[2]));
    Ok(())
}

pub fn zmscore(call: &mut Call) -> Outcome {
    let set: SortedSet = call.keys.read(call.key(1))?;
    call.reply.array(call.args.len() - 2);
    call.args.rest(2).for_each(|member| reply_with_score(&mut call.reply, set.score(member)));
    Ok(())
}

pub fn zrank(call: &mut Call) -> Outcome {
    rank(call, End::Front)
}

pub fn zrevrank(call: &mut Call) -> Outcome {
    rank(call, End::Back)
}

fn rank(call: &mut Call, from: End) -> Outcome {
    let with_score = match call.args.len() {
        3 => false,
        4 if call.args.is(3, "WITHSCORE") => true,
        4 => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(call.command.name)),
    };
    let (set, member): (SortedSet, _) = (call.keys.read(call.key(1))?, call.args.at(2));
    let found = set.score(member).map(|score| {
        let rank = set.partition_point(|other_score, other| (other_score, other) < (score, member));
        (if from == End::Front { rank } else { set.len() - 1 - rank }, score)
    });
    match found {
        _ if !with_score => call.reply.integer_or_null(found.map(|(rank, _)| rank)),
        None => call.reply.null_array(),
        Some((rank, score)) => {
            call.reply.array(2);
            call.reply.integer(rank);
            call.reply.double(score);
        }
    }
    Ok(())
}

pub fn zscan(call: &mut Call) -> Outcome {
    let cursor = parse_cursor(&call.args[2])?;
    let set: SortedSet = call.keys.read(call.key(1))?;
    let (options, mut page) = (ScanOptions::of_collection(call.args, set.len())?, Vec::<Blob>::new());
    let cursor = set.scan(cursor, options.count, |(score, member)| {
        if options.matches(&member) {
            page.extend([member.into(), DoubleText::new(score)[..].into()]);
        }
    });
    reply_with_page(&mut call.reply, cursor, END, &page);
    Ok(())
}

pub fn zrandmember(call: &mut Call) -> Outcome {
    let (count, with_scores) = count_and_option(call.args, "WITHSCORES")?;
    let set: SortedSet = call.keys.read(call.key(1))?;
    let nth = |rank| set.range(rank..rank + 1, End::Front).next().expect("a rank within the set");
    let pool = Pool { len: set.len(), nth, all: set.iter() };
    match count.map(|count| pool.pick(count, |(_, member)| member.len())).transpose()? {
        Some(picked) => reply_with_members(&mut call.reply, picked.len(), picked.into_iter(), with_scores),
        None => call.reply.bulk_or_null((set.len() > 0).then(|| nth(fastrand::usize(..set.len())).1)),
    }
    Ok(())
}

fn reply_with_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn reply_with_members<'a>(reply: &mut Reply, len: usize, members: impl Iterator<Item = Scored<'a>>, with_scores: bool) {
    if with_scores {
        reply.pairs(len)
    } else {
        reply.array(len)
    }
    for (score, member) in members {
        if with_scores {
            reply.pair();
        }
        reply.bulk(member);
        if with_scores {
            reply.double(score);
        }
    }
}

/// A new sorted set of members that all differ.
pub fn build(key: Key, members: &mut [Scored], packing: &Packing) -> Entry {
    let mut entry = Entry::empty(key.name, Kind::SortedSet);
    assert!(SortedSetEditor { entry: &mut entry, packing }.extend(members).is_ok(), "a result has no member twice");
    entry
}

/// Propagates the request, with the numbers at those indexes in a form that every server reads.
#[inline]
fn propagate_with_numbers(call: &mut Call, indexes: impl Iterator<Item = usize> + Clone) {
    if indexes.clone().all(|index| is_plain_double(&call.args[index])) {
        return call.propagate();
    }
    let mut args: Vec<_> = call.args.rest(0).map(Blob::from).collect();
    for index in indexes {
        if let Some(number) = parse_double(&args[index]) {
            args[index] = DoubleText::new(number)[..].into();
        }
    }
    call.propagate_with(&[], args.iter());
}

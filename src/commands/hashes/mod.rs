//! Commands on hashes, other than those about their fields' deadlines.

pub mod deadlines;
mod options;

use super::call::digits;
use super::float::LongDouble;
use super::picking::{Pool, count_and_option};
use super::scan::{ScanOptions, parse_cursor, reply_with_page};
use super::view::Lookup;
use super::{Call, Error, Outcome, integer};
use crate::keyspace::END;
use crate::keyspace::Entry;
use crate::keyspace::values::{Field, Hash, Kind};
use crate::resp::{Reply, parse_integer};

pub fn hset(call: &mut Call) -> Outcome {
    let added = set_fields(call)?;
    call.reply.integer(added);
    Ok(())
}

pub fn hmset(call: &mut Call) -> Outcome {
    set_fields(call).map(|_| call.reply.ok())
}

/// Returns how many are new.
#[inline]
fn set_fields(call: &mut Call) -> Outcome<usize> {
    if call.args.len() % 2 == 1 {
        return Err(Error::arity(call.command.name));
    }
    let (found, mut added) = (find_to_edit(call)?, 0);
    call.keys.edit_hash(found, "hset", |hash| {
        added = call.args.pairs(2).filter(|(name, value)| hash.set(name, value, None)).count();
    });
    call.propagate();
    Ok(added)
}

pub fn hsetnx(call: &mut Call) -> Outcome {
    let (found, name) = (find_to_edit(call)?, call.args.at(2));
    let is_free = call.keys.get::<Hash>(found).get(name).is_none();
    if is_free {
        call.keys.edit_hash(found, "hset", |hash| hash.set(name, &call.args[3], None));
        call.propagate();
    }
    call.reply.integer(u8::from(is_free));
    Ok(())
}

pub fn hdel(call: &mut Call) -> Outcome {
    let found = find_to_edit(call)?;
    let removed = call.keys.edit_hash(found, "hdel", |hash| call.args.rest(2).filter(|name| hash.remove(name)).count());
    call.propagate_if(removed > 0);
    call.reply.integer(removed);
    Ok(())
}

pub fn hincrby(call: &mut Call) -> Outcome {
    let step = integer(&call.args[3])?;
    let found = find_to_edit(call)?;
    let old = call.keys.get::<Hash>(found).get(&call.args[2]).map_or(Some(0), |field| parse_integer(&field.value));
    let sum = old.ok_or(Error::fixed("ERR hash value is not an integer"))?.checked_add(step).ok_or(Error::OVERFLOW)?;
    replace_value(call, found, &digits(sum), true);
    call.reply.integer(sum);
    Ok(())
}

pub fn hincrbyfloat(call: &mut Call) -> Outcome {
    let step = LongDouble::parse(&call.args[3]).ok_or(Error::NOT_FLOAT)?;
    if !step.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    let found = find_to_edit(call)?;
    let old = call.keys.get::<Hash>(found).get(&call.args[2]).map(|field| field.value);
    let old = LongDouble::parse(old.as_deref().unwrap_or(b"0")).ok_or(Error::fixed("ERR hash value is not a float"))?;
    let sum = old.finite_sum(step).ok_or(Error::NOT_FINITE)?.to_string();
    replace_value(call, found, sum.as_bytes(), false);
    call.reply.bulk(sum);
    Ok(())
}

/// Keeps the field's deadline. A replica that lags past that deadline would count from zero, so then it
/// gets the result even of a request that `is_exact`.
fn replace_value(call: &mut Call, found: Lookup, value: &[u8], is_exact: bool) {
    let (key, name, mut deadline) = (found.key.name, call.args.at(2), None);
    call.keys.edit_hash(found, call.command.name, |hash| {
        deadline = hash.entry.has_field_deadlines().then(|| hash.read().get(name)?.deadline).flatten();
        hash.set(name, value, deadline);
    });
    if is_exact && deadline.is_none() {
        return call.propagate();
    }
    call.propagate_as(&[b"HSET", key, name, value]);
    if let Some(deadline) = deadline {
        call.propagate_as(&[b"HPEXPIREAT", key, &digits(deadline), b"FIELDS", b"1", name]);
    }
}

pub fn hget(call: &mut Call) -> Outcome {
    with_field(call, |field, reply| reply.bulk_or_null(field.map(|field| field.value)))
}

pub fn hexists(call: &mut Call) -> Outcome {
    with_field(call, |field, reply| reply.integer(u8::from(field.is_some())))
}

pub fn hstrlen(call: &mut Call) -> Outcome {
    with_field(call, |field, reply| reply.integer(field.map_or(0, |field| field.value.len())))
}

#[inline]
fn with_field(call: &mut Call, write: impl FnOnce(Option<Field>, &mut Reply)) -> Outcome {
    write(call.keys.read_hash(call.key(1))?.get(&call.args[2]), &mut call.reply);
    Ok(())
}

pub fn hmget(call: &mut Call) -> Outcome {
    reply_with_values(call.keys.read_hash(call.key(1))?, call.args.rest(2), &mut call.reply);
    Ok(())
}

fn reply_with_values<'a>(hash: Hash, names: impl ExactSizeIterator<Item = &'a [u8]>, reply: &mut Reply) {
    reply.array(names.len());
    names.for_each(|name| reply.bulk_or_null(hash.get(name).map(|field| field.value)));
}

pub fn hlen(call: &mut Call) -> Outcome {
    let hash = call.keys.read_hash(call.key(1))?;
    call.reply.integer(hash.len());
    Ok(())
}

pub fn hkeys(call: &mut Call) -> Outcome {
    list(call, Reply::array, |field, reply| reply.bulk(field.name))
}

pub fn hvals(call: &mut Call) -> Outcome {
    list(call, Reply::array, |field, reply| reply.bulk(field.value))
}

pub fn hgetall(call: &mut Call) -> Outcome {
    list(call, Reply::map, |field, reply| [field.name, field.value].iter().for_each(|text| reply.bulk(text)))
}

fn list<'a>(call: &mut Call<'a>, open: fn(&mut Reply<'a>, usize), write: impl Fn(Field, &mut Reply)) -> Outcome {
    let hash = call.keys.read_hash(call.key(1))?;
    open(&mut call.reply, hash.len());
    hash.iter().for_each(|field| write(field, &mut call.reply));
    Ok(())
}

pub fn hscan(call: &mut Call) -> Outcome {
    let cursor = parse_cursor(&call.args[2])?;
    let hash = call.keys.read_hash(call.key(1))?;
    let (options, mut page) = (ScanOptions::of_collection(call.args, hash.len())?, Vec::new());
    let cursor = hash.scan(cursor, options.count, |field| {
        if options.matches(&field.name) {
            page.extend_from_slice(&[field.name, field.value][..if options.omits_values { 1 } else { 2 }]);
        }
    });
    reply_with_page(&mut call.reply, cursor, END, &page);
    Ok(())
}

pub fn hrandfield(call: &mut Call) -> Outcome {
    let (count, with_values) = count_and_option(call.args, "WITHVALUES")?;
    // Among hidden fields, each pick would be a search.
    let found = call.keys.find_quietly(call.key(1));
    call.keys.expire_fields(found, usize::MAX);
    let hash = call.keys.read_hash(call.key(1))?;
    let pool = Pool { len: hash.len(), nth: |rank| hash.nth(rank), all: hash.iter() };
    let Some(count) = count else {
        call.reply.bulk_or_null(pool.one().map(|field| field.name));
        return Ok(());
    };
    let picked = pool.pick(count, |field| field.name.len() + if with_values { field.value.len() } else { 0 })?;
    if !with_values {
        call.reply.bulks(picked.iter().map(|field| field.name));
        return Ok(());
    }
    call.reply.pairs(picked.len());
    for field in picked {
        call.reply.pair();
        [field.name, field.value].iter().for_each(|text| call.reply.bulk(text));
    }
    Ok(())
}

/// None of the request's arguments then names an expired field.
#[inline]
fn find_to_edit<'a>(call: &mut Call<'a>) -> Outcome<Lookup<'a>> {
    let found = call.keys.find_as(call.key(1), Kind::Hash)?;
    let has_deadlines = call.keys.entry(found).is_some_and(Entry::has_field_deadlines);
    Ok(if has_deadlines { call.keys.expire_named_fields(found, call.args.rest(2)) } else { found })
}

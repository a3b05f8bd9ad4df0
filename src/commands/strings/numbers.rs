//! Arithmetic on string values.

use crate::commands::float::LongDouble;
use crate::commands::{Call, Error, Outcome, integer};
use crate::config::Events;
use crate::keyspace::values::Kind;

pub fn incr(call: &mut Call) -> Outcome {
    add(call, 1)
}

pub fn decr(call: &mut Call) -> Outcome {
    add(call, -1)
}

pub fn incrby(call: &mut Call) -> Outcome {
    add(call, integer(&call.args[2])?)
}

pub fn decrby(call: &mut Call) -> Outcome {
    add(call, integer(&call.args[2])?.checked_neg().ok_or(Error::fixed("ERR decrement would overflow"))?)
}

fn add(call: &mut Call, step: i64) -> Outcome {
    let found = call.keys.find_as(call.key(1), Kind::String)?;
    let old = call.keys.entry(found).map_or(Ok(0), |entry| integer(entry.value().bytes))?;
    let sum = old.checked_add(step).ok_or(Error::OVERFLOW)?;
    call.keys.set(found, itoa::Buffer::new().format(sum).as_bytes().into(), call.keys.deadline(found));
    call.keys.announce(found.key, Events::STRING, "incrby");
    call.propagate();
    call.reply.integer(sum);
    Ok(())
}

pub fn incrbyfloat(call: &mut Call) -> Outcome {
    let float = |text| LongDouble::parse(text).ok_or(Error::NOT_FLOAT);
    let found = call.keys.find_as(call.key(1), Kind::String)?;
    let old = float(call.keys.entry(found).map_or(b"0", |entry| entry.value().bytes))?;
    let sum = old.finite_sum(float(call.args.at(2))?);
    let sum = sum.ok_or(Error::NOT_FINITE)?.to_string();
    call.keys.set(found, sum.as_bytes().into(), call.keys.deadline(found));
    call.keys.announce(found.key, Events::STRING, "incrbyfloat");
    // A replica on another processor would round differently.
    call.propagate_as(&[b"SET", call.args.at(1), sum.as_bytes(), b"KEEPTTL"]);
    call.reply.bulk(sum);
    Ok(())
}

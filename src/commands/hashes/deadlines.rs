//! The deadlines of hash fields.
//!
//! Replicas get HSET, HDEL and HPEXPIREAT alone. Every server with field deadlines knows those, and they
//! do the same there even if the field's old deadline has passed by then, which HPERSIST does not.

use super::options::{Grammar, Lifetime, deadline, plain_fields, read_lifetime};
use super::{find_to_edit, reply_with_values};
use crate::commands::call::digits;
use crate::commands::keys::expiry::TimeForm;
use crate::commands::view::Lookup;
use crate::commands::{Call, Error, Outcome, Strangers};
use crate::config::Events;
use crate::keyspace::values::{Hash, HashEditor};
use crate::keyspace::{Blob, UnixMillis};
use crate::resp::Args;
use std::collections::HashSet;

const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const BARRED: i64 = 0;
const DONE: i64 = 1;
const DELETED: i64 = 2;

/// Whether a field with the first deadline may get the second. None counts as later than any.
type Condition = fn(Option<UnixMillis>, UnixMillis) -> bool;

const CONDITIONS: &[(&str, Condition)] = &[
    ("NX", |old, _| old.is_none()),
    ("XX", |old, _| old.is_some()),
    ("GT", |old, new| old.is_some_and(|old| new > old)),
    ("LT", |old, new| old.is_none_or(|old| new < old)),
];

pub fn hexpire(call: &mut Call) -> Outcome {
    expire_in(call, TimeForm::Seconds)
}

pub fn hpexpire(call: &mut Call) -> Outcome {
    expire_in(call, TimeForm::Millis)
}

pub fn hexpireat(call: &mut Call) -> Outcome {
    expire_in(call, TimeForm::UnixSeconds)
}

pub fn hpexpireat(call: &mut Call) -> Outcome {
    expire_in(call, TimeForm::UnixMillis)
}

fn expire_in(call: &mut Call, form: TimeForm) -> Outcome {
    let found = find_to_edit(call)?;
    let (deadline, mut conditions) = (deadline(call, form, 2)?, Vec::new());
    let grammar = Grammar { first: 3, width: 1, bad_count: "ERR Parameter `numFields` should be greater than 0" };
    let names = grammar.parse(call.args, |index| {
        let Some(condition) = call.args.choice(index, CONDITIONS) else { return Ok(None) };
        // Valkey takes XX together with GT or LT.
        if !conditions.is_empty() && !call.keys.is_replayed() {
            return Err(Error::fixed("ERR Multiple condition flags specified"));
        }
        conditions.push(condition);
        Ok(Some(1))
    })?;
    let codes = set_deadlines(call, found, names, deadline, |old| conditions.iter().all(|holds| holds(old, deadline)));
    reply_with_codes(call, codes)
}

/// Deletes the fields instead if the deadline has passed. Returns a code for each.
fn set_deadlines(
    call: &mut Call,
    found: Lookup,
    names: Args,
    deadline: UnixMillis,
    is_allowed: impl Fn(Option<UnixMillis>) -> bool,
) -> Vec<i64> {
    let (is_due, mut codes, mut changed) = (call.keys.is_due(deadline), Vec::new(), Vec::new());
    call.keys.edit_hash(found, if is_due { "hdel" } else { "hexpire" }, |hash| {
        for name in names.rest(0) {
            codes.push(match hash.read().get(name).map(|field| is_allowed(field.deadline)) {
                None => NO_FIELD,
                Some(false) => BARRED,
                Some(true) => {
                    changed.push(name);
                    if is_due {
                        hash.remove(name)
                    } else {
                        change_deadline(hash, name, Some(deadline)).is_some()
                    };
                    if is_due { DELETED } else { DONE }
                }
            });
        }
        changed.len()
    });
    if !changed.is_empty() {
        propagate_deadline(call, deadline, changed.into_iter());
    }
    codes
}

/// Each name goes once: Redis 8.6 can crash on a field that is given two deadlines in one command.
fn propagate_deadline<'a>(call: &mut Call, deadline: UnixMillis, names: impl Iterator<Item = &'a [u8]>) {
    let mut seen = HashSet::new();
    let (key, names) = (call.args.at(1), names.filter(|name| seen.insert(*name)).collect::<Vec<_>>().into_iter());
    match call.keys.is_due(deadline) {
        true => call.propagate_with(&[b"HDEL", key], names),
        false => propagate_field_deadline(call, deadline, names),
    }
}

pub fn propagate_field_deadline<'a>(call: &mut Call, at: UnixMillis, names: impl ExactSizeIterator<Item = &'a [u8]>) {
    let time = digits(at.clamp(0, Hash::PORTABLE_DEADLINE_MAX));
    call.propagate_with(&[b"HPEXPIREAT", call.args.at(1), &time, b"FIELDS", &digits(names.len())], names);
    if call.keys.effects.is_recording() {
        call.keys.effects.foreign.add(Strangers::TO_FIELD_DEADLINES, "hpexpireat");
    }
}

/// Returns the field's value, if there is such a field.
fn change_deadline(hash: &mut HashEditor, name: &[u8], deadline: Option<UnixMillis>) -> Option<Blob> {
    let value = Blob::from(hash.read().get(name)?.value);
    hash.set(name, &value, deadline);
    Some(value)
}

pub fn hpersist(call: &mut Call) -> Outcome {
    let found = find_to_edit(call)?;
    let codes = remove_deadlines(call, found, plain_fields(call.args)?);
    reply_with_codes(call, codes)
}

fn remove_deadlines(call: &mut Call, found: Lookup, names: Args) -> Vec<i64> {
    let (mut codes, mut pairs) = (Vec::new(), Vec::new());
    call.keys.edit_hash(found, "hpersist", |hash| {
        for name in names.rest(0) {
            let code = hash.read().get(name).map_or(NO_FIELD, |field| field.deadline.map_or(NO_DEADLINE, |_| DONE));
            if code == DONE {
                pairs.extend([name.into()].into_iter().chain(change_deadline(hash, name, None)));
            }
            codes.push(code);
        }
        pairs.len()
    });
    if !pairs.is_empty() {
        call.propagate_with(&[b"HSET", found.key.name], pairs.iter());
    }
    codes
}

pub fn httl(call: &mut Call) -> Outcome {
    report_in(call, TimeForm::Seconds)
}

pub fn hpttl(call: &mut Call) -> Outcome {
    report_in(call, TimeForm::Millis)
}

pub fn hexpiretime(call: &mut Call) -> Outcome {
    report_in(call, TimeForm::UnixSeconds)
}

pub fn hpexpiretime(call: &mut Call) -> Outcome {
    report_in(call, TimeForm::UnixMillis)
}

fn report_in(call: &mut Call, form: TimeForm) -> Outcome {
    let (origin, unit) = (form.origin(call), form.unit_millis() as u64);
    let hash = call.keys.read_hash(call.key(1))?;
    let time = |deadline: UnixMillis| ((deadline - origin).max(0) as u64).div_ceil(unit) as i64;
    let code = |name| hash.get(name).map_or(NO_FIELD, |field| field.deadline.map_or(NO_DEADLINE, time));
    let codes = plain_fields(call.args)?.rest(0).map(code).collect();
    reply_with_codes(call, codes)
}

fn reply_with_codes(call: &mut Call, codes: Vec<i64>) -> Outcome {
    call.reply.array(codes.len());
    codes.into_iter().for_each(|code| call.reply.integer(code));
    Ok(())
}

pub fn hgetdel(call: &mut Call) -> Outcome {
    let found = find_to_edit(call)?;
    let names = plain_fields(call.args)?.rest(0);
    call.reply.array(names.len());
    let removed = call.keys.edit_hash(found, "hdel", |hash| {
        let take = |name: &&[u8]| {
            call.reply.bulk_or_null(hash.read().get(name).map(|field| field.value));
            hash.remove(name)
        };
        names.clone().filter(take).count()
    });
    if removed > 0 {
        call.propagate_with(&[b"HDEL", found.key.name], names);
    }
    Ok(())
}

pub fn hgetex(call: &mut Call) -> Outcome {
    let (found, mut lifetime) = (find_to_edit(call)?, None);
    let grammar = Grammar { first: 2, width: 1, bad_count: "ERR invalid number of fields" };
    let names = grammar.parse(call.args, |index| read_lifetime(call, index, "PERSIST", &mut lifetime))?;
    reply_with_values(call.keys.get(found), names.rest(0), &mut call.reply);
    match lifetime {
        Some(Lifetime::Until(deadline)) => _ = set_deadlines(call, found, names, deadline, |_| true),
        Some(Lifetime::Keyword) => _ = remove_deadlines(call, found, names),
        None => {}
    }
    Ok(())
}

pub fn hsetex(call: &mut Call) -> Outcome {
    let (mut lifetime, mut must_exist) = (None, None);
    let grammar = Grammar { first: 2, width: 2, bad_count: "ERR invalid number of fields" };
    let fields = grammar.parse(call.args, |index| match call.args.choice(index, &[("FXX", true), ("FNX", false)]) {
        Some(wanted) if must_exist.replace(wanted).is_none() => Ok(Some(1)),
        Some(_) => Err(Error::fixed("ERR Only one of FXX or FNX arguments can be specified")),
        None => read_lifetime(call, index, "KEEPTTL", &mut lifetime),
    })?;
    let found = find_to_edit(call)?;
    let hash: Hash = call.keys.get(found);
    let is_allowed =
        must_exist.is_none_or(|wanted| fields.pairs(0).all(|(name, _)| hash.get(name).is_some() == wanted));
    if is_allowed {
        store_fields(call, found, fields, lifetime);
    }
    call.reply.integer(u8::from(is_allowed));
    Ok(())
}

fn store_fields(call: &mut Call, found: Lookup, fields: Args, lifetime: Option<Lifetime>) {
    let mut kept = Vec::new();
    call.keys.edit_hash(found, "hset", |hash| {
        for (name, value) in fields.pairs(0) {
            let deadline = match lifetime {
                Some(Lifetime::Keyword) => hash.read().get(name).and_then(|field| field.deadline),
                Some(Lifetime::Until(deadline)) => Some(deadline),
                None => None,
            };
            hash.set(name, value, deadline);
            kept.extend(deadline.filter(|_| matches!(lifetime, Some(Lifetime::Keyword))).map(|time| (time, name)));
        }
    });
    call.propagate_with(&[b"HSET", found.key.name], fields.rest(0));
    for (deadline, name) in kept {
        propagate_field_deadline(call, deadline, [name].into_iter());
    }
    let Some(Lifetime::Until(deadline)) = lifetime else { return };
    let names = fields.pairs(0).map(|(name, _)| name);
    propagate_deadline(call, deadline, names.clone());
    if call.keys.is_due(deadline) {
        let found = call.keys.find_quietly(found.key);
        call.keys.edit_hash(found, "hdel", |hash| names.for_each(|name| _ = hash.remove(name)));
    } else {
        call.keys.notify(found.key, Events::HASH, "hexpire");
    }
}

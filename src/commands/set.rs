//! The commands that store whole string values, and GETEX, which shares SET's options.

use super::call::reply_with_value;
use super::expiry::{TimeForm, change_deadline, remove_deadline};
use super::view::Lookup;
use super::{Call, Error, Outcome, integer};
use crate::keyspace::UnixMillis;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lifetime {
    Keep,
    Persist,
    /// The time is in the argument at this index.
    Until(TimeForm, usize),
}

#[derive(Default)]
struct Options {
    /// XX or NX.
    must_exist: Option<bool>,
    returns_old: bool,
    lifetime: Option<Lifetime>,
}

impl Options {
    /// Reads SET's options, or GETEX's. An option may repeat, but not contradict another.
    fn parse(call: &Call, is_set: bool) -> Outcome<Self> {
        let mut options = Self::default();
        let mut index = if is_set { 3 } else { 2 };
        while index < call.args.len() {
            let is = |keyword| call.args.is(index, keyword);
            let is_consistent = if is_set && (is("NX") || is("XX")) {
                options.must_exist.replace(is("XX")).is_none_or(|earlier| earlier == is("XX"))
            } else if is_set && is("GET") {
                options.returns_old = true;
                true
            } else {
                let lifetime = match TimeForm::from_keyword(&call.args[index]) {
                    Some(form) if index + 1 < call.args.len() => Lifetime::Until(form, index + 1),
                    None if is_set && is("KEEPTTL") => Lifetime::Keep,
                    None if !is_set && is("PERSIST") => Lifetime::Persist,
                    _ => return Err(Error::SYNTAX),
                };
                index += usize::from(matches!(lifetime, Lifetime::Until(..)));
                match (options.lifetime.replace(lifetime), lifetime) {
                    (Some(Lifetime::Until(earlier, _)), Lifetime::Until(form, _)) => earlier == form,
                    (earlier, _) => earlier.is_none_or(|earlier| earlier == lifetime),
                }
            };
            if !is_consistent {
                return Err(Error::SYNTAX);
            }
            index += 1;
        }
        Ok(options)
    }

    fn new_deadline(&self, call: &Call) -> Outcome<Option<UnixMillis>> {
        let Some(Lifetime::Until(form, index)) = self.lifetime else { return Ok(None) };
        let time = Some(integer(&call.args[index])?).filter(|time| *time > 0);
        form.deadline(time, call).map(Some)
    }
}

pub fn set(call: &mut Call) -> Outcome {
    if call.args.len() > 3 {
        return store_with_options(call, 2, &Options::parse(call, true)?);
    }
    mset(call)
}

pub fn setex(call: &mut Call) -> Outcome {
    store_for(call, TimeForm::Seconds)
}

pub fn psetex(call: &mut Call) -> Outcome {
    store_for(call, TimeForm::Millis)
}

pub fn getset(call: &mut Call) -> Outcome {
    store_with_options(call, 2, &Options { returns_old: true, ..Options::default() })
}

pub fn mset(call: &mut Call) -> Outcome {
    check_pairs(call)?;
    store_pairs(call);
    call.reply.ok();
    Ok(())
}

pub fn msetnx(call: &mut Call) -> Outcome {
    check_pairs(call)?;
    let is_free = (1..call.args.len()).step_by(2).all(|index| !call.keys.find(call.key(index)).exists());
    if is_free {
        store_pairs(call);
    }
    call.reply.integer(u8::from(is_free));
    Ok(())
}

pub fn getex(call: &mut Call) -> Outcome {
    let options = Options::parse(call, false)?;
    let found = call.keys.find_to_read(call.key(1));
    let deadline = if found.exists() { options.new_deadline(call)? } else { None };
    reply_with_value(&mut call.reply, call.keys.entry(found));
    if let Some(deadline) = deadline {
        change_deadline(call, found, deadline);
    } else if options.lifetime == Some(Lifetime::Persist) {
        remove_deadline(call, found);
    }
    Ok(())
}

#[inline]
fn check_pairs(call: &Call) -> Outcome {
    if call.args.len() % 2 == 1 { Ok(()) } else { Err(Error::arity(call.command.name)) }
}

#[inline]
fn store_pairs(call: &mut Call) {
    for pair in 0..call.args.len() / 2 {
        let found = call.keys.find(call.key(2 * pair + 1));
        call.keys.set(found, call.value(2 * pair + 2), None);
    }
    call.propagate();
}

fn store_for(call: &mut Call, form: TimeForm) -> Outcome {
    store_with_options(call, 3, &Options { lifetime: Some(Lifetime::Until(form, 2)), ..Options::default() })
}

fn store_with_options(call: &mut Call, value_index: usize, options: &Options) -> Outcome {
    let deadline = options.new_deadline(call)?;
    let key = call.key(1);
    let found = if options.returns_old { call.keys.find_to_read(key) } else { call.keys.find(key) };
    let is_allowed = options.must_exist.is_none_or(|must_exist| must_exist == found.exists());
    match (options.returns_old, is_allowed) {
        (true, _) => reply_with_value(&mut call.reply, call.keys.entry(found)),
        (false, true) => call.reply.ok(),
        (false, false) => call.reply.null(),
    }
    if is_allowed {
        store(call, found, value_index, deadline, options);
    }
    Ok(())
}

fn store(call: &mut Call, found: Lookup, value_index: usize, deadline: Option<UnixMillis>, options: &Options) {
    if deadline.is_some_and(|deadline| call.keys.is_due(deadline)) {
        return call.keys.delete_as_del(found);
    }
    let keeps = options.lifetime == Some(Lifetime::Keep);
    let (key, value) = (call.args.at(1), call.value(value_index));
    call.keys.set(found, value, if keeps { call.keys.deadline(found) } else { deadline });
    match deadline {
        Some(deadline) => {
            call.propagate_as(&[b"SET", key, value.bytes, b"PXAT", itoa::Buffer::new().format(deadline).as_bytes()]);
        }
        // Redis 6.2 refuses GET together with NX.
        None if options.returns_old => {
            call.propagate_as(&[b"SET", key, value.bytes, b"KEEPTTL"][..3 + usize::from(keeps)])
        }
        None => call.propagate(),
    }
}

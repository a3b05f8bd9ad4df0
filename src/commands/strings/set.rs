//! The commands that store whole string values, and GETEX, which shares SET's options.

use super::conditions::Comparison;
use crate::commands::call::{digits, reply_with_value};
use crate::commands::keys::expiry::{TimeForm, change_deadline, remove_deadline};
use crate::commands::view::Lookup;
use crate::commands::{Call, Error, Outcome, arguments, integer};
use crate::config::Events;
use crate::keyspace::UnixMillis;
use crate::keyspace::values::Kind;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lifetime {
    Keep,
    Persist,
    Until(TimeForm),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    /// XX or NX.
    Exists(bool),
    Compares(Comparison),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Syntax {
    Set,
    Msetex,
    Getex,
}

/// An option comes with the index of its last argument.
#[derive(Default)]
struct Options {
    condition: Option<(Condition, usize)>,
    returns_old: bool,
    lifetime: Option<(Lifetime, usize)>,
}

impl Options {
    /// An option may repeat, but not contradict another.
    fn parse(call: &Call, mut index: usize, syntax: Syntax) -> Outcome<Self> {
        fn choose<T: PartialEq + Copy>(slot: &mut Option<(T, usize)>, option: T, last: usize) -> Option<usize> {
            slot.replace((option, last)).is_none_or(|(earlier, _)| earlier == option).then_some(last)
        }
        let (mut options, args) = (Self::default(), call.args);
        while index < args.len() {
            let last = if let Some(form) = TimeForm::from_keyword(&args[index]) {
                choose(&mut options.lifetime, Lifetime::Until(form), index + 1)
            } else if syntax == Syntax::Getex {
                choose(&mut options.lifetime, Lifetime::Persist, index).filter(|_| args.is(index, "PERSIST"))
            } else if let Some(must_exist) = args.choice(index, &[("NX", false), ("XX", true)]) {
                choose(&mut options.condition, Condition::Exists(must_exist), index)
            } else if args.is(index, "KEEPTTL") {
                choose(&mut options.lifetime, Lifetime::Keep, index)
            } else if args.is(index, "GET") {
                options.returns_old = true;
                (syntax == Syntax::Set).then_some(index)
            } else {
                let comparison = Comparison::from_keyword(args, index).filter(|_| syntax == Syntax::Set);
                // Redis 8.6 takes a comparison beside another condition, and passes both on.
                let slot = if call.keys.is_replayed() { &mut None } else { &mut options.condition };
                comparison.and_then(|it| choose(slot, Condition::Compares(it), index + 1))
            };
            index = last.filter(|last| *last < args.len()).ok_or(Error::SYNTAX)? + 1;
        }
        Ok(options)
    }

    fn new_deadline(&self, call: &Call) -> Outcome<Option<UnixMillis>> {
        let Some((Lifetime::Until(form), index)) = self.lifetime else { return Ok(None) };
        let time = Some(integer(&call.args[index])?).filter(|time| *time > 0);
        form.deadline(time, call).map(Some)
    }

    fn allow(&self, call: &mut Call, found: Lookup) -> Outcome<bool> {
        match self.condition {
            None => Ok(true),
            Some((Condition::Exists(must_exist), _)) => Ok(must_exist == found.exists()),
            Some((Condition::Compares(comparison), index)) => comparison.holds(call, found, call.args.at(index)),
        }
    }
}

pub fn set(call: &mut Call) -> Outcome {
    if call.args.len() > 3 {
        return store_with_options(call, 2, &Options::parse(call, 3, Syntax::Set)?);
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

pub fn msetex(call: &mut Call) -> Outcome {
    let count = arguments::at_least(1, &call.args[1], "ERR invalid numkeys value")?;
    if count > call.args.len() / 2 - 1 {
        return Err(Error::fixed("ERR wrong number of key-value pairs"));
    }
    let (keys, options) = ((2..2 + 2 * count).step_by(2), Options::parse(call, 2 + 2 * count, Syntax::Msetex)?);
    let (deadline, mut is_allowed) = (options.new_deadline(call)?, true);
    for index in keys.clone() {
        let found = call.keys.find(call.key(index));
        is_allowed &= options.allow(call, found)?;
    }
    for index in keys.filter(|_| is_allowed) {
        let found = call.keys.find_quietly(call.key(index));
        store(call, found, index + 1, deadline, &options);
    }
    call.reply.integer(u8::from(is_allowed));
    Ok(())
}

pub fn getex(call: &mut Call) -> Outcome {
    let options = Options::parse(call, 2, Syntax::Getex)?;
    let found = call.keys.find_to_read_as(call.key(1), Kind::String)?;
    let deadline = if found.exists() { options.new_deadline(call)? } else { None };
    reply_with_value(&mut call.reply, call.keys.get(found));
    if let Some(deadline) = deadline {
        change_deadline(call, found, deadline);
    } else if let Some((Lifetime::Persist, _)) = options.lifetime {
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
        call.keys.announce(found.key, Events::STRING, "set");
    }
    call.propagate();
}

fn store_for(call: &mut Call, form: TimeForm) -> Outcome {
    store_with_options(call, 3, &Options { lifetime: Some((Lifetime::Until(form), 2)), ..Options::default() })
}

fn store_with_options(call: &mut Call, value_index: usize, options: &Options) -> Outcome {
    let (deadline, key) = (options.new_deadline(call)?, call.key(1));
    let found = if options.returns_old { call.keys.find_to_read_as(key, Kind::String)? } else { call.keys.find(key) };
    let is_allowed = options.allow(call, found)?;
    match (options.returns_old, is_allowed) {
        (true, _) => reply_with_value(&mut call.reply, call.keys.get(found)),
        (false, true) => call.reply.ok(),
        (false, false) => call.reply.null(),
    }
    if is_allowed {
        store(call, found, value_index, deadline, options);
    }
    Ok(())
}

/// Replicas get a SET in a form that every version of them knows.
fn store(call: &mut Call, found: Lookup, value_index: usize, deadline: Option<UnixMillis>, options: &Options) {
    if deadline.is_some_and(|deadline| call.keys.is_due(deadline)) {
        call.keys.delete_as_del(found);
        return;
    }
    let keeps = matches!(options.lifetime, Some((Lifetime::Keep, _)));
    let (key, value) = (found.key, call.value(value_index));
    call.keys.set(found, value, if keeps { call.keys.deadline(found) } else { deadline });
    call.keys.announce(key, Events::STRING, "set");
    if let Some(deadline) = deadline {
        call.keys.notify(key, Events::GENERIC, "expire");
        if value_index == 2 && call.args.len() == 5 && call.args.is(3, "PXAT") {
            return call.propagate();
        }
        return call.propagate_as(&[b"SET", key.name, value.bytes, b"PXAT", &digits(deadline)]);
    }
    let is_plain = !options.returns_old && matches!(options.condition, None | Some((Condition::Exists(_), _)));
    if is_plain && value_index == 2 {
        return call.propagate();
    }
    call.propagate_as(&[b"SET", key.name, value.bytes, b"KEEPTTL"][..3 + usize::from(keeps)]);
}

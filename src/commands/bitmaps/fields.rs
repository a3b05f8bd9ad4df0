//! BITFIELD: integers of any width at any bit of a string.

use super::{bit, bit_offset, set_bit};
use crate::commands::strings::bytes_of;
use crate::commands::{Call, Error, Outcome, integer};
use crate::config::Events;
use crate::keyspace::values::Kind;
use crate::resp::parse_integer;

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verb {
    Get,
    Set,
    Increment,
}

struct Step {
    verb: Verb,
    is_signed: bool,
    width: usize,
    offset: usize,
    operand: i64,
    overflow: Overflow,
}

impl Step {
    /// `index` is that of the verb, and all its arguments are there.
    fn parse(call: &Call, index: usize, verb: Verb, overflow: Overflow) -> Outcome<Self> {
        const BAD_TYPE: Error = Error::fixed(
            "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
        );
        let (is_signed, width) =
            match call.args[index + 1].split_first().map(|(sign, width)| (sign, parse_integer(width))) {
                Some((b'i', Some(width @ 1..=64))) => (true, width),
                Some((b'u', Some(width @ 1..=63))) => (false, width),
                _ => return Err(BAD_TYPE),
            };
        let offset = match &call.args[index + 2] {
            [b'#', field @ ..] => parse_integer(field).and_then(|field| field.checked_mul(width)),
            offset => parse_integer(offset),
        };
        let offset = bit_offset(call, offset)?;
        let operand = if verb == Verb::Get { 0 } else { integer(&call.args[index + 3])? };
        Ok(Self { verb, is_signed, width: width as usize, offset, operand, overflow })
    }

    fn read(&self, bytes: &[u8]) -> i64 {
        self.wrap(
            (self.offset..self.offset + self.width).fold(0, |number, at| number << 1 | i128::from(bit(bytes, at))),
        )
    }

    /// Returns the reply, and whether any bit changed.
    fn run(&self, bytes: &mut [u8]) -> (Option<i64>, bool) {
        let old = self.read(bytes);
        let wanted = match self.verb {
            Verb::Get => return (Some(old), false),
            Verb::Set if self.is_signed => self.operand.into(),
            Verb::Set => (self.operand as u64).into(),
            Verb::Increment => i128::from(old) + i128::from(self.operand),
        };
        let new = match self.overflow {
            Overflow::Fail if i128::from(self.wrap(wanted)) != wanted => return (None, false),
            Overflow::Fail | Overflow::Wrap => self.wrap(wanted),
            Overflow::Saturate => wanted.clamp(self.least(), self.least() + (1 << self.width) - 1) as i64,
        };
        (0..self.width).for_each(|index| set_bit(bytes, self.offset + index, new >> (self.width - 1 - index) & 1 == 1));
        (Some(if self.verb == Verb::Set { old } else { new }), new != old)
    }

    fn least(&self) -> i128 {
        if self.is_signed { -(1 << (self.width - 1)) } else { 0 }
    }

    fn wrap(&self, number: i128) -> i64 {
        ((number - self.least()).rem_euclid(1 << self.width) + self.least()) as i64
    }
}

fn parse_steps(call: &Call) -> Outcome<Vec<Step>> {
    let verbs = [("GET", (Verb::Get, 3)), ("SET", (Verb::Set, 4)), ("INCRBY", (Verb::Increment, 4))];
    let overflows = [("WRAP", Overflow::Wrap), ("SAT", Overflow::Saturate), ("FAIL", Overflow::Fail)];
    let (mut steps, mut overflow, mut index) = (Vec::new(), Overflow::Wrap, 2);
    while let left @ 1.. = call.args.len() - index {
        if call.args.is(index, "OVERFLOW") && left > 1 {
            overflow =
                call.args.choice(index + 1, &overflows).ok_or(Error::fixed("ERR Invalid OVERFLOW type specified"))?;
            index += 2;
        } else {
            let (verb, width) =
                call.args.choice(index, &verbs).filter(|(_, width)| *width <= left).ok_or(Error::SYNTAX)?;
            steps.push(Step::parse(call, index, verb, overflow)?);
            index += width;
        }
    }
    Ok(steps)
}

pub fn bitfield(call: &mut Call) -> Outcome {
    let steps = parse_steps(call)?;
    let written = steps.iter().filter(|step| step.verb != Verb::Get);
    let Some(len) = written.map(|step| (step.offset + step.width).div_ceil(8)).max() else { return read(call, &steps) };
    let found = call.keys.find_as(call.key(1), Kind::String)?;
    let grows = bytes_of(call, found).len() < len;
    let results: Vec<_> = call.keys.edit_or_create(found, Kind::String, |entry| {
        entry.edit_string(len, |bytes| steps.iter().map(|step| step.run(bytes)).collect())
    });
    if grows || results.iter().any(|(_, has_changed)| *has_changed) {
        call.keys.announce(found.key, Events::STRING, "setbit");
        call.propagate();
    }
    call.reply.array(results.len());
    results.into_iter().for_each(|(result, _)| call.reply.integer_or_null(result));
    Ok(())
}

pub fn bitfield_ro(call: &mut Call) -> Outcome {
    let steps = parse_steps(call)?;
    if steps.iter().any(|step| step.verb != Verb::Get) {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    read(call, &steps)
}

fn read(call: &mut Call, steps: &[Step]) -> Outcome {
    let found = call.keys.find_to_read_as(call.key(1), Kind::String)?;
    call.reply.array(steps.len());
    for step in steps {
        let number = step.read(bytes_of(call, found));
        call.reply.integer(number);
    }
    Ok(())
}

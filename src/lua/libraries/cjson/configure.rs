//! The functions that change a setting, if given a value, and return it.

use super::settings::{self, OFF, ON, Setting};
use crate::lua::libraries::convert::{c_string_arg, integer_arg};
use crate::lua::stack::{Fault, Slot, Stack, Value};
use std::ops::RangeInclusive;

enum Domain {
    Integer(RangeInclusive<i32>),
    /// A name stands for its position. Booleans stand for the first two.
    Choice(&'static [&'static str]),
}

const SWITCH: Domain = Domain::Choice(&["off", "on"]);
const COUNT: Domain = Domain::Integer(0..=i32::MAX);
const DEPTH: Domain = Domain::Integer(1..=i32::MAX);

pub fn encode_sparse_array(stack: &mut Stack) -> Result<usize, Fault> {
    configure(stack, &[(Setting::SparseConvert, SWITCH), (Setting::SparseRatio, COUNT), (Setting::SparseSafe, COUNT)])
}

pub fn encode_max_depth(stack: &mut Stack) -> Result<usize, Fault> {
    configure(stack, &[(Setting::EncodeMaxDepth, DEPTH)])
}

pub fn decode_max_depth(stack: &mut Stack) -> Result<usize, Fault> {
    configure(stack, &[(Setting::DecodeMaxDepth, DEPTH)])
}

pub fn encode_number_precision(stack: &mut Stack) -> Result<usize, Fault> {
    configure(stack, &[(Setting::NumberPrecision, Domain::Integer(1..=14))])
}

pub fn encode_keep_buffer(stack: &mut Stack) -> Result<usize, Fault> {
    configure(stack, &[(Setting::KeepBuffer, SWITCH)])
}

pub fn encode_invalid_numbers(stack: &mut Stack) -> Result<usize, Fault> {
    configure(stack, &[(Setting::EncodeInvalidNumbers, Domain::Choice(&["off", "on", "null"]))])
}

pub fn decode_invalid_numbers(stack: &mut Stack) -> Result<usize, Fault> {
    configure(stack, &[(Setting::DecodeInvalidNumbers, SWITCH)])
}

fn configure(stack: &mut Stack, parameters: &[(Setting, Domain)]) -> Result<usize, Fault> {
    if stack.arg_count() > parameters.len() {
        return Err(Fault::Argument(parameters.len() + 1, "found too many arguments".into()));
    }
    for (slot, (setting, domain)) in (1..).zip(parameters) {
        if !stack.arg(slot).is_absent() {
            let value = domain.parse(stack, slot)?;
            setting.set(stack, value);
        }
        let [value] = settings::read(stack, [*setting]);
        domain.push(stack, value);
    }
    Ok(parameters.len())
}

impl Domain {
    fn parse(&self, stack: &mut Stack, slot: Slot) -> Result<i32, Fault> {
        match (self, stack.arg(slot)) {
            (Self::Integer(range), _) => {
                let value = integer_arg(stack, slot)? as i32;
                // Redis blames the first argument, whichever it was.
                range.contains(&value).then_some(value).ok_or_else(|| {
                    Fault::Argument(1, format!("expected integer between {} and {}", range.start(), range.end()))
                })
            }
            (Self::Choice(_), Value::Boolean(on)) => Ok(on.into()),
            (Self::Choice(names), _) => {
                let given = c_string_arg(stack, slot)?;
                let position = names.iter().position(|name| name.as_bytes() == given);
                position.map(|position| position as i32).ok_or_else(|| {
                    Fault::Argument(slot, format!("invalid option '{}'", String::from_utf8_lossy(given)))
                })
            }
        }
    }

    fn push(&self, stack: &mut Stack, value: i32) {
        match (self, value) {
            (Self::Integer(_), _) => stack.push_number(value.into()),
            (Self::Choice(_), OFF | ON) => stack.push_boolean(value == ON),
            (Self::Choice(names), _) => stack.push_string(names[value as usize]),
        }
    }
}

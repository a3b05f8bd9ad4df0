//! Lua's values as the C types that Redis reads them into. Casts that are out of range give what they do on x86-64.

use crate::lua::stack::{Fault, Slot, Stack};

const TWO_TO_63: f64 = (1u64 << 63) as f64;

pub fn to_signed(number: f64) -> i64 {
    if number < TWO_TO_63 { number as i64 } else { i64::MIN }
}

pub fn to_unsigned(number: f64) -> u64 {
    if number >= 2.0 * TWO_TO_63 {
        0
    } else if number >= TWO_TO_63 {
        number as u64
    } else {
        to_signed(number).cast_unsigned()
    }
}

pub fn integer_arg(stack: &Stack, slot: Slot) -> Result<i64, Fault> {
    stack.number_arg(slot).map(to_signed)
}

pub fn integer_arg_or(stack: &Stack, slot: Slot, default: i64) -> Result<i64, Fault> {
    if stack.arg(slot).is_absent() { Ok(default) } else { integer_arg(stack, slot) }
}

/// The text before the first zero byte.
pub fn c_string_arg<'call>(stack: &mut Stack<'call>, slot: Slot) -> Result<&'call [u8], Fault> {
    let text = stack.text_arg(slot)?;
    Ok(&text[..memchr::memchr(0, text).unwrap_or(text.len())])
}

/// The place in an array that this key names.
pub fn array_index(key: f64) -> Option<i32> {
    let index = key as i32;
    (index >= 1 && f64::from(index) == key).then_some(index)
}

//! `bit`: operations on 32-bit integers.

use crate::lua::stack::{Fault, Slot, Stack, Value};

pub fn open(stack: &mut Stack) {
    stack.push_library(&[
        ("tobit", |stack| map(stack, |bits| bits)),
        ("bnot", |stack| map(stack, |bits| !bits)),
        ("bswap", |stack| map(stack, u32::swap_bytes)),
        ("band", |stack| fold(stack, |one, other| one & other)),
        ("bor", |stack| fold(stack, |one, other| one | other)),
        ("bxor", |stack| fold(stack, |one, other| one ^ other)),
        ("lshift", |stack| shift(stack, u32::wrapping_shl)),
        ("rshift", |stack| shift(stack, u32::wrapping_shr)),
        ("arshift", |stack| shift(stack, |bits, count| bits.cast_signed().wrapping_shr(count).cast_unsigned())),
        ("rol", |stack| shift(stack, u32::rotate_left)),
        ("ror", |stack| shift(stack, u32::rotate_right)),
        ("tohex", to_hex),
    ]);
}

fn map(stack: &mut Stack, operation: impl Fn(u32) -> u32) -> Result<usize, Fault> {
    give(stack, operation(bits_arg(stack, 1)?))
}

fn fold(stack: &mut Stack, operation: impl Fn(u32, u32) -> u32) -> Result<usize, Fault> {
    let mut bits = bits_arg(stack, 1)?;
    // Of several bad arguments, Redis names the last.
    for slot in (2..=stack.arg_count()).rev() {
        bits = operation(bits, bits_arg(stack, slot)?);
    }
    give(stack, bits)
}

fn shift(stack: &mut Stack, operation: impl Fn(u32, u32) -> u32) -> Result<usize, Fault> {
    give(stack, operation(bits_arg(stack, 1)?, bits_arg(stack, 2)?))
}

/// A negative width asks for capitals.
fn to_hex(stack: &mut Stack) -> Result<usize, Fault> {
    let bits = bits_arg(stack, 1)?;
    let width = if stack.arg(2) == Value::Nothing { 8 } else { bits_arg(stack, 2)?.cast_signed() };
    let digits = if width < 0 { format!("{bits:08X}") } else { format!("{bits:08x}") };
    stack.push_string(&digits[digits.len().saturating_sub(width.unsigned_abs() as usize)..]);
    Ok(1)
}

fn bits_arg(stack: &Stack, slot: Slot) -> Result<u32, Fault> {
    /// Adding this rounds to even and leaves the integer, modulo 2^32, at the low end of the mantissa.
    const BIAS: f64 = (3u64 << 51) as f64;
    Ok((stack.number_arg(slot)? + BIAS).to_bits() as u32)
}

fn give(stack: &mut Stack, bits: u32) -> Result<usize, Fault> {
    stack.push_number(bits.cast_signed().into());
    Ok(1)
}

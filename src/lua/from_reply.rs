//! Turns a command's reply into a Lua value.

use super::api::{COUNTED_FIELD, push_error};
use super::make_room;
use super::stack::{Fault, Stack};
use crate::resp::{parse_double_loosely, parse_integer};

/// Past this, Lua would raise that error itself, across these frames.
const TABLE_LEN_MAX: i64 = 1 << 26;

/// Takes one whole reply, which this server wrote, from the front of `input`.
pub(super) fn push(stack: &mut Stack, input: &mut &[u8]) -> Result<(), Fault> {
    let len = memchr::memchr(b'\r', input).expect("a whole reply");
    let (kind, line) = (input[0], &input[1..len]);
    *input = &input[len + 2..];
    let number = || parse_integer(line).expect("a number");
    let mut take_text = || &input.split_off(..number() as usize + 2).expect("a whole reply")[..number() as usize];
    match kind {
        b':' => stack
            .push_number(parse_integer(line).map_or_else(|| parse_double_loosely(line).unwrap_or(0.0), |n| n as f64)),
        b'$' | b'*' if line == b"-1" => stack.push_boolean(false),
        b'$' => stack.push_string(take_text()),
        b'_' => stack.push_nil(),
        b'#' => stack.push_boolean(line == b"t"),
        b'+' => wrap(stack, "ok", |stack| stack.push_string(line)),
        b'(' => wrap(stack, "big_number", |stack| stack.push_string(line)),
        b',' => wrap(stack, "double", |stack| stack.push_number(parse_double_loosely(line).unwrap_or(f64::NAN))),
        b'-' => {
            let table = push_error(stack, line);
            stack.push_boolean(true);
            stack.set_field(table, COUNTED_FIELD);
        }
        b'=' => wrap(stack, "verbatim_string", |stack| {
            let (text, table) = (take_text(), stack.push_table(0, 2));
            for (name, part) in [("format", &text[..3]), ("string", &text[4..])] {
                stack.push_string(part);
                stack.set_field(table, name);
            }
        }),
        b'*' | b'%' | b'~' if number() > TABLE_LEN_MAX => return Err("table overflow".into()),
        b'*' => {
            make_room(stack, 5)?;
            let table = stack.push_table(number() as usize, 0);
            for index in 1..=number() as i32 {
                push(stack, input)?;
                stack.set_item(table, index);
            }
        }
        b'%' => wrap(stack, "map", |stack| push_entries(stack, input, number(), true))?,
        b'~' => wrap(stack, "set", |stack| push_entries(stack, input, number(), false))?,
        // Attributes, which a script does not see.
        _ => {
            push_entries(stack, input, number(), true)?;
            stack.pop(1);
            push(stack, input)?;
        }
    }
    Ok(())
}

/// Pushes a table whose one field is what `push_value` pushes.
fn wrap<T>(stack: &mut Stack, name: &str, push_value: impl FnOnce(&mut Stack) -> T) -> T {
    let table = stack.push_table(0, 1);
    let outcome = push_value(stack);
    if stack.top() == table {
        stack.push_nil();
    }
    stack.set_field(table, name);
    outcome
}

fn push_entries(stack: &mut Stack, input: &mut &[u8], count: i64, has_values: bool) -> Result<(), Fault> {
    make_room(stack, 6)?;
    let table = stack.push_table(0, count as usize);
    for _ in 0..count {
        push(stack, input)?;
        if has_values {
            push(stack, input)?
        } else {
            stack.push_boolean(true)
        }
        stack.set(table)?;
    }
    Ok(())
}

//! Turns a script's result into a reply.

use super::stack::{Slot, Stack, Value};
use super::{Failure, failure_in};
use crate::resp::{Protocol, Reply};
use std::convert::Infallible;

/// A few tables that hold each other twice over spell out to more than memory holds.
const REPLY_BYTES_MAX: usize = 2 << 30;
/// What one level of nesting takes of Lua's stack.
const SLOTS_PER_LEVEL: usize = 6;

struct Writer<'a, 'r> {
    reply: &'a mut Reply<'r>,
    /// The script's, which decides what a boolean means.
    protocol: Protocol,
    is_too_deep: bool,
}

pub(super) fn write(stack: &mut Stack, slot: Slot, protocol: Protocol, reply: &mut Reply) -> Result<(), Failure> {
    if let Some(failure) = (stack.get(slot) == Value::Table).then(|| failure_in(stack, slot)).flatten() {
        return Err(failure);
    }
    Writer { reply, protocol, is_too_deep: false }.write(stack, slot);
    if reply.len() > REPLY_BYTES_MAX {
        return Err(Failure { text: "ERR the script's result is larger than 2 GB".into(), is_counted: false });
    }
    Ok(())
}

impl Writer<'_, '_> {
    fn write(&mut self, stack: &mut Stack, slot: Slot) {
        match stack.get(slot) {
            _ if self.is_full() => {}
            Value::String(text) => self.reply.bulk(text),
            Value::Number(number) if number.abs() < -(i64::MIN as f64) => self.reply.integer(number as i64),
            Value::Number(_) => self.reply.integer(i64::MIN),
            Value::Boolean(value) if self.protocol == Protocol::Resp3 => self.reply.boolean(value),
            Value::Boolean(true) => self.reply.integer(1),
            Value::Table => self.write_table(stack, slot),
            _ => self.reply.null(),
        }
    }

    fn is_full(&self) -> bool {
        self.reply.len() > REPLY_BYTES_MAX
    }

    fn write_table(&mut self, stack: &mut Stack, table: Slot) {
        if self.is_too_deep || !stack.reserve(SLOTS_PER_LEVEL) {
            self.is_too_deep = true;
            return self.reply.error(b"ERR reached lua stack limit");
        }
        let below = stack.top();
        if !self.write_special(stack, table) {
            self.write_array(stack, table);
        }
        stack.truncate(below);
    }

    /// Returns whether one of the table's fields made it something other than an array.
    fn write_special(&mut self, stack: &mut Stack, table: Slot) -> bool {
        for name in ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"] {
            let field = stack.top() + 1;
            match (name, stack.push_field(table, name)) {
                ("err", Value::String(text)) => self.reply.error(text),
                ("ok", Value::String(text)) => self.reply.status(text),
                ("double", Value::Number(number)) if number.is_nan() => self.reply.decimal(b"nan"),
                ("double", Value::Number(number)) => self.reply.double(number),
                ("big_number", Value::String(digits)) => self.reply.big_number(digits),
                ("map" | "set", Value::Table) => self.write_entries(stack, field, name == "map"),
                ("verbatim_string", Value::Table) => {
                    stack.push_field(field, "format");
                    stack.push_field(field, "string");
                    let (Value::String(format), Value::String(text)) = (stack.get(field + 1), stack.get(field + 2))
                    else {
                        stack.truncate(field - 1);
                        continue;
                    };
                    self.reply.verbatim(std::array::from_fn(|index| format.get(index).copied().unwrap_or(b' ')), text);
                }
                _ => {
                    stack.pop(1);
                    continue;
                }
            }
            return true;
        }
        false
    }

    /// It ends at its first nil.
    fn write_array(&mut self, stack: &mut Stack, table: Slot) {
        let mut len = 0;
        while stack.push_item(table, len + 1) != Value::Nil {
            stack.pop(1);
            len += 1;
        }
        stack.pop(1);
        self.reply.array(len as usize);
        for index in 1..=len {
            if self.is_full() {
                break;
            }
            stack.push_item(table, index);
            self.write(stack, stack.top());
            stack.pop(1);
        }
    }

    fn write_entries(&mut self, stack: &mut Stack, table: Slot, has_values: bool) {
        let mut count = 0;
        let Ok(()) = stack.for_each(table, |_, _, _| {
            count += 1;
            Ok::<_, Infallible>(())
        });
        if has_values {
            self.reply.map(count)
        } else {
            self.reply.set(count)
        }
        let Ok(()) = stack.for_each(table, |stack, key, value| {
            [key, value][..1 + usize::from(has_values)].iter().for_each(|slot| self.write(stack, *slot));
            Ok::<_, Infallible>(())
        });
    }
}

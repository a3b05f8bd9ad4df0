//! `cjson.encode`.

use super::expect_one_argument;
use super::settings::{self, AS_NULL, OFF, ON, Setting};
use crate::lua::libraries::check_encoded_size;
use crate::lua::libraries::convert::array_index;
use crate::lua::libraries::number_format::write_number;
use crate::lua::stack::{Fault, Slot, Stack, Value};

pub fn encode(stack: &mut Stack) -> Result<usize, Fault> {
    expect_one_argument(stack)?;
    let mut encoder = Encoder::new(stack);
    encoder.value(stack, 1, 0)?;
    stack.push_string(encoder.out);
    Ok(1)
}

struct Encoder {
    out: Vec<u8>,
    max_depth: i32,
    precision: i32,
    invalid_numbers: i32,
    sparse_convert: i32,
    sparse_ratio: i32,
    sparse_safe: i32,
}

impl Encoder {
    fn new(stack: &mut Stack) -> Self {
        use Setting::*;
        let [max_depth, precision, invalid_numbers, sparse_convert, sparse_ratio, sparse_safe] = settings::read(
            stack,
            [EncodeMaxDepth, NumberPrecision, EncodeInvalidNumbers, SparseConvert, SparseRatio, SparseSafe],
        );
        let out = Vec::with_capacity(512);
        Self { out, max_depth, precision, invalid_numbers, sparse_convert, sparse_ratio, sparse_safe }
    }

    fn value(&mut self, stack: &mut Stack, slot: Slot, depth: i32) -> Result<(), Fault> {
        match stack.get(slot) {
            Value::String(text) => write_string(&mut self.out, text),
            Value::Number(number) => self.number(number)?,
            Value::Boolean(true) => self.out.extend_from_slice(b"true"),
            Value::Boolean(false) => self.out.extend_from_slice(b"false"),
            Value::Nil | Value::Null => self.out.extend_from_slice(b"null"),
            Value::Table => self.table(stack, slot, depth + 1)?,
            other => return Err(refusal(other, "type not supported")),
        }
        check_encoded_size(self.out.len())
    }

    fn number(&mut self, number: f64) -> Result<(), Fault> {
        match self.invalid_numbers {
            OFF if !number.is_finite() => return Err(refusal(Value::Number(number), "must not be NaN or Inf")),
            AS_NULL if !number.is_finite() => self.out.extend_from_slice(b"null"),
            ON if number.is_nan() => self.out.extend_from_slice(b"nan"),
            _ => write_number(&mut self.out, number, self.precision as usize),
        }
        Ok(())
    }

    fn table(&mut self, stack: &mut Stack, table: Slot, depth: i32) -> Result<(), Fault> {
        // Lua's stack bounds the recursion, however high the setting is.
        if depth > self.max_depth || !stack.reserve(3) {
            return Err(format!("Cannot serialise, excessive nesting ({depth})").into());
        }
        match self.array_len(stack, table)? {
            Some(len) => self.array(stack, table, len, depth),
            None => self.object(stack, table, depth),
        }
    }

    /// Holes count. `None` makes the table an object, as the empty one is.
    fn array_len(&self, stack: &mut Stack, table: Slot) -> Result<Option<i32>, Fault> {
        let (mut len, mut items) = (0, 0i32);
        let all_indices = stack.for_each(table, |stack, key, _| {
            let Value::Number(key) = stack.get(key) else { return Err(()) };
            len = len.max(array_index(key).ok_or(())?);
            items += 1;
            Ok(())
        });
        if all_indices.is_err() || items == 0 {
            return Ok(None);
        }
        if self.sparse_ratio > 0 && len > self.sparse_safe && len > items.saturating_mul(self.sparse_ratio) {
            let converts = self.sparse_convert == ON;
            return if converts { Ok(None) } else { Err(refusal(Value::Table, "excessively sparse array")) };
        }
        let holes = (len - items) as usize;
        check_encoded_size(holes.saturating_mul("null,".len()))?;
        Ok(Some(len))
    }

    fn array(&mut self, stack: &mut Stack, table: Slot, len: i32, depth: i32) -> Result<(), Fault> {
        self.out.push(b'[');
        let item = stack.top() + 1;
        for index in 1..=len {
            stack.push_item(table, index);
            self.value(stack, item, depth)?;
            stack.pop(1);
            self.out.push(b',');
        }
        self.close(b']');
        Ok(())
    }

    fn object(&mut self, stack: &mut Stack, table: Slot, depth: i32) -> Result<(), Fault> {
        self.out.push(b'{');
        stack.for_each(table, |stack, key, value| {
            self.key(stack.get(key))?;
            check_encoded_size(self.out.len())?;
            self.value(stack, value, depth).map(|()| self.out.push(b','))
        })?;
        self.close(b'}');
        Ok(())
    }

    fn key(&mut self, key: Value) -> Result<(), Fault> {
        match key {
            Value::String(text) => write_string(&mut self.out, text),
            Value::Number(number) => {
                self.out.push(b'"');
                self.number(number)?;
                self.out.push(b'"');
            }
            other => return Err(refusal(other, "table key must be a number or string")),
        }
        self.out.push(b':');
        Ok(())
    }

    /// The bracket takes the place of the last member's comma.
    fn close(&mut self, bracket: u8) {
        self.out.pop_if(|last| *last == b',');
        self.out.push(bracket);
    }
}

#[cold]
fn refusal(value: Value, reason: &str) -> Fault {
    format!("Cannot serialise {}: {reason}", value.type_name()).into()
}

fn write_string(out: &mut Vec<u8>, mut text: &[u8]) {
    out.reserve(text.len() + 2);
    out.push(b'"');
    loop {
        let (plain, rest) = text.split_at(plain_len(text));
        out.extend_from_slice(plain);
        let Some((&special, rest)) = rest.split_first() else { break };
        write_escape(out, special);
        text = rest;
    }
    out.push(b'"');
}

/// How many bytes come before the first that needs an escape.
fn plain_len(text: &[u8]) -> usize {
    const BLOCK: usize = 16;
    let is_special = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'/') | (byte == b'\\') | (byte == 0x7f);
    // With no early exit, the test of a block compiles to vector instructions.
    let is_plain = |block: &&[u8; BLOCK]| !block.iter().fold(false, |found, &byte| found | is_special(byte));
    let skipped = text.as_chunks().0.iter().take_while(is_plain).count() * BLOCK;
    skipped + text[skipped..].iter().take_while(|&&byte| !is_special(byte)).count()
}

fn write_escape(out: &mut Vec<u8>, byte: u8) {
    let hex = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    let letter = match byte {
        b'"' | b'/' | b'\\' => byte,
        0x08 => b'b',
        0x0c => b'f',
        b'\n' => b'n',
        b'\r' => b'r',
        b'\t' => b't',
        _ => return out.extend_from_slice(&[b'\\', b'u', b'0', b'0', hex(byte >> 4), hex(byte & 15)]),
    };
    out.extend_from_slice(&[b'\\', letter]);
}

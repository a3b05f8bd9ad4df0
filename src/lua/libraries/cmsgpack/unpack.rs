//! `cmsgpack.unpack`, `unpack_one` and `unpack_limit`.
//!
//! Tables get no size hint. A declared length may be a lie, and how a table grew decides both the
//! order of its keys and what `#` gives when it has holes, which should be as in Redis.

use crate::lua::libraries::convert::{integer_arg, integer_arg_or};
use crate::lua::stack::{Fault, Stack};
use rmp::Marker;

pub fn unpack(stack: &mut Stack) -> Result<usize, Fault> {
    Unpacker::new(stack.text_arg(1)?).values(stack, usize::MAX)
}

pub fn unpack_one(stack: &mut Stack) -> Result<usize, Fault> {
    unpack_some(stack, 1, integer_arg_or(stack, 2, 0)?)
}

pub fn unpack_limit(stack: &mut Stack) -> Result<usize, Fault> {
    match (integer_arg(stack, 2)?, integer_arg_or(stack, 3, 0)?) {
        (0, 0) => unpack(stack),
        (limit, offset) => unpack_some(stack, limit, offset),
    }
}

/// Returns the offset to go on from, or -1 at the end, and then the values.
fn unpack_some(stack: &mut Stack, limit: i64, offset: i64) -> Result<usize, Fault> {
    let input = stack.text_arg(1)?;
    let (shown_offset, len) = (offset as i32, input.len());
    let (Ok(limit), Ok(offset)) = (usize::try_from(limit), usize::try_from(offset)) else {
        // Redis shows the length where it means the limit.
        return Err(format!("Invalid request to unpack with offset of {shown_offset} and limit of {len}.").into());
    };
    let rest =
        input.get(offset..).ok_or_else(|| format!("Start offset {shown_offset} greater than input length {len}."))?;
    let mut unpacker = Unpacker::new(rest);
    let count = unpacker.values(stack, limit)?;
    unpacker.make_room(stack, "in function mp_unpack_full")?;
    stack.push_number(if unpacker.rest.is_empty() { -1.0 } else { (len - unpacker.rest.len()) as f64 });
    stack.sink(count);
    Ok(count + 1)
}

struct Unpacker<'input> {
    rest: &'input [u8],
    /// Each costs Redis one slot more than it costs us, so it counts against the stack's limit.
    open_arrays: usize,
}

impl<'input> Unpacker<'input> {
    fn new(input: &'input [u8]) -> Self {
        Self { rest: input, open_arrays: 0 }
    }

    fn values(&mut self, stack: &mut Stack, limit: usize) -> Result<usize, Fault> {
        let mut count = 0;
        while count < limit && !self.rest.is_empty() {
            self.value(stack)?;
            count += 1;
        }
        Ok(count)
    }

    fn value(&mut self, stack: &mut Stack) -> Result<(), Fault> {
        let [marker] = self.take()?;
        self.make_room(stack, "too many return values at once; use unpack_one or unpack_limit instead.")?;
        match Marker::from_u8(marker) {
            Marker::Null => stack.push_nil(),
            Marker::True => stack.push_boolean(true),
            Marker::False => stack.push_boolean(false),
            Marker::FixStr(len) => stack.push_string(self.bytes(len.into())?),
            Marker::Str8 => stack.push_string(self.string::<1>()?),
            Marker::Str16 => stack.push_string(self.string::<2>()?),
            Marker::Str32 => stack.push_string(self.string::<4>()?),
            Marker::FixArray(len) => self.array(stack, len.into())?,
            Marker::Array16 => self.len::<2>().and_then(|len| self.array(stack, len))?,
            Marker::Array32 => self.len::<4>().and_then(|len| self.array(stack, len))?,
            Marker::FixMap(len) => self.map(stack, len.into())?,
            Marker::Map16 => self.len::<2>().and_then(|len| self.map(stack, len))?,
            Marker::Map32 => self.len::<4>().and_then(|len| self.map(stack, len))?,
            other => stack.push_number(self.number(other)?),
        }
        Ok(())
    }

    fn number(&mut self, marker: Marker) -> Result<f64, Fault> {
        Ok(match marker {
            Marker::FixPos(number) => number.into(),
            Marker::FixNeg(number) => number.into(),
            Marker::U8 => u8::from_be_bytes(self.take()?).into(),
            Marker::U16 => u16::from_be_bytes(self.take()?).into(),
            Marker::U32 => u32::from_be_bytes(self.take()?).into(),
            Marker::I8 => i8::from_be_bytes(self.take()?).into(),
            Marker::I16 => i16::from_be_bytes(self.take()?).into(),
            Marker::I32 => i32::from_be_bytes(self.take()?).into(),
            // Redis reads both as signed.
            Marker::I64 | Marker::U64 => i64::from_be_bytes(self.take()?) as f64,
            Marker::F32 => f32::from_be_bytes(self.take()?).into(),
            Marker::F64 => f64::from_be_bytes(self.take()?),
            _ => return Err("Bad data format in input.".into()),
        })
    }

    fn array(&mut self, stack: &mut Stack, len: usize) -> Result<(), Fault> {
        let table = stack.push_table(0, 0);
        self.make_room(stack, "in function mp_decode_to_lua_array")?;
        self.open_arrays += 1;
        for index in (1..=i32::MAX).take(len) {
            self.value(stack)?;
            stack.set_item(table, index);
        }
        self.open_arrays -= 1;
        Ok(())
    }

    fn map(&mut self, stack: &mut Stack, len: usize) -> Result<(), Fault> {
        let table = stack.push_table(0, 0);
        for _ in 0..len {
            self.value(stack)?;
            self.value(stack)?;
            if let Err(Fault::Message(bad_key)) = stack.set(table) {
                // In Redis this comes from Lua's core, without the script's name and line.
                stack.pop(2);
                stack.push_string(bad_key);
                return Err(Fault::Value);
            }
        }
        Ok(())
    }

    /// This also bounds the recursion.
    fn make_room(&self, stack: &mut Stack, detail: &str) -> Result<(), Fault> {
        if stack.reserve(self.open_arrays + 1) { Ok(()) } else { Err(overflow(detail)) }
    }

    fn string<const WIDTH: usize>(&mut self) -> Result<&'input [u8], Fault> {
        self.len::<WIDTH>().and_then(|len| self.bytes(len))
    }

    fn len<const WIDTH: usize>(&mut self) -> Result<usize, Fault> {
        Ok(self.take::<WIDTH>()?.iter().fold(0, |len, &byte| len << 8 | usize::from(byte)))
    }

    fn bytes(&mut self, len: usize) -> Result<&'input [u8], Fault> {
        self.rest.split_off(..len).ok_or_else(truncated)
    }

    fn take<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let (bytes, rest) = self.rest.split_first_chunk().ok_or_else(truncated)?;
        self.rest = rest;
        Ok(*bytes)
    }
}

#[cold]
fn truncated() -> Fault {
    "Missing bytes in input.".into()
}

#[cold]
fn overflow(detail: &str) -> Fault {
    format!("stack overflow ({detail})").into()
}

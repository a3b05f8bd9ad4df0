//! `cmsgpack.pack`.

use crate::lua::libraries::check_encoded_size;
use crate::lua::libraries::convert::{array_index, to_signed};
use crate::lua::stack::{Fault, Slot, Stack, Value};
use rmp::encode::{self, ByteBuf};

/// A table inside this many others is cut off: it becomes nil. That is how a cycle ends.
const NESTING_MAX: usize = 16;
/// A table that holds itself n times is cut off n^16 times.
const CUT_OFFS_MAX: usize = 1 << 20;

pub fn pack(stack: &mut Stack) -> Result<usize, Fault> {
    let count = stack.arg_count();
    if count == 0 {
        return Err(Fault::Argument(0, "MessagePack pack needs input.".into()));
    }
    // Redis wants a spare slot for each argument; we want a key and a value for each level.
    if !stack.reserve(count.max(2 * NESTING_MAX)) {
        return Err(Fault::Argument(0, "Too many arguments for MessagePack pack.".into()));
    }
    let mut packer = Packer { out: ByteBuf::with_capacity(512), cut_offs: 0 };
    for slot in 1..=count {
        packer.value(stack, slot, 0)?;
    }
    stack.push_string(packer.out.as_slice());
    Ok(1)
}

struct Packer {
    out: ByteBuf,
    cut_offs: usize,
}

impl Packer {
    fn value(&mut self, stack: &mut Stack, slot: Slot, depth: usize) -> Result<(), Fault> {
        match stack.get(slot) {
            Value::String(text) => self.string(text)?,
            Value::Number(number) => self.number(number),
            Value::Boolean(boolean) => {
                let Ok(()) = encode::write_bool(&mut self.out, boolean);
            }
            Value::Table if depth < NESTING_MAX => self.table(stack, slot, depth + 1)?,
            Value::Table => self.cut_off()?,
            _ => self.nil(),
        }
        check_encoded_size(self.out.as_slice().len())
    }

    fn nil(&mut self) {
        let Ok(()) = encode::write_nil(&mut self.out);
    }

    fn cut_off(&mut self) -> Result<(), Fault> {
        self.nil();
        self.cut_offs += 1;
        if self.cut_offs <= CUT_OFFS_MAX { Ok(()) } else { Err("Cannot serialise, too many cycles".into()) }
    }

    fn string(&mut self, text: &[u8]) -> Result<(), Fault> {
        check_encoded_size(text.len())?;
        let Ok(_) = encode::write_str_len(&mut self.out, text.len() as u32);
        self.out.as_mut_vec().extend_from_slice(text);
        Ok(())
    }

    /// In the first of the three forms that loses nothing.
    fn number(&mut self, number: f64) {
        let (integer, single) = (to_signed(number), number as f32);
        if integer as f64 == number {
            let Ok(_) = encode::write_sint(&mut self.out, integer);
        } else if f64::from(single) == number {
            let Ok(()) = encode::write_f32(&mut self.out, single);
        } else {
            let Ok(()) = encode::write_f64(&mut self.out, number);
        }
    }

    fn table(&mut self, stack: &mut Stack, table: Slot, depth: usize) -> Result<(), Fault> {
        let (mut len, mut highest_index) = (0u32, Some(0));
        stack.for_each(table, |stack, key, _| {
            len += 1;
            highest_index = highest_index.and_then(|highest: i32| match stack.get(key) {
                Value::Number(key) => Some(highest.max(array_index(key)?)),
                _ => None,
            });
            Ok::<_, Fault>(())
        })?;
        if highest_index.map(i32::cast_unsigned) != Some(len) {
            let Ok(_) = encode::write_map_len(&mut self.out, len);
            return stack.for_each(table, |stack, key, value| {
                self.value(stack, key, depth)?;
                self.value(stack, value, depth)
            });
        }
        let Ok(_) = encode::write_array_len(&mut self.out, len);
        let item = stack.top() + 1;
        for index in 1..=len.cast_signed() {
            stack.push_item(table, index);
            self.value(stack, item, depth)?;
            stack.pop(1);
        }
        Ok(())
    }
}

//! `struct.unpack`.

use super::format::{Format, INTEGER_SIZE_MAX, Kind};
use crate::lua::libraries::convert::{c_string_arg, integer_arg_or, to_unsigned};
use crate::lua::stack::{Fault, Stack};

/// Returns the values and then the position after them, counted from 1.
pub fn unpack(stack: &mut Stack) -> Result<usize, Fault> {
    let mut format = Format::new(c_string_arg(stack, 1)?);
    let data = stack.text_arg(2)?;
    let mut offset = match integer_arg_or(stack, 3, 1)? {
        0 => return Err(Fault::Argument(3, "offset must be 1 or greater".into())),
        // A negative one lies past the end of any data.
        position => position as usize - 1,
    };
    while let Some(field) = format.next_field(offset)? {
        offset = offset.saturating_add(field.padding);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        let mut bytes = rest.get(..field.size).ok_or_else(too_short)?;
        if !stack.reserve(2) {
            return Err("stack overflow (too many results)".into());
        }
        match field.kind {
            Kind::Directive(option) => format.obey(option)?,
            Kind::Gap => {}
            Kind::Signed => stack.push_number(extend_sign(low_bits(&format, bytes), field.size) as f64),
            Kind::Unsigned => stack.push_number(low_bits(&format, bytes) as f64),
            Kind::Float => stack.push_number(f32::from_bits(low_bits(&format, bytes) as u32).into()),
            Kind::Double => stack.push_number(f64::from_bits(low_bits(&format, bytes))),
            Kind::Fixed => stack.push_string(bytes),
            Kind::Counted => {
                bytes = rest.get(..pop_count(stack)?).ok_or_else(too_short)?;
                stack.push_string(bytes);
            }
            Kind::Terminated => {
                let len = memchr::memchr(0, rest).ok_or("unfinished string in data")?;
                stack.push_string(&rest[..len]);
                bytes = &rest[..=len];
            }
        }
        offset += bytes.len();
    }
    stack.push_number((offset + 1).cast_signed() as f64);
    Ok(stack.top() - stack.arg_count())
}

fn too_short() -> Fault {
    Fault::Argument(2, "data string too short".into())
}

fn low_bits(format: &Format, bytes: &[u8]) -> u64 {
    let mut padded = [0; INTEGER_SIZE_MAX];
    padded[..bytes.len()].copy_from_slice(bytes);
    format.reorder(&mut padded[..bytes.len()]);
    u64::from_le_bytes(std::array::from_fn(|index| padded[index]))
}

/// Past eight bytes, the sign's place wraps around as it does in Redis.
fn extend_sign(bits: u64, size: usize) -> i64 {
    let sign_and_above = u64::MAX.wrapping_shl((size as u32 * 8).wrapping_sub(1));
    (if bits & sign_and_above == 0 { bits } else { bits | sign_and_above }).cast_signed()
}

/// The last value gives way to the string whose length it is.
fn pop_count(stack: &mut Stack) -> Result<usize, Fault> {
    let last = stack.to_number(stack.top()).filter(|_| stack.top() > stack.arg_count());
    let count = last.ok_or("format 'c0' needs a previous size")?;
    stack.pop(1);
    Ok(to_unsigned(count) as usize)
}

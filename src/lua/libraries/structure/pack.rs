//! `struct.pack`.

use super::format::{Format, Kind};
use crate::lua::libraries::convert::{c_string_arg, to_unsigned};
use crate::lua::stack::{Fault, Slot, Stack};

pub fn pack(stack: &mut Stack) -> Result<usize, Fault> {
    let mut format = Format::new(c_string_arg(stack, 1)?);
    let mut out = Vec::new();
    let mut slot = 1;
    while let Some(field) = format.next_field(out.len())? {
        let start = out.len() + field.padding;
        out.resize(start, 0);
        match field.kind {
            Kind::Directive(option) => format.obey(option)?,
            Kind::Gap => out.push(0),
            Kind::Signed | Kind::Unsigned | Kind::Float | Kind::Double => {
                let number = stack.number_arg(advance(stack, &mut slot, "number")?)?;
                let bits = match field.kind {
                    Kind::Float => (number as f32).to_bits().into(),
                    Kind::Double => number.to_bits(),
                    _ => to_unsigned(number),
                };
                out.extend_from_slice(&bits.to_le_bytes());
                out.resize(start + field.size, 0);
                format.reorder(&mut out[start..]);
            }
            Kind::Fixed => {
                let text = stack.text_arg(advance(stack, &mut slot, "string")?)?;
                // Redis blames the next argument.
                let too_short = || Fault::Argument(slot + 1, "string too short".into());
                out.extend_from_slice(text.get(..field.size).ok_or_else(too_short)?);
            }
            Kind::Counted | Kind::Terminated => {
                out.extend_from_slice(stack.text_arg(advance(stack, &mut slot, "string")?)?);
                if let Kind::Terminated = field.kind {
                    out.push(0);
                }
            }
        }
    }
    stack.push_string(out);
    Ok(1)
}

/// Moves on to the next argument. Redis calls a missing one nil, not "no value".
fn advance(stack: &Stack, slot: &mut Slot, expected: &str) -> Result<Slot, Fault> {
    *slot += 1;
    if *slot <= stack.arg_count() {
        Ok(*slot)
    } else {
        Err(Fault::Argument(*slot, format!("{expected} expected, got nil")))
    }
}

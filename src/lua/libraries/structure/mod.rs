//! `struct`: values to and from the bytes that a format string lays out.

mod format;
mod pack;
mod unpack;

use crate::lua::libraries::convert::c_string_arg;
use crate::lua::stack::{Fault, Stack};
use format::{Format, Kind};

pub fn open(stack: &mut Stack) {
    stack.push_library(&[("pack", pack::pack), ("unpack", unpack::unpack), ("size", size)]);
}

fn size(stack: &mut Stack) -> Result<usize, Fault> {
    let mut format = Format::new(c_string_arg(stack, 1)?);
    let mut total = 0usize;
    while let Some(field) = format.next_field(total)? {
        match field.kind {
            Kind::Terminated => return Err(Fault::Argument(1, "option 's' has no fixed size".into())),
            Kind::Counted => return Err(Fault::Argument(1, "option 'c0' has no fixed size".into())),
            // Unlike `pack` and `unpack`, this passes over letters and digits that mean nothing.
            Kind::Directive(option) if !option.is_ascii_alphanumeric() => format.obey(option)?,
            _ => total = total.saturating_add(field.padding + field.size),
        }
    }
    stack.push_number(total as f64);
    Ok(1)
}

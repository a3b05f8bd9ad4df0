//! `cjson`: JSON to and from Lua's values.

mod configure;
mod decode;
mod encode;
mod scan;
mod settings;

use crate::lua::stack::{Fault, Native, Slot, Stack};

pub use settings::reset_settings;

const FUNCTIONS: [(&str, Native); 10] = [
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_sparse_array", configure::encode_sparse_array),
    ("encode_max_depth", configure::encode_max_depth),
    ("decode_max_depth", configure::decode_max_depth),
    ("encode_number_precision", configure::encode_number_precision),
    ("encode_keep_buffer", configure::encode_keep_buffer),
    ("encode_invalid_numbers", configure::encode_invalid_numbers),
    ("decode_invalid_numbers", configure::decode_invalid_numbers),
    ("new", new),
];

pub fn open(stack: &mut Stack) {
    let library = stack.push_library(&FUNCTIONS);
    add_constants(stack, library);
}

/// A copy of the library with settings of its own.
fn new(stack: &mut Stack) -> Result<usize, Fault> {
    let settings = settings::push_defaults(stack);
    let library = stack.push_table(0, 0);
    for (name, native) in FUNCTIONS {
        stack.push_closure(native, settings);
        stack.set_field(library, name);
    }
    add_constants(stack, library);
    Ok(1)
}

fn add_constants(stack: &mut Stack, library: Slot) {
    stack.push_null();
    stack.set_field(library, "null");
    for (name, text) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        stack.push_string(text);
        stack.set_field(library, name);
    }
}

fn expect_one_argument(stack: &Stack) -> Result<(), Fault> {
    if stack.arg_count() == 1 { Ok(()) } else { Err(Fault::Argument(1, "expected 1 argument".into())) }
}

//! `cmsgpack`: MessagePack to and from Lua's values.

mod pack;
mod unpack;

use crate::lua::stack::Stack;

pub fn open(stack: &mut Stack) {
    let library = stack.push_library(&[
        ("pack", pack::pack),
        ("unpack", unpack::unpack),
        ("unpack_one", unpack::unpack_one),
        ("unpack_limit", unpack::unpack_limit),
    ]);
    for (name, text) in [("_NAME", "cmsgpack"), ("_VERSION", "lua-cmsgpack 0.4.0")] {
        stack.push_string(text);
        stack.set_field(library, name);
    }
}

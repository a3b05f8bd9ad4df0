//! The libraries that scripts find beside Lua's own.

mod bit;
mod cjson;
mod cmsgpack;
mod convert;
mod number_format;
mod structure;

use crate::lua::stack::{Fault, Stack};

pub use cjson::reset_settings;
pub use number_format::format_number;

/// Pushes a library's table.
type Open = fn(&mut Stack);

pub const LIBRARIES: [(&str, Open); 4] =
    [("cjson", cjson::open), ("cmsgpack", cmsgpack::open), ("struct", structure::open), ("bit", bit::open)];

/// A few tables that refer to one another many times spell more than memory holds.
fn check_encoded_size(size: usize) -> Result<(), Fault> {
    const ENCODED_SIZE_MAX: usize = 512 << 20;
    if size <= ENCODED_SIZE_MAX { Ok(()) } else { Err("Cannot serialise, result exceeds 512 MB".into()) }
}
